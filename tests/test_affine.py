import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pyscsp import affscsp
from scipy import ndimage, optimize, stats
from skimage import data

from jscsp import affine

SIGMA, ANGLE = (2.0, 0.8), 2.0
PHI = ANGLE - np.pi / 2  # pyscsp measures from its x axis, with y pointing up
ORDERS = [(along, across) for along in range(5) for across in range(5 - along)]


def assert_close(ours, theirs, tolerance):
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance * np.abs(theirs).max())


def gaussian(sigma, angle, radius, spacing=(1, 1)):
    rotation = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    density = stats.multivariate_normal(cov=rotation @ np.diag(np.square(sigma)) @ rotation.T)
    points = np.moveaxis(np.indices((2 * radius + 1,) * 2) - radius, 0, -1) * spacing
    return density.pdf(points) * np.prod(spacing)


def test_sampled_kernel_agrees_with_pyscsp(x64):
    ours = affine.kernel(SIGMA, ANGLE, method="sampled", radius=9)
    assert_close(ours, affscsp.samplaffgausskernel(*SIGMA, PHI, 9), 1e-12)


@pytest.mark.parametrize("order", [(1, 0), (0, 1), (2, 0), (1, 1), (0, 2)])
def test_sampled_derivative_kernels_agree_with_pyscsp(order, x64):
    theirs = affscsp.sampldirderaffgausskernelfromsigma12phi(*SIGMA, PHI, *order, 9)
    if order == (1, 1):
        # pyscsp 1.0.3 makes this one kernel too large by the product of the variances.
        theirs /= np.prod(SIGMA) ** 2
    assert_close(affine.kernel(SIGMA, ANGLE, order, method="sampled", radius=9), theirs, 1e-12)


@pytest.mark.parametrize("order", ORDERS)
def test_difference_kernels_agree_with_pyscsp(order, x64):
    # Its kernel is not normalised, which at this σ shows in the sixth digit.
    total = affscsp.samplaffgausskernel(*SIGMA, PHI, 20).sum()
    theirs = affscsp.numdirdersamplaffgausskernel(*SIGMA, PHI, *order, 20) / total
    assert_close(affine.kernel(SIGMA, ANGLE, order, radius=4), theirs[16:25, 16:25], 1e-12)


def test_filters_agree_with_pyscsp(rng, x64):
    image, sigma = rng.random((24, 30)), (2.0, 1.1)
    smoothed = affscsp.samplaffgaussconv(image, *sigma, PHI, 1e-12)
    assert_close(affine.smooth(image, sigma, ANGLE, method="sampled"), smoothed, 1e-10)
    # It extends the smoothed image a second time, which differs at the border.
    theirs = affscsp.applyaffdirder(smoothed, *sigma, PHI, 1, 2)[2:-2, 2:-2]
    assert_close(affine.derivative(image, sigma, ANGLE, (1, 2), gamma=1)[2:-2, 2:-2], theirs, 1e-7)


def test_normalisation_uses_standard_deviations(x64):
    impulse = np.pad([[1.0]], 9)
    ours = affine.derivative(
        impulse, SIGMA, ANGLE, (2, 0), gamma=1, method="sampled", mode="constant"
    )
    plain = affscsp.sampldirderaffgausskernelfromsigma12phi(*SIGMA, PHI, 2, 0, 9)
    assert_close(ours, SIGMA[0] ** 2 * plain, 1e-12)


@pytest.mark.parametrize("mode", ["reflect", "mirror", "nearest", "wrap", "constant"])
def test_modes_agree_with_scipy_when_the_kernel_outgrows_an_axis(mode, rng):
    image, spacing = rng.random((7, 40)), (1.2, 0.7)
    theirs = ndimage.convolve(image, gaussian(SIGMA, ANGLE, 16, spacing), mode=mode, cval=3)
    ours = affine.smooth(image, SIGMA, ANGLE, method="sampled", mode=mode, cval=3, spacing=spacing)
    assert_close(ours, theirs, 2e-6)


@pytest.mark.parametrize("method", ["sampled", "hybrid_sampled"])
def test_derivatives_are_in_physical_units(method, x64):
    first, second = (np.indices((61, 61)) - 30) * np.array([0.5, 0.25])[:, None, None]
    along = first * np.cos(ANGLE) + second * np.sin(ANGLE)
    across = second * np.cos(ANGLE) - first * np.sin(ANGLE)
    image = 5 * along * across + along**2 + 7 * across**2
    ours = affine.derivative(image, (0.9, 0.6), ANGLE, (1, 1), method=method, spacing=(0.5, 0.25))
    assert ours[30, 30] == pytest.approx(5, rel=1e-9)


def test_axes_complex_input_and_float32_under_x64(rng, x64):
    image = (rng.random((9, 2, 12)) + 1j * rng.random((9, 2, 12))).astype(np.complex64)
    ours = affine.smooth(image, SIGMA, ANGLE, axes=(2, 0), mode="constant", cval=1)
    weights = gaussian(SIGMA, ANGLE, 14).T[:, None]
    theirs = ndimage.convolve(image, weights / weights.sum(), mode="constant", cval=1)
    assert ours.dtype == np.complex64
    assert_close(ours, theirs, 2e-6)


def test_zero_sigma_leaves_central_differences():
    expected = [[0, 0, 0], [0.5, 0, -0.5], [0, 0, 0]]
    assert_close(affine.kernel(0.0, 0.0, (0, 1), radius=1), expected, 1e-7)


def test_default_kernel_holds_the_covariance():
    weights = np.asarray(affine.kernel((3.0, 1.0), np.pi / 4))
    offsets = np.indices(weights.shape).reshape(2, -1)
    assert weights.sum() == pytest.approx(1, abs=1e-6)
    assert_close(np.cov(offsets, aweights=weights.ravel(), ddof=0), [[5, 4], [4, 5]], 1e-4)


def test_float32_on_a_pedestal():
    image, sigma = data.camera()[::4, ::4] + 30000.0, (16.0, 10.0)
    smoothed = ndimage.gaussian_filter(image, sigma, truncate=8)
    exact = ndimage.convolve1d(smoothed, [1, -4, 6, -4, 1], axis=0)
    assert_close(affine.derivative(image, sigma, 0.0, (4, 0)), exact, 1e-2)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_nan_spreads_only_as_far_as_the_kernel(bad, rng):
    image = rng.random((40, 40))
    clean = affine.smooth(image, (2.0, 1.0), 0.0, mode="wrap")
    image[20, 1] = bad
    ours = np.asarray(affine.smooth(image, (2.0, 1.0), 0.0, mode="wrap"))
    expected = np.zeros((40, 40), bool)
    expected[10:31, np.arange(-4, 7)] = True
    np.testing.assert_array_equal(np.isnan(ours), expected)
    assert_close(ours[~expected], clean[~expected], 2e-6)


def test_empty_input():
    assert affine.smooth(np.ones((0, 5), int), SIGMA, ANGLE).shape == (0, 5)


def test_traced_scales_match_or_give_nan(rng):
    image = rng.random((40, 40))
    sigmas = np.array([SIGMA, (2.1, 1), (1, -1), SIGMA])
    smooth = jax.vmap(lambda s, a: affine.smooth(image, s, a, mode="wrap", max_sigma=2))
    results = jax.jit(smooth)(sigmas, np.array([ANGLE, 0, 0, np.nan]))
    assert_close(results[0], affine.smooth(image, SIGMA, ANGLE, mode="wrap"), 2e-6)
    assert np.isnan(results[1:]).all()


@pytest.mark.parametrize("method", ["sampled", "hybrid_sampled"])
def test_derivatives_in_image_scales_and_angle(method, rng, x64):
    weights = rng.normal(size=(6, 7))

    @jax.jit
    @jax.value_and_grad
    def response(inputs):
        x, sigma, angle = inputs[3:].reshape(6, 7), inputs[:2], inputs[2]
        y = affine.derivative(x, sigma, angle, (0, 1), gamma=0.5, method=method, max_sigma=1.5)
        return jnp.sum(weights * y)

    inputs = np.r_[1.2, 0.6, 0.4, rng.random(42)]
    expected = optimize.approx_fprime(inputs, lambda at: response(at)[0])
    assert_close(response(inputs)[1], expected, 1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"method": "integrated"}, "must be one of 'discrete', 'sampled', 'hybrid_sampled'"),
        ({"x": np.ones((4, 4, 4))}, "name two with `axes`"),
        ({"sigma": (1, 2, 3)}, "sigma must be two scales"),
        ({"sigma": (1, -1)}, "sigma must be finite"),
        ({"sigma": (1, 0), "method": "sampled"}, "sigma must be finite and > 0"),
        ({"sigma": (1, 300)}, "over the limit of 256"),
        ({"max_sigma": 1}, "above max_sigma"),
        ({"angle": np.nan}, "angle must be finite"),
        ({"angle": [0, 1]}, "angle must be a scalar"),
        ({"order": 1}, "order must be two integers"),
        ({"order": (3, 2)}, "the sum of order must be from 0 to 4"),
    ],
)
def test_bad_arguments(changes, message):
    arguments = {"x": np.ones((4, 4)), "sigma": SIGMA, "angle": 0, "order": (1, 0), **changes}
    with pytest.raises(ValueError, match=message):
        affine.derivative(**arguments)


def test_a_traced_sigma_needs_a_bound():
    with pytest.raises(ValueError, match="pass max_sigma"):
        jax.jit(affine.kernel)(1.0, 0.0)
