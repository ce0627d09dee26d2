import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pyscsp import gaussders
from scipy import integrate

import jscsp
from experiments.own_methods import gaussian
from jscsp import metrics
from tests import reference
from tests.reference import METHODS


@pytest.mark.parametrize("method", METHODS)
def test_matches_the_reference_table(x64, method):
    table = reference.table("spread")
    for order in range(5):
        rows = table[(table["method"] == method) & (table["order"] == order)]
        kernels = [jscsp.kernel(sigma, order, method=method, radius=31) for sigma in rows["sigma"]]
        assert len(kernels) == 5
        np.testing.assert_allclose(metrics.spread(kernels), rows["spread"], atol=1e-5)
        if order == 3:
            offsets = metrics.spread_offset(rows["sigma"], order, method=method)
            np.testing.assert_allclose(offsets, rows["offset"], atol=1e-5)
        continuous = metrics.continuous_spread(rows["sigma"], order)
        np.testing.assert_allclose(continuous, rows["spread"] - rows["offset"], atol=1e-5)


@pytest.mark.parametrize("method", ["discrete", "hybrid_sampled", "hybrid_integrated"])
def test_difference_methods_tend_to_the_spread_of_the_bare_difference(x64, method):
    spreads = [metrics.spread(jscsp.kernel(1e-4, n, method=method, radius=31)) for n in range(1, 5)]
    np.testing.assert_allclose(spreads, [1, 0.5**0.5, 2**0.5, 1], atol=1e-6)


def test_continuous_spread_matches_pyscsp_and_quadrature(x64):
    for order in range(5):
        expected = gaussders.contdergaussderspread(order, 1.5)
        digits = 1e-5 if order == 4 else 1e-7  # pyscsp holds that one constant to six digits
        assert metrics.continuous_spread(1.5, order) == pytest.approx(expected, rel=digits)
    x = np.linspace(-15, 15, 300_001)
    for order in (4, 9):
        mass = np.abs(reference.gaussian(x, 1.0, order))
        expected = np.sqrt(integrate.trapezoid(mass * x**2) / integrate.trapezoid(mass))
        assert metrics.continuous_spread(1.0, order) == pytest.approx(expected, rel=1e-7)


def test_traced_sigma_is_differentiable_and_bounded():
    offset = jax.jit(jax.value_and_grad(lambda s: metrics.spread_offset(s, 1, max_sigma=2)))
    # At fine scales the spread is that of the difference, 1, while √2 σ grows.
    np.testing.assert_allclose(offset(1e-3), (1 - 2**0.5 * 1e-3, -(2**0.5)), atol=1e-2)
    assert np.isnan([offset(2.1), offset(-1.0)]).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "feature", ["laplacian", "det_hessian", "gradient_magnitude", "principal_curvature"]
)
@pytest.mark.slow(every=3)
def test_selection_errors_match_the_reference_table(feature, method):
    table = reference.table("selected_scales")
    rows = table[(table["feature"] == feature) & (table["method"] == method)]
    errors = metrics.selection_error(rows["sigma0"], feature, method=method)
    np.testing.assert_allclose(errors, rows["selected_sigma"] / rows["sigma0"] - 1, atol=2e-4)


def test_a_model_from_another_method():
    # Integration adds 1/12 to the variance, and sampled kernels select such widths exactly.
    sizes = np.array([[2.0], [20.0]])
    errors = metrics.selection_error(sizes, "laplacian", method="sampled", model="integrated")
    np.testing.assert_allclose(errors, np.sqrt(1 + 1 / (12 * sizes**2)) - 1, rtol=0.02)


def test_the_selection_error_is_differentiable_in_a_kernel():
    def error(stretch):
        method = jscsp.Method(
            lambda n, s: gaussian(n, stretch * s), lambda n, s, k: gaussian(n, stretch * s, k)
        )
        errors = metrics.selection_error([0.5, 2.0], "laplacian", method=method, model="sampled")
        return jnp.nansum(errors)  # the finer model has no extremum

    # A kernel that is too wide by some factor selects a scale that is too small by that factor.
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(error))(1.25), (-0.2, -0.64), atol=3e-3)


def test_refuses():
    with pytest.raises(ValueError, match="feature must be one of"):
        metrics.selection_error(1.0, "blob")
    with pytest.raises(ValueError, match="sigma must be finite and > 0"):
        metrics.selection_error(0.0, "laplacian")
    with pytest.raises(ValueError, match="kernel must have taps"):
        metrics.spread([])
    with pytest.raises(ValueError, match="above max_sigma"):
        metrics.spread_offset(3.0, max_sigma=2)
    with pytest.raises(ValueError, match="sigma must be finite and >= 0"):
        metrics.continuous_spread(-1.0)
