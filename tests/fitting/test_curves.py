"""`fit_edges` and `fit_ridges`. Most tests share the compiled programs of 2-D starts under 1.1."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage, optimize, special
from skimage import data

import jscsp
from experiments.fitting import rms
from experiments.simulate import binned, drawings, spots, structure
from experiments.widths import cramer_rao_bound, parallel, rough_start
from jscsp import FitStatus

FITS = {"edge": jscsp.fit_edges, "ridge": jscsp.fit_ridges}
NORMAL, CENTRE, SHAPE = np.array([0.6, -0.8]), np.array([16.3, 15.8]), (33, 33)
each_kind = pytest.mark.parametrize("kind", FITS)


def line(kind, sigma=0.8):
    return binned(lambda u: structure(kind, u - CENTRE, NORMAL, sigma), SHAPE)


@each_kind
@pytest.mark.parametrize("height", [3e-9, -3e9])
def test_recovers_every_parameter_in_any_units(kind, height):
    fit = FITS[kind](abs(height) * 2 + height * line(kind), [[16, 16]], 1.0)
    start = np.array([16, 16])
    foot = start - NORMAL * ((start - CENTRE) @ NORMAL)
    np.testing.assert_allclose(fit.position, [foot], atol=0.02)
    assert (np.asarray(fit.position[0]) - CENTRE) @ NORMAL == pytest.approx(0, abs=1e-3)
    np.testing.assert_allclose(fit.sigma, 0.8, rtol=1e-3)
    uphill = np.sign(height if kind == "edge" else fit.normal[0, 0]) * NORMAL
    np.testing.assert_allclose(fit.normal, [uphill], atol=1e-3)
    is_step_down = kind == "edge" and height < 0
    np.testing.assert_allclose(fit.amplitude, -height if is_step_down else height, rtol=1e-3)
    np.testing.assert_allclose(fit.background, abs(height) * (2 - is_step_down), rtol=1e-3)


@each_kind
@pytest.mark.parametrize("sigma", [0.5, 0.9])
def test_is_unbiased_reaches_the_bound_and_knows_its_error(kind, sigma, rng):
    drawn = drawings(kind, sigma, 32, rng)
    images = rng.normal(np.tile(drawn.images, (32, 1, 1)), 0.01)
    fit = jax.device_get(FITS[kind](images, [[16, 16]], rough_start(kind, sigma), axes=(1, 2)))
    assert fit.converged.all()
    assert fit.sigma.mean() == pytest.approx(sigma, rel=0.003)
    poses = zip(drawn.centres[:8], drawn.directions, strict=False)
    assert fit.sigma.std() < 1.1 * rms([cramer_rao_bound(kind, sigma, *pose) for pose in poses])
    assert rms(fit.sigma_error) == pytest.approx(fit.sigma.std(), rel=0.1)
    misses = np.sum((fit.position.reshape(32, 32, 2) - drawn.centres) * drawn.directions, axis=-1)
    assert rms(fit.position_error) == pytest.approx(rms(misses), rel=0.1)


def test_an_edge_in_one_dimension_agrees_with_curve_fit(rng):
    def model(index, position, sigma, height, level):
        return binned(
            lambda u: level + height * special.ndtr((u[..., 0] - position) / sigma), (13,)
        )

    signal = rng.normal(model(None, 6.2, 1.1, 3, 1), 0.03)
    best, covariance = optimize.curve_fit(model, None, signal, [6, 1, 3, 1])
    fit = jscsp.fit_edges(signal, [6], 1.2)
    np.testing.assert_allclose(
        [*fit.position, fit.sigma, fit.amplitude, fit.background], best, 1e-4
    )
    errors = np.sqrt(np.diag(covariance))[:2]
    np.testing.assert_allclose([fit.position_error, fit.sigma_error], errors, rtol=2e-3)


@each_kind
@pytest.mark.slow(every=2)
def test_a_surface_and_a_tube_in_a_volume_with_spacing(kind, rng):
    spacing = np.array([0.3, 0.2, 0.2])
    drawn = drawings(kind, 0.2, 3, rng, (13, 17, 17), spacing)
    fit = FITS[kind](
        drawn.images, drawn.centres[:, None] + 0.05, 0.2, axes=(1, 2, 3), spacing=spacing
    )
    np.testing.assert_allclose(fit.sigma, 0.2, rtol=3e-3)
    np.testing.assert_allclose(fit.amplitude, 1, rtol=3e-3)
    on_curve = structure(
        kind, np.asarray(fit.position)[:, 0] - drawn.centres, drawn.directions, 0.2
    )
    np.testing.assert_allclose(on_curve, 0.5 if kind == "edge" else 1, atol=1e-3)
    cosine = np.sum(np.asarray(fit.normal)[:, 0] * drawn.directions, axis=1)
    np.testing.assert_allclose(cosine, kind == "edge", atol=2e-3)


@each_kind
def test_the_points_of_curves_and_of_paths_measure_a_ring(kind):
    def ring(u):
        return structure(kind, np.linalg.norm(u - 24.2, axis=-1, keepdims=True) - 15, [1], 0.6)

    image, sigmas = binned(ring, (49, 49)), [0.5, 1, 2]
    curves = getattr(jscsp, f"detect_{kind}s")(image, sigmas, calibrate=True)
    paths = getattr(jscsp, f"trace_{kind}s")(image, sigmas)
    for starts in curves.points(), (paths.position, paths.sigma):
        fit = jax.device_get(FITS[kind](image, *starts))
        assert len(fit.sigma) > 80
        np.testing.assert_allclose(fit.sigma, 0.6, rtol=0.01)
        np.testing.assert_allclose(np.linalg.norm(fit.position - 24.2, axis=1), 15, atol=0.01)


def test_a_batch_of_curves_gives_each_signal_its_own_points():
    images = np.stack([line("edge"), np.zeros(SHAPE), line("edge", 0.6)], axis=-1)
    options = {"axes": (1, 0), "spacing": 2.0}
    position, sigma = jscsp.detect_edges(images, [1, 2, 4], threshold=0.1, **options).points(2.0)
    fit = jscsp.fit_edges(images, position, np.minimum(sigma, 2), **options)
    assert (fit.status[1] == FitStatus.BAD_START).all()
    columns = jscsp.table(fit)
    good = columns["converged"]
    np.testing.assert_allclose(
        columns["sigma"][good], 1.6 - 0.2 * columns["frame"][good], rtol=5e-3
    )
    across = (np.c_[columns["y"], columns["x"]][good] / 2 - CENTRE) @ NORMAL
    assert len(across) > 50
    np.testing.assert_allclose(across, 0, atol=0.01)
    np.testing.assert_allclose(columns["y_normal"][good], 0.6, atol=0.01)


@each_kind
def test_each_bad_start_fails_its_own_row_with_a_reason(kind, rng):
    image = rng.normal(np.hstack([line(kind), np.zeros((33, 66))]), 0.01)
    image[16, 50], image[:, 80:] = np.nan, 0
    position = [CENTRE, CENTRE, [np.nan, 1], [16, 200], CENTRE, [16, 50], [16, 90], [16, 70]]
    fit = FITS[kind](image, position, [1, 0, 1, 1, -1, 1, 1, 1])
    good, bad, empty = FitStatus.CONVERGED, FitStatus.BAD_START, FitStatus.NO_DATA
    assert fit.status.tolist() == [good, good, bad, bad, bad, empty, empty, FitStatus.TOO_FAINT]
    np.testing.assert_allclose(fit.sigma, [0.8, 0.8, *[np.nan] * 6], rtol=0.05)


def test_a_ramp_and_a_sharpened_step_have_no_width(rng):
    step = line("edge", 0.2)
    images = [np.indices(SHAPE)[0] / 10, 2 * step - ndimage.gaussian_filter(step, 1)]
    fit = jscsp.fit_edges(rng.normal(images, 0.01), [CENTRE], 1.0, axes=(1, 2))
    assert fit.status.ravel().tolist() == [FitStatus.TOO_WIDE, FitStatus.TOO_NARROW]


@each_kind
def test_what_is_as_sharp_as_a_pixel_along_an_axis_has_no_width(kind, rng):
    offset = np.indices(SHAPE)[1] - 16
    image = offset == 0 if kind == "ridge" else np.heaviside(offset, 0.5)
    fit = FITS[kind](rng.normal(image, 0.001), [[16, 16]], 1.0)
    assert fit.status.tolist() == [FitStatus.TOO_NARROW]


@pytest.mark.parametrize("subtracted", [10, 200])
def test_errors_stay_near_the_scatter_if_the_background_was_subtracted(subtracted, rng):
    counts = rng.poisson(10 + spots((41,), [[20]], 1.5, 100), (300, 41))
    fit = jax.device_get(jscsp.fit_blobs(counts - subtracted, [[20]], 1.5, gain=1, axes=1))
    # The median, since these fits have long tails. For a normal error it is 0.6745.
    assert 0.8 < np.nanmedian(np.abs(fit.sigma - 1.5) / fit.sigma_error) / 0.6745 < 1.8


def test_length_bounds_what_is_read_and_a_longer_one_has_smaller_errors(rng):
    image = rng.normal(line("edge"), 0.01)
    along = (np.stack(np.indices(SHAPE), -1) - CENTRE) @ [0.8, 0.6]
    short = jscsp.fit_edges(np.where(np.abs(along) > 4, np.nan, image), [CENTRE], 1.0, length=6)
    long = jscsp.fit_edges(image, [CENTRE], 1.0, length=13)
    assert float(short.sigma_error[0] / long.sigma_error[0]) == pytest.approx(1.47, rel=0.2)


@pytest.mark.slow(every=2)
@each_kind
def test_a_parallel_neighbour_does_not_bias_the_width(kind, rng):
    cases = [(4, 0), (4, 0.6), (3.5, -1), (-6, 2)]
    images = np.concatenate([parallel(kind, 0.8, *case, 16, rng) for case in cases])
    fit = functools.partial(FITS[kind], rng.normal(images, 0.01), [[16, 16]], 0.95, axes=(1, 2))
    lone, crowded = (jax.device_get(fit(length=5, neighbours=flag)) for flag in (False, True))
    np.testing.assert_array_equal(crowded.sigma[:16], lone.sigma[:16])
    assert not np.any(np.abs(lone.sigma[16:32] / 0.8 - 1) < 0.03)
    np.testing.assert_allclose(crowded.sigma.reshape(4, -1).mean(axis=1), 0.8, rtol=0.015)
    np.testing.assert_allclose(crowded.amplitude.reshape(4, -1).mean(axis=1), 1, rtol=0.03)
    assert rms((crowded.sigma - 0.8) / crowded.sigma_error) == pytest.approx(1, abs=0.3)


def test_a_tube_has_no_sides_for_neighbours():
    with pytest.raises(ValueError, match="not for tubes"):
        jscsp.fit_ridges(np.ones((9, 9, 9)), [[4, 4, 4]], 1.0, neighbours=True)


@pytest.mark.slow
def test_neighbours_are_differentiated_with_the_edge(rng, x64):
    index = np.arange(40.0)
    signal = rng.normal(special.ndtr(index - 10.2) - 0.7 * special.ndtr(index - 14), 0.01)
    direction = rng.normal(size=40)
    # The range of a patch scales the penalties on its neighbours, and is held fixed.
    direction[[5 + np.argmin(signal[5:16]), np.argmax(signal)]] = 0

    def width(x):
        return jnp.nansum(jscsp.fit_edges(x, [[10], [30], [np.nan]], 1.0, neighbours=True).sigma)

    both = jax.jit(jax.value_and_grad(width))
    slope = (both(signal + 1e-6 * direction)[0] - both(signal - 1e-6 * direction)[0]) / 2e-6
    assert both(signal)[0] == pytest.approx(0.96, abs=0.1)
    assert both(signal)[1] @ direction == pytest.approx(float(slope), rel=1e-3)


def test_photon_noise_and_a_mask(rng):
    images = 3 * rng.poisson(2 + 60 * line("ridge"), (512, *SHAPE))
    mask = rng.random(SHAPE) > 0.1
    fit = jscsp.fit_ridges(np.where(mask, images, 1e6), [CENTRE], 1, gain=3, mask=mask, axes=(1, 2))
    assert np.mean(fit.sigma) == pytest.approx(0.8, rel=0.01)
    assert rms(fit.sigma_error) == pytest.approx(float(np.std(fit.sigma)), rel=0.1)


@pytest.mark.slow
def test_the_blur_that_is_added_to_a_photograph_is_measured():
    sharp = data.camera()[60:300, :256] / 255
    position = np.asarray(jscsp.detect_edges(sharp, [1, 2, 4], threshold_rel=0.5).points()[0])
    before = jscsp.fit_edges(sharp, position, 0.8).sigma
    after = jscsp.fit_edges(ndimage.gaussian_filter(sharp, 2), position, 2.2).sigma
    ratio = np.asarray(after) / np.hypot(before, 2)
    assert np.isfinite(ratio).sum() > 150
    # These edges have a halo beyond their Gaussian core, which counts for more once it is blurred.
    assert 1 < np.nanmedian(ratio) < 1.07


@pytest.mark.slow
def test_a_failed_row_adds_nothing_to_the_gradient(rng, x64):
    signal = rng.normal(special.ndtr(np.arange(40) - 10.2), 0.01)
    signal[30], direction = np.nan, rng.normal(size=40)
    fit = functools.partial(jscsp.fit_edges, position=[[10], [30], [20], [np.nan]], sigma=1.0)
    both = jax.jit(jax.value_and_grad(lambda x: jnp.nansum(fit(x).sigma + fit(x).sigma_error)))
    slope = (both(signal + 1e-6 * direction)[0] - both(signal - 1e-6 * direction)[0]) / 2e-6
    assert both(signal)[1] @ direction == pytest.approx(float(slope), rel=1e-4)


def test_no_points():
    fit = jscsp.fit_ridges(line("ridge"), np.empty((0, 2)), [])
    assert (fit.position.shape, fit.normal.shape, fit.sigma.shape) == ((0, 2), (0, 2), (0,))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"length": 1}, "length must span at least 2"),
        ({"length": np.nan}, "length must be finite"),
        ({"sigma": -1}, "sigma must be finite and > 0"),
        ({"sigma": [1, 1]}, "sigma must be a scalar or of shape"),
        ({"max_sigma": 0.8}, "above max_sigma"),
        ({"x": np.ones((4,) * 4), "position": [[1] * 4]}, "number of axes is 4"),
        ({"x": np.ones((3, 9, 9)), "axes": (1, 2), "position": np.ones((2, 1, 2))}, "broadcast"),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises(ValueError, match=message):
        jscsp.fit_edges(**{"x": np.ones(SHAPE), "position": [CENTRE], "sigma": 1.0, **changes})
