import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import special

import jscsp

ORDERS = np.array([0, 1, 2, 5, 9, 10, 21, 29, 30, 31, 100, 500, 2000])
ARGUMENTS = np.float32([0, 1e-6, 0.01, 0.5, 0.99, 1, 3, 9.9, 10.1, 21, 29.9, 30.1, 300, 3e3, 1e5])


@pytest.fixture(scope="module")
def exact():
    with mpmath.workdps(30):
        return np.array(
            [
                [
                    float(mpmath.besseli(n, x, maxterms=10**6) * mpmath.exp(-x))
                    for x in ARGUMENTS.tolist()
                ]
                for n in ORDERS.tolist()
            ]
        )


def test_float64_matches_mpmath(x64, exact):
    values = np.asarray(jscsp.ive(ORDERS[:, None], ARGUMENTS[None].astype(float)))
    np.testing.assert_allclose(values, exact, rtol=1e-12, atol=1e-290)


def test_float32_matches_mpmath(exact):
    values = jscsp.ive(ORDERS[:, None], ARGUMENTS[None])
    assert values.dtype == np.float32
    assert np.all(np.abs(np.asarray(values) - exact) <= 2e-6 * exact[0])


def test_signs_and_specials_match_scipy():
    n, x = np.arange(-3, 4)[:, None], np.array([[-40, -2.5, 0, 2.5, np.nan]])
    np.testing.assert_allclose(jscsp.ive(n, x), special.ive(n, x), rtol=1e-5)
    assert jscsp.ive(1, np.inf) == 0


@pytest.mark.slow
def test_derivatives_match_mpmath_under_vmap(x64):
    n, x = np.array([0, 1, 3, 40]), np.array([0.3, 0.0, 12.0, 90.0])
    second = jax.jit(jax.vmap(jax.jacfwd(jax.grad(jscsp.ive, 1), 1)))(n, jnp.asarray(x))
    expected = [
        float(mpmath.diff(lambda t, k=k: mpmath.besseli(k, t) * mpmath.exp(-t), at, 2))
        for k, at in zip(n.tolist(), x.tolist(), strict=True)
    ]
    np.testing.assert_allclose(second, expected, rtol=1e-9)


def test_refuses_fractional_order():
    with pytest.raises(TypeError, match="n must be an integer"):
        jscsp.ive(0.5, 1.0)
