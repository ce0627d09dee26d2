"""A layer's derivatives at one sample, as weighted sums of the signal along each axis.

Unlike a patch cut around the sample, this costs one pass over the signal however large σ is, and
so does its gradient.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._checks import AnyArray, whole_number
from jscsp._engines import source_index
from jscsp._filtering.grid import Grid
from jscsp._filtering.jet import Order, highest_orders
from jscsp._filtering.points import Window, make_windows, window_weights
from jscsp._filtering.scales import parse_sigma
from jscsp._filtering.units import normalised, unit_of
from jscsp._kernels.support import support_radius
from jscsp._kernels.taps import kernel_sum
from jscsp._programs import jit
from jscsp.nn._products import weighted_sums


def parse_point(at: int | Sequence[int], lengths: tuple[int, ...]) -> tuple[int, ...]:
    """One static index for each filtered axis; negative ones count from the end."""
    indices: Any = at if isinstance(at, Sequence) or np.ndim(at) else [at]
    if len(indices) != len(lengths):
        raise ValueError(f"at must have one index per filtered axis ({len(lengths)}), got {at}")
    return tuple(whole_number("at", i, -n, n - 1) for i, n in zip(indices, lengths, strict=True))


def derivatives_at(
    x: AnyArray,
    point: tuple[int, ...],
    sigma: AnyArray,
    orders: tuple[Order, ...],
    gamma: float,
    grid: Grid,
) -> list[jax.Array]:
    """The normalised derivatives at `point`, each with the axes of `x` that are not filtered."""
    highest = highest_orders(orders)
    sigmas = parse_sigma(sigma, x, grid, highest)
    windows = tuple(
        make_windows((length,), sigmas[k, None], highest[k], grid.only([k]))[0]
        for k, length in enumerate(grid.lengths(x))
    )
    in_samples = (sigmas / np.array(grid.spacing, sigmas.dtype)).astype(x.dtype)
    return _derivatives_at(x, in_samples, point, windows, orders, gamma, grid)


@jit(2, 3, 4, 5, 6)
def _derivatives_at(
    x: jax.Array,
    sigma: jax.Array,
    point: tuple[int, ...],
    windows: tuple[Window, ...],
    orders: tuple[Order, ...],
    gamma: float,
    grid: Grid,
) -> list[jax.Array]:
    table = x - grid.cval
    for k, (axis, highest) in enumerate(zip(grid.axes, highest_orders(orders), strict=True)):
        weights = _within_reach(sigma[k], highest, windows[k], grid)
        rows = _on_samples(weights, point[k], x.shape[axis], grid.modes[k])
        # A NaN beyond the kernels' reach would survive its weight of zero.
        reached = lax.broadcast_in_dim(jnp.any(rows != 0, axis=0), table.shape, (axis,))
        table = weighted_sums(jnp.where(reached, table, 0), rows, axis)
    table = jnp.moveaxis(table, grid.axes, range(grid.ndim))

    def derivative(order: Order) -> jax.Array:
        raw = table[order]
        if grid.cval:
            raw += grid.cval * math.prod(map(kernel_sum, [grid.method] * grid.ndim, sigma, order))
        return normalised(raw, unit_of(order, sigma, gamma, grid.spacing))

    return list(map(derivative, orders))


def _within_reach(sigma: jax.Array, highest: int, window: Window, grid: Grid) -> jax.Array:
    """The window's weights, a row for each order, with zeros past the reach of this σ."""
    weights = window_weights(grid.method, sigma, tuple(range(highest + 1)), window)
    reach = support_radius(grid.method, lax.stop_gradient(sigma), highest, grid.tolerance, jnp)
    distance = np.abs(np.arange(window.size, dtype=sigma.dtype) - window.size // 2)
    return jnp.where(distance[None] > reach, 0, weights)


def _on_samples(weights: jax.Array, index: int, length: int, mode: str) -> jax.Array:
    """Weights of the extended signal around `index`, added up on the samples that it repeats."""
    count, size = weights.shape
    positions = index % length + np.arange(size) - size // 2
    sources = source_index(positions, length, mode)
    if mode == "constant":
        weights = jnp.where((sources == positions)[None], weights, 0)
    return jnp.zeros((count, length), weights.dtype).at[:, sources].add(weights)
