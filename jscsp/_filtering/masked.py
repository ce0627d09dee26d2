"""Smoothing of the valid samples alone, by normalised convolution."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._checks import AnyArray, Values, as_floats, check_broadcasts, is_traced, nan_unless
from jscsp._filtering.grid import Grid
from jscsp._filtering.linear import take_derivatives
from jscsp._filtering.plan import Plan, make_plan
from jscsp._filtering.scales import real_dtype
from jscsp._programs import jit

# A weight this many tolerances small is truncation error, not data.
_LEAST_WEIGHT = 16
_TAIL_MARGIN = 16


def parse_weights(mask: Values, x: AnyArray) -> AnyArray:
    """Check `mask` against the float array `x`."""
    weights = as_floats("mask", mask)
    check_broadcasts("mask", weights.shape, x.shape)
    if not is_traced(weights) and not np.all(np.isfinite(weights) & (np.asarray(weights) >= 0)):
        raise ValueError("mask must hold booleans, or finite weights of 0 and more")
    return weights.astype(real_dtype(x))


def smooth_valid(x: AnyArray, weights: AnyArray, sigma: AnyArray, grid: Grid) -> jax.Array:
    """The weighted mean around each sample. With `mode="constant"`, the outside counts as valid."""
    # Deep inside a hole the tail is all there is, so more of it is kept.
    longer = grid._replace(tolerance=grid.tolerance / _TAIL_MARGIN)
    plan, levels = make_plan(x, longer, sigma, ((0,) * grid.ndim,))
    plan = plan._replace(grid=grid)
    plan.check_size(x)

    def smoothed(values: AnyArray, outside: float) -> jax.Array:
        bank = plan.bank._replace(gaussian=plan.bank.gaussian._replace(cval=outside))
        changed = plan._replace(grid=plan.grid._replace(cval=outside), bank=bank)
        return take_derivatives(values, changed, levels)[0]

    weighted, weights, pedestal = _weigh(x, weights, plan)
    total, weight = smoothed(weighted, plan.grid.cval), smoothed(weights, float(_is_walled(plan)))
    return _mean(total, weight, pedestal, plan)


def _is_walled(plan: Plan) -> bool:
    return "constant" in plan.grid.modes


def _is_spectral(plan: Plan) -> bool:
    """Whether rounding errors may be as large deep inside a hole as anywhere else."""
    return math.inf in plan.bank.gaussian.coarsest


@jit(2)
def _weigh(x: jax.Array, weights: jax.Array, plan: Plan) -> tuple[jax.Array, ...]:
    """The weighted signal less a pedestal, the weights scaled to at most 1, and that pedestal."""
    weights = jnp.ones_like(x, weights.dtype) * jnp.expand_dims(
        nan_unless(weights >= 0, weights), range(x.ndim - weights.ndim)
    )
    largest = jnp.max(weights, plan.grid.axes, keepdims=True, initial=0)
    weights /= jnp.where(largest > 0, largest, 1)
    kept = jnp.where((weights == 0) & ~jnp.isfinite(x), 0, x)
    pedestal = jnp.zeros((), x.dtype)
    # It saves digits where the filter is not local anyway.
    if plan.bank.gaussian.runs_in_frequency and not _is_walled(plan):
        total = functools.partial(jnp.sum, axis=plan.grid.axes, keepdims=True)
        shares = (weights / jnp.maximum(total(weights), 1)).astype(x.dtype)
        pedestal = lax.stop_gradient(total(jnp.where(jnp.isfinite(x), x, 0) * shares))
    return (kept - pedestal) * weights.astype(x.dtype), weights, pedestal


@jit(3)
def _mean(total: jax.Array, weight: jax.Array, pedestal: jax.Array, plan: Plan) -> jax.Array:
    empty = weight <= min(_LEAST_WEIGHT * plan.grid.tolerance, 1e-3)
    if _is_spectral(plan):  # keep only the quotients that have half their digits right
        largest = jnp.max(weight, plan.grid.axes, keepdims=True, initial=0)
        empty |= weight <= plan.grid.tolerance**0.5 * largest
    # The weight's gradient would multiply a spoilt total by zero.
    weight = jnp.where(jnp.isfinite(total), weight, lax.stop_gradient(weight))
    mean = total / jnp.where(empty, 1, weight).astype(total.dtype)
    return jnp.where(empty, np.nan, pedestal + mean)
