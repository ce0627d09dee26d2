"""Smoothing of the valid samples alone, by normalised convolution."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._checks import AnyArray, Values, as_floats, is_traced, nan_unless
from jscsp._filtering.derivatives import jet_at, split_pedestal
from jscsp._filtering.layout import map_signal
from jscsp._filtering.plan import Plan, Spectral
from jscsp._filtering.scales import real_dtype

# A weight this many tolerances small is truncation error, not data.
_LEAST_WEIGHT = 16


def parse_weights(mask: Values, x: AnyArray) -> AnyArray:
    """Check `mask` against the float array `x`."""
    weights = as_floats("mask", mask)
    trailing = zip(weights.shape[::-1], x.shape[::-1], strict=False)
    if weights.ndim > x.ndim or any(length not in (1, full) for length, full in trailing):
        raise ValueError(f"mask must broadcast to the shape of x, {x.shape}; got {weights.shape}")
    if not is_traced(weights) and not np.all(np.isfinite(weights) & (np.asarray(weights) >= 0)):
        raise ValueError("mask must hold booleans, or finite weights of 0 and more")
    return weights.astype(real_dtype(x))


def smooth_valid(x: AnyArray, weights: AnyArray, sigma: AnyArray, plan: Plan) -> jax.Array:
    """The weighted mean around each sample. With `mode="constant"`, the outside counts as valid."""

    def smoothed(values: AnyArray, outside: float) -> jax.Array:
        # Without a pedestal, the rounding errors of a sum of taps shrink with it inside a hole.
        grid = dataclasses.replace(plan.grid, cval=outside)
        return map_signal(
            _smooth, values, sigma, dataclasses.replace(plan, grid=grid, centred=False)
        )

    level, weighted, weights = _weigh(x, weights, plan)
    total, weight = smoothed(weighted, 0.0), smoothed(weights, float(plan.grid.mode == "constant"))
    return _mean(level, total, weight, plan)


def _smooth(x: jax.Array, sigma: jax.Array, plan: Plan) -> jax.Array:
    zeroth = (0,) * plan.grid.ndim
    return jet_at(split_pedestal(x, plan), sigma, (zeroth,), 0, plan)[zeroth]


def _rounds_evenly(plan: Plan) -> bool:
    """Whether rounding errors are as large deep inside a hole as anywhere else."""
    return plan.grid.mode == "constant" or any(isinstance(e, Spectral) for e in plan.engines)


@functools.partial(jax.jit, static_argnums=2)
def _weigh(x: jax.Array, weights: jax.Array, plan: Plan) -> tuple[jax.Array, jax.Array, jax.Array]:
    """A level for each signal, its weighted distance from that level, and weights up to 1."""
    weights = jnp.ones_like(x, weights.dtype) * jnp.expand_dims(
        nan_unless(weights >= 0, weights), range(x.ndim - weights.ndim)
    )
    largest = jnp.max(weights, plan.grid.axes, keepdims=True, initial=0)
    weights /= jnp.where(largest > 0, largest, 1)
    level = jnp.asarray(plan.grid.cval, x.dtype)
    if _rounds_evenly(plan) and plan.grid.mode != "constant":
        counted = jnp.where(jnp.isfinite(x), weights, 0)
        shares = counted / jnp.maximum(jnp.sum(counted, plan.grid.axes, keepdims=True), 1)
        terms = jnp.where(counted > 0, x, 0) * shares.astype(x.dtype)
        level = lax.stop_gradient(jnp.sum(terms, plan.grid.axes, keepdims=True))
    rest = jnp.where((weights == 0) & ~jnp.isfinite(x), 0, x - level)
    return level, rest * weights.astype(x.dtype), weights


@functools.partial(jax.jit, static_argnums=3)
def _mean(level: jax.Array, total: jax.Array, weight: jax.Array, plan: Plan) -> jax.Array:
    empty = weight <= min(_LEAST_WEIGHT * plan.grid.tolerance, 1e-3)
    if _rounds_evenly(plan):  # keep only the quotients that have half their digits right
        largest = jnp.max(
            weight, plan.grid.axes, keepdims=True, initial=float(plan.grid.mode == "constant")
        )
        empty |= weight <= plan.grid.tolerance**0.5 * largest
    return jnp.where(empty, np.nan, level + total / jnp.where(empty, 1, weight).astype(total.dtype))
