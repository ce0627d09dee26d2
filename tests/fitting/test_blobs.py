import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

import jscsp
from experiments.fitting import cramer_rao_bound, rms, rough_starts, spot_field
from jscsp._runtime import plan_batches

# Starting widths from 1.01 to 1.75 share one compiled program, and so most tests use them.
SHAPE = (40, 48)
CENTRES = np.array([[10.3, 11.6], [28.8, 35.1]])
STARTS = CENTRES.round(), 1.5


def spot(shape, centre, sigma, spacing=1.0):
    """A Gaussian of height 1 averaged over the pixels, from SciPy's normal distribution."""
    profiles = []
    for n, c, s, h in zip(*np.broadcast_arrays(shape, centre, sigma, spacing), strict=True):
        edges = (np.arange(n + 1) - 0.5) * h
        profiles.append(np.sqrt(2 * np.pi) * s / h * np.diff(special.ndtr((edges - c) / s)))
    return functools.reduce(np.multiply.outer, profiles)


def two_spots():
    return 5 + 3 * spot(SHAPE, CENTRES[0], 0.9) - 2 * spot(SHAPE, CENTRES[1], 1.7)


def assert_two_spots(fit, rtol=1e-5):
    np.testing.assert_array_equal(fit.converged, [True, True])
    np.testing.assert_allclose(fit.position, CENTRES, rtol=rtol)
    np.testing.assert_allclose(fit.sigma, [0.9, 1.7], rtol=rtol)


def assert_failed(fit, row):
    assert not fit.converged[row]
    assert all(np.isnan(field[row]).all() for field in fit[:-1])


def test_recovers_a_bright_and_a_dark_blob():
    fit = jscsp.fit_blobs(two_spots(), *STARTS)
    assert_two_spots(fit)
    np.testing.assert_allclose(fit.amplitude, [3, -2], rtol=1e-5)
    np.testing.assert_allclose(fit.background, 5, rtol=1e-5)
    assert all(isinstance(field, jax.Array) for field in fit)


@pytest.mark.parametrize(("gain", "pedestal"), [(1e-15, 0), (1e15, 0), (100, 30000)])
def test_units_of_intensity_do_not_matter(gain, pedestal):
    fit = jscsp.fit_blobs((gain * two_spots() + pedestal).astype(np.float32), *STARTS)
    assert_two_spots(fit, rtol=1e-4)
    np.testing.assert_allclose(fit.amplitude, [3 * gain, -2 * gain], rtol=1e-4)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_units_of_length_do_not_matter(unit):
    fit = jscsp.fit_blobs(two_spots(), unit * STARTS[0], unit * 1.5, spacing=unit)
    assert_two_spots(fit._replace(position=fit.position / unit, sigma=fit.sigma / unit))


def test_a_stack_of_one_slice_is_an_image():
    position = np.column_stack([[0, 0], STARTS[0]])
    fit = jscsp.fit_blobs(two_spots()[None], position, 1.5, spacing=(5, 1, 1))
    assert_two_spots(fit._replace(position=fit.position[:, 1:]))
    np.testing.assert_array_equal(fit.position[:, 0], 0)


def test_a_clean_fit_makes_no_nan():
    with jax.debug_nans():
        assert_two_spots(jscsp.fit_blobs(two_spots(), *STARTS))


def test_integers_are_fitted_without_rescaling():
    fit = jscsp.fit_blobs((5000 * two_spots()).round().astype(">u2"), [[10, 12], [29, 35]], 1.5)
    np.testing.assert_allclose(fit.amplitude, [15000, -10000], rtol=1e-3)


@pytest.mark.parametrize("sigma", [0.5, 1.0, 1.5])
def test_reaches_the_cramer_rao_bound_and_knows_its_error(sigma, rng):
    sigmas = np.full(900, sigma)
    image, centres = spot_field(sigmas, rng)
    position, start = rough_starts(centres, sigmas, rng)
    fit = jscsp.fit_blobs(image, position, np.clip(start, 1.01, 1.75))
    assert fit.converged.all()
    bound = rms([cramer_rao_bound(sigma, shift) for shift in rng.uniform(-0.5, 0.5, (50, 2))])
    scatter = rms(fit.sigma - sigma)
    assert 0.8 < scatter / bound < 1.2
    assert rms(fit.sigma_error) == pytest.approx(scatter, rel=0.1)
    assert rms(fit.position_error) == pytest.approx(rms(fit.position - centres), rel=0.1)


@pytest.mark.parametrize("masked", [False, True])
def test_agrees_with_curve_fit_at_a_corner(masked, rng):
    def model(_, row, column, sigma, amplitude, background):
        return (background + amplitude * spot((10, 9), (row, column), sigma))[used]

    image = 1 + 4 * spot(SHAPE, (0.8, -0.2), 1.4) + rng.normal(0, 0.05, SHAPE)
    mask = rng.random(SHAPE) > 0.2 * masked
    used = mask[:10, :9]
    best, covariance = optimize.curve_fit(model, None, image[:10, :9][used], [1, 0, 1.5, 4, 1])
    image[~mask] = np.nan
    fit = jscsp.fit_blobs(image, [1, 0], 1.5, mask=mask if masked else None)
    ours = [*fit.position, fit.sigma, fit.amplitude, fit.background]
    np.testing.assert_allclose(ours, best, atol=1e-4)
    errors = np.sqrt(np.diag(covariance))[:3]
    np.testing.assert_allclose([*fit.position_error, fit.sigma_error], errors, rtol=1e-3)


def test_volume_with_spacing_and_a_sigma_per_axis():
    centre, sigma, spacing = (9.1, 3.2, 7.4), (2.6, 0.4, 1.3), (2.0, 0.5, 1.0)
    volume = 2 + 7 * spot((10, 13, 14), centre, sigma, spacing)
    fit = jscsp.fit_blobs(volume, [[10, 3, 7]], [[2, 0.5, 1]], spacing=spacing, per_axis=True)
    np.testing.assert_allclose(fit.position, [centre], rtol=1e-5)
    np.testing.assert_allclose(fit.sigma, [sigma], rtol=1e-5)
    np.testing.assert_allclose(fit.amplitude, [7], rtol=1e-5)
    assert fit.sigma_error.shape == (1, 3)


def test_one_sigma_is_shared_in_physical_units():
    image = spot(SHAPE, (12.2, 20.5), 1.2, (0.9, 1.1))
    fit = jscsp.fit_blobs(image, [[12, 20]], 1.5, spacing=(0.9, 1.1))
    np.testing.assert_allclose([*fit.position[0], fit.sigma[0]], [12.2, 20.5, 1.2], rtol=1e-5)


def test_sampled_signals_of_very_different_widths_keep_their_order(monkeypatch, x64):
    monkeypatch.setattr("jscsp._runtime.batches._WORTH_COMPILING", 0)
    centres, sigmas = np.array([20.2, 200.6, 400.4]), np.array([0.8, 20.0, 0.7])
    signal = np.exp(-(((np.arange(450)[:, None] - centres) / sigmas) ** 2) / 2).sum(axis=1)
    fit = jscsp.fit_blobs(signal.astype("f4"), centres.round()[:, None], sigmas, method="sampled")
    assert fit.sigma.dtype == fit.position.dtype == fit.amplitude.dtype == np.float32
    np.testing.assert_allclose(fit.sigma, sigmas, rtol=1e-5)
    np.testing.assert_allclose(fit.amplitude, 1, rtol=1e-5)


def test_one_large_blob_does_not_enlarge_the_patches_of_many_small_ones():
    plan = functools.partial(plan_batches, traced=False, needs_jax=True)
    half_width = np.full((10_001, 2), 6)
    half_width[5] = 122
    (large, large_rows), (small, small_rows) = plan(half_width, (1000, 200)).groups
    assert (large[1], large_rows.tolist()) == (200, [5])
    assert (small, len(small_rows)) == ((13, 13), 10_000)
    assert len(plan(np.array([[6], [10], [18]]), (100,)).groups) == 1


@pytest.mark.parametrize(
    "spoil",
    [
        lambda patch: np.full_like(patch, 5),
        lambda patch: np.where(patch == patch.max(), np.nan, patch),
        lambda patch: np.where(patch == patch.max(), np.inf, patch),
        lambda patch: np.indices(patch.shape)[0],
        lambda patch: np.indices(patch.shape)[0] > 10,
        lambda patch: (patch == patch.max()) + np.random.default_rng(0).normal(0, 0.01, (20, 24)),
    ],
    ids=["flat", "nan", "infinity", "ramp", "edge", "hot pixel"],
)
def test_what_is_not_a_blob_fails_alone(spoil):
    image = two_spots()
    image[:20, :24] = spoil(image[:20, :24])
    fit = jscsp.fit_blobs(image, *STARTS)
    assert_failed(fit, 0)
    assert fit.sigma[1] == pytest.approx(1.7, rel=1e-5)


def test_a_fit_does_not_stray_to_a_neighbour():
    fit = jscsp.fit_blobs(two_spots(), [[28.8, 31.8], [28.8, 33.0]], 1.5)
    assert_failed(fit, 0)
    assert fit.sigma[1] == pytest.approx(1.7, rel=1e-5)


def test_noise_is_not_a_blob(rng):
    fit = jscsp.fit_blobs(rng.normal(size=SHAPE), rng.uniform(0, 39, (200, 2)), 1.5)
    assert not fit.converged.any()


def test_too_few_samples_fail():
    mask = np.ones(SHAPE, bool)
    mask[:20] = False
    assert_failed(jscsp.fit_blobs(two_spots(), *STARTS, mask=mask), 0)
    mask[9:12, 12] = mask[10, 11:14] = True
    assert_failed(jscsp.fit_blobs(two_spots(), *STARTS, mask=mask), 0)


def test_running_out_of_steps_fails():
    signal = spot((30,), 14.3, 2.0)
    assert_failed(jscsp.fit_blobs(signal, [[15]], 1.0, method="sampled", max_steps=1), 0)


def test_rows_that_are_not_finite_fail():
    position = [[np.nan, 12], [10, np.inf], [10, 12], [10, 12]]
    fit = jscsp.fit_blobs(two_spots(), position, [1.5, 1.5, np.nan, 1.5], max_sigma=2)
    np.testing.assert_array_equal(fit.converged, [False, False, False, True])


@pytest.mark.parametrize("position", [[], np.empty((0, 2))])
def test_no_blobs(position):
    fit = jscsp.fit_blobs(two_spots(), position, [])
    assert [field.shape for field in fit] == [(0, 2), (0,), (0,), (0,), (0,), (0, 2), (0,)]
    assert fit.converged.dtype == bool


def test_jit_and_vmap_match_the_plain_call_and_mark_bad_starts(rng):
    images = (two_spots() + rng.normal(0, 0.02, (2, *SHAPE))).astype(np.float32)
    position = np.array([[10, 12], [29, 35], [10, 12], [10, 12], [10, 99], [np.nan, 1]])
    sigma = np.array([1.1, 1.7, 2.1, -1, 1, 1])
    fit_each = jax.vmap(functools.partial(jscsp.fit_blobs, max_sigma=2), (0, None, None))
    fits = jax.jit(fit_each)(images, position, sigma)
    np.testing.assert_array_equal(fits.converged, [[True] * 2 + [False] * 4] * 2)
    for traced, plain in zip(
        fits, jscsp.fit_blobs(images[1], position[:2], sigma[:2]), strict=True
    ):
        np.testing.assert_allclose(traced[1, :2], plain, rtol=1e-4)


@pytest.mark.slow
def test_derivatives_in_the_image_are_untouched_by_failed_fits_and_masked_nans(rng, x64):
    signal = 1 + spot((24,), 6.3, 1.2) + rng.normal(0, 0.03, 24)
    signal[[9, 17]] = np.nan
    direction, weights = rng.normal(size=24), rng.normal(size=6)

    def mixture(x):
        starts = [[6], [12], [np.nan]]
        fit = jscsp.fit_blobs(x, starts, 1.0, method="sampled", mask=np.arange(24) != 9)
        return jnp.sum(weights * jnp.concatenate([field[0].ravel() for field in fit[:-1]]))

    along = jax.jit(lambda x: jax.jvp(jax.value_and_grad(mixture), (x,), (direction,)))
    (_, gradient), (_, curvature) = along(signal)
    before, after = (along(signal + step * direction)[0] for step in (-1e-5, 1e-5))
    assert np.isfinite(gradient).all()
    assert gradient @ direction == pytest.approx(float(after[0] - before[0]) / 2e-5, rel=1e-4)
    np.testing.assert_allclose(curvature, (after[1] - before[1]) / 2e-5, atol=1e-3)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"method": "discrete"}, ValueError, "method must be one of 'sampled'"),
        ({"x": 1.0}, ValueError, "at least one axis"),
        ({"x": np.ones(SHAPE, complex)}, TypeError, "x must be real"),
        ({"x": np.broadcast_to(np.float32(0), 2**24 + 1)}, ValueError, "too long for float32"),
        ({"x": np.ones((0, 4)), "position": [[0, 0]]}, ValueError, "no samples"),
        ({"position": [[1, 2, 3]]}, ValueError, r"position must have shape \(N, 2\)"),
        ({"position": [[45, 3]]}, ValueError, r"position \[45.0, 3.0\] is outside"),
        ({"sigma": 0}, ValueError, "sigma must be finite and > 0"),
        ({"sigma": 1e6}, ValueError, "over the limit"),
        ({"sigma": np.ones((2, 2))}, ValueError, "per_axis=True"),
        ({"max_sigma": 1}, ValueError, "above max_sigma=1"),
        ({"mask": np.ones(SHAPE)}, TypeError, "mask must be boolean"),
        ({"mask": np.ones(3, bool)}, ValueError, "mask must broadcast"),
        ({"spacing": (1, 1, 1)}, ValueError, "spacing"),
        ({"per_axis": "no"}, TypeError, "per_axis"),
        ({"neighbours": 1}, TypeError, "neighbours"),
        ({"background": "tilted"}, ValueError, "background must be one of 'flat', 'plane'"),
        ({"gain": 0}, ValueError, "gain must be > 0"),
        ({"gain": np.nan}, ValueError, "gain must be finite"),
        ({"max_steps": 0}, ValueError, "max_steps"),
    ],
)
def test_bad_arguments(changes, error, message):
    with pytest.raises(error, match=message):
        jscsp.fit_blobs(**{"x": two_spots(), "position": CENTRES, "sigma": 1.5, **changes})


def test_a_traced_sigma_needs_a_bound():
    with pytest.raises(ValueError, match="pass max_sigma"):
        jax.jit(jscsp.fit_blobs)(two_spots(), *STARTS)


def test_a_star_past_the_border_is_fitted_again_from_its_own_result():
    rows, columns = np.indices((32, 32))
    star = 5 + 100 * np.exp(-((rows + 1.3) ** 2 + (columns - 16) ** 2) / 8)
    first = jscsp.fit_blobs(star, [[0, 16]], 2.0, method="sampled")
    starts = [first.position[0], [-40, 16], [1e9, 3], [0, 16]]
    again = jscsp.fit_blobs(star, starts, [2, 2, 2, -1], method="sampled", mask=np.arange(32) > 0)
    assert again.converged.tolist() == [True, False, False, False]
    np.testing.assert_allclose([first.position[0], again.position[0]], [[-1.3, 16]] * 2, atol=1e-2)
