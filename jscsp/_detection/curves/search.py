"""The search behind edges, ridges and paths, and its arguments, which are checked once.

In a sweep over scale, each sample notes the strongest curve near it, at a scale where its strength
peaks. Then the samples nearest to the curves are marked, which makes thin, connected lines.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._arguments.checks import AnyArray, Values, as_floats, flag, is_traced, namespace
from jscsp._arguments.limits import MAX_CURVE_AXES, check_bytes
from jscsp._detection.curves.geometry import STEEPEST, Structure
from jscsp._detection.options import Threshold, is_automatic, parse_threshold, search_grid
from jscsp._runtime import Levels, Static, in_rounds
from jscsp._scale_space.algebra import Vector, dot, safe_divide
from jscsp._scale_space.calibration import Calibration, calibration_for
from jscsp._scale_space.features import GRADIENT_MAGNITUDE, PRINCIPAL_CURVATURE, laplacian
from jscsp._scale_space.grid import Grid, GridOptions, parse_grid, parse_sigmas, total_order
from jscsp._scale_space.holes import fill_holes, parse_mask
from jscsp._scale_space.jet import Jet
from jscsp._scale_space.peaks import Peak, Sample, hermite_bound, hermite_peak, slope_falls
from jscsp._scale_space.plan import Plan, make_sweep, map_signal
from jscsp._scale_space.sweep import Level, fold_levels

_AUTOMATIC_SNR = 4.5  # what `threshold="auto"` asks of a point; white noise seldom reaches it
# Distances are in steps between samples.
_NOTED_WITHIN = 1.5  # the samples on both sides must note a curve, so that the nearer is chosen
_MARKED_WITHIN = 0.75  # offsets are estimates, so the nearer sample may seem over half a step away
_BIAS = 1e-3  # offsets count from this far to one side, so that ties fall the same way all along
_SAME_CURVE = 0.5  # neighbours whose normals have a lower cosine have noted different curves
_ALONG_BORDER = 0.9  # a curve that lies along a border, to this cosine, is made by the reflection
_JUST_UNDER = 0.9999  # of the last width: a mean of many that are at it may be rounded down
_THINNING_ROUNDS = 2  # a fixed number, so that thinning reads only a few samples round each


class CurveSearch(NamedTuple):
    """The static options of a search."""

    structure: Structure
    polarity: str | None  # None for edges
    include_ends: bool
    against_noise: bool  # of two curves near a sample, keep the clearer in noise, not the stronger
    steepest: float  # as `geometry.STEEPEST`
    spacing: tuple[float, ...]  # of the axes that are searched, divided by the aspect
    kept: tuple[int, ...]  # which of the user's filtered axes those are; the others have length 1
    aspect: tuple[float, ...]  # for each of the user's filtered axes
    axes: tuple[int, ...]  # the user's filtered axes, counted from the end
    calibration: Calibration | None  # what turns the widths into true ones, if that is asked


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CurveRequest:
    """The checked arguments of one search. Thresholds are data, so new ones compile nothing."""

    search: CurveSearch = dataclasses.field(metadata={"static": True})
    plan: Plan = dataclasses.field(metadata={"static": True})
    levels: Levels  # the filters at the scale of each width, with their derivatives in log σ
    table: AnyArray  # from `level_table`
    x: AnyArray
    valid: AnyArray | None  # the mask, with the shape of x
    widths: AnyArray  # `sigmas`
    widest: float  # a bound on the scale of the filters, known even if `widths` is traced
    threshold: Threshold


class NearbyCurve(NamedTuple):
    """The curve that each sample has noted; `response` is 0 where there is none."""

    response: jax.Array
    sigma: jax.Array
    offset: jax.Array
    normal: Vector
    slicing: tuple[jax.Array, jax.Array] | None  # for tubes: the results of `_miss_in_slice`
    tangent: Vector | None  # for tubes that may be traced or calibrated


# Each sample's curve so far, and its greatest strength so far, whether on a curve or not.
_Best = tuple[NearbyCurve, jax.Array]


def make_request(
    x: Values,
    sigmas: Values,
    kind: Callable[[int], Structure],
    options: GridOptions,
    *,
    mask: Values | None,
    polarity: str | None = None,
    aspect: Values | None = None,
    include_ends: bool = True,
    threshold: Values | str | None = None,
    threshold_rel: Values | None = None,
    min_snr: Values | None = None,
    for_paths: bool = False,
    calibrate: bool = False,
) -> CurveRequest:
    """Check the arguments of a detector. `kind` is `geometry.edges` or `geometry.ridges`."""
    x = as_floats("x", x)
    given = parse_grid(x, options)
    kept = tuple(given.thick_axes(x))
    grid, aspect = search_grid(given, kept, aspect, MAX_CURVE_AXES)
    structure = kind(grid.ndim)
    orders, stretch = structure.orders, structure.filter_scale
    include_ends = flag("include_ends", include_ends)
    automatic = is_automatic(threshold)
    against_noise = for_paths or automatic or min_snr is not None
    bounds = parse_threshold(threshold, threshold_rel, min_snr, x)
    if automatic:
        bounds = bounds._replace(min_snr=namespace(bounds).maximum(bounds.min_snr, _AUTOMATIC_SNR))
    # A path may climb the flank of a bead. The flanks of a lone blob are too short to be paths.
    steepest = 2 * STEEPEST if for_paths else STEEPEST
    axes = tuple(axis - x.ndim for axis in given.axes)
    calibration = None
    if flag("calibrate", calibrate) or for_paths:
        feature = GRADIENT_MAGNITUDE if structure.is_edge else PRINCIPAL_CURVATURE
        calibration = calibration_for(feature, grid, across=1 + structure.is_tube, taps=2)
    rules = structure, polarity, include_ends, against_noise, steepest
    search = CurveSearch(*rules, grid.spacing, kept, aspect, axes, calibration)
    widths = parse_sigmas(sigmas, x, grid, total_order(orders), selecting=True)
    if is_traced(widths):
        widest = min(grid.max_sigma) if grid.max_sigma else coarsest_scale(x, grid)
    else:
        widest = float(widths[-1])
    check_bytes("the result", (4 + given.ndim, *x.shape), x.dtype, "crop x", traced=is_traced(x))
    valid = None if mask is None else parse_mask(mask, x)
    plan, levels = make_sweep(x, grid, widths, orders, structure.gamma, stretch=stretch, rates=True)
    table = level_table(widths, x.dtype)
    return CurveRequest(search, plan, levels, table, x, valid, widths, stretch * widest, bounds)


def fill_masked(request: CurveRequest) -> CurveRequest:
    """Replace any masked samples by a smooth continuation, so that their rim makes no curve."""
    if request.valid is None or not request.x.size:
        return request
    filled = fill_holes(request.x, request.valid, request.widest, request.plan.grid)
    return dataclasses.replace(request, x=filled)


def true_width(
    search: CurveSearch, width: AnyArray, shares: Vector, offset: AnyArray, widths: AnyArray
) -> Any:
    """`Calibration.width`. One at the upper end of the `widths` is only a bound, and stays."""
    assert search.calibration is not None
    true = search.calibration.width(search.structure.filter_scale * width, shares, [offset])
    return namespace(width).where(width < _JUST_UNDER * widths[-1], true, widths[-1])


def coarsest_scale(x: AnyArray, grid: Grid) -> float:
    """A quarter of the signal's shortest side: at this σ, a filter's ±2σ span all of it."""
    return min(np.multiply(grid.lengths(x), grid.spacing)) / 4


def search_curves(request: CurveRequest) -> tuple[jax.Array, NearbyCurve, jax.Array]:
    """Which samples are on a curve, however weak; each one's curve; and its greatest strength."""
    sweep = request.plan, request.levels, request.table, request.search
    return map_signal(_search, request.x, *sweep)


def _search(
    x: jax.Array, plan: Plan, levels: Levels, table: AnyArray, search: CurveSearch
) -> tuple[jax.Array, NearbyCurve, jax.Array]:
    """Sweep and mark, with the filtered axes last."""
    is_tube = search.structure.is_tube
    tangent = [x] * 3 if is_tube and (search.against_noise or search.calibration) else None
    # Only the structure of these trees counts. Every map in them starts at 0.
    like = NearbyCurve(x, x, x, [x] * plan.grid.ndim, (x, x) if is_tube else None, tangent)
    steps = Static(_bracket_peaks, search), Static(_note_curves, search)
    curve, max_strength = fold_levels(*steps, ((like, x), (x, x)), x, levels, plan, table)

    noted, fixed = jnp.isfinite(max_strength) & (curve.response != 0), lax.stop_gradient(curve)
    if is_tube:
        return _mark_centre_lines(noted, fixed.slicing, plan.grid), curve, max_strength
    return _mark_zero_crossings(noted, fixed.offset, fixed.normal, plan.grid), curve, max_strength


def level_table(widths: AnyArray, dtype: np.dtype, floors: np.ndarray | None = None) -> AnyArray:
    """What the steps of the sweep know of the levels, as a table with a column for each.

    Its rows are the level's width, the width of the level before, the strength under which no curve
    between the two is located, whether the level is the first, and whether it is the last.
    """
    number = np.arange(len(widths))
    ends = [(number == end).astype(dtype) for end in (0, number[-1])]
    before = np.maximum(number - 1, 0)
    floors = np.zeros(len(widths), dtype) if floors is None else np.minimum(floors, floors[before])
    rows = [widths, widths[before], floors, *ends]
    return namespace(widths).stack(rows).astype(dtype)


def _bracket_peaks(
    search: CurveSearch, level: Level, best: _Best, previous: Vector, _: object
) -> tuple[_Best, Vector, jax.Array, Vector]:
    """Ask for `_note_curves` at the samples whose strength has peaked since the previous level."""
    _, jet, rate = _as_bright(level, search.polarity)
    strength, slope = jax.jvp(search.structure.strength, (jet,), (rate,))
    notes = [*previous, strength, slope]
    below, here = _two_levels(level, notes)
    _, _, floor, *_ = level.parameters
    wanted = slope_falls(below, here) & (hermite_bound(below, here) > floor)
    wanted |= _peaks_beyond_end(search, level, here) & (strength > floor)
    curve, max_strength = best
    max_strength = jnp.maximum(max_strength, lax.stop_gradient(strength))
    return (curve, max_strength), (strength, slope), wanted, notes


def _note_curves(search: CurveSearch, level: Level, best: _Best, notes: Vector, _: object) -> _Best:
    """Locate the curve at the scale of the peak, and keep it if it is near and the best so far."""
    (old, max_strength), structure = best, search.structure
    below, here = _two_levels(level, notes)
    at_end, between = _peaks_beyond_end(search, level, here), hermite_peak(below, here)
    peak = Peak(
        jnp.where(at_end, here.sigma, between.sigma),
        jnp.where(at_end, here.strength, between.strength),
    )

    sign, jet, rate = _as_bright(level, search.polarity)
    shift = jnp.log(peak.sigma / here.sigma)
    at_peak = jax.tree.map(lambda value, change: value + shift * change, jet, rate)
    sigma = peak.sigma * structure.filter_scale
    plausible, offset, normal, tangent = structure.locate(at_peak, rate, sigma, search.steepest)
    if tangent is None:
        steps = (jnp.abs(n) * h for n, h in zip(normal, search.spacing, strict=True))
        slicing = None
        near = jnp.abs(offset) <= _NOTED_WITHIN * functools.reduce(jnp.maximum, steps)
    else:
        slicing = _miss_in_slice(*lax.stop_gradient((offset, normal, tangent)), search.spacing)
        near = slicing[1] <= _NOTED_WITHIN

    response = peak.strength if search.polarity is None else -sign * peak.strength
    rival = jnp.abs(old.response)
    if search.against_noise:  # the response to white noise falls as σ^(-(D + 1)/2), for both kinds
        rival *= jnp.sqrt(lax.stop_gradient(old.sigma / peak.sigma)) ** (len(normal) + 1)
    better = plausible & near & (peak.strength > rival)
    tangent = list(tangent) if tangent and old.tangent else None
    new = NearbyCurve(response, peak.sigma, offset, list(normal), slicing, tangent)
    curve = jax.tree.map(functools.partial(jnp.where, better), new, old)
    return curve, jnp.maximum(max_strength, lax.stop_gradient(peak.strength))


def _as_bright(level: Level, polarity: str | None) -> tuple[jax.Array | int, Jet, Jet]:
    """A sign that makes the structure a bright one, and the jet and its rate times that sign."""
    sign: jax.Array | int = -1 if polarity == "dark" else 1
    if polarity == "both":  # the dominant curvature has the Laplacian's sign
        curvature = laplacian(level.jet)
        sign = jnp.where(curvature > 0, -1, jnp.ones_like(curvature))
    jet, rate = jax.tree.map(lambda value: sign * value, (level.jet, level.rate))
    return sign, jet, rate


def _two_levels(level: Level, notes: Vector) -> tuple[Sample, Sample]:
    """The previous level and this one, from the strength and the slope of each."""
    width, width_below, *_ = level.parameters
    return Sample(width_below, *notes[:2]), Sample(width, *notes[2:])


def _peaks_beyond_end(search: CurveSearch, level: Level, here: Sample) -> jax.Array:
    """Whether the strength still rises at the last level, or already falls at the first."""
    *_, is_first, is_last = level.parameters
    return (jnp.where(here.slope > 0, is_last, is_first) > 0) & search.include_ends


def _miss_in_slice(
    offset: jax.Array, normal: Vector, tangent: Vector, spacing: Sequence[float]
) -> tuple[jax.Array, jax.Array]:
    """The axis that a line runs most along, and its distance in steps within the slice across."""
    shift = [(offset + _BIAS * h) * n / h for n, h in zip(normal, spacing, strict=True)]
    course = [t / h for t, h in zip(tangent, spacing, strict=True)]
    axis, run, rise = jnp.zeros_like(offset), course[0], shift[0]
    for other in range(1, len(spacing)):
        steeper = jnp.abs(course[other]) > (1 + _BIAS) * jnp.abs(run)
        axis = jnp.where(steeper, other, axis)
        run, rise = jnp.where(steeper, course[other], run), jnp.where(steeper, shift[other], rise)
    misses = (jnp.abs(s - c * safe_divide(rise, run)) for s, c in zip(shift, course, strict=True))
    return axis, functools.reduce(lambda a, b: jnp.maximum(a, b) + _BIAS * (a + b), misses)


def _mark_zero_crossings(
    noted: jax.Array, offset: jax.Array, normal: Vector, grid: Grid
) -> jax.Array:
    """Of two adjacent samples that a curve or a surface passes between, mark the nearer."""
    offset = offset - _BIAS * min(grid.spacing)
    distance = jnp.where(noted, jnp.abs(offset), np.inf)
    marked = jnp.zeros_like(noted)
    for axis, spacing in enumerate(grid.spacing, -grid.ndim):
        gap = jnp.abs(normal[axis]) * spacing
        for step in (-1, 1):
            beside = functools.partial(_neighbour, steps={axis: step})
            theirs = beside(distance, fill=np.inf)
            alignment = dot(normal, [beside(n) for n in normal])
            opposite = jnp.sign(offset) * jnp.sign(beside(offset)) * alignment <= 0
            # A neighbour on no curve, or on another one, says nothing about this one.
            unrelated = jnp.isinf(theirs) | (jnp.abs(alignment) < _SAME_CURVE)
            nearer = jnp.where(unrelated, distance <= gap / 2, opposite & (distance <= theirs))
            towards = step * offset * normal[axis] >= 0
            marked |= nearer & towards & (distance <= _MARKED_WITHIN * gap)
    marked &= ~_on_border([jnp.abs(n) > _ALONG_BORDER for n in normal], grid)
    return _without_corners(marked, distance) if grid.ndim == 2 else marked


def _mark_centre_lines(noted: jax.Array, slicing: Vector, grid: Grid) -> jax.Array:
    """In each slice across a line in a volume, mark the sample nearest to the line."""
    axis, miss = slicing[0], jnp.where(noted, slicing[1], np.inf)
    marked = miss <= _MARKED_WITHIN
    for steps in itertools.product((-1, 0, 1), repeat=grid.ndim):
        if any(steps) and not all(steps):
            theirs = _neighbour(miss, dict(enumerate(steps, -grid.ndim)), fill=np.inf)
            same_slice = (axis == other for other, step in enumerate(steps) if not step)
            beaten = theirs < miss if steps > (0,) * grid.ndim else theirs <= miss
            marked &= ~(functools.reduce(jnp.logical_or, same_slice) & beaten)
    return marked & ~_on_border([axis != other for other in range(grid.ndim)], grid)


def _without_corners(marked: jax.Array, distance: jax.Array) -> jax.Array:
    """Drop the inner corners of a staircase, the farthest first: diagonal steps connect it."""

    def corner_distances(marked: jax.Array) -> jax.Array:
        def at(rows: int, columns: int) -> jax.Array:
            return _neighbour(marked, {-2: rows, -1: columns})

        corners = (
            at(r, 0) & at(0, c) & ~at(-r, 0) & ~at(0, -c) & ~at(-r, -c)
            for r, c in itertools.product((-1, 1), repeat=2)
        )
        return jnp.where(marked & functools.reduce(jnp.logical_or, corners), distance, -1)

    def drop_farthest(marked: jax.Array, corners: jax.Array) -> jax.Array:
        dropped = corners >= 0
        for axis in (-2, -1):
            dropped &= corners > _neighbour(corners, {axis: -1}, fill=-1)
            dropped &= corners >= _neighbour(corners, {axis: 1}, fill=-1)
        return marked & ~dropped

    return in_rounds(corner_distances, drop_farthest, _THINNING_ROUNDS, marked)


def _on_border(applies: Vector, grid: Grid) -> jax.Array:
    """The first and last samples along each axis, where that axis' condition applies."""
    result = jnp.zeros_like(applies[0])
    for axis, condition in enumerate(applies, result.ndim - grid.ndim):
        if grid.modes[axis - result.ndim] != "wrap":
            position = lax.broadcasted_iota(np.int32, result.shape, axis)
            result |= condition & ((position == 0) | (position == result.shape[axis] - 1))
    return result


def _neighbour(x: jax.Array, steps: dict[int, int], fill: float = 0) -> jax.Array:
    """The value this many samples further along each of the negative axes given."""
    padding = [(-steps.get(axis, 0), steps.get(axis, 0), 0) for axis in range(-x.ndim, 0)]
    return lax.pad(x, np.array(fill, x.dtype), padding)
