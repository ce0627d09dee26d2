"""Measures of how far a kernel spreads: equations 18 to 21 of Lindeberg (2025)."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import hermite_e, legendre

from jscsp._arguments import checks
from jscsp._arguments.checks import Values, is_traced
from jscsp._arguments.limits import MAX_ORDER, MAX_SIGMA
from jscsp._kernels.kernel import default_tolerance, kernel, support_radius
from jscsp._kernels.own import MethodLike, parse_method
from jscsp._scale_space.algebra import safe_sqrt

__all__ = ["continuous_spread", "spread", "spread_offset"]

# Without `max_sigma`, a traced σ gets a kernel long enough for this scale.
_DEFAULT_BOUND = 64
# `_unit_spread` takes this many Gauss-Legendre nodes between each two knots. The outer knots lie
# beyond the zeros of every order, and split the tails so that the nodes resolve them.
_NODES = 64
_TAIL_KNOTS = np.array([10, 20])


def spread(kernel: Values) -> jax.Array:
    """Equation 18, the spatial spread √V(|T|) of a kernel T, along its last axis.

    V is the variance of equation 21: V(h) = Σ n² h(n) / Σ h(n) - (Σ n h(n) / Σ h(n))². A kernel of
    zeros gives NaN.

    Examples:
        >>> print(jscsp.metrics.spread([1, -2, 1]).round(4))
        0.7071
    """
    taps = checks.as_floats("kernel", kernel)
    if taps.ndim == 0 or taps.shape[-1] == 0:
        raise ValueError(f"kernel must have taps along its last axis, got shape {taps.shape}")
    return _spread(taps)


def continuous_spread(sigma: Values, order: int = 0) -> jax.Array:
    """The spread √V(|g⁽ᵏ⁾|) of the continuous Gaussian's derivative of order k, ∝ `sigma`.

    V is the variance of equation 19: V(h) = ∫ x² h(x) dx / ∫ h(x) dx - (∫ x h(x) dx / ∫ h(x) dx)².

    Examples:
        >>> print(jscsp.metrics.continuous_spread(1.0, 1).round(4))  # √2
        1.4142
    """
    checks.as_scales("sigma", sigma)  # only for its checks: the result keeps the dtype of sigma
    scale = jnp.asarray(checks.as_floats("sigma", sigma))
    order = checks.whole_number("order", order, high=MAX_ORDER)
    return checks.nan_unless(scale >= 0, scale) * _unit_spread(order)


def spread_offset(
    sigma: Values,
    order: int = 0,
    *,
    method: MethodLike = "discrete",
    max_sigma: float | None = None,
) -> jax.Array:
    """Equation 20, the offset √V(|T|) - √V(|g⁽ᵏ⁾|): a method's `spread` less `continuous_spread`.

    Args:
        sigma: Standard deviations in samples, of any shape.
        order: The order of the derivative.
        method: The discretisation.
        max_sigma: A static bound on a traced `sigma`, 64 by default. Above it the result is NaN.

    Examples:
        >>> print(jscsp.metrics.spread_offset(0.0, 1))  # a central difference is never narrower
        1.0
    """
    discretisation = parse_method(method)
    continuous = continuous_spread(sigma, order)
    scales = jnp.asarray(checks.as_floats("sigma", sigma))
    bound: float = _DEFAULT_BOUND
    if max_sigma is not None:
        bound = checks.real_number("max_sigma", max_sigma, 0, MAX_SIGMA)
    if not is_traced(sigma) and scales.size:
        known = checks.as_scales("sigma", sigma)
        checks.check_sigma_limit("sigma", float(known.max()))
        for value in np.unique(known).tolist():
            discretisation.check(value, order)
        if max_sigma is not None and known.max() > bound:
            raise ValueError(f"sigma reaches {known.max():g}, above max_sigma={bound:g}")
        bound = float(known.max())
    # A variance weighs the tails by n², so the radius is that of a derivative two orders higher.
    radius = int(support_radius(discretisation, bound, order + 2, default_tolerance(scales.dtype)))
    method = discretisation.up_to(bound)
    kernels = jax.vmap(lambda s: kernel(s, order, method=method, radius=radius))(scales.ravel())
    return checks.nan_unless(scales <= bound, _spread(kernels).reshape(scales.shape) - continuous)


@jax.jit
def _spread(taps: jax.Array) -> jax.Array:
    weights = jnp.abs(taps) / jnp.sum(jnp.abs(taps), axis=-1, keepdims=True)
    length = taps.shape[-1]
    n = jnp.broadcast_to(jnp.arange(length, dtype=taps.dtype) - length // 2, taps.shape)
    mean = jnp.sum(weights * n, axis=-1, keepdims=True)
    return safe_sqrt(jnp.sum(weights * (n - mean) ** 2, axis=-1))


@functools.cache
def _unit_spread(order: int) -> float:
    """The continuous spread at σ = 1, integrated between the zeros, where |g⁽ᵏ⁾| has kinks."""
    polynomial = hermite_e.HermiteE.basis(order)
    knots = np.r_[-_TAIL_KNOTS[::-1], polynomial.roots().real, _TAIL_KNOTS]
    nodes, weights = legendre.leggauss(_NODES)
    halves = np.diff(knots)[:, None] / 2
    x = knots[:-1, None] + halves * (1 + nodes)
    mass = halves * weights * np.abs(polynomial(x)) * np.exp(-x * x / 2)
    return math.sqrt(np.sum(mass * x * x) / np.sum(mass))
