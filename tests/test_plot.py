import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot

import jscsp
from jscsp import plot

SIGMAS = np.geomspace(3, 6, 5)


@pytest.fixture
def ax():
    yield pyplot.subplots()[1]
    pyplot.close("all")


def some_blobs(position, sigma, valid):
    sigma, valid = jnp.array(sigma, float), jnp.array(valid, bool)
    return jscsp.Blobs(jnp.array(position, float), sigma, sigma, valid, valid.sum())


def one_point(index, normal, offset=0.5, sigma=2.0):
    mask = np.zeros((6,) * len(index), bool)
    mask[index] = True
    scale = np.where(mask, sigma, np.nan)
    return jscsp.Curves(mask, scale, scale, mask[..., None] * np.array(normal), mask * offset)


def boxes(ax):
    return [path.get_extents().extents for path in ax.collections[0].get_paths()]


def test_blobs_are_circles_at_column_and_row(ax):
    ax.imshow(np.zeros((12, 22)))
    view = ax.axis()
    assert plot.blobs(some_blobs([[10, 20], [0, 0]], [3, 1], [True, False]), edgecolor="red") is ax
    r = 3 * np.sqrt(2)
    np.testing.assert_allclose(boxes(ax), [[20 - r, 10 - r, 20 + r, 10 + r]], atol=1e-4)
    assert ax.collections[0].get_edgecolor().tolist() == [[1, 0, 0, 1]]
    assert ax.axis() == view


def test_blobs_of_a_volume_are_drawn_in_samples(ax):
    plot.blobs(some_blobs([[7, 10, 20]], [3], [True]), ax=ax, spacing=(5, 2, 0.5))
    r = 3 * np.sqrt(3)
    np.testing.assert_allclose(
        boxes(ax), [[40 - 2 * r, 5 - r / 2, 40 + 2 * r, 5 + r / 2]], atol=1e-4
    )
    assert (ax.get_aspect(), ax.yaxis_inverted()) == (4, True)
    assert min(ax.get_xlim()) < 40 - 2 * r < 40 + 2 * r < max(ax.get_xlim())


def test_blobs_of_a_signal_are_bands(ax):
    ax.plot([100, 200])
    view = ax.get_ylim()
    plot.blobs(some_blobs([[10]], [3], [True]), ax=ax)
    np.testing.assert_allclose(boxes(ax), [[7, 0, 13, 1]])
    assert ax.get_ylim() == view


def test_failed_fits_are_left_out(ax):
    pairs = jnp.array([[1.0, 2.0], [jnp.nan, jnp.nan]])
    fit = jscsp.BlobFit(0 * pairs, pairs, *[pairs] * 4, jnp.array([True, False]))
    plot.blobs(fit, ax=ax)
    np.testing.assert_allclose(boxes(ax), np.sqrt(2) * np.array([[-2, -1, 2, 1]]), atol=1e-4)


@pytest.mark.parametrize(
    ("index", "normal", "spacing", "stroke"),
    [
        ((2, 4), (0, 1), 1, [[4.5, 1.5], [4.5, 2.5]]),
        ((2, 4), (0.6, 0.8), (2, 1), [[3.9, 2.15 + 1 / 3], [4.9, 2.15 - 1 / 3]]),
        ((1, 2, 4), (0, 1, 0), 2, [[4, 2.25], [4, 2.25]]),
        ((3,), (-1,), 1, [[2.5, 0], [2.5, 1]]),
    ],
)
def test_curves_lie_at_sub_pixel_positions(ax, index, normal, spacing, stroke):
    assert plot.curves(one_point(index, normal), ax=ax, spacing=spacing) is ax
    (drawn,) = ax.collections[0].get_segments()
    np.testing.assert_allclose(sorted(drawn.tolist()), stroke, atol=0.02)
    assert ax.collections[0].get_array().tolist() == [2]
    assert ax.collections[0].colorbar.ax.get_ylabel() == "σ"


def test_nothing_found_draws_nothing(ax):
    plot.blobs(some_blobs(np.zeros((0, 2)), [], []), ax=ax)
    plot.curves(one_point((1, 1), (0, 1))._replace(mask=np.zeros((6, 6), bool)), ax=ax)
    ax.figure.canvas.draw()
    assert [len(drawn.get_paths()) for drawn in ax.collections] == [0, 0]


@pytest.mark.parametrize(
    ("draw", "result"),
    [(plot.blobs, some_blobs([[1, 1]], [1], [True])), (plot.curves, one_point((1, 1), (0, 1)))],
)
def test_batch_is_refused(draw, result):
    with pytest.raises(ValueError, match="index a batch first"):
        draw(jax.tree.map(lambda field: field[None], result))


def test_scale_response_marks_the_selected_scale(ax):
    x = np.exp(-((np.arange(65) - 32) ** 2) / 18)
    assert plot.scale_response(x, SIGMAS, at=32, ax=ax, label="spot") is ax
    curve, mark = ax.lines
    exact = -3 * SIGMAS**2 / (9 + SIGMAS**2) ** 1.5
    np.testing.assert_allclose(curve.get_ydata(), exact, rtol=0.01)
    np.testing.assert_allclose(mark.get_xdata(), 3 * np.sqrt(2), rtol=0.02)
    assert (curve.get_label(), ax.get_xscale()) == ("spot", "log")
    plot.scale_response(0 * x, SIGMAS, at=32, ax=ax)
    assert len(ax.lines) == 3


@pytest.mark.parametrize("at", [(1,), [[1, 1]], (1, 9)])
def test_scale_response_needs_one_point_inside(at):
    with pytest.raises(ValueError, match="at "):
        plot.scale_response(np.ones((5, 5)), SIGMAS, at=at)


def test_kernels(ax):
    assert plot.kernels(1.0, 1, methods=["discrete", "sampled"], ax=ax) is ax
    continuous, discrete, sampled = ax.lines
    n = discrete.get_xdata()
    np.testing.assert_allclose(discrete.get_ydata(), jscsp.kernel(1.0, 1, radius=n[-1]))
    assert abs(discrete.get_ydata()[-1]) < 1e-3
    np.testing.assert_allclose(np.interp(n, *continuous.get_data()), sampled.get_ydata(), atol=1e-3)


def test_kernel_of_zero_width_has_no_continuous_curve(ax):
    (line,) = plot.kernels(0, 1, methods="discrete", radius=1).lines
    assert np.asarray(line.get_ydata()).tolist() == [0.5, 0, -0.5]
    with pytest.raises(ValueError, match="at least one method"):
        plot.kernels(1.0, methods=[])


def test_threshold_shows_every_maximum_and_the_cut(ax):
    maxima = np.array([9.0, 8, 2, 1, 0])
    plot.threshold(
        jscsp.BlobThreshold(1, np.array([1.0, 2]), np.float32(3), maxima, maxima > 3), ax=ax
    )
    assert [sum(bars.datavalues) for bars in ax.containers] == [2, 2]
    assert ax.lines[0].get_xdata()[0] == 3


def test_paths_are_drawn_from_point_to_point_and_rings_close(ax):
    position = np.array([[0, 0], [2, 1], [4, 4], [4, 6], [8, 6]], float)
    sigma, path, two = np.arange(1.0, 6), np.array([0, 0, 1, 1, 1]), np.array([9.0, 7.0])
    closed, ends = np.array([False, True]), np.full((2, 2), -1)
    paths = jscsp.Paths(position, sigma, sigma, path, two, two, two, closed, ends, position[:0])
    drawn = plot.paths(paths, ax=ax, spacing=(2, 1)).collections[-1]
    np.testing.assert_array_equal(drawn.get_segments()[0], [[0, 0], [1, 1]])
    np.testing.assert_array_equal(drawn.get_segments()[1], [[1, 1], [1, 1]])
    np.testing.assert_array_equal(drawn.get_segments()[4], [[6, 4], [4, 2]])
    np.testing.assert_array_equal(drawn.get_array(), sigma)
    drawn = plot.paths(paths, ax=ax, color_by="saliency").collections[-1]
    np.testing.assert_array_equal(drawn.get_array(), [9, 9, 7, 7, 7])
    with pytest.raises(ValueError, match="color_by must be one of"):
        plot.paths(paths, color_by="length")
