"""Both engines, and each vector path of the native one, against the reference and each other."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from skimage import data

import jscsp
from jscsp._runtime import derivatives
from jscsp._scale_space.grid import parse_grid
from jscsp._scale_space.plan import make_plan
from tests import reference
from tests.reference import METHODS, MODES, assert_near
from tests.runtime.switch import using

PATHS = [("portable", None), *(("native", bits) for bits in (128, 256, 512))]
PHOTOGRAPH = data.camera()[100:171, 200:267].astype(np.float32)
SIGMAS = np.geomspace(1, 2, 4)


@st.composite
def filters(draw):
    """Lengths of 1, shorter than the kernel, and no multiple of a vector."""
    shape = draw(st.lists(st.sampled_from([1, 2, 5, 19, 37]), min_size=1, max_size=3))
    each = functools.partial(st.lists, min_size=len(shape), max_size=len(shape))
    x = np.random.default_rng(draw(st.integers(0, 99))).normal(size=shape).astype(np.float32)
    options = {
        "sigma": draw(each(st.sampled_from([0.3, 0.9, 1.7] if x.ndim > 2 else [0.3, 1.7, 9]))),
        "order": draw(each(st.integers(0, 2))),
        "mode": draw(each(st.sampled_from(MODES))),
        "method": draw(st.sampled_from(METHODS)),
    }
    return x, options


@pytest.mark.parametrize("path", PATHS, ids=str)
def test_convolution_by_fft(path, x64, rng):
    for shape, dtype in [((2, 301, 270), np.float32), ((2, 9, 40, 50), np.float64)]:
        x, sigmas = rng.random(shape).astype(dtype), [0, 0.5, 1.3, 0.2][: len(shape)]
        with using(*path):
            found = jscsp.affine.jet(x, np.diag(sigmas[1:]) ** 2, 1, axes=range(1, x.ndim))
        for order, values in found.derivatives.items():
            expected = reference.derivative(x, sigmas, (0, *order))
            assert_near(values, expected, 100 * np.finfo(dtype).eps)


@pytest.mark.parametrize("path", PATHS, ids=str)
def test_filters_and_their_adjoints(path):
    @settings(max_examples=8 if path[0] == "portable" else 25)
    @given(filters(), st.sampled_from([0, 0.7]))
    def check(case, cval):
        x, options = case
        expected = reference.derivative(x, **options, cval=cval)
        linear = functools.partial(jscsp.derivative, **options)
        np.testing.assert_allclose(linear(x, cval=cval), expected, atol=2e-5, rtol=1e-5)
        if path[1] in (None, 128):
            y = np.cos(7 * x)
            forward, pull_back = jax.vjp(linear, x)
            size = float(np.vdot(np.abs(forward), np.abs(y))) + 1
            assert np.vdot(forward, y) == pytest.approx(
                np.vdot(x, pull_back(y)[0]), abs=2e-5 * size
            )

    with using(*path):
        check()


@pytest.mark.parametrize("path", PATHS, ids=str)
def test_jets_of_a_batch_with_channels_in_float64(x64, rng, path):
    x, options = rng.random((2, 9, 21, 3)), {"mode": ("constant", "mirror"), "cval": 2}
    with using(*path):
        jet = jscsp.jet(x, (0.5, 1.2), axes=(1, 2), **options)
    for order, actual in jet.derivatives.items():
        expected = reference.derivative(x[1, ..., 2], (0.5, 1.2), order, **options)
        assert_near(actual[1, ..., 2], expected, 1e-10)


def test_a_nan_spoils_the_same_samples():
    x = PHOTOGRAPH.copy()
    x[3, 40] = np.nan
    results = []
    for name in ("native", "portable"):
        with using(name):
            results.append(np.isnan(jscsp.jet(x, 1.3, 1, mode=("wrap", "reflect")).gradient))
    assert 200 < results[0].sum() < 1000
    np.testing.assert_array_equal(*results)


SWEEPS = {
    "levels": lambda x: jscsp.scale_space(x, SIGMAS, "laplacian", spacing=(1, 1.5)),
    "selection": lambda x: jscsp.select_scale(x, SIGMAS, "det_hessian", mode="nearest"),
    "blobs": lambda x: jscsp.detect_blobs(x, SIGMAS, polarity="both", mode=("wrap", "mirror")),
    "edges": lambda x: jscsp.detect_edges(x, SIGMAS, method="hybrid_integrated"),
    "ridges": lambda x: jscsp.detect_ridges(x, SIGMAS, polarity="both", spacing=(1.2, 1)),
}


@pytest.mark.parametrize("name", SWEEPS)
def test_sweeps_agree_on_a_photograph(name):
    with using("portable"):
        expected = SWEEPS[name](PHOTOGRAPH)
    for bits in {128, max(jscsp.engine().vector_bits, 128)}:
        with using("native", bits):
            actual = SWEEPS[name](PHOTOGRAPH)
        for one, other in zip(*map(jax.tree.leaves, (actual, expected)), strict=True):
            assert np.isfinite(other).mean() > 0.03
            np.testing.assert_allclose(one, other, rtol=5e-3, atol=5e-3)


FEATURES = {
    "arithmetic": (lambda a, b: (a * b - a) / (2 + b**2) - a * a * b + (1 + abs(a)) ** -2, True),
    "choices": (lambda a, b: jnp.where((a > b) | ~(a != 0), jnp.minimum(a, b), jnp.sign(b)), True),
    "functions": (lambda a, b: jnp.log(1 + jnp.sqrt(abs(a))) * jnp.exp(-jnp.square(b) / 99), True),
    "unknown": (lambda a, b: jnp.arctan2(a, b), False),
    "integers": (lambda a, b: a.astype(int).astype(b.dtype), False),
    "reads the shape": (lambda a, b: a / b.size, True),
    "not pointwise": (lambda a, b: a - b.mean(), False),
}


@pytest.mark.parametrize("name", FEATURES)
def test_a_feature_of_ones_own_is_interpreted_or_left_to_xla(name):
    function, interpreted = FEATURES[name]
    jet = jscsp.jet(PHOTOGRAPH, 1.0, 1)
    respond = jax.jit(lambda x: jscsp.response(x, 1.0, lambda j: function(j[1, 0], j[0, 1])))
    with using("native"):
        assert ('"sweep"' in respond.lower(PHOTOGRAPH).as_text()) == interpreted
        assert_near(respond(PHOTOGRAPH), np.asarray(function(jet[1, 0], jet[0, 1])), 1e-5)


@pytest.mark.parametrize("bits", [128, 256, 512])
@pytest.mark.parametrize("name", ["exp", "log"])
def test_the_interpreters_own_functions_have_all_their_digits(name, bits):
    sizes = np.geomspace(2e-38, 3e38, 2001)
    x = np.float32([*np.linspace(-87, 88.7, 2001), *sizes, *-sizes[::99], 0, 1, np.nan])
    x = np.pad(x[:, None], [(0, 0), (1, 1)], "edge")
    with using("native", bits), np.errstate(all="ignore"):
        actual = jscsp.response(x, 0, lambda jet: getattr(jnp, name)(jet[0]), axes=1)
        expected = getattr(np, name)(x.astype(float)).astype(np.float32)
    np.testing.assert_allclose(actual, expected, rtol=2.4e-7, atol=1e-38)


def test_a_feature_may_close_over_a_traced_weight():
    def total(weight):
        return jscsp.response(PHOTOGRAPH, 1.0, lambda jet: weight * jet[0, 0]).mean()

    assert jax.jit(jax.grad(total))(2.0) == pytest.approx(PHOTOGRAPH.mean(), rel=1e-5)


def test_a_vmap_leaves_an_operation_on_unmapped_operands_unmapped():
    x = PHOTOGRAPH[0]
    plan, levels = make_plan(x, parse_grid(x, {}), np.ones(1), ((0,),), 0)

    def smooth(_):
        return derivatives(x, levels, plan.bank, (0,))[0]

    actual = jax.vmap(smooth, out_axes=None)(jnp.ones(3))
    assert_near(actual, reference.derivative(x, 1.0, 0), 1e-6)
