"""Neighbours, sloping backgrounds and photon noise. Most tests share one compiled program."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage, optimize, special

import jscsp
from experiments.fitting import photon_bounds, rms
from experiments.simulate import lattice, pairs, spots
from tests.runtime.switch import using

SHAPE = (40, 48)
CLUSTER = np.array([[18.2, 20.4], [19.1, 23.9], [22.3, 21.7], [21.6, 26.8]])
HEIGHTS = np.array([300, 200, 500, 150])

careful = functools.partial(jscsp.fit_blobs, neighbours=True, background="plane")


def test_a_cluster_on_a_slope_is_recovered():
    row, column = np.indices(SHAPE)
    image = 50 + 10 * row + 3 * column + spots(SHAPE, CLUSTER, 1.4, HEIGHTS)
    with jax.debug_nans():
        fit = careful(image, CLUSTER.round(), 1.5)
    np.testing.assert_allclose(fit.position, CLUSTER, atol=0.005)
    np.testing.assert_allclose(fit.sigma, 1.4, atol=0.005)
    np.testing.assert_allclose(fit.amplitude, HEIGHTS, rtol=0.01)
    np.testing.assert_allclose(fit.background, 50 + CLUSTER @ [10, 3], rtol=0.01)


def test_another_number_of_blobs_compiles_nothing(caplog):
    image = spots(SHAPE, CLUSTER, 1.4, HEIGHTS)
    careful(image, CLUSTER, 1.5)
    with jax.log_compiles():
        careful(image, jax.device_put(CLUSTER[:3]), 1.5, details=True)
    assert "XLA compilation" not in caplog.text


def test_pairs_have_errors_that_allow_for_each_other(rng):
    centres = pairs(lattice(10, 24, rng), 2.5 * 1.4, rng)
    image = rng.normal(spots((240, 240), centres, 1.4), 0.01)
    fit = careful(image, centres + rng.normal(0, 0.3, centres.shape), 1.5)
    assert fit.converged.all()
    assert rms(fit.position - centres) < 0.03
    assert rms(fit.position_error) == pytest.approx(rms(fit.position - centres), rel=0.15)


def test_texture_misleads_a_careful_fit_less(rng):
    centres = lattice(10, 24, rng)
    texture = 3 * ndimage.gaussian_filter(rng.normal(size=(240, 240)), 4)
    image = rng.normal(texture + spots((240, 240), centres, 1.4), 0.01)
    plain, fit = (each(image, centres.round(), 1.5) for each in (jscsp.fit_blobs, careful))
    assert fit.converged.all()
    assert rms(fit.position - centres) < rms((plain.position - centres)[plain.converged]) / 3


def test_failed_fits_keep_their_starts_and_spoil_no_other():
    image = spots(SHAPE, CLUSTER, 1.4, HEIGHTS)
    image[3, 3] = np.nan
    extra = [[4, 4], [34, 5], CLUSTER[0].round(), [np.nan, 1]]
    starts = np.concatenate([CLUSTER.round(), extra])
    fit = careful(image, starts, 1.5)
    np.testing.assert_array_equal(fit.converged, [True] * 4 + [False] * 4)
    np.testing.assert_allclose(fit.position[:4], CLUSTER, atol=0.005)
    np.testing.assert_array_equal(fit.position[4:], extra)
    np.testing.assert_array_equal(fit.sigma[4:], 1.5)
    assert np.isnan(fit.amplitude[4:]).all()


def test_gain_gives_the_maximum_of_the_poisson_likelihood_without_saturated_samples(rng):
    def deviance(p):
        mean = p[4] + spots(counts.shape, [p[:2]], p[2], p[3])
        return np.sum(special.kl_div(counts, mean)[counts < 70])

    counts = rng.poisson(3 + spots((19, 19), [[9.3, 8.6]], 1.6, 100))
    fit = jscsp.fit_blobs(4 * np.minimum(counts, 70), [9, 9], 1.7, gain=4, mask=counts < 70)
    best = optimize.minimize(deviance, [9, 9, 1.5, 90, 3], method="Powell", tol=1e-10).x
    ours = [*fit.position, fit.sigma, fit.amplitude / 4, fit.background / 4]
    np.testing.assert_allclose(ours, best, rtol=1e-4)


@pytest.mark.parametrize("background", [0, 5])
def test_gain_reaches_the_bound_and_knows_its_error(background, rng):
    centres = lattice(30, 20, rng)
    image = 4 * rng.poisson(background + spots((600, 600), centres, 1.3, 100))
    fit = jscsp.fit_blobs(image, centres.round(), 1.5, gain=4, mask=image >= 0)
    assert fit.converged.all()
    bounds = photon_bounds(1.3, 100, background, np.array([0.2, 0.3]))
    for scatter, errors, bound in (
        (rms(fit.position - centres), fit.position_error, bounds[0]),
        (rms(fit.sigma - 1.3), fit.sigma_error, bounds[2]),
    ):
        assert scatter < 1.1 * bound
        assert rms(errors) == pytest.approx(scatter, rel=0.1)


@pytest.mark.slow
def test_gradients_under_shard_map_are_right_and_ignore_far_values(rng, x64):
    centres = np.array([[8.2], [12.1], [16.3]])
    signal = rng.normal(1 + spots((48,), centres, 1.3), 0.003)
    direction = np.where(np.arange(48) < 30, rng.normal(size=48), 0)
    signals = np.stack([signal, signal, signal - 1e-4 * direction, signal + 1e-4 * direction])
    signals[1, 32:] = [np.nan, 3e38, -np.inf, 1] * 4
    starts = np.concatenate([centres.round(), [[40]]])

    def middle(x, starts):
        return jnp.sum(careful(x, starts, 1.3, method="sampled").position[1])

    each = jax.shard_map(
        jax.vmap(jax.value_and_grad(middle), (0, None)),
        mesh=jax.sharding.Mesh(np.array(jax.devices()[:2]), "batch"),
        in_specs=(jax.P("batch"), jax.P()),
        out_specs=jax.P("batch"),
    )
    values, gradients = jax.device_get(jax.jit(each)(signals, starts))
    assert values[0] == pytest.approx(12.1, abs=0.02)
    assert values[1] == values[0]
    np.testing.assert_array_equal(gradients[1], gradients[0])
    # Along a random direction, the slope is about as large as the gradient is long.
    slope, length = (values[3] - values[2]) / 2e-4, np.linalg.norm(gradients[0])
    assert gradients[0] @ direction == pytest.approx(slope, abs=0.01 * length)


@pytest.mark.parametrize(
    ("apart", "height"), [(12, 0.6), (14, 0.6), (16, 0.6), (20, 0.6), (18, 0.2)]
)
def test_a_neighbour_biases_no_width_even_from_beyond_the_patch(apart, height):
    x = np.arange(128)
    signal = np.exp(-((x - 50) ** 2) / 32) + height * np.exp(-((x - 50 - apart) ** 2) / 32)
    blobs = jscsp.detect_blobs(signal, np.geomspace(1, 8, 10))
    assert blobs.count == 2
    fit = careful(signal, blobs.position, blobs.sigma, method="sampled")
    np.testing.assert_allclose(fit.sigma, 4, rtol=2e-3)
    assert fit.converged.all()


def test_a_profile_with_wings_has_the_same_share_of_its_flux_at_every_brightness(rng):
    centres, heights = lattice(12, 24, rng), np.tile([30, 3000], 72)
    light = sum(spots((288, 288), centres, s, a * heights) for s, a in [(1.4, 0.9), (2.8, 0.1)])
    fit = careful(rng.normal(light, 1), centres.round(), 1.5, details=True)
    share = np.asarray(fit.flux) / (heights * 2 * np.pi * (0.9 * 1.4**2 + 0.1 * 2.8**2))
    assert np.median(share[1::2]) == pytest.approx(np.median(share[::2]), rel=0.02)
    assert np.median(share) > 0.85


def test_texture_does_not_count_as_flux(rng):
    centres = lattice(10, 24, rng)
    texture = 3 * ndimage.gaussian_filter(rng.normal(size=(240, 240)), 4)
    image = rng.normal(texture + spots((240, 240), centres, 1.4), 0.01)
    fit = careful(image, centres.round(), 1.5, details=True)
    assert rms(fit.flux / (2 * np.pi * 1.4**2) - 1) < 0.25


def test_a_compiled_fit_gives_the_results_of_a_plain_one(rng):
    image = rng.poisson(20 + spots(SHAPE, CLUSTER, 1.4, HEIGHTS))
    fit = functools.partial(careful, image, CLUSTER.round(), 1.5, gain=1, details=True)
    with using("portable"):
        compiled = fit()
    for one, other in zip(*map(jax.tree.leaves, (compiled, fit())), strict=True):
        np.testing.assert_allclose(one, other, rtol=2e-3)
