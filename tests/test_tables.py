"""Tables and pictures of results that were found along other axes than the last, in order."""

import pickle

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import jscsp

Y, X = np.indices((48, 64))
LINE = np.float32(np.exp(-((0.9 * Y + 0.3 * X - 30.2) ** 2) / 8))
SPOT = np.float32(np.exp(-((Y - 12.3) ** 2 + (X - 40.6) ** 2) / 8))
SIGMAS = [1, 2, 4]


def assert_same_table(actual, expected, atol=1e-3):
    assert list(actual) == list(expected)
    rows = (
        np.lexsort([t[name].round(1) for name in ("x", "y", "frame") if name in t])
        for t in (actual, expected)
    )
    mine, theirs = rows
    assert len(theirs) > 0
    for name in actual:
        size = np.abs if name.endswith("normal") else np.asarray  # a ridge's may point either way
        np.testing.assert_allclose(
            size(actual[name][mine]), size(expected[name][theirs]), atol=atol
        )


@pytest.mark.parametrize("axes", [(0, 1), (0, 2), (1, 0), (2, 1)])
def test_curves_with_channels_anywhere(axes):
    stack = np.stack([LINE, LINE[::-1], LINE[:, ::-1]])
    expected = jscsp.detect_ridges(stack, SIGMAS, axes=(1, 2), spacing=(1, 0.8))
    x = np.moveaxis(stack, 0, 3 - sum(axes))
    spacing = (1, 0.8) if axes[0] < axes[1] else (0.8, 1)
    curves = jscsp.detect_ridges(x, SIGMAS, axes=axes, spacing=spacing)
    assert isinstance(curves, jscsp.Curves)
    for copy in (curves, jax.jit(lambda y: y)(curves), pickle.loads(pickle.dumps(curves))):
        assert_same_table(
            jscsp.table(copy, spacing=spacing), jscsp.table(expected, spacing=(1, 0.8))
        )


def test_curves_that_have_lost_only_some_batch_axes_are_refused():
    curves = jscsp.detect_ridges(np.tile(LINE[..., None], (2, 1, 1, 3)), SIGMAS, axes=(1, 2))
    channel = jax.tree.map(lambda y: y[:, :, :, 0], curves)
    with pytest.raises(ValueError, match="lost some batch axes"):
        jscsp.table(channel)
    assert set(jscsp.table(jscsp.Curves(*channel))["frame"]) == {0, 1}


def test_one_channel_of_such_curves():
    curves = jscsp.detect_ridges(np.stack([LINE, LINE[::-1]], -1), SIGMAS, axes=(0, 1))
    first = jax.tree.map(lambda y: y[:, :, 0], curves)
    assert_same_table(jscsp.table(first), jscsp.table(jscsp.detect_ridges(LINE, SIGMAS)))


@pytest.mark.parametrize(
    ("find", "x", "draw"),
    [
        (jscsp.detect_blobs, SPOT, "blobs"),
        (jscsp.detect_edges, SPOT, "curves"),
        (jscsp.trace_ridges, LINE, "paths"),
    ],
)
def test_axes_in_reverse(find, x, draw):
    results = [find(x, SIGMAS, axes=axes) for axes in ((1, 0), (0, 1))]
    means = [[np.mean(jscsp.table(result)[name]) for name in "yx"] for result in results]
    np.testing.assert_allclose(*means, atol=0.3)
    drawn = [getattr(jscsp.plot, draw)(result, ax=Figure().gca()) for result in results]
    np.testing.assert_allclose(*(ax.dataLim.extents for ax in drawn), atol=0.3)


@pytest.mark.slow
def test_deblended_spots_with_axes_in_reverse(rng):
    columns = jscsp.table(jscsp.deblend(rng.poisson(20 + 300 * SPOT), 2.0, axes=(1, 0)))
    np.testing.assert_allclose([*columns["y"], *columns["x"]], [12.3, 40.6], atol=0.2)
