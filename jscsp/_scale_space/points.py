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

from jscsp._arguments.checks import AnyArray, is_traced
from jscsp._arguments.inputs import Result
from jscsp._kernels import kernel
from jscsp._kernels.methods import Discretisation
from jscsp._runtime import fence, jit, period, source_index
from jscsp._scale_space.grid import Grid, Order, highest_orders
from jscsp._scale_space.jet import Jet, normalised, unit_of
from jscsp._scale_space.plan import filtered_last

_KEYS_REACH = 3  # samples that interpolation between samples reads on each side
INTERPOLATED_TAPS = 2 * _KEYS_REACH
_RADIUS_STEP = 8  # windows grow in steps of this many samples, so nearby scales share a program
_SAMPLES_AT_ONCE = 2**22  # in one group of patches: more would save loop trips, but take memory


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
            spare = _KEYS_REACH * between
            half = _RADIUS_STEP * math.ceil((radius + spare) / _RADIUS_STEP)
            windows.append(Window(2 * min(half, length + 2 * spare) + 1, half - spare, spare))
    grid = grid._replace(method=grid.method.up_to(bounds.max()))
    return PointPlan(grid, orders, gamma, tuple(windows), max(highest))


def map_patches(
    function: Callable[[PointPatch, jax.Array], Result],
    x: jax.Array,
    points: jax.Array,
    sigma: jax.Array,
    plan: PointPlan,
    extra_rows: int = 0,
) -> Result:
    """`function(patch, sigma)` at each point of each signal, of shape `(*batch, *points)`.

    `points` are indices `(..., D)`, whole or not. Their `sigma`, of shape `(...)`, sets how far a
    patch reaches. The function's own memory counts as `extra_rows` of a patch.
    """
    grid = plan.grid
    moved = jnp.asarray(filtered_last(x, grid.axes))
    signals = moved.reshape(-1, *grid.lengths(x))
    shape = moved.shape[: -grid.ndim] + points.shape[:-1]
    spacing = np.array(grid.spacing, x.dtype)

    def run(task: tuple[jax.Array, ...]) -> Result:
        item, point, sigma = task
        reach = _reach(sigma / spacing, plan.widest_order, grid)
        return function(_cut_patch(signals, item, point, reach, plan), sigma)

    # The tasks run in equal groups, the last filled up with repeats: a remainder of another size
    # would be compiled a second time.
    count, (rows, *others) = math.prod(shape), (window.size for window in plan.windows)
    groups = max(math.ceil(count * (rows + extra_rows) * math.prod(others) / _SAMPLES_AT_ONCE), 1)
    at_once = math.ceil(count / groups)
    numbers = jnp.arange(groups * at_once, dtype=np.int32).reshape(groups, at_once)
    item, which = jnp.divmod(jnp.minimum(numbers, count - 1), sigma.size)
    tasks = item, points.reshape(-1, grid.ndim)[which], sigma.ravel()[which]
    if groups == 1:
        results = jax.vmap(run)(tuple(column[0] for column in tasks))
    else:
        results = lax.map(jax.vmap(run), tasks)
    return jax.tree.map(lambda y: y.ravel()[:count].reshape(shape), results)


def jet_of_patch(patch: PointPatch, sigma: jax.Array, plan: PointPlan) -> Jet:
    """The normalised derivatives at the patch's point, at one scalar σ."""
    grid, orders = plan.grid, plan.orders
    along_any_axis = tuple(sorted({n for order in orders for n in order}))
    weights = functools.cache(
        lambda step, window: _window_weights(grid.method, sigma / step, along_any_axis, window)
    )
    table = patch.rest
    # From the last axis, with the weights first: mapped over σ, that needs the fewest copies.
    for axis in reversed(range(grid.ndim)):
        rows = weights(grid.spacing[axis], plan.windows[axis])
        rows = rows if patch.fraction is None else _shifted(rows, patch.fraction[axis])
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
    weights = _window_weights(grid.method, sigma, tuple(range(order + 1)), window)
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


def _reach(sigma: jax.Array, order: int, grid: Grid) -> jax.Array:
    """How far the kernel of this σ in samples reads. A window is sized for the largest σ."""
    return kernel.support_radius(grid.method, lax.stop_gradient(sigma), order, grid.tolerance, jnp)


def _cut_patch(
    signals: jax.Array, item: jax.Array, point: jax.Array, reach: jax.Array, plan: PointPlan
) -> PointPatch:
    """The extended `signals[item]` round `point`; flat beyond `reach`, so no far NaN is read."""
    grid, windows = plan.grid, plan.windows
    fraction = None
    if jnp.issubdtype(point.dtype, np.floating):
        whole = jnp.floor(lax.stop_gradient(point))
        fraction = (point - whole).astype(signals.dtype)
        point, reach = whole.astype(np.int32), reach + _KEYS_REACH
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


def _shifted(rows: jax.Array, fraction: jax.Array) -> jax.Array:
    """The weights moved by a fraction of a sample, with Keys's six taps, exact for cubics."""

    def taps(d: jax.Array) -> list[jax.Array]:
        """The interpolating kernel at the distances d, d + 1 and d + 2."""
        return [1 + d**2 * (4 * d - 7) / 3, -d * (1 - d) * (8 - 7 * d) / 12, d * (1 - d) ** 2 / 12]

    shares = [*taps(fraction)[::-1], *taps(1 - fraction)]
    return functools.reduce(
        jnp.add, (share * jnp.roll(rows, k, 1) for k, share in enumerate(shares, -2))
    )


@jit(0, 2, 3)
def _window_weights(
    method: Discretisation, sigma: jax.Array, orders: tuple[int, ...], window: Window
) -> jax.Array:
    """The weight of each sample of the window, a row for each order, at a σ in samples."""
    size, radius, spare = window
    if radius is None:
        mirrored = (size // 2 - np.arange(size)) % size
        return jnp.stack([kernel.wrapped_kernel(method, sigma, n, size)[mirrored] for n in orders])
    halves = kernel.half_kernels(method, sigma, orders, radius, sigma_order=1)
    last = size // 2 - spare
    if radius > last:
        # Past the far end of the signal all samples are equal, so one tap stands for the tail.
        tail = jnp.sum(halves[:, last:], axis=1, keepdims=True)
        halves = jnp.concatenate([halves[:, :last], tail], axis=1)
    halves = jnp.pad(halves, [(0, 0), (0, spare)])
    return jnp.stack([kernel.whole_kernel(halves[row], n)[::-1] for row, n in enumerate(orders)])
