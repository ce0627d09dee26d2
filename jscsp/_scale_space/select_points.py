"""Scale selection at points, each from its own patch.

The strongest peak between two levels is located, and Newton's method goes on to the zero of its
slope. Where the levels are known in advance, so are the kernels: those between two levels are
interpolated from a `KernelTable`, and the program has no Bessel function to compile.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._arguments import checks
from jscsp._arguments.checks import AnyArray, Values, is_traced, namespace
from jscsp._arguments.installation import varying_alike
from jscsp._arguments.meshes import on_whole_arrays
from jscsp._kernels.kernel import kernel_sum
from jscsp._runtime import Shape, jit, rows_of
from jscsp._scale_space import chebyshev, features
from jscsp._scale_space.estimate import (
    ScaleEstimate,
    Search,
    from_unit,
    make_estimate,
    rounding_errors,
)
from jscsp._scale_space.grid import Grid
from jscsp._scale_space.jet import Jet, unit_of
from jscsp._scale_space.peaks import REFINERS, Sample, falling_root, strongest_peak
from jscsp._scale_space.points import (
    PointPatch,
    PointPlan,
    Window,
    jet_of_patch,
    kernel_reach,
    map_patches,
    shifted,
    window_weights,
)

_Sloped: TypeAlias = tuple[Jet, Jet]  # a normalised jet, and its derivative in log σ

# A kernel is analytic in log σ within π/4 of the real line, which sets how fast its series falls.
# Past this ratio between two levels, it falls too slowly for `chebyshev.polynomials`.
_WIDEST_STEP = 4
_SPARE_NODES = 3  # since a slope is less exact than a value
_FLOAT64_ERROR = 1e-13  # about that of the taps themselves
# Dividing a position by the spacing may put the last sample so many eps outside the signal.
_POSITION_SLACK = 4


class KernelTable(NamedTuple):
    """Scale-normalised kernels along each axis, and their derivatives in log σ.

    Attributes:
        weights: Of shape `(..., 2, orders, window)`: the kernels, then their derivatives.
        sums: Their responses to a constant 1, of shape `(..., 2, orders)`.
    """

    weights: list[AnyArray]
    sums: list[AnyArray]


def parse_at(at: Values, lengths: Shape, grid: Grid) -> AnyArray:
    """Check indices, and return them as int32 if they are given whole, or else as floats."""
    index = _as_points("at", at, len(lengths))
    is_whole = index.dtype.kind in "iu"
    index = index if is_whole else checks.as_floats("at", index)
    if not is_traced(index):
        index = np.asarray(index)
        _check_inside("at", index, _is_inside(index, lengths, grid), np.subtract(lengths, 1))
    elif is_whole:  # clipped before the cast, so that no index wraps back into the signal
        index = jnp.minimum(index, min(max(lengths), np.iinfo(index.dtype).max))
    return index.astype(np.int32) if is_whole else index


def parse_position(position: Values, lengths: Shape, grid: Grid) -> AnyArray:
    """Check points in the units of `spacing`, and return their indices."""
    points = checks.as_floats("position", _as_points("position", position, len(lengths)))
    points = points if is_traced(points) else np.asarray(points)
    xp, eps = namespace(points), np.finfo(points.dtype).eps
    steps, last, wraps = (
        np.broadcast_to(y, points.shape).astype(points.dtype)
        for y in (grid.spacing, np.subtract(lengths, 1), np.equal(grid.modes, "wrap"))
    )
    index = points / steps
    index = xp.where((index > last) & (index <= last + _POSITION_SLACK * eps * last), last, index)
    # A detector's unused rows have NaN for their position, which is no reason to refuse.
    is_used = ~xp.isnan(index).any(axis=-1)
    with np.errstate(invalid="ignore"):  # twice, since -1e-9 modulo a period rounds to that period
        index = xp.where(wraps > 0, index % (last + 1) % (last + 1), index)
    if not is_traced(points):
        ends = np.multiply(np.subtract(lengths, 1), grid.spacing)
        _check_inside("position", points, _is_inside(index, lengths, grid) | ~is_used, ends)
    return xp.where(is_used[..., None], index, np.nan)


def _as_points(name: str, value: Values, ndim: int) -> AnyArray:
    points = checks.as_numbers(name, value)
    if points.dtype == bool:
        raise TypeError(f"{name} must hold indices or places, got booleans; see np.argwhere")
    if points.ndim == 0 and ndim == 1:
        points = points[None]
    if points.shape[-1:] != (ndim,):
        raise ValueError(
            f"{name} must have shape (..., {ndim}), a number for each filtered axis; "
            f"got {points.shape}. `axes` chooses the filtered axes"
        )
    return points


def _is_inside(index: AnyArray, lengths: Shape, grid: Grid) -> AnyArray:
    """Whether points lie among the samples, or between the ends of an axis that wraps."""
    dtype = index.dtype if index.dtype.kind == "f" else np.int32
    last = np.broadcast_to(np.subtract(lengths, 1).astype(dtype), index.shape)
    wraps = np.broadcast_to(np.equal(grid.modes, "wrap"), index.shape)
    return ((index >= 0) & ((index <= last) | (wraps & (index < last + 1)))).all(axis=-1)


def _check_inside(name: str, points: AnyArray, is_inside: AnyArray, ends: np.ndarray) -> None:
    if not is_inside.all():
        raise ValueError(
            f"{name} holds {points[~is_inside][0].tolist()}, outside the signal, which runs from 0 "
            f"to {ends.tolist()}"
        )


def select_at_points(
    x: AnyArray, sigmas: AnyArray, at: AnyArray, search: Search, plan: PointPlan
) -> ScaleEstimate:
    """The strongest interior extremum over scale at each point of each signal."""
    is_known = not is_traced(sigmas) and not plan.grid.method.is_traced
    tables = _tables(tuple(sigmas.tolist()), plan, x.dtype) if is_known else None
    return _select(
        x, sigmas.astype(x.dtype), at, kernel_reach(sigmas[-1], plan), tables, search, plan
    )


@functools.lru_cache(maxsize=16)
def _tables(
    sigmas: tuple[float, ...], plan: PointPlan, dtype: np.dtype
) -> tuple[KernelTable, KernelTable] | None:
    """The kernels of each level, and those at Chebyshev's points from each level to the next.

    None if those points do not give the kernels between them, as for one that changes in steps.
    """
    grid, orders, logs = plan.grid, plan.orders_along_any_axis, np.log(sigmas)
    half, error = np.diff(logs)[:, None] / 2, max(np.finfo(dtype).eps, _FLOAT64_ERROR)
    if half.max() > math.log(_WIDEST_STEP) / 2:
        return None
    count = math.ceil(-math.log(error) / math.asinh(math.pi / 4 / half.max())) + _SPARE_NODES
    nodes = np.exp(logs[:-1, None] + half * (1 + chebyshev.nodes(count)))

    @functools.cache
    def along(step: float, window: Window) -> np.ndarray:
        """The weights, then their sum: `(intervals, nodes, orders, window + 1)`."""
        rows = []
        for sigma in map(np.asarray, nodes.ravel() / step):
            sums = [kernel_sum(grid.method, sigma, n) for n in orders]
            units = [unit_of((n,), sigma[None], plan.gamma, [step]) for n in orders]
            rows.append(np.c_[window_weights(grid.method, sigma, orders, window), sums].T * units)
        return np.reshape(rows, (*nodes.shape, -1, len(orders))).swapaxes(2, 3)

    tables = []
    for values in map(along, grid.spacing, plan.windows):
        last_term = np.einsum("n,inow->iow", chebyshev.to_series(count)[-1], values)
        if np.any(
            np.abs(last_term).max(axis=(0, 2)) > 8 * error * np.abs(values).max(axis=(0, 1, 3))
        ):
            return None
        slopes = np.einsum("mn,inow->imow", chebyshev.to_slopes(count), values - values[:, :1])
        tables.append(np.stack([values, slopes / half[..., None, None]], axis=2).astype(dtype))
    between = KernelTable([y[..., :-1] for y in tables], [y[..., -1] for y in tables])
    return jax.tree.map(lambda y: np.concatenate([y[:, 0], y[-1:, -1]]), between), between


@on_whole_arrays
@jit(5, 6)
def _select(
    x: jax.Array,
    sigmas: jax.Array,
    at: jax.Array,
    reach: jax.Array,
    tables: tuple[KernelTable, KernelTable] | None,
    search: Search,
    plan: PointPlan,
) -> ScaleEstimate:
    # Traced points could not be refused. They get a harmless place, and put no NaN in a gradient.
    inside = _is_inside(at, plan.grid.lengths(x), plan.grid)
    at = jnp.where(inside[..., None], at, 0)

    def select(patch: PointPatch, _: None) -> ScaleEstimate:
        return _select_in_patch(patch, sigmas, tables, search, plan)

    # Each level sums a patch along one axis, for each order of derivative and its slope in σ.
    extra_rows = 2 * len(plan.orders_along_any_axis) * len(sigmas)
    sigma, response, found = map_patches(select, x, at, reach, None, plan, extra_rows)
    return make_estimate(sigma, response, found & jnp.broadcast_to(inside, found.shape))


def _select_in_patch(
    patch: PointPatch,
    sigmas: jax.Array,
    tables: tuple[KernelTable, KernelTable] | None,
    search: Search,
    plan: PointPlan,
) -> ScaleEstimate:
    """The strongest peak at one point. Where none is found, its σ and response mean nothing."""
    grid, refiner = plan.grid, REFINERS[search.refine]
    # A NaN must reach neither the result nor, as 0 × NaN, the gradient.
    finite = jnp.all(jnp.isfinite(patch.rest))
    patch = jax.tree.map(lambda values: jnp.where(finite, values, 0), patch)
    unit = search.unit([jnp.max(jnp.abs(patch.rest))], grid.ndim)

    @jax.jit  # traced once for all its uses
    def exact(sigma: jax.Array) -> _Sloped:
        return jax.jvp(functools.partial(jet_of_patch, patch, plan=plan), (sigma,), (sigma,))

    def sample_of(sigma: jax.Array, jets: _Sloped) -> tuple[Sample, jax.Array]:
        def strengths(jet: Jet) -> tuple[jax.Array, jax.Array]:
            values, signs = search.strengths(jet, unit)
            return jnp.stack(values), jnp.array(signs, sigma.dtype)

        values, slopes, signs = jax.jvp(strengths, jets[:1], jets[1:], has_aux=True)
        return Sample(sigma[None], values, slopes), signs

    def rounding_of(sigma: jax.Array, jet: Jet) -> jax.Array:
        around = patch.rest[tuple(slice(max(n // 2 - 1, 0), n // 2 + 1) for n in patch.rest.shape)]
        size, step = jnp.max(jnp.abs(around + patch.pedestal)), jnp.max(jnp.abs(around))
        in_samples = [sigma / h for h in grid.spacing]
        errors = rounding_errors(in_samples, jet, search.feature.gamma, grid.spacing, size, step)
        return jnp.stack(search.rounding(jet, unit, errors))

    # Look for a peak in each run of consecutive levels, on each side, and take the strongest.
    levels = _as_jets(_weighed(patch, tables[0], plan), plan) if tables else jax.vmap(exact)(sigmas)
    samples, signs = jax.vmap(sample_of)(sigmas, levels)
    floors = jax.vmap(rounding_of)(sigmas, levels[0])[refiner.span - 1 :]
    (sigma, strength), level, side = strongest_peak(samples, refiner, floors)
    found = finite & (strength > 0) & jnp.all(jnp.isfinite(samples.strength))

    def ends(level: jax.Array) -> jax.Array:
        return lax.dynamic_slice_in_dim(jnp.log(sigmas), level, 2)

    def between(level: jax.Array) -> Callable[[jax.Array], _Sloped]:
        """The jets as a function of log σ, from this level to the next."""
        if tables is None:
            return lambda log_sigma: exact(jnp.exp(log_sigma))
        values = _weighed(patch, rows_of(tables[1], level), plan)
        return functools.partial(_interpolated, values, ends(level), plan)

    if refiner.uses_slopes:  # go on by Newton's method, to the zero of that side's slope
        start, jets_at = jnp.log(sigma), between(level)
        low, high = jnp.where(found, ends(level), start)
        is_chosen = found & (np.arange(signs.shape[1], dtype=side.dtype) == side)
        weights = jnp.where(is_chosen, 1 / lax.stop_gradient(strength), 0)
        start, low, high = varying_alike(lax.stop_gradient((start, low, high)), patch)

        def slope(log_sigma: jax.Array) -> jax.Array:
            # Where nothing is found the weights are 0, and the root is the start.
            slopes = sample_of(log_sigma, jets_at(log_sigma))[0].slope
            return jnp.where(found, jnp.sum(weights * slopes), start - log_sigma)

        root = falling_root(slope, start, low, high)
        sigma, strength = jnp.exp(root), sample_of(root, jets_at(root))[0].strength[side]
        # Across a kink, the cubic between two levels may have a peak that the feature has not.
        found &= (strength > floors[level, side]) & jnp.isfinite(sigma)
    power = features.degree(search.feature, grid.ndim)
    response = from_unit(signs[level + 1, side] * strength, unit, power)
    if search.calibration is not None:
        offsets = [] if patch.fraction is None else list(patch.fraction - jnp.round(patch.fraction))
        offsets = [d * h for d, h in zip(offsets, grid.spacing, strict=False)]
        # A refiner of three levels may have put the peak past the second.
        is_past = (sigma > sigmas[level + 1]) & (level + 2 < len(sigmas))
        jet, _ = between(level + is_past.astype(level.dtype))(jnp.log(sigma))
        sigma = search.calibration.width(sigma, search.shares(jet), offsets)
    return ScaleEstimate(sigma, response, found)


def _weighed(patch: PointPatch, table: KernelTable, plan: PointPlan) -> jax.Array:
    """The derivatives and their slopes in log σ, from a table: `(scales, 2, orders)`."""
    ndim, along = plan.grid.ndim, plan.orders_along_any_axis
    rest, level = patch.rest, patch.pedestal[None, None]
    for axis in reversed(range(ndim)):
        rows, sums = (lax.collapse(jnp.asarray(y[axis]), 1, 3) for y in table)
        rows = rows if patch.fraction is None else shifted(rows, patch.fraction[axis])
        scales = ((), ()) if axis == ndim - 1 else ((0,), (0,))
        axes = ((2,), (rest.ndim - 1,)), scales
        rest = lax.dot_general(rows, rest, axes, precision=lax.Precision.HIGHEST)
        level = lax.collapse(sums[:, :, None] * level[:, None], 1, 3)
    products = lax.collapse(rest, 1, rest.ndim) + level
    # By the product rule, a slope has a term for each axis, with that axis's kernel differentiated.
    chosen = np.zeros((2, len(plan.orders), *[2 * len(along)] * ndim), products.dtype)
    for k, order in enumerate(plan.orders):
        index = np.array([along.index(n) for n in order])
        chosen[0, k, *index] = 1
        chosen[1, k, *(index[:, None] + len(along) * np.eye(ndim, dtype=int))] = 1
    return jnp.sum(products[:, None, None] * chosen.reshape(1, 2, len(plan.orders), -1), axis=-1)


def _interpolated(values: jax.Array, ends: jax.Array, plan: PointPlan, at: jax.Array) -> _Sloped:
    """The jets at a log σ, from `_weighed` at Chebyshev's points between two `ends`."""
    place = (2 * at - ends[0] - ends[1]) / (ends[1] - ends[0])
    shares = chebyshev.shares(place, len(values))
    return _as_jets(jnp.sum(shares[:, None, None] * values, axis=0), plan)


def _as_jets(values: jax.Array, plan: PointPlan) -> _Sloped:
    each = jnp.unstack(lax.collapse(values, values.ndim - 2), axis=-1)
    jet, rate = (Jet(dict(zip(plan.orders, each[k:], strict=False))) for k in (0, len(plan.orders)))
    return jet, rate
