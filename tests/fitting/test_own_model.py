"""`fit_patches`, against SciPy, linear algebra and `fit_blobs`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import jscsp
from experiments.simulate import binned, spots
from jscsp import FitStatus

START = {"centre": np.zeros((1, 2)), "height": 1.0, "level": 0.0, "sigma": 1.0}


def gaussian(p, offset):
    squared = jnp.sum((offset - p["centre"][None, None]) ** 2, axis=-1)
    return p["level"] + p["height"] * jnp.exp(-squared / (2 * p["sigma"] ** 2))


def lorentzian(p, offset):
    return p[3] + p[0] / (1 + ((offset[..., 0] - p[1]) / p[2]) ** 2)


@pytest.mark.parametrize("gain", [None, 2.0])
def test_a_gaussian_gives_what_fit_blobs_gives(gain, rng):
    image = 2.0 * rng.poisson(10 + spots((25, 25), [[12.3, 11.6]], 0.7, 300))
    mask = rng.random(image.shape) > 0.05
    ours = jscsp.fit_patches(image, [[12, 12]], gaussian, START, 6, gain=gain, mask=mask)
    blob = jscsp.fit_blobs(image, [[12, 12]], 1.0, gain=gain, mask=mask, details=True)
    np.testing.assert_allclose(ours.parameters["centre"] + 12, blob.position, atol=1e-4)
    for name, field in (
        ("sigma", blob.sigma),
        ("height", blob.amplitude),
        ("level", blob.background),
    ):
        np.testing.assert_allclose(ours.parameters[name], field, rtol=2e-4)
    np.testing.assert_allclose(ours.errors["sigma"], blob.sigma_error, rtol=1e-3)
    np.testing.assert_allclose(ours.misfit, blob.misfit, rtol=1e-3)


@given(st.integers(-9, 9), st.integers(-9, 9), st.sampled_from([0, 300]))
def test_agrees_with_curve_fit_in_any_units(brightness, length, pedestal):
    def model(_, *p):
        return binned(lambda u: lorentzian(p, u - 10), (21,))

    signal = np.random.default_rng(0).normal(model(None, 5, 0.3, 1.5, pedestal), 0.05)
    best, covariance = optimize.curve_fit(model, None, signal, [5, 0, 1, pedestal])
    light, step = 10.0**brightness, 10.0 ** (9 * np.sign(length))
    units = np.array([light, step, step, light])
    start = np.array([[1, 0, 2, 0]]) * units
    fit = jscsp.fit_patches(
        light * signal, [[10 * step]], lorentzian, start, 10 * step, spacing=step
    )
    assert fit.converged[0]
    errors = np.sqrt(np.diag(covariance))
    assert np.all(np.abs(np.asarray(fit.parameters)[0] / units - best) < 0.02 * errors)
    np.testing.assert_allclose(np.asarray(fit.errors)[0] / units, errors, rtol=2e-3)
    ours = np.asarray(fit.covariance)[0] / np.outer(units * errors, units * errors)
    np.testing.assert_allclose(ours, covariance / np.outer(errors, errors), atol=5e-3)


def test_a_linear_model_fits_even_noise_in_a_batch_of_volumes(rng):
    def plane(p, offset):
        return p[0] + sum(p[1][k] * offset[..., k] for k in range(3))

    volumes, start = rng.normal(size=(5, 2, 5, 5)), (0.0, np.zeros((1, 3)))
    fit = jscsp.fit_patches(volumes, [[2, 2, 2]], plane, start, 2, axes=(0, 2, 3), method="sampled")
    design = np.c_[np.ones(125), np.indices((5, 5, 5)).reshape(3, -1).T - 2]
    best = np.linalg.lstsq(design, np.moveaxis(volumes, 1, -1).reshape(125, 2), rcond=None)[0].T
    columns = jscsp.table(fit)
    assert columns["frame"].tolist() == [0, 1]
    names = ["parameter_0", "parameter_1_0", "parameter_1_1", "parameter_1_2"]
    np.testing.assert_allclose(np.transpose([columns[name] for name in names]), best, atol=1e-4)


def test_each_bad_start_fails_its_own_row_with_a_reason(rng):
    signal = rng.normal(lorentzian([5, 0, 1.5, 0], np.arange(100)[:, None] - 10.0), 0.05)
    signal[40], signal[75:] = np.nan, 0
    start = np.tile([4.0, 0, 2, 0], (7, 1))
    start[1, 0] = np.nan
    fit = jscsp.fit_patches(signal, np.c_[[10, 10, np.nan, 300, 40, 88, 60]], lorentzian, start, 10)
    assert fit.status[:6].tolist() == [0, *[FitStatus.BAD_START] * 3, *[FitStatus.NO_DATA] * 2]
    assert int(fit.status[6]) in (FitStatus.TOO_FAINT, FitStatus.NO_MINIMUM)
    assert np.isnan(fit.parameters[1:]).all()


def test_a_peak_in_noise_or_a_redundant_parameter_is_no_success(rng):
    start = np.tile([1.0, 0, 2, 0], (200, 1))
    noise = jscsp.fit_patches(rng.normal(size=4000), np.c_[10:4000:20], lorentzian, start, 10)
    assert noise.converged.sum() <= 2  # with so few samples, the noise itself is uncertain
    ramp = np.arange(21) + rng.normal(0, 0.1, 21)
    twice = jscsp.fit_patches(ramp, [[10]], lambda p, u: p[0] + 0 * p[1] + u[..., 0], (0.0, 0.0), 5)
    assert twice.status.tolist() == [FitStatus.NO_MINIMUM]


def test_a_model_is_read_anew_and_new_arrays_in_it_compile_nothing(caplog):
    def model(height, offset):
        return height * jnp.interp(offset[..., 0], np.float32([-3, 0, 3]), profile)

    signal, profile = 6 - 2 * np.abs(np.arange(7) - 3), np.float32([0, 1, 0])
    assert jscsp.fit_patches(
        signal, [3], model, 1.0, 3, method="sampled"
    ).parameters == pytest.approx(6)
    profile = 2 * profile
    with jax.log_compiles():
        fit = jscsp.fit_patches(signal, [3], model, 1.0, 3, method="sampled")
    assert "XLA compilation" not in caplog.text
    assert fit.parameters == pytest.approx(3)


@pytest.mark.slow
def test_derivatives_in_the_signal_and_the_model_ignore_failed_rows(rng, x64):
    signal = rng.normal(lorentzian([5, 0.2, 1.5, 1], np.arange(60)[:, None] - 10.0), 0.05)
    signal[50], direction = np.nan, rng.normal(size=60)

    @jax.jit
    @jax.value_and_grad
    def height(t):
        def model(p, offset):
            return lorentzian([p[0], p[1], 1.5 + t, 1], offset)

        fit = jscsp.fit_patches(signal + t * direction, [[10], [50]], model, np.ones((2, 2)), 8)
        return fit.parameters[0, 0] + fit.errors[0, 0]

    slope = (height(1e-6)[0] - height(-1e-6)[0]) / 2e-6
    assert height(0.0)[1] == pytest.approx(float(slope), rel=1e-4)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"model": lambda p, u: p * u}, ValueError, r"model must return .* got \(7, 7, 2\)"),
        ({"model": lambda p, u: p}, ValueError, r"model must return .* got \(\)"),
        ({"model": lambda p, u: (p, p)}, ValueError, "model must return .* got tuple"),
        ({"model": 3}, TypeError, "model must be a function"),
        ({"start": np.ones(3)}, ValueError, r"begins with \(2,\)"),
        ({"start": {}}, ValueError, "at least one parameter"),
        ({"start": np.ones((2, 300))}, ValueError, "number of parameters"),
        ({"radius": 0.5}, ValueError, "reaches no other sample"),
        ({"radius": -1}, ValueError, "radius must be finite and > 0"),
        ({"method": "discrete"}, ValueError, "method must be one of"),
    ],
)
def test_bad_arguments(changes, error, message):
    given = {"model": lambda p, u: p * u[..., 0], "start": 1.0, "radius": 3, **changes}
    with pytest.raises(error, match=message):
        jscsp.fit_patches(np.ones((9, 9)), [[4, 4], [5, 5]], **given)


def test_a_sloping_background_is_not_taken_for_a_peak_and_no_column_is_lost(rng):
    def model(p, offset):
        return lorentzian(p["peak"], offset) + p["status"] * offset[..., 0]

    index = np.arange(41)
    signals = rng.normal(index, 1, (100, 41))
    signals[0] += 20 / (1 + (index - 20) ** 2 / 4)
    start = {"peak": [5.0, 0.0, 2.0, 0.0], "status": 0.0}
    fit = jscsp.fit_patches(signals, [[20]], model, start, 12, axes=1)
    assert fit.converged[0, 0]
    assert fit.converged[1:].sum() <= 2
    columns = jscsp.table(fit)
    assert columns["status"][0] == FitStatus.CONVERGED
    assert columns["parameter_status"][0] == pytest.approx(1, abs=0.1)
