"""`jscsp.affine` with a covariance, in any number of dimensions."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, ndimage, signal, stats
from skimage import data

import jscsp
from jscsp import affine
from tests import reference
from tests.reference import MODES, assert_near

TILTED = np.array([[3.0, -1.4], [-1.4, 1.1]])
SOLID = np.array([[2.0, 0.7, -0.5], [0.7, 1.0, 0.3], [-0.5, 0.3, 1.5]])


def turned(sigmas, seed):
    turn = stats.special_ortho_group.rvs(len(sigmas), random_state=seed)
    return turn @ np.diag(np.square(sigmas)) @ turn.T


def moments(weights):
    offsets = np.indices(weights.shape).reshape(weights.ndim, -1).T - np.array(weights.shape) // 2
    return offsets.T * np.float64(weights).ravel() @ offsets


@given(
    sigmas=st.lists(st.sampled_from([0.1, 0.1, 0.3, 1, 2.4]), min_size=2, max_size=3),
    seed=st.integers(0, 99),
)
def test_the_kernel_has_the_covariance_and_amplifies_nothing(sigmas, seed):
    covariance = turned(sigmas, seed)
    weights = np.asarray(affine.kernel(covariance=covariance))
    assert weights.sum() == pytest.approx(1, abs=1e-6)
    np.testing.assert_allclose(moments(weights), covariance, atol=1e-5 * np.trace(covariance))
    assert np.abs(np.fft.fftn(weights)).max() < 1 + 1e-6


def test_a_line_along_a_diagonal_damps_a_chequerboard_as_the_kernel_along_it_would(x64):
    board = (-1.0) ** np.indices((4, 4, 4)).sum(axis=0)
    found = affine.smooth(board, covariance=np.full((3, 3), 0.6), mode="wrap")
    assert_near(found, np.exp(-2 * 0.6) * board, 1e-12)


def test_the_kernel_solves_the_diffusion_equation_on_the_grid(x64):
    (a, b), (_, c), size = *TILTED, 33
    after = np.roll(np.eye(size), 1, 1)
    first, second, same = (after - after.T) / 2, after + after.T - 2 * np.eye(size), np.eye(size)
    rate = (a * np.kron(second, same) + c * np.kron(same, second)) / 2 + b * np.kron(first, first)
    rate += b * b / (a + c) / 2 * np.kron(second, second)
    expected = linalg.expm(rate)[size * size // 2].reshape(size, size)
    assert_near(affine.kernel(covariance=TILTED, radius=16), expected, 1e-8)


@pytest.mark.parametrize("shape", [(40,), (12, 30), (5, 6, 7), (3, 2, 4, 3)])
def test_a_diagonal_covariance_gives_the_separable_filter(each_engine, rng, shape):
    x, sigmas = np.float32(rng.random(shape)), np.array([1.3, 0, 0.4, 0.2])[: len(shape)]
    found = affine.jet(x + 1000, np.diag(np.square(2 * sigmas)), 1, spacing=2)
    for order, values in found.derivatives.items():
        expected = reference.derivative(x + 1000, sigmas, order) / 2 ** sum(order)
        assert_near(values, expected, 3e-6)


@pytest.mark.parametrize("mode", MODES)
def test_modes_axes_and_spacing(rng, mode):
    x, steps = rng.random((9, 2, 30)), np.array([0.8, 1.5])
    weights = np.asarray(affine.kernel(covariance=TILTED / np.outer(steps, steps)))
    expected = ndimage.convolve(x, weights.T[:, None], mode=mode, cval=2)
    found = affine.smooth(x, covariance=TILTED, axes=(2, 0), spacing=steps, mode=mode, cval=2)
    assert_near(found, expected, 2e-6)


@pytest.mark.parametrize("has_black", [False, True])
def test_a_photograph_of_many_tiles(each_engine, has_black):
    x = np.float32(data.camera()[:, :450] + 10.0)
    x[100:200, 300:] *= not has_black
    weights = np.float64(affine.kernel(covariance=9 * TILTED))
    expected = signal.fftconvolve(np.pad(x, len(weights) // 2, "symmetric"), weights, "valid")
    found = affine.smooth(x, covariance=9 * TILTED)
    assert_near(found, expected, 2e-6)
    assert (found[150, 380] == 0) == has_black


@pytest.mark.parametrize("method", ["discrete", "hybrid_sampled", "sampled"])
def test_both_ways_to_give_a_shape_agree(x64, rng, method):
    x, (variances, axes) = rng.random((20, 24)), np.linalg.eigh(TILTED)
    pair = np.sqrt(variances), np.arctan2(axes[1, 0], axes[0, 0])
    options = {"method": method, "spacing": (0.5, 0.4)}
    jet = affine.jet(x, TILTED, **options)
    assert_near(jet[0, 0], affine.smooth(x, *pair, **options), 1e-12)
    along = np.einsum("...ij,i,j", jet.hessian, axes[:, 0], axes[:, 0])
    assert_near(along, affine.derivative(x, *pair, (2, 0), **options), 1e-11)


def test_a_sampled_kernel_in_three_dimensions(x64):
    points = np.moveaxis(np.indices((9, 9, 9)) - 4, 0, -1)
    density = stats.multivariate_normal(cov=SOLID).pdf(points)
    slope = affine.kernel(order=(0, 1, 0), covariance=SOLID, method="sampled", radius=4)
    assert_near(slope, -density * (points @ np.linalg.inv(SOLID)[1]), 1e-12)


def test_no_covariance_changes_nothing_and_still_has_a_slope(rng):
    x = np.float32(rng.random((12, 14)))
    smooth = jax.jit(lambda c: affine.smooth(x, covariance=c, max_sigma=1))
    value, slope = jax.jvp(smooth, (jnp.zeros((2, 2)),), (jnp.float32(TILTED),))
    np.testing.assert_array_equal(value, x)
    assert_near(slope, np.sum(jscsp.jet(x, 0).hessian * np.float32([[TILTED]]), (2, 3)) / 2, 1e-5)


@pytest.mark.parametrize("truth", [TILTED, pytest.param(SOLID, marks=pytest.mark.slow)])
def test_a_blur_is_learned_from_the_identity(rng, truth):
    x, optimiser = np.float32(rng.normal(size=(12,) * len(truth))), optax.adam(0.05)
    blurred = affine.smooth(x, covariance=truth)

    @jax.jit
    def step(root, state):
        def loss(root):
            return jnp.mean(
                (affine.smooth(x, covariance=root @ root.T, max_sigma=3) - blurred) ** 2
            )

        change, state = optimiser.update(jax.grad(loss)(root), state)
        return root + change, state

    root, state = jnp.eye(len(truth)), optimiser.init(jnp.eye(len(truth)))
    with jax.numpy_dtype_promotion("standard"):  # which optax needs
        for _ in range(300):
            root, state = step(root, state)
    assert_near(root @ root.T, truth, 0.005)


BAD = {
    "be symmetric": [[2, 0.5], [0.4, 1]],
    "no negative eigenvalue": [[2, 1.5], [1.5, 1]],
    "be finite": [[2, np.nan], [np.nan, 1]],
    "max_sigma": [[4.1, 0], [0, 1]],
}


@pytest.mark.parametrize("method", ["discrete", "hybrid_sampled"])
def test_a_bad_matrix_is_refused_or_gives_nan(method):
    def run(covariance):
        options = {"max_sigma": 2, "method": method}
        kernel = affine.kernel(covariance=covariance, **options)
        return kernel, affine.jet(np.pad([[1.0]], (0, 30)), covariance, 1, **options)

    traced = jax.jit(run)
    for message, matrix in BAD.items():
        with pytest.raises(ValueError, match=message):
            run(matrix)
        assert all(np.isnan(y).all() for y in jax.tree.leaves(traced(np.float32(matrix))))
    assert all(np.isfinite(y).all() for y in jax.tree.leaves(traced(np.float32([[4, 2], [2, 1]]))))


def test_other_mistakes():
    x = np.ones((4, 4))
    for arguments in ({}, {"sigma": 1}, {"sigma": 1, "angle": 0, "covariance": TILTED}):
        with pytest.raises(TypeError, match="either sigma and angle, or covariance"):
            affine.smooth(x, **arguments)
    with pytest.raises(ValueError, match=r"real matrix of shape \(2, 2\)"):
        affine.smooth(x, covariance=SOLID)
    with pytest.raises(ValueError, match="no eigenvalue of 0"):
        affine.smooth(x, covariance=np.ones((2, 2)), method="sampled")
    with pytest.raises(ValueError, match="pass max_sigma"):
        jax.jit(affine.jet)(x, TILTED)
    assert affine.jet(x[:0], TILTED)[1, 1].shape == (0, 4)
