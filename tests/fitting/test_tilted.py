"""Tilted blobs, and batches of blobs."""

import functools

import jax
import numpy as np
import pytest
from scipy import stats

import jscsp
from experiments.fitting import rms
from experiments.simulate import binned, drawings, spots

COVARIANCE = np.array([[9.125, 6.875], [6.875, 9.125]])  # 4 × 1.5 at 45°


def ellipse(shape, centre, covariance, spacing=1.0):
    """A Gaussian of height 1, from SciPy's density."""
    density = stats.multivariate_normal(centre, covariance).pdf
    return binned(density, shape, spacing, 4) / density(centre)


def test_an_ellipse_is_measured_and_its_errors_are_its_scatter(rng):
    images = rng.normal(2 + ellipse((27, 27), [13.3, 12.8], COVARIANCE), 0.01, (600, 27, 27))
    fit = jax.device_get(
        jscsp.fit_blobs(images, [[13, 13]], 2.4, axes=(1, 2), tilted=True, details=True)
    )
    np.testing.assert_allclose(fit.covariance.mean(axis=(0, 1)), COVARIANCE, rtol=1e-3)
    np.testing.assert_allclose(fit.covariance_error.mean(0), fit.covariance.std(0), rtol=0.1)
    means = [fit.sigma.mean(), fit.amplitude.mean(), fit.flux.mean()]
    np.testing.assert_allclose(means, [6**0.5, 1, 12 * np.pi], rtol=1e-3)
    assert rms(fit.sigma_error) == pytest.approx(fit.sigma.std(), rel=0.1)
    assert rms(fit.flux_error) == pytest.approx(fit.flux.std(), rel=0.1)
    np.testing.assert_array_equal(jscsp.table(fit)["yx_covariance"], fit.covariance[:, 0, 0, 1])


@pytest.mark.slow
def test_a_fine_ellipsoid_with_spacing(rng):
    spacing, root = np.array([0.2, 0.1, 0.1]), np.array([[12, 0, 0], [4, 6, 0], [-3, 2, 7]]) / 100
    volume = ellipse((11, 13, 13), [1.03, 0.62, 0.57], root @ root.T, spacing)
    options = {"tilted": True, "per_axis": True, "details": True, "spacing": spacing}
    fit = jscsp.fit_blobs(volume, [[1, 0.6, 0.6]], 0.1, **options)
    np.testing.assert_allclose(fit.covariance[0], root @ root.T, atol=3e-5)
    np.testing.assert_allclose(fit.sigma[0], np.linalg.norm(root, axis=1), rtol=2e-3)


@pytest.mark.slow
def test_tilted_neighbours_on_a_slope():
    centres, other = np.array([[15.2, 13.4], [16.1, 19.6]]), [[2, -1], [-1, 1.5]]
    image = ellipse((32, 32), centres[0], COVARIANCE / 4) + ellipse((32, 32), centres[1], other)
    options = {"neighbours": True, "background": "plane", "tilted": True, "details": True}
    fit = jscsp.fit_blobs(image + 0.02 * np.arange(32), centres.round(), 1.4, **options)
    np.testing.assert_allclose(fit.covariance, [COVARIANCE / 4, other], atol=0.01)


def test_a_peak_in_one_slice_has_the_variance_of_its_upright_fit():
    signal = spots((30,), [[14.3]], 1.2)[None]
    fit = jscsp.fit_blobs(signal, [[0, 14]], 1.5, tilted=True, details=True)
    np.testing.assert_allclose(fit.covariance, [[[2.25, 0], [0, 1.44]]], rtol=1e-4)


def test_each_signal_of_a_batch_has_rows_and_neighbours_of_its_own(each_engine):
    centres = np.array([[[10.2, 8.4], [11.3, 13.1]], [[11.1, 9.2], [np.nan, np.nan]]])
    frames = [spots((24, 20), centres[0], 1.3), spots((24, 20), centres[1, :1], 1.1)]
    options = {"axes": (2, 0), "neighbours": True}
    fit = jscsp.fit_blobs(np.stack(frames, 1), centres[..., ::-1].round(), 1.2, **options)
    assert fit.converged.tolist() == [[True, True], [True, False]]
    columns = jscsp.table(fit)
    np.testing.assert_allclose(np.c_[columns["y"], columns["x"]], centres.reshape(4, 2), atol=1e-3)
    np.testing.assert_allclose(columns["sigma"][:3], [1.3, 1.3, 1.1], rtol=1e-3)


def test_an_ellipse_that_is_as_thin_as_a_pixel_has_no_width(rng):
    image = np.outer(np.arange(27) == 13, np.exp(-((np.arange(27) - 13) ** 2) / 8))
    fit = jscsp.fit_blobs(rng.normal(image, 0.001), [[13, 13]], 1.0, tilted=True, details=True)
    assert fit.status.tolist() == [jscsp.FitStatus.TOO_NARROW]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ellipse", "ridge"])
def test_the_gradient_of_a_width_at_an_angle_is_its_finite_difference(kind, rng, x64):
    image = rng.normal(drawings(kind, 0.7, 1, rng, (13, 13)).images[0], 0.01)
    fit = functools.partial(jscsp.fit_blobs, tilted=True) if kind == "ellipse" else jscsp.fit_ridges
    both = jax.jit(jax.value_and_grad(lambda x: fit(x, [[6, 6]], 1.0).sigma[0]))
    direction = rng.normal(size=image.shape)
    slope = (both(image + 1e-5 * direction)[0] - both(image - 1e-5 * direction)[0]) / 2e-5
    assert np.sum(both(image)[1] * direction) == pytest.approx(float(slope), rel=1e-3)
