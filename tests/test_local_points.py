"""`local.jet_at` from shared levels, against its patches and against SciPy."""

import contextlib
import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from skimage import data

from jscsp import local
from jscsp._scale_space import shared_points
from tests import reference
from tests.reference import assert_near

PHOTOGRAPH = data.camera()[100:170, 200:260].astype(np.float32)
CASES = {
    "an image": (PHOTOGRAPH, {}),
    "on a pedestal": (PHOTOGRAPH + 3e4, {"mode": ("nearest", "wrap"), "gamma": 1}),
    "sampled": (PHOTOGRAPH, {"method": "sampled", "mode": "constant", "cval": 90, "order": 1}),
    "a signal": (PHOTOGRAPH[7], {"method": "hybrid_integrated", "order": 4, "mode": "mirror"}),
    "a volume": (PHOTOGRAPH.reshape(7, 20, 30), {"spacing": (2.5, 1, 0.8), "order": 1}),
}


@contextlib.contextmanager
def read_from(source):
    cost = {"levels": 0, "patches": np.inf}[source]
    with mock.patch.multiple(shared_points, _COST_OF_A_LEVEL=cost, _FEW_SAMPLES=0):
        yield


def both_ways(function, *arguments):
    for source in ("levels", "patches"):
        with read_from(source):
            yield function(*arguments)


def points_in(shape, rng, spacing=1, count=200):
    index = rng.uniform(-0.5, np.subtract(shape, 0.5), (count, len(shape)))
    index[0], index[1] = -0.499, np.subtract(shape, 0.501)
    return np.float32(index * spacing), np.float32(rng.uniform(0.4, 4, count))


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow(every=2)
def test_levels_give_what_patches_give(each_engine, rng, name):
    x, options = CASES[name]
    position, sigma = points_in(x.shape, rng, options.get("spacing", 1))
    shared, own = both_ways(functools.partial(local.jet_at, **options), x, position, sigma)
    for order, values in own.derivatives.items():
        assert_near(shared[order], np.asarray(values), 1e-4)


def test_many_points_are_read_from_levels_and_match_scipy(x64):
    x, sigma = PHOTOGRAPH.astype(float), np.resize([0, 0.6, 2.3, 5], PHOTOGRAPH.shape)
    position = np.stack(np.indices(x.shape), axis=-1)
    with mock.patch.object(local, "map_patches", side_effect=AssertionError):
        jet = local.jet_at(x, position, sigma)
    for order, values in jet.derivatives.items():
        each = [reference.derivative(x, s, order) * (sigma == s) for s in np.unique(sigma)]
        assert_near(values, sum(each), 1e-11)


@pytest.mark.parametrize("mode", ["reflect", "wrap"])
def test_a_nan_spoils_the_same_points(rng, mode):
    x = PHOTOGRAPH + 3e4
    x[2, 30], x[50:53, 57] = np.nan, np.inf
    position, sigma = points_in(x.shape, rng)
    position[5] = np.nan
    shared, own = both_ways(lambda: local.jet_at(x, position, sigma, mode=mode)[2, 0])
    is_finite = np.isfinite(own)
    assert 30 < is_finite.sum() < 170
    np.testing.assert_array_equal(np.isfinite(shared), is_finite)
    assert_near(shared[is_finite], np.asarray(own[is_finite]), 1e-4)


def test_gradients_in_the_signal_the_position_and_the_scale(rng):
    def loss(*arguments):
        return jnp.sum(jnp.sin(local.jet_at(*arguments, 1, gamma=1, max_sigma=4)[0, 1] / 20))

    arguments = PHOTOGRAPH, *points_in(PHOTOGRAPH.shape, rng)
    for shared, own in zip(*both_ways(jax.grad(loss, (0, 1, 2)), *arguments), strict=True):
        assert_near(shared, np.asarray(own), 1e-3)


@pytest.mark.parametrize("source", ["levels", "patches"])
def test_each_signal_may_have_points_of_its_own(rng, source):
    x = np.stack([PHOTOGRAPH[:, 0], PHOTOGRAPH[:, 30], PHOTOGRAPH[:, 59]], axis=1)
    position, sigma = rng.uniform(0, 69, (3, 5, 1)), rng.uniform(1, 2, (3, 5))
    with read_from(source):
        paired = local.jet_at(x, position, sigma, 1, axes=0, paired=True)[1]
        every = local.jet_at(x, position, sigma, 1, axes=0)[1]
    assert every.shape == (3, 3, 5)
    assert_near(paired, np.einsum("iij->ij", every), 1e-5)
    with pytest.raises(ValueError, match=r"batch of x has the shape \(3,\); got \(2, 5, 1\)"):
        local.jet_at(x, position[:2], 1, axes=0, paired=True)
