"""The sweep over scale behind edges and ridges: each sample keeps its strongest nearby curve."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._checks import AnyArray, namespace
from jscsp._curves.geometry import Structure
from jscsp._curves.marking import mark_centres, mark_crossings, slice_miss, step_across
from jscsp._engines import Levels, Static
from jscsp._features.geometry import laplacian
from jscsp._filtering.jet import Jet
from jscsp._filtering.plan import Plan
from jscsp._filtering.sweep import Level, fold_levels
from jscsp._selection.peaks import Peak, Sample, hermite_bound, hermite_peak, slope_falls

# Samples on both sides of a curve must know of it, so that the nearer can be chosen.
_STEPS_AWAY = 1.5
# A strength over this many times that of the strongest curve belongs to something else.
_MOST_OFF_CURVES = 2
# Where no curve has this share of the greatest strength, the strongest may be a rounding error.
_LEAST_CURVE = 0.01


class Tracker(NamedTuple):
    """What to look for."""

    structure: Structure
    polarity: str | None
    include_ends: bool
    against_noise: bool  # of two curves at a sample, keep the clearer, not the stronger
    spacing: tuple[float, ...]
    steepest: float


class Nearby(NamedTuple):
    """A curve near each sample; `response` is 0 where there is none."""

    response: Any
    sigma: Any
    offset: Any
    normal: Any
    slicing: Any  # for tubes, from `slice_miss`
    tangent: Any  # for tubes that may be traced


class _Found(NamedTuple):
    best: Nearby
    ceiling: Any


def level_table(widths: AnyArray, dtype: np.dtype, floors: np.ndarray | None = None) -> AnyArray:
    """A column for each level.

    It holds the width, that of the level before, the strength under which no curve between the two
    is looked for, and whether the level is the first or the last.
    """
    number = np.arange(len(widths))
    ends = [(number == end).astype(dtype) for end in (0, number[-1])]
    before = np.maximum(number - 1, 0)
    floors = np.zeros(len(widths), dtype) if floors is None else np.minimum(floors, floors[before])
    rows = [widths, widths[before], floors, *ends]
    return namespace(widths).stack(rows).astype(dtype)


def marked_crossings(
    x: jax.Array, plan: Plan, levels: Levels, table: jax.Array, tracker: Tracker
) -> tuple[jax.Array, Nearby, jax.Array]:
    """The samples on a curve, however weak, and the results of `strongest_crossings`."""
    best, ceiling = strongest_crossings(x, plan, levels, table, tracker)
    near = jnp.isfinite(ceiling) & (best.response != 0)
    fixed = lax.stop_gradient(best)
    if fixed.slicing is None:
        return mark_crossings(near, fixed.offset, fixed.normal, plan.grid), best, ceiling
    axis, miss = fixed.slicing
    return mark_centres(near, axis, miss, plan.grid), best, ceiling


def greatest_strength(on_curves: Any, anywhere: Any) -> Any:
    """What a relative threshold is a share of: the greatest strength, unless a blob has it."""
    xp = namespace(on_curves, anywhere)
    return xp.minimum(anywhere, xp.maximum(_MOST_OFF_CURVES * on_curves, _LEAST_CURVE * anywhere))


def strongest_crossings(
    x: jax.Array, plan: Plan, levels: Levels, table: jax.Array, tracker: Tracker
) -> tuple[Nearby, jax.Array]:
    """Each sample's strongest nearby curve, and its greatest strength at any level."""
    slicing = (0, 0) if tracker.structure.is_tube else None
    tangent = [0] * 3 if slicing and tracker.against_noise else None
    like = _Found(Nearby(0, 0, 0, [0] * plan.grid.ndim, slicing, tangent), 0), (0, 0)
    steps = Static(_watch, tracker), Static(_record, tracker)
    return fold_levels(*steps, like, x, levels, plan, table)


def _watch(tracker: Tracker, level: Level, found: _Found, memory: Any, _: Any) -> Any:
    """Follow the strength and its slope, and want the samples where it peaks."""
    _, jet, rate = _as_bright(level, tracker.polarity)
    strength, slope = jax.jvp(tracker.structure.strength, (jet,), (rate,))
    below, here = _samples(level, *memory, strength, slope)
    _, _, floor, *_ = level.parameters
    wanted = slope_falls(below, here) & (hermite_bound(below, here) > floor)
    wanted |= _peaks_beyond(tracker, level, here) & (strength > floor)
    ceiling = jnp.maximum(found.ceiling, lax.stop_gradient(strength))
    return found._replace(ceiling=ceiling), (strength, slope), wanted, [*memory, strength, slope]


def _record(tracker: Tracker, level: Level, found: _Found, notes: Any, _: Any) -> _Found:
    """Locate the curve at the scale of the peak, and keep it if it is near and the strongest."""
    below, here = _samples(level, *notes)
    beyond: Any = functools.partial(jnp.where, _peaks_beyond(tracker, level, here))
    peak = Peak(*map(beyond, here[:2], hermite_peak(below, here)))

    sign, jet, rate = _as_bright(level, tracker.polarity)
    shift = jnp.log(peak.sigma / here.sigma)
    at_peak = jax.tree.map(lambda value, change: value + shift * change, jet, rate)
    sigma = peak.sigma * tracker.structure.filter_scale
    plausible, offset, normal, tangent = tracker.structure.locate(
        at_peak, rate, sigma, tracker.steepest
    )
    if tangent is None:
        slicing, near = None, jnp.abs(offset) <= _STEPS_AWAY * step_across(normal, tracker.spacing)
    else:
        slicing = slice_miss(*lax.stop_gradient((offset, normal, tangent)), tracker.spacing)
        near = slicing[1] <= _STEPS_AWAY

    response = peak.strength if tracker.polarity is None else -sign * peak.strength
    rival = jnp.abs(found.best.response)
    if tracker.against_noise:  # whose response falls as σ^-(D + 1)/2, for edges and ridges alike
        rival *= jnp.sqrt(lax.stop_gradient(found.best.sigma / peak.sigma)) ** (len(normal) + 1)
    better = plausible & near & (peak.strength > rival)
    course = list(tangent) if tangent and tracker.against_noise else None
    new = Nearby(response, peak.sigma, offset, list(normal), slicing, course)
    best = jax.tree.map(functools.partial(jnp.where, better), new, found.best)
    return _Found(best, jnp.maximum(found.ceiling, lax.stop_gradient(peak.strength)))


def _as_bright(level: Level, polarity: str | None) -> tuple[Any, Jet, Jet]:
    """A sign that makes the structure a bright one, and the jet and its rate times that sign."""
    sign: Any = -1 if polarity == "dark" else 1
    if polarity == "both":  # the dominant curvature has the Laplacian's sign
        curvature = laplacian(level.jet)
        sign = jnp.where(curvature > 0, -1, jnp.ones_like(curvature))
    return sign, *jax.tree.map(lambda value: sign * value, (level.jet, level.rate))


def _samples(level: Level, *notes: jax.Array) -> tuple[Sample, Sample]:
    width, width_below, *_ = level.parameters
    return Sample(width_below, *notes[:2]), Sample(width, *notes[2:])


def _peaks_beyond(tracker: Tracker, level: Level, here: Sample) -> jax.Array:
    *_, is_first, is_last = level.parameters
    return (jnp.where(here.slope > 0, is_last, is_first) > 0) & tracker.include_ends
