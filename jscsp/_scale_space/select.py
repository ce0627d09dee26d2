"""Scale selection: the strongest extremum of a normalised feature F over scale.

    ŝ = argmin or argmax over s of F(x; s)

These are the paper's equations 26 (Laplacian), 27 (determinant of the Hessian), 31 (gradient
magnitude) and 35 (principal curvature), at a given x. Each polarity's `Side` of F is a strength to
maximise. Its peaks between levels are located, those within rounding error of 0 are dropped, and
the strongest wins. A map does this in one pass over the levels, and a point from its own patch.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._arguments import checks
from jscsp._arguments.checks import AnyArray, Values, is_traced, namespace
from jscsp._arguments.inputs import takes_arrays
from jscsp._arguments.limits import check_bytes
from jscsp._arguments.meshes import on_whole_arrays
from jscsp._runtime import Levels, Static, jit
from jscsp._scale_space import features
from jscsp._scale_space.algebra import Vector, safe_divide
from jscsp._scale_space.calibration import calibration_for
from jscsp._scale_space.estimate import (
    ScaleEstimate,
    Search,
    from_unit,
    make_estimate,
    rounding_errors,
    size_and_step,
)
from jscsp._scale_space.features import FeatureLike
from jscsp._scale_space.grid import GridOptions, parse_grid, parse_levels, parse_sigmas, total_order
from jscsp._scale_space.peaks import REFINERS, Sample, strongest_peak
from jscsp._scale_space.plan import Plan, map_signal, plan_sweep
from jscsp._scale_space.points import INTERPOLATED_TAPS, plan_points, result_shape
from jscsp._scale_space.select_points import parse_at, parse_position, select_at_points
from jscsp._scale_space.sweep import Level, fold_levels

# For each side, its last strength and its trend. The trend tells whether the side was rising: it is
# the last slope if the refiner uses slopes, and else the strength before the last.
_Memory: TypeAlias = list[tuple[jax.Array, jax.Array]]


@takes_arrays
def select_scale(
    x: Values,
    sigmas: Values,
    feature: FeatureLike = "laplacian",
    *,
    at: Values | None = None,
    polarity: str = "both",
    refine: str | None = "gradient",
    gamma: float | None = None,
    calibrate: bool = False,
    position: Values | None = None,
    paired: bool = False,
    **grid: Unpack[GridOptions],
) -> ScaleEstimate:
    """The scale at which a normalised feature has its strongest extremum.

    Only extrema between the first and the last of `sigmas` count. The scale is differentiable
    in `x`. With γ = 1, a Gaussian blob of width σ₀ in D dimensions peaks at σ₀·√(2/D).

    With a traced σ and no `max_sigma`, one huge sample may add rounding errors to every result.

    Args:
        x: A real signal of any number of dimensions.
        sigmas: At least three increasing positive scales, in the units of `spacing`.
        feature: As in `response`.
        at: Indices `(..., D)` along the filtered axes, whole or not. The result has the
            other axes of `x`, then `...`. Without points, it is a map of the shape of `x`.
        polarity: `"bright"`, `"dark"` or `"both"`.
        refine: `"gradient"` uses derivatives in σ: at points, Newton's method, whose answer does
            not depend on the grid; in a map, the cubic between two levels. `"parabolic"` fits
            three levels, as the paper does. None returns a level.
        gamma: The exponent of scale normalisation; by default the feature's own.
        calibrate: Whether to report, in place of the scale, the width that the feature's blob, edge
            or ridge had before the pixels averaged it. It is 0 for what is sharper than any.
        position: The points in the units of `spacing`, as a detector gives them, in place of `at`.
            Nothing is found at a point that is NaN. Along an axis that wraps, any place is inside.
        paired: Whether each signal of a batch has points of its own, along their leading axes.
        **grid: The shared options.

    Examples:
        >>> blob = jscsp.models.blob((65, 65), 5.0)
        >>> estimate = jscsp.select_scale(blob, [1, 2, 4, 8], at=(32, 32))
        >>> print(estimate.sigma.round(1), estimate.found)
        5.0 True
    """
    x = checks.as_floats("x", x)
    given = parse_grid(x, grid)
    feature = features.as_it_stands(features.parse_feature(feature, gamma), given.ndim)
    search = Search(
        feature,
        features.parse_polarity(polarity, feature),
        checks.choice("refine", refine, REFINERS),
    )
    kept = features.axes_for(feature, x, given)
    searched = given.only(kept)
    orders = features.orders_read(feature.function, searched.ndim)
    scales = parse_sigmas(sigmas, x, searched, total_order(orders), selecting=True)
    calibration = (
        calibration_for(feature, searched) if checks.flag("calibrate", calibrate) else None
    )
    search = search._replace(calibration=calibration)
    paired = checks.flag("paired", paired)
    if at is not None and position is not None:
        raise ValueError("pass the points as `position` or as `at`, not both")
    if at is not None:
        points = parse_at(at, given.lengths(x), given)[..., np.array(kept)]
    elif position is not None:
        points = parse_position(position, given.lengths(x), given)[..., np.array(kept)]
    elif paired:
        raise ValueError("paired=True needs points; pass `position` or `at`")
    else:
        plan, levels = plan_sweep(x, scales, feature, searched, rates=REFINERS[refine].uses_slopes)
        table = _level_table(scales, x.dtype)
        return map_signal(_select_everywhere, x, plan, levels, table, search, results=3)
    features.check_pointwise(feature, "select_scale at points")
    shape = result_shape(x, given, points.shape[:-1], paired)
    if 0 in (*x.shape, *shape):
        nothing = jnp.full(shape, np.nan, x.dtype)
        return ScaleEstimate(nothing, nothing, jnp.zeros(shape, bool))
    check_bytes("the result", (3, *shape), x.dtype, "pass fewer points", traced=is_traced(x))
    order = total_order(orders) + 2  # a slope in σ reaches as far as two more derivatives in space
    between = points.dtype.kind == "f"
    if calibration and between:
        search = search._replace(calibration=calibration._replace(taps=INTERPOLATED_TAPS))
    point_plan = plan_points(x, searched, scales[-1], orders, feature.gamma, order, between)
    estimate = select_at_points(x, scales, points, search, point_plan._replace(paired=paired))
    return jax.tree.map(lambda y: y.reshape(shape), estimate)


@on_whole_arrays
def select_from_stack(
    responses: Values, sigmas: Values, *, polarity: str = "both", refine: str | None = "parabolic"
) -> ScaleEstimate:
    """`select_scale` in responses that you computed, such as Harris's measure or a network's.

    The scale and the response are differentiable in `responses` and in `sigmas`. Nothing is found
    at a sample that is not finite on some level.

    Args:
        responses: Of shape `(len(sigmas), ...)`, and already normalised for scale.
        sigmas: At least three increasing positive scales.
        polarity: `"bright"` takes positive maxima, `"dark"` negative minima, and `"both"` either.
            So negate a Laplacian, which has a minimum at a bright blob.
        refine: `"parabolic"` fits three levels in log σ. None returns a level.

    Examples:
        >>> print(jscsp.select_from_stack([1.0, 3.0, 3.0, 1.0], [1, 2, 4, 8]).sigma.round(2))
        2.83
    """
    stack = checks.as_floats("responses", responses)
    scales = parse_levels(sigmas, stack.dtype, selecting=True)
    check_stack(stack, scales)
    signs = {"bright": (1,), "dark": (-1,), "both": (1, -1)}
    return _select_in_stack(
        stack,
        scales.astype(stack.dtype),
        signs[checks.choice("polarity", polarity, signs)],
        checks.choice("refine", refine, ("parabolic", None)),
    )


def check_stack(stack: AnyArray, sigmas: AnyArray) -> None:
    """Refuse responses that do not have one level for each scale."""
    if stack.shape[:1] != sigmas.shape:
        raise ValueError(
            f"responses must have a level for each of the {len(sigmas)} sigmas along its first "
            f"axis, got shape {stack.shape}; move that axis first, or add it with [None]"
        )


@jit(2, 3)
def _select_in_stack(
    stack: jax.Array, sigmas: jax.Array, signs: tuple[int, ...], refine: str | None
) -> ScaleEstimate:
    # A NaN must reach neither the result nor, as 0 × NaN, the gradient.
    is_finite = jnp.all(jnp.isfinite(stack), axis=0, keepdims=True) & jnp.isfinite(sigmas[0])
    strengths = jnp.stack([sign * jnp.where(is_finite, stack, 0) for sign in signs], axis=1)
    levels = Sample(jnp.expand_dims(sigmas, range(1, strengths.ndim)), strengths, strengths)
    peak, _, side = strongest_peak(levels, REFINERS[refine])
    response = jnp.where(side == 0, signs[0] * peak.strength, signs[-1] * peak.strength)
    return make_estimate(peak.sigma, response, peak.strength > 0)


class _Best(NamedTuple):
    """Each sample's strongest peak so far."""

    sigma: Any
    response: Any  # 0 while nothing is found, NaN once a level was not finite
    unit: Any  # the largest `Search.unit` so far; None if the feature needs none
    shares: Vector  # as from `Search.shares`


def _level_table(sigmas: AnyArray, dtype: np.dtype) -> AnyArray:
    """For each level: its number, the scales of the two before it, and its own."""
    number = np.arange(len(sigmas))
    rows = [number.astype(dtype), *(sigmas[np.maximum(number - back, 0)] for back in (2, 1, 0))]
    return namespace(sigmas).stack(rows).astype(dtype)


def _select_everywhere(
    x: jax.Array, plan: Plan, levels: Levels, table: jax.Array, search: Search
) -> ScaleEstimate:
    """The strongest interior extremum over scale at every sample, in one pass over the levels."""
    ndim = plan.grid.ndim
    power = features.degree(search.feature, ndim)
    # Only the structure of this tree counts. Every map in it starts at 0.
    is_directed = search.calibration is not None and not search.calibration.is_blob
    shares: list[Any] = [0] * ndim * is_directed
    like = _Best(0, 0, 0 if power > 1 else None, shares), [(0, 0)] * _followed(search).side_count
    watch, record = Static(_watch, search), Static(_record, (search, plan.grid.spacing))
    size, step = size_and_step(x, ndim)
    maps = (size,) if plan.laplacian_first else (size, step)
    best = fold_levels(watch, record, like, x, levels, plan, table, maps)
    response = from_unit(best.response, best.unit, power)
    sigma = (
        search.calibration.width(best.sigma, best.shares, []) if search.calibration else best.sigma
    )
    return make_estimate(sigma, response, jnp.abs(best.response) > 0)


def _watch(
    search: Search, level: Level, best: _Best, memory: _Memory, _: Vector
) -> tuple[_Best, _Memory, jax.Array, Vector]:
    """Follow each side's strength, and want the samples where a new peak may beat the best."""
    unit = 1.0
    if best.unit is not None:  # the unit may grow, and what was kept is converted to the new one
        unit = search.unit([best.unit, *jax.tree.leaves(level.jet)], level.jet.ndim)
        shrink = lax.stop_gradient(safe_divide(best.unit, unit)) ** level.jet.ndim
        response, memory = jax.tree.map(lambda y: y * shrink, (best.response, memory))
        best = best._replace(response=response, unit=unit)
    refiner = REFINERS[search.refine]
    measure = functools.partial(_followed(search).strengths, unit=unit)
    strengths = slopes = measure(level.jet)[0]  # placeholders, if the slopes are not used
    if refiner.uses_slopes:
        slopes = jax.jvp(measure, (level.jet,), (level.rate,), has_aux=True)[1]
    wanted, notes = jnp.zeros_like(strengths[0], bool), []
    for strength, slope, (last, trend) in zip(strengths, slopes, memory, strict=True):
        notes += [last, trend, slope]  # three for each side, which `_record` takes apart
        samples, _flip = _last_samples(level, search, strength, [last, trend, slope])
        wanted |= refiner.brackets(*samples) & (refiner.bound(*samples) > jnp.abs(best.response))
        best = best._replace(response=jnp.where(jnp.isfinite(strength), best.response, np.nan))
    trends = slopes if refiner.uses_slopes else [last for last, _ in memory]
    wanted &= level.parameters[0] >= refiner.span - 1  # the first levels have too few before them
    return best, list(zip(strengths, trends, strict=True)), wanted, notes


def _record(
    static: tuple[Search, tuple[float, ...]], level: Level, best: _Best, notes: Vector, maps: Vector
) -> _Best:
    """Locate each side's peak, and keep it if it beats both the best and the rounding error."""
    search, spacing = static
    refiner, unit = REFINERS[search.refine], 1.0 if best.unit is None else best.unit
    errors = rounding_errors(level.sigma, level.jet, search.feature.gamma, spacing, *maps)
    followed = _followed(search)
    floors = followed.rounding(level.jet, unit, errors)
    for k, (strength, sign) in enumerate(zip(*followed.strengths(level.jet, unit), strict=True)):
        samples, flip = _last_samples(level, search, strength, notes[3 * k : 3 * k + 3])
        peak, sign = refiner.peak(*samples), flip * sign
        better = (peak.strength > jnp.abs(best.response)) & (peak.strength > floors[k])
        new = _Best(peak.sigma, sign * peak.strength, best.unit, search.shares(level.jet))
        best = jax.tree.map(functools.partial(jnp.where, better), new, best)._replace(
            unit=best.unit
        )
    return best


def _followed(search: Search) -> Search:
    """The search to run. The Laplacian's dark side is minus its bright one, so one is enough."""
    mirrored = search.feature.function is features.laplacian and search.polarity == "both"
    return search._replace(polarity="bright") if mirrored else search


def _last_samples(
    level: Level, search: Search, strength: jax.Array, notes: Vector
) -> tuple[Sequence[Sample], jax.Array | int]:
    """One side's last levels for the refiner, from its `_Memory` and its slope; and their sign.

    Where one side stands for both, only the side that was rising can peak. If that is the one
    that is not followed, the sign is −1, and the samples are negated.
    """
    _, two_back, one_back, sigma = level.parameters
    last, trend, slope = notes
    uses_slopes = REFINERS[search.refine].uses_slopes
    flip: jax.Array | int = 1
    if _followed(search) != search:
        flip = jnp.where(trend > 0 if uses_slopes else last > trend, jnp.ones_like(last), -1)
    here = Sample(sigma, flip * strength, flip * slope)
    if uses_slopes:
        return (Sample(one_back, flip * last, flip * trend), here), flip
    # This refiner reads no slopes, so any value will do for them.
    earlier = Sample(two_back, flip * trend, slope), Sample(one_back, flip * last, slope)
    return (*earlier, here), flip
