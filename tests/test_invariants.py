import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from pyscsp import discscsp
from scipy.stats import special_ortho_group

import jscsp
from jscsp import invariants
from tests.reference import assert_near

SIGMA = 0.6
IMAGE = np.random.default_rng(0).random((20, 21))
INNER = np.s_[2:-2, 2:-2]  # pyscsp reflects the smoothed image anew for its differences
SMOOTHED = discscsp.scspconv(IMAGE, SIGMA, "discgauss", 1e-14)


@pytest.mark.parametrize(
    ("function", "name"),
    [
        (invariants.gradient_magnitude, "Lv"),
        (invariants.lv2, "Lv2"),
        (invariants.laplacian, "Laplace"),
        (invariants.det_hessian, "detHessian"),
        (invariants.sqrt_det_hessian, "sqrtdetHessian"),
        (invariants.kappa, "Kappa"),
        (invariants.lv2_lvv, "Lv2Lvv"),
        (invariants.lv3_lvvv, "Lv3Lvvv"),
        (invariants.lp, "Lp"),
        (invariants.lq, "Lq"),
        (invariants.lpp, "Lpp"),
        (invariants.lqq, "Lqq"),
    ],
)
def test_matches_pyscsp(x64, function, name):
    jet = jscsp.jet(IMAGE, SIGMA, 4, gamma=1)
    expected = discscsp.applyNjetfcn(SMOOTHED, name, SIGMA, "discgaussvar", 1.0)
    assert_near(function(jet)[INNER], expected[INNER], 1e-7)
    slopes = jax.jit(jax.grad(lambda jet: function(jet).sum()))(jax.tree.map(np.zeros_like, jet))
    assert np.isfinite(jax.tree.leaves(slopes)).all()


@pytest.mark.parametrize(
    ("along", "across"), [(1, 0), (0, 1), (1, 1), (0, 2), (2, 1), (1, 3), (4, 0)]
)
def test_directional_derivatives_match_pyscsp(x64, along, across):
    jet = jscsp.jet(IMAGE, SIGMA, 4, gamma=1)
    actual = invariants.directional_derivative(jet, 0.4 + np.pi / 2, along, across)
    expected = discscsp.applydirder(SMOOTHED, 0.4, along, across, SIGMA, "varnorm")
    assert_near(actual[INNER], expected[INNER], 1e-7)


@jax.jit
def eigenvalues(matrix):
    steps = np.eye(len(matrix), dtype=int)
    pairs = zip(*np.triu_indices(len(matrix)), strict=True)
    jet = jscsp.Jet({tuple((steps[i] + steps[j]).tolist()): matrix[i, j] for i, j in pairs})
    return invariants.hessian_eigenvalues(jet)


eigenvalue_slopes = jax.jit(jax.jacrev(eigenvalues))


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("intensity", [1e-15, 1, 1e15])
@given(values=arrays(np.float64, 3, elements=st.integers(-2, 2)), seed=st.integers(0, 99))
def test_repeated_eigenvalues_stay_exact_with_finite_gradients(ndim, intensity, values, seed):
    turn = special_ortho_group.rvs(ndim, random_state=seed) if seed else np.eye(ndim)
    matrix = intensity * turn @ np.diag(values[:ndim]) @ turn.T
    np.testing.assert_allclose(eigenvalues(matrix) / intensity, np.sort(values[:ndim]), atol=3e-6)
    assert np.isfinite(eigenvalue_slopes(matrix)).all()


def test_eigenvalues_in_four_dimensions(rng):
    matrix = np.cov(rng.random((4, 9)))
    assert_near(eigenvalues(matrix), np.linalg.eigvalsh(matrix), 1e-5)


def test_plane_invariants_refuse_other_dimensions():
    with pytest.raises(ValueError, match="kappa needs a jet over 2 filtered axes, got 1"):
        jscsp.response(np.ones(5), 1.0, invariants.kappa)


@pytest.mark.parametrize("ndim", [1, 2, 3, 4])
def test_eigenvectors_of_matrices_of_any_size_and_with_equal_eigenvalues(rng, ndim):
    turns = np.linalg.qr(rng.normal(size=(500, ndim, ndim)))[0]
    values = np.sort(rng.choice([0, 1, 1 + 1e-6, -1, 0.3], (500, 1, ndim)))
    matrices = (turns * values) @ turns.mT
    vectors = np.asarray(invariants.eigenvectors(matrices * rng.choice([1e-25, 1e25], (500, 1, 1))))
    np.testing.assert_allclose(matrices @ vectors, vectors * values, atol=2e-6)
    np.testing.assert_allclose(vectors @ vectors.mT - np.eye(ndim), 0, atol=2e-6)
    assert (vectors.max(axis=1) >= -vectors.min(axis=1)).all()
