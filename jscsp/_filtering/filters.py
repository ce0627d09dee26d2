"""The public linear filters."""

import dataclasses
from collections.abc import Sequence
from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np

from jscsp._checks import (
    MAX_ORDER,
    AnyArray,
    Values,
    as_floats,
    is_traced,
    nan_unless,
    real_number,
    whole_number,
    whole_numbers,
)
from jscsp._filtering.derivatives import jet_at, split_pedestal
from jscsp._filtering.grid import Grid, GridOptions, parse_grid
from jscsp._filtering.jet import Jet, Order, highest_orders, orders_up_to, total_order
from jscsp._filtering.layout import map_signal
from jscsp._filtering.plan import Plan, make_plan
from jscsp._filtering.scales import parse_sigma, real_dtype

# A weight this many tolerances small is truncation error, not data.
_LEAST_WEIGHT = 16


def smooth(
    x: Values, sigma: Values, *, mask: Values | None = None, **grid: Unpack[GridOptions]
) -> jax.Array:
    """Smooth `x` with a Gaussian of standard deviation `sigma`.

    Args:
        x: A real or complex signal of any number of dimensions.
        sigma: A scalar or one value per filtered axis, in the units of `spacing`.
        mask: True where `x` is valid, or weights of 0 and more; broadcast against `x`. The result
            is the weighted mean of the valid samples, so holes are filled. It is NaN where none
            is within the kernel's reach.
        **grid: The shared options.

    Examples:
        >>> print(jscsp.smooth([0, 0, 1, 0, 0], 0.5, mode="constant").round(4))
        [0.0061 0.0981 0.791  0.0981 0.0061]
        >>> x = jnp.array([1, 1, jnp.nan, 1, 1])
        >>> print(jscsp.smooth(x, 1.0, mask=~jnp.isnan(x)))
        [1. 1. 1. 1. 1.]
    """
    x = as_floats("x", x, allow_complex=True)
    options = parse_grid(x, grid)
    if mask is not None:
        return _smooth_valid(x, _parse_weights(mask, x), sigma, options)
    return _smooth(x, sigma, options)


def derivative(
    x: Values,
    sigma: Values,
    order: int | Sequence[int],
    *,
    gamma: float = 0,
    **grid: Unpack[GridOptions],
) -> jax.Array:
    """One Gaussian derivative of `x`, taken towards increasing index.

    Args:
        x: A real or complex signal of any number of dimensions.
        sigma: A scalar or one value per filtered axis, in the units of `spacing`.
        order: One integer per filtered axis.
        gamma: A derivative of order α is multiplied by σ^(γα).
        **grid: The shared options.

    Examples:
        >>> ramp = 3 * jnp.arange(32)
        >>> print(jscsp.derivative(ramp, 0.3, 1)[16].round(4))
        3.0
    """
    x = as_floats("x", x, allow_complex=True)
    options = parse_grid(x, grid)
    orders = whole_numbers("order", order)
    if len(orders) != options.ndim:
        raise ValueError(
            f"order must have one integer per filtered axis ({options.ndim}), got {order}; "
            "`axes` chooses the filtered axes"
        )
    whole_number("the sum of order", sum(orders), high=MAX_ORDER)
    return _derivatives(x, sigma, (orders,), gamma, options)[orders]


def jet(
    x: Values, sigma: Values, order: int = 2, *, gamma: float = 0, **grid: Unpack[GridOptions]
) -> Jet:
    """All Gaussian derivatives of `x` up to a total order.

    The methods that take central differences smooth once for all of them.

    Args:
        x: A real or complex signal of any number of dimensions.
        sigma: A scalar or one value per filtered axis, in the units of `spacing`.
        order: The highest total order.
        gamma: A derivative of order α is multiplied by σ^(γα).
        **grid: The shared options.

    Examples:
        >>> rows = jnp.arange(32.0)[:, None] * jnp.ones((1, 32))
        >>> print(jscsp.jet(rows**2, 1.0).hessian[16, 16].round(2))
        [[2. 0.]
         [0. 0.]]
    """
    x = as_floats("x", x, allow_complex=True)
    options = parse_grid(x, grid)
    orders = orders_up_to(whole_number("order", order, high=MAX_ORDER), options.ndim)
    return _derivatives(x, sigma, orders, gamma, options)


def _smooth(x: AnyArray, sigma: Values, grid: Grid) -> jax.Array:
    zeroth = (0,) * grid.ndim
    return _derivatives(x, sigma, (zeroth,), 0, grid)[zeroth]


def _derivatives(
    x: AnyArray, sigma: Values, orders: tuple[Order, ...], gamma: float, grid: Grid
) -> Jet:
    scales = parse_sigma(sigma, x, grid, highest_orders(orders))
    plan = make_plan(x, grid, scales, total_order(orders))
    return map_signal(_jet, x, scales.values, plan, orders, real_number("gamma", gamma, low=0))


def _jet(
    x: jax.Array, sigma: jax.Array, plan: Plan, orders: tuple[Order, ...], gamma: float
) -> Jet:
    return jet_at(split_pedestal(x, plan), sigma, orders, gamma, plan)


def _parse_weights(mask: Values, x: AnyArray) -> AnyArray:
    weights = as_floats("mask", mask)
    trailing = zip(weights.shape[::-1], x.shape[::-1], strict=False)
    if weights.ndim > x.ndim or any(length not in (1, full) for length, full in trailing):
        raise ValueError(f"mask must broadcast to the shape of x, {x.shape}; got {weights.shape}")
    if not is_traced(weights) and not np.all(np.isfinite(weights) & (np.asarray(weights) >= 0)):
        raise ValueError("mask must hold booleans, or finite weights of 0 and more")
    return weights.astype(real_dtype(x))


def _smooth_valid(x: AnyArray, weights: AnyArray, sigma: Values, grid: Grid) -> jax.Array:
    """Normalised convolution. With `mode="constant"`, the outside counts as valid."""
    weighted, weights = _weigh(x, weights)
    total = _smooth(weighted, sigma, grid)
    if grid.mode == "constant":
        grid = dataclasses.replace(grid, cval=1.0)
    return _divide(total, _smooth(weights, sigma, grid), grid.tolerance)


@jax.jit
def _weigh(x: jax.Array, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    largest = jnp.max(weights, initial=0)
    weights = nan_unless(weights >= 0, weights) / jnp.where(largest > 0, largest, 1)
    weights = jnp.ones_like(x, weights.dtype) * jnp.expand_dims(
        weights, range(x.ndim - weights.ndim)
    )
    return jnp.where((weights == 0) & ~jnp.isfinite(x), 0, x) * weights.astype(x.dtype), weights


@jax.jit
def _divide(total: jax.Array, weight: jax.Array, tolerance: float) -> jax.Array:
    empty = weight <= jnp.minimum(_LEAST_WEIGHT * tolerance, 1e-3)
    return jnp.where(empty, np.nan, total / jnp.where(empty, 1, weight).astype(total.dtype))
