"""Scale-normalised derivatives of a signal whose filtered axes come last."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._filtering.bank import Bank, Factor
from jscsp._filtering.grid import Grid
from jscsp._filtering.jet import Jet, Order, highest_orders
from jscsp._filtering.plan import Plan
from jscsp._filtering.primitive import apply_bank
from jscsp._kernels.differences import differences, half_width
from jscsp._kernels.taps import kernel_sum


class Signal(NamedTuple):
    """A signal as a constant pedestal plus the rest, whose rounding errors are far smaller."""

    rest: jax.Array
    pedestal: jax.Array | None


def split_pedestal(x: jax.Array, plan: Plan) -> Signal:
    """Take a typical value off each signal of the batch, if the plan calls for it."""
    if plan.grid.cval:
        pedestal = jnp.asarray(plan.grid.cval, x.dtype)
    elif plan.centred and plan.grid.mode != "constant":
        pedestal = _typical_value(lax.stop_gradient(x), plan.grid.ndim)
    else:
        return Signal(x, None)
    return Signal(x - pedestal, pedestal)


def jet_at(
    signal: Signal, sigma: jax.Array, orders: tuple[Order, ...], gamma: float, plan: Plan
) -> Jet:
    """The derivatives of these orders, at a scalar or per-axis σ in the units of the spacing."""
    filtered = filter_for(signal.rest, sigma, orders, plan)
    return finish_jet(
        raw_derivatives(filtered, orders, plan), signal.pedestal, sigma, gamma, plan.grid
    )


def filter_for(
    x: jax.Array, sigma: jax.Array, orders: tuple[Order, ...], plan: Plan, halo: int = 0
) -> jax.Array:
    """The stack of filter results that these derivatives need: one, if the plan smooths once.

    The derivatives will go `halo` samples past the signal's ends.
    """
    filters = ((0,) * plan.grid.ndim,) if plan.smooth_once else orders
    widths = tuple(margin + halo for margin in margins(orders, plan))
    bank = Bank(plan, tuple(tuple(map(Factor, order)) for order in filters), widths)
    return apply_bank(x, sigma / jnp.array(plan.grid.spacing, sigma.dtype), bank)


def raw_derivatives(
    filtered: jax.Array, orders: tuple[Order, ...], plan: Plan
) -> dict[Order, jax.Array]:
    """Derivatives per sample, from the result of `filter_for` or a strip of it."""
    if plan.smooth_once:
        return {order: differences(filtered[0], order, margins(orders, plan)) for order in orders}
    return {order: filtered[row] for row, order in enumerate(orders)}


def margins(orders: tuple[Order, ...], plan: Plan) -> tuple[int, ...]:
    """How far past the signal's ends `filter_for` goes, for the differences to read."""
    return tuple(half_width(order) * plan.smooth_once for order in highest_orders(orders))


def finish_jet(
    raw: dict[Order, jax.Array],
    pedestal: jax.Array | None,
    sigma: jax.Array,
    gamma: float,
    grid: Grid,
) -> Jet:
    """Put the pedestal back, and go from samples to normalised derivatives in physical units."""
    sigmas = [sigma[axis] if sigma.ndim else sigma for axis in range(grid.ndim)]
    derivatives = {}
    for order, value in raw.items():
        axes = list(zip(sigmas, grid.spacing, order, strict=True))
        if pedestal is not None and not (any(order) and grid.method.normalised):
            value += pedestal * math.prod(kernel_sum(grid.method, s / h, n) for s, h, n in axes)
        if any(order):
            value *= math.prod(_unit(s, h, n, gamma) for s, h, n in axes)
        derivatives[order] = value
    return Jet(derivatives)


def _unit(sigma: jax.Array, step: float, order: int, gamma: float) -> jax.Array | float:
    """σ^(γ order) / step^order, in a form that holds when both are tiny or huge."""
    power = gamma * order
    constant = step ** (power - order)
    if power == 0:
        return constant
    ratio = sigma / step
    if power == int(power):
        return constant * ratio ** int(power)
    return constant * jnp.where(ratio == 0, 0, jnp.where(ratio == 0, 1, ratio) ** power)


def _typical_value(x: jax.Array, ndim: int) -> jax.Array:
    """The median of the finite samples on a small lattice, which no outlier can move far."""
    for axis in range(-ndim, 0):
        middle = (x.shape[axis] - 1) / 2
        reach = middle * np.array([0.8, 0.4] if ndim <= 3 else [0.5])
        below = np.floor(middle - reach).astype(int)
        x = jnp.take(x, np.r_[below, x.shape[axis] - 1 - below], axis=axis, mode="clip")
    samples = x.reshape(*x.shape[:-ndim], -1)
    finite = jnp.isfinite(samples)
    ordered = lax.sort(jnp.where(finite, samples, np.inf), is_stable=False)
    count = jnp.sum(finite, axis=-1, keepdims=True)
    median = jnp.where(count > 0, jnp.take_along_axis(ordered, count // 2, -1, mode="clip"), 0)
    return median.reshape(x.shape[:-ndim] + (1,) * ndim)
