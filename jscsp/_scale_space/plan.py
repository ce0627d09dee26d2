"""From checked options and scales to a request to `_runtime`, and running it on a user's array.

A request has two parts. The `Plan` is static, and so part of the key of a compiled program. The
`Levels` hold the scales and their kernels as data, so that a new σ rarely compiles anew.
`_runtime/taps.py` gets those kernels from the method in `_kernels`.
"""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp import _runtime
from jscsp._arguments.checks import AnyArray, PyTree, Values, is_traced, namespace
from jscsp._arguments.inputs import Arguments, Result
from jscsp._arguments.limits import MAX_LEVELS, check_bytes
from jscsp._kernels.differences import half_width
from jscsp._kernels.own import Method, parse_method
from jscsp._runtime import Bank, Factor, Gaussian, Halo, Levels, Placement, jit
from jscsp._scale_space import features
from jscsp._scale_space.features import Feature, laplacian
from jscsp._scale_space.grid import (
    Grid,
    Order,
    highest_orders,
    parse_sigma,
    real_dtype,
    total_order,
)
from jscsp._scale_space.jet import normalised, unit_of

_MOST_REMEMBERED = 256  # results of one function, so that memory stays bounded
# Immutable types, whose values can be part of the key of a remembered plan.
_PLAIN = (bool, int, float, str, type(None), np.float32, np.float64)


class Plan(NamedTuple):
    """Everything static about taking normalised derivatives of one signal.

    Attributes:
        bank: The filters that the engine applies.
        margins: How many samples the central differences add at each end of each filtered axis.
        laplacian_first: Only the sum of the derivatives is wanted, and it is the Laplacian. That
            is then taken once, before smoothing, where it loses no digits.
    """

    grid: Grid
    bank: Bank
    orders: tuple[Order, ...]
    gamma: float
    margins: tuple[int, ...]
    laplacian_first: bool = False

    def check_size(self, x: AnyArray, results: int = 1) -> None:
        """Refuse a call if `results` maps of `x`, or `x` with its margins, cannot fit in memory."""
        remedy = "crop x, ask for less, or use jscsp.chunked"
        check_bytes("the result", (results, *x.shape), x.dtype, remedy, traced=is_traced(x))
        margins = dict(zip(self.grid.axes, self.margins, strict=True))
        grown = [n + 2 * margins.get(axis, 0) for axis, n in enumerate(x.shape)]
        check_bytes("x with its margins", grown, x.dtype, remedy, traced=is_traced(x))

    def halos(self, levels: Levels) -> tuple[Halo, ...]:
        """How far from a sample its result reads, along each filtered axis."""
        gaussian, grid = self.bank.gaussian, self.grid
        coarsest: AnyArray | tuple[float, ...] = gaussian.coarsest
        if not is_traced(levels.sigma):
            coarsest = np.reshape(levels.sigma, (grid.ndim, -1))[:, -1]
        reach = (float(gaussian.reach(float(sigma))) for sigma in coarsest)
        return tuple(map(Halo, grid.axes, reach, grid.modes, [grid.cval] * grid.ndim))

    def with_cval(self, cval: float) -> "Plan":
        """The same plan with another value outside the signal."""
        bank = self.bank._replace(gaussian=self.bank.gaussian._replace(cval=cval))
        return self._replace(grid=self.grid._replace(cval=cval), bank=bank)


def make_plan(
    x: AnyArray, grid: Grid, sigma: Values, orders: tuple[Order, ...], gamma: float
) -> tuple[Plan, Levels]:
    """Check `sigma`, and plan these derivatives at that one scale."""
    sigma = parse_sigma(sigma, x, grid, highest_orders(orders))
    in_samples = sigma / np.array(grid.spacing, sigma.dtype)
    gaussian = _gaussian(x, grid, in_samples, total_order(orders), 1)
    # A concrete σ is bounded by the next power of two, except on the native engine, where all the
    # usual scales share one bound, which is no power of two.
    is_tight = not is_traced(sigma) and all(math.log2(b).is_integer() for b in gaussian.coarsest)
    bank = Bank(gaussian._replace(is_within_octave=is_tight), as_filters(orders))
    plan = Plan(grid, bank, orders, gamma, _margins(orders))
    return plan, _runtime.make_levels(bank, in_samples, real_dtype(x))


def make_sweep(
    x: AnyArray,
    grid: Grid,
    sigmas: AnyArray,
    orders: tuple[Order, ...],
    gamma: float,
    *,
    stretch: float | np.ndarray = 1,
    rates: bool = False,
    laplacian: bool = False,
) -> tuple[Plan, Levels]:
    """Plan these derivatives at each of the checked scales `stretch * sigmas`.

    With `rates`, each derivative comes with its own derivative in log σ. `laplacian` promises that
    only their sum, the Laplacian, will be used.
    """
    per_sample = np.divide(stretch, grid.spacing)
    in_samples = namespace(sigmas).outer(per_sample.astype(sigmas.dtype), sigmas)
    coarsest = in_samples.max(axis=1)
    gaussian = _gaussian(x, grid, coarsest, total_order(orders), stretch, varies=rates)
    # The Laplacian of a periodic extension is the same extension of the Laplacian.
    first = laplacian and grid.method.differences and None not in gaussian.periods
    gaussian = gaussian._replace(has_pedestal=not first)
    aspect = tuple((per_sample / per_sample[0]).tolist()) if rates else None
    bank = Bank(gaussian, as_filters(((0,) * grid.ndim,) if first else orders), aspect)
    bank = bank._replace(bands=_runtime.level_bands(in_samples, gaussian, x))
    plan = Plan(grid, bank, orders, gamma, _margins(orders), laplacian_first=first)
    return plan, _runtime.make_levels(bank, in_samples, real_dtype(x))


def plan_response(x: AnyArray, sigma: Values, feature: Feature, grid: Grid) -> tuple[Plan, Levels]:
    """Check `sigma`, and plan the derivatives that a feature reads at that one scale."""
    orders = features.orders_read(feature.function, grid.ndim)
    kept = features.axes_for(feature, x, grid)
    if len(kept) < grid.ndim:
        scales = parse_sigma(sigma, x, grid, highest_orders(orders))
        return plan_response(x, scales[np.array(kept)], feature, grid.only(kept))
    plan, levels = make_plan(x, grid, sigma, orders, feature.gamma)
    return _for_feature(plan, feature, x), levels


def plan_sweep(
    x: AnyArray, sigmas: AnyArray, feature: Feature, grid: Grid, **options: Any
) -> tuple[Plan, Levels]:
    """Plan the derivatives that a feature reads at checked scales, with `make_sweep`'s options."""
    orders = features.orders_read(feature.function, grid.ndim)
    options["laplacian"] = feature.function is laplacian
    plan, levels = make_sweep(x, grid, sigmas, orders, feature.gamma, **options)
    return _for_feature(plan, feature, x), levels


def remembered(make: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Cache `make(x, ...)`, since checking options takes longer than filtering a small image.

    `make` must not read the values of `x`. Only calls whose options are plain values are cached.
    """
    known: dict[Hashable, Result] = {}

    @functools.wraps(make)
    def recall(*args: Any, **kwargs: Any) -> Result:
        x, frozen = args[0], _frozen((args[1:], kwargs))
        if frozen is None or isinstance(x, jax.core.Tracer):
            return make(*args, **kwargs)
        # A plan also depends on the engine, and on how many devices hold the signal.
        key = x.shape, x.dtype, _runtime.runs_natively(), getattr(x, "sharding", None), frozen
        result = known.get(key)
        if result is None:
            if len(known) >= _MOST_REMEMBERED:
                known.clear()
            result = known[key] = make(*args, **kwargs)
        return result

    return recall


def as_filters(orders: tuple[Order, ...]) -> tuple[tuple[Factor, ...], ...]:
    """These spatial derivatives, as the filters of a `Bank`."""
    return tuple(tuple(map(Factor, order)) for order in orders)


def take_derivatives(x: AnyArray, plan: Plan, levels: Levels) -> list[jax.Array]:
    """The scale-normalised derivatives of `x` at one scale, one for each of the plan's orders."""
    return map_signal(_derivatives, x, plan, levels, in_place=True, results=len(plan.orders))


def map_signal(
    function: Callable[..., Result],
    x: AnyArray,
    plan: Plan,
    levels: Levels,
    data: PyTree = None,
    static: Hashable = None,
    *,
    in_place: bool = False,
    results: int = 1,
) -> Result:
    """Compile and run `function(x, plan, levels, data, static)`, whose results end in `x`'s shape.

    The function sees a real array on one device, as in `map_parts`. The filtered axes are moved to
    the end for it, unless it works `in_place`. Its `results` maps must fit in memory.
    """
    plan.check_size(x, results)
    placement = _runtime.placement_of(x)
    halos = plan.halos(levels) if placement else ()
    task = function, plan, static, in_place
    result = map_parts(_map_part, x, (levels, data), task, plan.grid.cval, halos, placement)
    return result if is_traced(x) else _runtime.interruptible(result, x.size * levels.sigma[0].size)


@jit(0, 3, 4, 5, 6)
def map_parts(
    function: Callable[..., Result],
    x: jax.Array,
    data: PyTree,
    static: Hashable,
    cval: float,
    halos: tuple[Halo, ...],
    placement: Placement | None,
) -> Result:
    """`function(static, cval, part, data)` on each shard of the real and the imaginary part."""

    def on_real(part: jax.Array, cval: float) -> Result:
        on_shard = functools.partial(function, static, cval)
        if placement is None:
            return on_shard(part, data)
        return _runtime.over_shards(
            on_shard, part, data, [h._replace(cval=cval) for h in halos], placement
        )

    if not jnp.iscomplexobj(x):
        return on_real(x, cval)
    # `cval` is real, so the imaginary part is 0 outside the signal.
    return jax.tree.map(lax.complex, on_real(x.real, cval), on_real(x.imag, 0.0))


def filtered_last(x: AnyArray, axes: tuple[int, ...]) -> AnyArray:
    """`x` with these axes moved to the end."""
    if axes == tuple(range(x.ndim - len(axes), x.ndim)):
        return x
    return namespace(x).moveaxis(x, axes, range(-len(axes), 0))


def _frozen(value: object) -> Hashable | None:
    """A key for numbers, words and small arrays, in any nest; None if there is anything else."""
    if type(value) in _PLAIN:
        return type(value), value  # 1 and 1.0 are equal, but not equally valid
    if type(value) is Method:
        return parse_method(value)
    if type(value) is np.ndarray and value.dtype.kind in "iuf" and value.size <= MAX_LEVELS:
        return value.dtype, value.shape, value.tobytes()
    if type(value) is tuple or type(value) is list:
        parts = tuple(map(_frozen, value))
        return None if None in parts else parts
    if type(value) is dict:
        parts = tuple(map(_frozen, value.values()))
        return None if None in parts else tuple(zip(value, parts, strict=True))
    return None


def _gaussian(
    x: AnyArray,
    grid: Grid,
    coarsest: AnyArray,
    order: int,
    stretch: float | np.ndarray,
    *,
    varies: bool = False,
) -> Gaussian:
    """The static description of the kernels, for scales up to `coarsest` samples on each axis."""
    if traced := is_traced(coarsest):
        bounds = (stretch * np.divide(grid.max_sigma or math.inf, grid.spacing)).tolist()
    else:  # a derivative in σ counts as two in space, by the heat equation
        bounds = [_runtime.scale_class(sigma, order + 2 * varies, x) for sigma in coarsest.tolist()]
    lengths = grid.lengths(x)
    periods = tuple(map(_runtime.period, lengths, grid.modes))
    options = grid.method.up_to(max(bounds)), grid.modes, grid.cval, grid.tolerance
    return Gaussian(*options, lengths, periods, tuple(bounds), order, varies or traced)


def _margins(orders: tuple[Order, ...]) -> tuple[int, ...]:
    return tuple(map(half_width, highest_orders(orders)))


def _for_feature(plan: Plan, feature: Feature, x: AnyArray) -> Plan:
    """Tell the engines whether the feature is a user's, and refuse one that shards would break."""
    placement = _runtime.placement_of(x)
    if placement and any(placement.shards(axis) > 1 for axis in plan.grid.axes):
        features.check_pointwise(feature, "a signal that is sharded along a filtered axis")
    return plan._replace(bank=plan.bank._replace(is_foreign=features.is_foreign(feature)))


def _derivatives(x: jax.Array, plan: Plan, levels: Levels, *_: None) -> list[jax.Array]:
    raw = _runtime.derivatives(x, levels, plan.bank, plan.grid.axes)
    units = (unit_of(order, levels.sigma, plan.gamma, plan.grid.spacing) for order in plan.orders)
    return list(map(normalised, raw, units))


def _map_part(
    task: tuple[Callable[..., PyTree], Plan, Hashable, bool],
    cval: float,
    x: jax.Array,
    data: tuple[Levels, PyTree],
) -> PyTree:
    """The work of `map_signal` on one real shard."""
    function, plan, static, in_place = task
    plan = plan.with_cval(cval)
    if in_place:
        return function(x, plan, *data, static)
    results = function(filtered_last(x, plan.grid.axes), plan, *data, static)
    home = [axis - x.ndim for axis in plan.grid.axes]
    return jax.tree.map(lambda y: jnp.moveaxis(y, range(-len(home), 0), home), results)
