"""Derivatives at single points, as weighted sums of the samples that the kernel reaches.

The weights along each axis fill a `Window`. For many points, `map_patches` cuts a patch round each,
and `jet_of_patch` sums over it. For one fixed sample of many signals, `weights_on_samples` lays the
weights over the whole axis instead, so that nothing is cut out. Both end in `jet_of_sums`.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._arguments.checks import AnyArray, PyTree, held_fixed, is_traced, namespace
from jscsp._arguments.inputs import Result
from jscsp._kernels import kernel
from jscsp._kernels.methods import Discretisation
from jscsp._runtime import (
    Shape,
    by_device,
    extend,
    fence,
    numpy_or_jit,
    period,
    rows_of,
    source_index,
)
from jscsp._scale_space.algebra import total
from jscsp._scale_space.grid import Grid, Order, highest_orders
from jscsp._scale_space.jet import Jet, normalised, unit_of
from jscsp._scale_space.plan import filtered_last

KEYS_REACH = 3  # samples that interpolation between samples reads on each side
INTERPOLATED_TAPS = 2 * KEYS_REACH
_RADIUS_STEP = 8  # windows grow in steps of this many samples, so nearby scales share a program
# In one group of patches, on a CPU and on an accelerator. More would save trips, but take memory.
_SAMPLES_AT_ONCE, _SAMPLES_WITHOUT_A_LOOP = (2**22, 2**26), 2**23
_GROUPS_KEPT = 4  # for a gradient; with more, it cuts each patch again, which bounds its memory


class Window(NamedTuple):
    """The samples read along one axis: `size` of them, with the point at `size // 2`."""

    size: int
    radius: int | None  # of the kernel; None if it is wrapped onto one period of the signal
    spare: int = 0  # weights of 0 at each end, into which a shift between samples moves the others

    @property
    def offsets(self) -> np.ndarray:
        """Where each sample lies, counted from the point."""
        return np.arange(self.size, dtype=np.int32) - self.size // 2


class PointPlan(NamedTuple):
    """Everything static about taking normalised derivatives at points."""

    grid: Grid
    orders: tuple[Order, ...]
    gamma: float
    windows: tuple[Window, ...]  # one for each filtered axis
    widest_order: int  # of the kernels that the windows have room for
    paired: bool = False  # whether the points' leading axes are those of the batch

    @property
    def orders_along_any_axis(self) -> tuple[int, ...]:
        """The orders of the kernels that the derivatives are made of."""
        return tuple(sorted({n for order in self.orders for n in order}))


class PointPatch(NamedTuple):
    """The samples round a point. The value there is kept apart, so the rest rounds far less."""

    rest: jax.Array
    pedestal: jax.Array
    fraction: jax.Array | None  # how far the point lies past the centre, if between samples


def plan_points(
    x: AnyArray,
    grid: Grid,
    coarsest: AnyArray | float,
    orders: tuple[Order, ...],
    gamma: float,
    room_for: int | Order,
    between: bool = False,
) -> PointPlan:
    """Plan these derivatives, with windows of which none is much over twice as long as its axis.

    The windows have room for the `coarsest` σ and for kernels of the order `room_for`, each given
    for all axes or for each. `between` leaves room for points between samples.
    """
    bounds = np.divide(
        (grid.max_sigma or np.inf) if is_traced(coarsest) else coarsest, grid.spacing
    )
    highest = np.broadcast_to(room_for, grid.ndim).tolist()
    windows = []
    for length, mode, sigma, n in zip(grid.lengths(x), grid.modes, bounds, highest, strict=True):
        repeat = period(length, mode)
        radius = (
            sigma
            if np.isinf(sigma)
            else kernel.support_radius(grid.method, sigma, n, grid.tolerance)
        )
        if repeat is not None and 2 * radius + 1 > repeat:
            windows.append(Window(repeat, None))
        else:
            spare = KEYS_REACH * between
            half = _RADIUS_STEP * math.ceil((radius + spare) / _RADIUS_STEP)
            windows.append(Window(2 * min(half, length + 2 * spare) + 1, half - spare, spare))
    grid = grid._replace(method=grid.method.up_to(bounds.max()))
    return PointPlan(grid, orders, gamma, tuple(windows), max(highest))


def result_shape(x: AnyArray, grid: Grid, points: Shape, paired: bool) -> Shape:
    """The shape of a result with a number for each of these points in each signal."""
    batch = tuple(n for axis, n in enumerate(x.shape) if axis not in grid.axes)
    if paired and points[: len(batch)] != batch:
        raise ValueError(
            f"with paired=True the points must have the shape (*batch, ..., D), where the batch of "
            f"x has the shape {batch}; got {(*points, grid.ndim)}"
        )
    return points if paired else batch + points


def kernel_reach(sigma: AnyArray, plan: PointPlan) -> AnyArray:
    """How far the kernels of each σ read along each axis: `(..., D)`."""
    xp, grid = namespace(sigma), plan.grid
    each = [_reach(sigma / step, plan.widest_order, grid) for step in grid.spacing]
    return xp.stack(each, axis=-1).astype(np.int32)


def map_patches(
    function: Callable[[PointPatch, PyTree], Result],
    x: jax.Array,
    points: jax.Array,
    reach: AnyArray,
    data: PyTree,
    plan: PointPlan,
    extra_rows: int = 0,
) -> Result:
    """`function(patch, data)` at each point of each signal, of shape `(*batch, *points)`.

    `points` are indices `(..., D)`, whole or not. Each has its own `data`, and a `reach` beyond
    which its patch is flat. The function's own memory counts as `extra_rows` of a patch.
    """
    grid = plan.grid
    moved = jnp.asarray(filtered_last(x, grid.axes))
    signals = moved.reshape(-1, *grid.lengths(x))
    shape = (() if plan.paired else moved.shape[: -grid.ndim]) + points.shape[:-1]
    count, (rows, *others) = math.prod(shape), (window.size for window in plan.windows)

    def column(y: AnyArray, *last: int) -> jax.Array:
        return jnp.broadcast_to(y, (*shape, *last)).reshape(count, *last)

    items = lax.broadcasted_iota(np.int32, (len(signals), count // len(signals)), 0).ravel()
    tasks = items, column(points, grid.ndim), column(reach, grid.ndim), jax.tree.map(column, data)

    @jax.jit  # traced once for both devices
    def run(task: tuple[jax.Array, jax.Array, jax.Array, PyTree]) -> Result:
        return function(_cut_patch(signals, *task[:3], plan), task[3])

    def in_groups(samples: int, tasks: PyTree) -> Result:
        # The last group is filled up with repeats: one of another size would be compiled again.
        groups = math.ceil(work / samples)
        numbers = np.arange(groups * math.ceil(count / groups), dtype=np.int32).reshape(groups, -1)
        each: Callable[[PyTree], Result] = jax.vmap(run)
        if groups > _GROUPS_KEPT:
            each = jax.checkpoint(each, prevent_cse=False)
        results = lax.map(each, rows_of(tasks, np.minimum(numbers, count - 1)))
        return jax.tree.map(lambda y: y.ravel()[:count], results)

    work = count * (rows + extra_rows) * math.prod(others)
    if work <= _SAMPLES_WITHOUT_A_LOOP:
        results = jax.vmap(run)(tasks)
    else:
        results = by_device(*(functools.partial(in_groups, n) for n in _SAMPLES_AT_ONCE), tasks)
    return jax.tree.map(lambda y: y.reshape(shape), results)


def jet_of_patch(patch: PointPatch, sigma: jax.Array, plan: PointPlan) -> Jet:
    """The normalised derivatives at the patch's point, at one scalar σ."""
    grid, orders, along_any_axis = plan.grid, plan.orders, plan.orders_along_any_axis
    weights = functools.cache(
        lambda step, window: window_weights(grid.method, sigma / step, along_any_axis, window)
    )
    table = patch.rest
    # From the last axis, with the weights first: mapped over σ, that needs the fewest copies.
    for axis in reversed(range(grid.ndim)):
        rows = weights(grid.spacing[axis], plan.windows[axis])
        rows = rows if patch.fraction is None else shifted(rows, patch.fraction[axis])
        table = jnp.tensordot(rows, table, (1, -1), precision=lax.Precision.HIGHEST)
    sums = {order: table[tuple(map(along_any_axis.index, order))] for order in orders}
    return jet_of_sums(sums, patch.pedestal, [sigma / step for step in grid.spacing], plan)


def weights_on_samples(
    sigma: jax.Array, index: int, length: int, axis: int, plan: PointPlan
) -> jax.Array:
    """The weight of each sample of an axis in the derivatives at `index`, a row for each order.

    The weights of the extended signal are added up on the samples that it repeats. σ is in samples.
    """
    grid, order = plan.grid, highest_orders(plan.orders)[axis]
    mode, window = grid.modes[axis], plan.windows[axis]
    weights = window_weights(grid.method, sigma, tuple(range(order + 1)), window)
    positions = index % length + window.offsets
    sources = source_index(positions, length, mode)
    is_unread = np.abs(window.offsets).astype(sigma.dtype) > _reach(sigma, order, grid)
    if mode == "constant":
        is_unread |= sources != positions
    weights = jnp.where(is_unread[None], 0, weights)
    return jnp.zeros((order + 1, length), weights.dtype).at[:, sources].add(weights)


def jet_of_sums(
    sums: Mapping[Order, jax.Array],
    pedestal: jax.Array | float | None,
    sigma: list[jax.Array],
    plan: PointPlan,
) -> Jet:
    """Normalised derivatives, from weighted sums of the signal less `pedestal`; σ is in samples."""
    derivatives = {}
    for order, value in sums.items():
        if pedestal is not None:  # a sampled kernel does not sum to 1, nor its derivatives to 0
            gains = map(functools.partial(kernel.kernel_sum, plan.grid.method), sigma, order)
            value += math.prod(gains) * pedestal
        derivatives[order] = normalised(value, unit_of(order, sigma, plan.gamma, plan.grid.spacing))
    return Jet(derivatives)


def _reach(sigma: AnyArray, order: int, grid: Grid) -> AnyArray:
    """How far the kernel of this σ in samples reads."""
    xp = namespace(sigma)
    return kernel.support_radius(grid.method, held_fixed(sigma), order, grid.tolerance, xp)


def _cut_patch(
    signals: jax.Array, item: jax.Array, point: jax.Array, reach: jax.Array, plan: PointPlan
) -> PointPatch:
    """The extended `signals[item]` round `point`; flat beyond `reach`, so no far NaN is read."""
    grid, windows = plan.grid, plan.windows
    fraction = None
    if jnp.issubdtype(point.dtype, np.floating):
        whole = jnp.floor(lax.stop_gradient(point))
        fraction = (point - whole).astype(signals.dtype)
        point, reach = whole.astype(np.int32), reach + KEYS_REACH
    positions = [point[axis] + window.offsets for axis, window in enumerate(windows)]
    indices = list(map(source_index, positions, signals.shape[1:], grid.modes))
    # Without the fence, XLA would compute the signal anew for each sample of each patch.
    patch = fence(
        lambda x, index: x.at[index].get(mode="clip")[0], signals, jnp.ix_(item[None], *indices)
    )
    pedestal = lax.stop_gradient(patch[tuple(window.size // 2 for window in windows)])
    along = functools.partial(lax.broadcast_in_dim, shape=patch.shape)
    for axis, mode in enumerate(grid.modes):
        if mode == "constant":
            inside = along(indices[axis] == positions[axis], broadcast_dimensions=[axis])
            patch = jnp.where(inside, patch, grid.cval)
    for axis, window in enumerate(windows):
        far = np.abs(window.offsets).astype(reach.dtype) > reach[axis]
        patch = jnp.where(along(far, broadcast_dimensions=[axis]), pedestal, patch)
    return PointPatch(patch - pedestal, pedestal, fraction)


def keys_weights(fraction: jax.Array) -> list[jax.Array]:
    """Keys's six taps, exact for cubics, on the samples from 2 before a point's to 3 after it."""

    def taps(d: jax.Array) -> list[jax.Array]:
        """The interpolating kernel at the distances d, d + 1 and d + 2."""
        return [1 + d**2 * (4 * d - 7) / 3, -d * (1 - d) * (8 - 7 * d) / 12, d * (1 - d) ** 2 / 12]

    return [*taps(fraction)[::-1], *taps(1 - fraction)]


def shifted(rows: jax.Array, fraction: jax.Array) -> jax.Array:
    """The weights along the last axis, moved by a fraction of a sample."""
    size = rows.shape[-1]
    wider = extend(rows, KEYS_REACH, -1, "wrap")
    moved = (wider[..., KEYS_REACH - k :][..., :size] for k in range(-2, 4))
    return total(map(jnp.multiply, keys_weights(fraction), moved))


@numpy_or_jit(0, 2, 3)
def window_weights(
    method: Discretisation, sigma: AnyArray, orders: tuple[int, ...], window: Window
) -> AnyArray:
    """The weight of each sample of the window, a row for each order, at a σ in samples."""
    xp, (size, radius, spare) = namespace(sigma), window
    if radius is None:
        mirrored = (size // 2 - np.arange(size)) % size
        return xp.stack([kernel.wrapped_kernel(method, sigma, n, size)[mirrored] for n in orders])
    halves = kernel.half_kernels(method, sigma, orders, radius, sigma_order=1)
    last = size // 2 - spare
    if radius > last:
        # Past the far end of the signal all samples are equal, so one tap stands for the tail.
        tail = xp.sum(halves[:, last:], axis=1, keepdims=True)
        halves = xp.concatenate([halves[:, :last], tail], axis=1)
    halves = xp.pad(halves, [(0, 0), (0, spare)])
    return xp.stack([kernel.whole_kernel(halves[row], n)[::-1] for row, n in enumerate(orders)])
