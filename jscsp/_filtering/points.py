"""Derivatives at single points, from the neighbourhood that the kernel reaches."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._filtering.boundary import period, source_index
from jscsp._filtering.derivatives import Signal, finish_jet
from jscsp._filtering.grid import Grid
from jscsp._filtering.jet import Jet, Order
from jscsp._filtering.separable.fence import fence_on_cpu
from jscsp._kernels.methods import Method
from jscsp._kernels.support import support_radius
from jscsp._kernels.taps import half_kernels, transfer, whole_kernel


class Window(NamedTuple):
    """The samples read along one axis: `size` of them, with the point at `size // 2`."""

    size: int
    radius: int | None  # of the kernel; None if it is wrapped onto one period of the signal


def make_windows(
    lengths: tuple[int, ...], highest: np.ndarray, order: int, grid: Grid
) -> tuple[Window, ...]:
    """Windows for scales up to `highest` samples; none is much over twice its axis."""
    windows = []
    for length, sigma in zip(lengths, highest, strict=True):
        repeat = period(length, grid.mode)
        radius = (
            sigma if np.isinf(sigma) else support_radius(grid.method, sigma, order, grid.tolerance)
        )
        if repeat is not None and 2 * radius + 1 > repeat:
            windows.append(Window(repeat, None))
        else:
            radius = -(-int(radius) // 8) * 8  # nearby scales share a program
            windows.append(Window(2 * min(radius, length) + 1, radius))
    return tuple(windows)


def cut_patch(
    signals: jax.Array, item: jax.Array, point: jax.Array, windows: tuple[Window, ...], grid: Grid
) -> Signal:
    """One extended signal of a stack around `point`, with the value there as its pedestal."""
    positions = [
        point[axis] + jnp.arange(size, dtype=point.dtype) - size // 2
        for axis, (size, _) in enumerate(windows)
    ]
    lengths = signals.shape[1:]
    indices = [source_index(p, n, grid.mode) for p, n in zip(positions, lengths, strict=True)]
    # Unfenced, whatever computes the signal would run again for each sample of each patch.
    patch = fence_on_cpu(
        lambda x, index: x.at[index].get(mode="clip")[0], signals, jnp.ix_(item[None], *indices)
    )
    if grid.mode == "constant":
        inside = jnp.meshgrid(*map(jnp.equal, indices, positions), indexing="ij", sparse=True)
        patch = jnp.where(functools.reduce(jnp.logical_and, inside), patch, grid.cval)
    pedestal = lax.stop_gradient(patch[tuple(size // 2 for size, _ in windows)])
    return Signal(patch - pedestal, pedestal)


def jet_of_patch(
    patch: Signal,
    sigma: jax.Array,
    orders: tuple[Order, ...],
    gamma: float,
    windows: tuple[Window, ...],
    grid: Grid,
) -> Jet:
    """The normalised derivatives at the patch's centre, at one scalar σ."""
    along_any_axis = tuple(sorted({n for order in orders for n in order}))
    weights = functools.cache(
        lambda step, window: _weights(grid.method, sigma / step, along_any_axis, window)
    )
    table = patch.rest
    # From the last axis, with the weights first: mapped over σ, that needs the fewest copies.
    for step, window in zip(grid.spacing[::-1], windows[::-1], strict=True):
        rows = weights(step, window)
        table = jnp.tensordot(rows, table, (1, -1), precision=lax.Precision.HIGHEST)
    raw = {order: table[tuple(map(along_any_axis.index, order))] for order in orders}
    return finish_jet(raw, patch.pedestal, sigma, gamma, grid)


@functools.partial(jax.jit, static_argnums=(0, 2, 3))
def _weights(
    method: Method, sigma: jax.Array, orders: tuple[int, ...], window: Window
) -> jax.Array:
    """What each sample of the window counts for, a row for each order."""
    size, radius = window
    if radius is None:
        omega = 2 * np.pi * np.fft.rfftfreq(size)
        gains = jnp.stack(
            [transfer(method, jnp.asarray(omega, sigma.dtype), sigma, n) for n in orders]
        )
        phases = np.outer((-1j) ** np.array(orders), np.exp(-1j * omega * (size // 2)))
        phases = phases.astype(np.result_type(sigma.dtype, np.complex64))
        return jnp.fft.irfft(gains.astype(phases.dtype) * phases, size)
    halves = half_kernels(method, sigma, orders, radius, sigma_order=1)
    if radius > size // 2:
        # Past the far end of the signal all samples are equal, so one tap stands for the tail.
        tail = jnp.sum(halves[:, size // 2 :], axis=1, keepdims=True)
        halves = jnp.concatenate([halves[:, : size // 2], tail], axis=1)
    return jnp.stack([whole_kernel(halves[row], n)[::-1] for row, n in enumerate(orders)])
