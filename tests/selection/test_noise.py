import jax
import numpy as np
import pytest

import jscsp
from jscsp._filtering.grid import parse_grid
from jscsp._selection.noise import noise_gain, pixel_noise


@pytest.mark.parametrize("shape", [(9000,), (700, 600), (1, 90, 90), (2, 70, 70), (24, 24, 24)])
def test_noise_on_a_smooth_background_with_outliers(shape, rng):
    x = 500 * np.sin(np.indices(shape).sum(axis=0) / 60) + rng.normal(0, 3, shape)
    x.flat[::997] = 1e6
    noise = pixel_noise(x.astype(np.float32), range(len(shape)))
    assert noise.shape == (1,) * len(shape)
    assert noise.dtype == np.float32
    assert noise.item() == pytest.approx(3, rel=0.05)


def test_blank_masked_and_missing_samples_do_not_count(rng):
    x = rng.normal(0, 1, (120, 2, 120)).astype(np.float32) * np.float32([[1], [50]])
    x[:40], x[40:60], x[-1, :, -1] = 0, 1000 * x[40:60], np.nan
    valid = (np.arange(120) >= 60)[:, None, None] | (np.arange(120) < 39)[:, None, None]
    noise = pixel_noise(x, (0, 2), valid)
    np.testing.assert_allclose(noise, [[[1], [50]]], rtol=0.05)
    traced = jax.jit(lambda x: pixel_noise(x, (0, 2), valid))(x)
    np.testing.assert_allclose(traced, noise, rtol=1e-4)


def test_counts_drawings_and_nothing(rng):
    counts = rng.poisson(1.0, (200, 200)).astype(float)
    assert pixel_noise(counts, (0, 1)).item() == pytest.approx(1, rel=0.07)
    disc = np.hypot(*np.indices((200, 200)) - 100) < 50
    assert pixel_noise(disc.astype(float), (0, 1)).item() < 0.01
    assert pixel_noise(np.full((9, 9), 4.0), (0, 1)).item() == 4 * np.finfo(float).eps
    assert pixel_noise(counts, (0, 1), np.zeros(200, bool)).item() == 0
    assert pixel_noise(np.zeros((3, 0)), (1,)).shape == (3, 1)


@pytest.mark.parametrize("method", ["discrete", "sampled", "integrated", "hybrid_sampled"])
def test_gain_is_the_norm_of_the_kernel(method):
    spacing, sigmas = (2.0, 1.0), np.array([0.8, 3.0])
    grid = parse_grid(np.zeros((1, 1)), {"method": method, "spacing": spacing})

    def kernel(sigma, order):
        factors = (
            np.asarray(jscsp.kernel(sigma / h, n, method=method, radius=24))
            * (sigma**0.75 / h) ** n
            for n, h in zip(order, spacing, strict=True)
        )
        return np.outer(*factors)

    for orders in ([(0, 1)], [(2, 0), (0, 2)]):
        expected = [np.linalg.norm(sum(kernel(s, order) for order in orders)) for s in sigmas]
        np.testing.assert_allclose(noise_gain(sigmas, orders, 0.75, grid), expected, rtol=1e-4)
    traced = jax.jit(lambda sigmas: noise_gain(sigmas, orders, 0.75, grid))(sigmas)
    np.testing.assert_allclose(traced, expected, rtol=1e-4)
