"""Where results lie, among the four CPU devices that the tests simulate."""

import re
from unittest import mock

import jax
import numpy as np
import pytest

import jscsp
import jscsp.chunked
from tests import reference
from tests.runtime.switch import using
from tests.transformations.functions import FUNCTIONS

SIGMAS = [1, 1.5, 2.2]
STARS = np.float32(
    reference.spots((40, 44), [(10.2, 11), (28, 30.6)], 1.5, 200)
    + np.random.default_rng(0).normal(20, 1, (40, 44))
)
RIDGE = np.float32(STARS[:, 11:12] + 0.1 * STARS[::-1])
EAGER = {
    "blob_threshold": lambda x: jscsp.blob_threshold(x, SIGMAS),
    "deblend": lambda x: jscsp.deblend(x, 1.5),
    "trace_ridges": lambda x: jscsp.trace_ridges(x + RIDGE, SIGMAS),
    "points": lambda x: jscsp.detect_edges(x, SIGMAS).points(),
    "chunked": lambda x: jscsp.chunked.detect_blobs(x, SIGMAS),
    "no points": lambda x: jscsp.select_scale(x, SIGMAS, at=np.zeros((0, 2))),
}
FIRST = ["detect_blobs", "fit_blobs", "blob_snr", "select_scale, at a point"]
CALLS = {
    name: (lambda x, f=f: f.raw(x, 0.97), f.x)
    for name, f in FUNCTIONS.items()
    if f.takes_signal and name != "metrics"
}
CALLS |= {name: (call, STARS) for name, call in EAGER.items()}


@pytest.mark.parametrize(
    "name",
    [
        n if n in FIRST else pytest.param(n, marks=pytest.mark.slow)
        for n in CALLS
        if n not in FUNCTIONS or n in FIRST
    ]
    + [
        pytest.param(n, marks=pytest.mark.cell(k, 0))
        for k, n in enumerate(CALLS)
        if n in FUNCTIONS and n not in FIRST
    ],
)
def test_results_lie_on_the_device_of_the_input(name):
    (call, x), third = CALLS[name], jax.devices()[2]
    arrays = [
        y for y in jax.tree.leaves(call(jax.device_put(x, third))) if isinstance(y, jax.Array)
    ]
    assert arrays
    assert all(y.devices() == {third} and y.committed for y in arrays)


def test_chunks_are_worked_on_by_the_default_device():
    seen, smooth = set(), jscsp._runtime.interruptible

    def spy(result, work):
        seen.update(*(y.devices() for y in jax.tree.leaves(result)))
        return smooth(result, work)

    third = jax.devices()[2]
    with mock.patch.object(jscsp._runtime, "interruptible", spy):
        with jax.default_device(third):
            lazy = jscsp.chunked.smooth(STARS, 1.0, chunks=20)
            blobs = jscsp.chunked.detect_blobs(STARS, SIGMAS, chunks=10)
        lazy.compute()
    assert seen == blobs.position.devices() == {third}


def test_an_accelerator_filters_a_chunk_once():
    with (
        using("accelerator"),
        mock.patch(
            "jscsp._runtime.sweeps.smoothed_fields", wraps=jscsp._runtime.sweeps.smoothed_fields
        ) as spy,
    ):
        blobs = jscsp.chunked.detect_blobs(STARS[:39], SIGMAS)
    assert sum(call.args[2].gaussian.coarsest[0] > 0 for call in spy.call_args_list) == 2  # octaves
    np.testing.assert_allclose(np.sort(blobs.position, 0), [(10.2, 11), (28, 30.6)], atol=0.05)


def test_a_signal_whose_margins_pass_32_bits_is_lowered():
    x = jax.ShapeDtypeStruct((8, 11000, 11000), np.float32)
    with using("portable"):
        text = jax.jit(lambda x: jscsp.detect_blobs(x, SIGMAS, max_count=10)).lower(x).as_text()
    assert "x18x11010x11010xf32" in text
    assert not re.search(r"x21\d{8}xf32", text)
