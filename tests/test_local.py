"""A scale for each place."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jscsp
from jscsp import local
from tests import reference

SIGMAS = np.float32([0, 0.2, 0.45, 1, 2.7, 8])


@pytest.fixture
def x(rng):
    return np.float32(rng.random((24, 30)))


@pytest.mark.parametrize(
    ("method", "mode"),
    [
        ("discrete", "reflect"),
        ("hybrid_sampled", "nearest"),
        ("integrated", "constant"),
        ("sampled", "wrap"),
    ],
)
def test_each_sample_is_that_of_its_own_smoothing(method, mode, x):
    actual = local.smooth(x, np.tile(SIGMAS, 5), method=method, mode=mode)
    for k, sigma in enumerate(SIGMAS):
        expected = jscsp.smooth(x, sigma, method=method, mode=mode)
        np.testing.assert_allclose(actual[:, k::6], expected[:, k::6], atol=2e-5 * expected.max())


@pytest.mark.parametrize("far", [1e20, np.nan])
@pytest.mark.parametrize("method", ["discrete", "integrated"])
def test_a_sample_is_as_local_as_its_own_sigma_makes_it(far, method):
    signal = np.full(400, 10, np.float32)
    signal[100] = far
    distance = np.abs(np.arange(400) - 100)
    # The largest σ that keeps clear of that sample, up to 8; and 0 right beside it.
    sigma = np.float32(np.clip((distance - 11) / 16, 0, 8))
    sigma[100] = 0.5
    smoothed = np.asarray(local.smooth(signal, sigma, method=method))
    np.testing.assert_allclose(smoothed[distance > 0], 10, rtol=1e-6)
    np.testing.assert_array_equal(smoothed[sigma == 0], signal[sigma == 0])
    spread = local.smooth(signal, np.where(distance < 150, 0.5, 8), method=method, scatter=True)
    np.testing.assert_allclose(spread[(distance > 10) & (distance < 50)], 10, rtol=1e-5)
    assert np.all(np.asarray(local.jet(signal, sigma, 1)[1])[distance > 1] == 0)


def test_the_curvature_in_sigma_at_zero(x):
    curvature = jax.hessian(lambda s: local.smooth(x, s, max_sigma=2)[5, 7])(0.0)
    np.testing.assert_allclose(curvature, jscsp.response(x, 0, "laplacian", gamma=0)[5, 7], 1e-3)


def test_the_slope_in_sigma(x):
    sigma = np.tile(SIGMAS, 5)
    _, slope = jax.jvp(lambda s: local.smooth(x, s, max_sigma=8), (sigma,), (np.ones_like(sigma),))
    for k, scale in enumerate(SIGMAS):
        expected = scale * jscsp.response(x, scale, "laplacian", gamma=0)  # the heat equation
        np.testing.assert_allclose(slope[:, k::6], expected[:, k::6], atol=1e-3)


def test_jets(x):
    actual = local.jet(x, np.tile(SIGMAS, 5), gamma=1, spacing=(1, 1.5)).hessian
    for k, sigma in enumerate(SIGMAS):
        expected = jscsp.jet(x, sigma, gamma=1, spacing=(1, 1.5)).hessian
        np.testing.assert_allclose(actual[:, k::6], expected[:, k::6], atol=2e-5)


def test_scattering_is_the_transpose(x, rng):
    y, sigma = np.float32(rng.random((2, *x.shape)))
    assert jnp.vdot(local.smooth(x, sigma), y) == pytest.approx(
        np.vdot(x, local.smooth(y, sigma, scatter=True)), rel=1e-5
    )


@pytest.mark.parametrize("bad", [-1, np.nan, 3])
def test_a_bad_sigma_is_refused_or_spoils_its_own_sample(bad, x):
    sigma = np.ones_like(x)
    sigma[3, 4] = bad
    with pytest.raises(ValueError, match="sigma must be"):
        local.smooth(x, sigma, max_sigma=2)
    result = jax.jit(local.smooth, static_argnames="max_sigma")(x, sigma, max_sigma=2)
    assert np.argwhere(np.isnan(result)).tolist() == [[3, 4]]


@pytest.mark.parametrize("mode", ["reflect", "nearest"])
def test_points_at_whole_samples(mode, x):
    index, sigma = np.array([[0, 0], [7, 29], [12, 9]]), np.array([0, 0.7, 5])
    actual = local.jet_at(x, index * [2, 1], sigma, spacing=(2, 1), mode=mode).hessian
    for k, point in enumerate(index):
        expected = jscsp.jet(x, sigma[k], spacing=(2, 1), mode=mode).hessian[*point]
        np.testing.assert_allclose(actual[k], expected, atol=2e-6)


def test_points_between_samples_and_their_gradient():
    cubic = (np.arange(41.0) - 20) ** 3 / 100

    def value(place):
        return local.jet_at(cubic, place[None], 1.5, 0)[0]

    actual = jax.value_and_grad(value)(jnp.float32(22.3))
    np.testing.assert_allclose(
        actual, [(2.3**3 + 6.75 * 2.3) / 100, (3 * 2.3**2 + 6.75) / 100], 1e-4
    )
    assert np.isnan(value(jnp.float32(50)))


def test_a_scale_is_selected_between_samples():
    blob = np.exp(-np.sum((np.indices((41, 41)) - 20.5) ** 2, axis=0) / 18)
    centred = jscsp.select_scale(
        np.exp(-np.sum((np.indices((41, 41)) - 20) ** 2, axis=0) / 18), [1, 2, 4, 8], at=(20, 20)
    )
    assert jscsp.select_scale(blob, [1, 2, 4, 8], at=(20.5, 20.5)).sigma == pytest.approx(
        float(centred.sigma), rel=0.01
    )


@pytest.mark.parametrize(("shape", "expected"), [((0, 9, 9), (0, 1)), ((2, 0, 9), (2, 1))])
def test_points_of_empty_signals_are_nan(shape, expected):
    def slope(x):
        return jscsp.local.jet_at(x, [[3.0, 3.0]], 1.0, axes=(1, 2), max_sigma=1)[0, 1]

    for function in (slope, jax.jit(slope)):
        found = function(np.zeros(shape, np.float32))
        np.testing.assert_array_equal(found, np.full(expected, np.nan, np.float32), strict=True)


@pytest.mark.parametrize("mode", ["reflect", "constant"])
def test_a_mask_gives_the_weighted_mean_at_each_samples_own_scale(rng, mode):
    x, sigma = np.float32(100 + rng.random(60)), np.linspace(0, 2, 60)
    mask = (rng.random(60) > 0.2) & (np.abs(np.arange(60) - 20) > 7)
    options = {"mode": mode, "cval": 100}
    found = jscsp.local.smooth(np.where(mask, x, np.nan), sigma, mask=mask, **options)
    total = [reference.derivative(x * mask, s, 0, **options)[i] for i, s in enumerate(sigma)]
    weight = np.array(
        [reference.derivative(mask, s, 0, mode=mode, cval=1)[i] for i, s in enumerate(sigma)]
    )
    is_near = weight > 1e-3
    np.testing.assert_allclose(
        found[is_near], np.array(total)[is_near] / weight[is_near], atol=2e-4
    )
    assert np.isnan(found[20])
    with pytest.raises(ValueError, match="takes no mask"):
        jscsp.local.smooth(x, sigma, mask=mask, scatter=True)
