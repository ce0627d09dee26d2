"""A map of selected scales, in one pass over the levels."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._checks import AnyArray, namespace
from jscsp._engines import Levels, Static
from jscsp._features.algebra import safe_divide
from jscsp._features.feature import degree
from jscsp._features.geometry import laplacian
from jscsp._filtering.plan import Plan
from jscsp._filtering.sweep import Level, fold_levels
from jscsp._selection.estimate import (
    ScaleEstimate,
    Search,
    from_unit,
    make_estimate,
    rounding_errors,
)
from jscsp._selection.peaks import REFINERS, Sample


class _Best(NamedTuple):
    sigma: Any
    response: Any  # 0 while nothing is found, NaN once a level was not finite
    unit: Any  # the largest so far; None if the feature needs none


def level_table(sigmas: AnyArray, dtype: np.dtype) -> AnyArray:
    """For each level: its number, the scales of the two before it, and its own."""
    number = np.arange(len(sigmas))
    rows = [number.astype(dtype), *(sigmas[np.maximum(number - back, 0)] for back in (2, 1, 0))]
    return namespace(sigmas).stack(rows).astype(dtype)


def select_everywhere(
    x: jax.Array, plan: Plan, levels: Levels, table: jax.Array, search: Search
) -> ScaleEstimate:
    """The strongest interior extremum over scale at every sample."""
    ndim = plan.grid.ndim
    power = degree(search.feature, ndim)
    # The memory holds two numbers from earlier levels for each side.
    count = _followed(search).side_count(ndim)
    like = _Best(0, 0, 0 if power > 1 else None), [(0, 0)] * count
    steps = Static(_watch, search), Static(_record, (search, plan.grid.spacing))
    size, step = _size_and_step(x, ndim)
    maps = (size,) if plan.laplacian_first else (size, step)
    best = fold_levels(*steps, like, x, levels, plan, table, maps)
    response = from_unit(best.response, best.unit, power)
    return make_estimate(best.sigma, response, jnp.abs(best.response) > 0)


def _watch(search: Search, level: Level, best: _Best, memory: Any, _: Any) -> Any:
    unit = 1.0
    if best.unit is not None:
        unit = search.unit([best.unit, *jax.tree.leaves(level.jet)], level.jet.ndim)
        shrink = lax.stop_gradient(safe_divide(best.unit, unit)) ** level.jet.ndim
        response, memory = jax.tree.map(lambda y: y * shrink, (best.response, memory))
        best = _Best(best.sigma, response, unit)
    measure = functools.partial(_followed(search).strengths, unit=unit)
    strengths, slopes = [measure(level.jet)[0]] * 2
    if level.rate is not None:
        slopes = jax.jvp(measure, (level.jet,), (level.rate,), has_aux=True)[1]
    refiner = REFINERS[search.refine]
    wanted, notes = jnp.zeros_like(strengths[0], bool), []
    for strength, slope, (last, other) in zip(strengths, slopes, memory, strict=True):
        notes += [last, other, slope]
        samples, _ = _samples(level, search, strength, last, other, slope)
        wanted |= refiner.brackets(*samples) & (refiner.bound(*samples) > jnp.abs(best.response))
        best = best._replace(response=jnp.where(jnp.isfinite(strength), best.response, np.nan))
    others = slopes if refiner.span == 2 else [last for last, _ in memory]
    wanted &= level.parameters[0] >= refiner.span - 1
    return best, list(zip(strengths, others, strict=True)), wanted, notes


def _record(static: Any, level: Level, best: _Best, notes: Any, maps: Any) -> _Best:
    search, spacing = static
    refiner, unit = REFINERS[search.refine], 1.0 if best.unit is None else best.unit
    errors = rounding_errors(level.sigma, level.jet, search.feature.gamma, spacing, *maps)
    followed = _followed(search)
    floors = followed.rounding(level.jet, unit, errors)
    for k, (strength, sign) in enumerate(zip(*followed.strengths(level.jet, unit), strict=True)):
        samples, flip = _samples(level, search, strength, *notes[3 * k : 3 * k + 3])
        peak, sign = refiner.peak(*samples), flip * sign
        better = (peak.strength > jnp.abs(best.response)) & (peak.strength > floors[k])
        sigma = jnp.where(better, peak.sigma, best.sigma)
        best = _Best(sigma, jnp.where(better, sign * peak.strength, best.response), best.unit)
    return best


def _followed(search: Search) -> Search:
    """The Laplacian's dark side is minus its bright one, so following that one is enough."""
    mirrored = search.feature.function is laplacian and search.polarity == "both"
    return search._replace(polarity="bright") if mirrored else search


def _samples(level: Level, search: Search, strength: Any, last: Any, other: Any, slope: Any) -> Any:
    """The last levels of one side, and -1 if they are those of its mirror image, which rose.

    `other` is the last slope, or the strength before the last.
    """
    _, two_back, one_back, sigma = level.parameters
    uses_slopes = REFINERS[search.refine].span == 2
    flip: Any = 1
    if _followed(search) != search:
        flip = jnp.where(other > 0 if uses_slopes else last > other, jnp.ones_like(last), -1)
    here = Sample(sigma, flip * strength, flip * slope)
    if uses_slopes:
        return (Sample(one_back, flip * last, flip * other), here), flip
    earlier = Sample(two_back, flip * other, slope), Sample(one_back, flip * last, slope)
    return (*earlier, here), flip


def _size_and_step(x: jax.Array, ndim: int) -> tuple[jax.Array, jax.Array]:
    """The largest size among each sample and those before it, and the largest step to one."""
    x = lax.stop_gradient(x)
    size, step = jnp.abs(x), jnp.zeros_like(x)
    for axis in range(x.ndim - ndim, x.ndim):
        shift = [(int(other == axis), -int(other == axis), 0) for other in range(x.ndim)]
        is_first = lax.broadcasted_iota(np.int32, x.shape, axis) == 0
        before = jnp.where(is_first, x, lax.pad(x, np.zeros((), x.dtype), shift))
        size, step = jnp.maximum(size, jnp.abs(before)), jnp.maximum(step, jnp.abs(x - before))
    return size, step
