"""The search for maxima over space and scale, with three levels in memory at a time."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._detection.compaction import pack, visit_set_bits, word_count
from jscsp._detection.neighbourhood import MOST_GAIN, Maximum, is_maximum, neighbours, refine
from jscsp._detection.thresholds import Threshold
from jscsp._features.responses import feature_jet
from jscsp._filtering.derivatives import Signal, split_pedestal
from jscsp._filtering.plan import Plan
from jscsp._filtering.separable.fence import fence_on_cpu
from jscsp._selection.estimate import Search, intensity_unit


class Site(NamedTuple):
    """Where blobs were sampled."""

    level: jax.Array
    sample: jax.Array  # a flat index
    sign: jax.Array  # of the response


class Candidates(NamedTuple):
    """Maxima that may pass the threshold. Strengths are in `unit`, the first `number` rows real."""

    site: Site
    maximum: Maximum
    number: jax.Array  # above the rows there are, if they ran out
    strongest: jax.Array
    unit: jax.Array | None


class _Levels(NamedTuple):
    """The last three levels, level k in slot k % 3."""

    strength: jax.Array
    slope: jax.Array
    negative: jax.Array  # the response's sign, as bits
    promising: jax.Array  # the samples to visit, as bits


def filter_scale(ndim: int) -> float:
    """The scale at which a blob of unit width responds most."""
    return math.sqrt(2 / ndim)


def usual_capacity(shape: tuple[int, ...]) -> int:
    """Room for a bright and a dark blob in every block of 2 × 2 × … samples."""
    return 2 * math.prod(shape) // 2 ** len(shape) + 4096


@functools.partial(jax.jit, static_argnames=("plan", "search", "capacity"))
def find_candidates(
    x: jax.Array,
    widths: jax.Array,
    threshold: Threshold,
    region: jax.Array | None,
    plan: Plan,
    search: Search,
    capacity: int,
) -> Candidates:
    """Every maximum that the threshold may keep, for one signal with all its axes filtered.

    `region` limits the search to the samples from `region[0]` up to `region[1]`.
    """
    signal = split_pedestal(x, plan)
    unit = intensity_unit(signal.rest, search.feature, x.ndim)
    threshold = threshold_in(threshold, unit, x.ndim)

    def visit(levels: _Levels, level: jax.Array, found: Candidates) -> Candidates:
        around = jnp.clip(level + np.array([-1, 0, 1], np.int32), 0, len(widths) - 1)
        is_level = jnp.expand_dims((around != level).at[1].set(True), range(1, x.ndim + 2))
        slots = jnp.expand_dims(around % 3, range(1, x.ndim + 2))

        def visit_batch(found: Candidates, index: jax.Array, real: jax.Array) -> Candidates:
            flat, exists = neighbours(index, x.shape, plan.grid.mode)
            strengths, slopes = (
                ring.reshape(3, -1).at[slots, flat[None]].get(mode="promise_in_bounds")
                for ring in (levels.strength, levels.slope)
            )
            maximum = refine(strengths, slopes, widths[around])
            real &= is_maximum(strengths, is_level & exists[None])
            real &= maximum.strength >= threshold.floor(found.strongest)
            bit, word = jnp.divmod(index, word_count(x.size))
            negative = levels.negative[level % 3, word] >> bit.astype(np.uint32) & 1
            site = Site(jnp.full_like(index, level), index, 1 - 2 * negative.astype(np.int8))
            return _append(found, site, maximum, real)

        return visit_set_bits(levels.promising[level % 3], visit_batch, found)

    def advance(level: jax.Array, state: tuple[_Levels, Candidates]) -> tuple[_Levels, Candidates]:
        levels, found = state
        strength, slope, negative = level_fields(signal, widths[level], unit, plan, search)
        tops, highest = fence_on_cpu(_spatial_tops, strength, region)
        found = found._replace(strongest=jnp.maximum(found.strongest, highest))
        promising = tops & (MOST_GAIN * strength >= threshold.floor(found.strongest))
        new = _Levels(strength, slope, pack(negative), fence_on_cpu(pack, promising))
        levels = jax.tree.map(
            lambda ring, value: lax.dynamic_update_index_in_dim(ring, value, level % 3, 0),
            levels,
            new,
        )
        # A level is visited once the next is known; the last has none to wait for.
        first, end = jnp.maximum(level - 1, 0), level + (level == len(widths) - 1).astype(np.int32)
        return levels, lax.fori_loop(first, end, functools.partial(visit, levels), found)

    ring, bits = lax.empty((3, *x.shape), x.dtype), jnp.zeros((3, word_count(x.size)), np.uint32)
    whole, real = jnp.zeros(capacity, np.int32), jnp.zeros(capacity, x.dtype)
    nothing = Candidates(
        Site(whole, whole, whole.astype(np.int8)),
        Maximum(jnp.zeros((capacity, x.ndim), x.dtype), real, real),
        jnp.int32(0),
        jnp.zeros((), x.dtype),
        unit,
    )
    start = _Levels(ring, ring, bits, bits), nothing
    return lax.fori_loop(np.int32(0), np.int32(len(widths)), advance, start)[1]


def remeasure(x: jax.Array, widths: jax.Array, site: Site, plan: Plan, search: Search) -> Maximum:
    """The maxima at known sites again, in a form that reverse mode can differentiate."""
    signal = split_pedestal(x, plan)
    unit = intensity_unit(signal.rest, search.feature, x.ndim)
    flat, _ = neighbours(site.sample, x.shape, plan.grid.mode)
    around = jnp.clip(site.level[None] + np.array([[-1], [0], [1]], np.int32), 0, len(widths) - 1)

    @jax.checkpoint
    def collect(windows: jax.Array, level: jax.Array) -> tuple[jax.Array, None]:
        fields = level_fields(signal, widths[level], unit, plan, search)[:2]
        gathered = jnp.stack([field.ravel()[flat] for field in fields])
        wanted = jnp.expand_dims(around == level, (0, *range(2, x.ndim + 2)))
        return jnp.where(wanted, gathered[:, None], windows), None

    empty = jnp.zeros((2, 3, *flat.shape), x.dtype)
    (strengths, slopes), _ = lax.scan(collect, empty, jnp.arange(len(widths), dtype=np.int32))
    return refine(strengths, slopes, widths[around])


def level_fields(
    signal: Signal, width: jax.Array, unit: jax.Array | None, plan: Plan, search: Search
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The strength of blobs of one width, its slope in log σ, and where the response is < 0."""

    def strength_at(sigma: jax.Array) -> tuple[jax.Array, jax.Array]:
        sides = search.sides(feature_jet(signal, sigma, search.feature, plan), unit)
        first, last = sides[0], sides[-1]
        is_first = first.strength >= last.strength if len(sides) > 1 else True
        negative = jnp.where(is_first, first.sign < 0, last.sign < 0)
        strength = jnp.where(is_first, first.strength, last.strength)
        return strength, jnp.broadcast_to(negative, strength.shape)

    sigma = width * filter_scale(plan.grid.ndim)
    return jax.jvp(strength_at, (sigma,), (sigma,), has_aux=True)


def threshold_in(threshold: Threshold, unit: jax.Array | None, ndim: int) -> Threshold:
    """The threshold on strengths that count intensity in `unit`."""
    if unit is None:
        return threshold
    absolute = functools.reduce(jnp.divide, [unit] * ndim, threshold.absolute)
    return threshold._replace(absolute=absolute)


def _spatial_tops(strength: jax.Array, region: jax.Array | None) -> tuple[jax.Array, jax.Array]:
    """The positive samples that top their neighbours along each axis, and the highest sample."""
    positive = (strength > 0) & (strength < np.inf)
    if region is not None:
        for axis in range(strength.ndim):
            position = lax.broadcasted_iota(region.dtype, strength.shape, axis)
            positive &= (position >= region[0, axis]) & (position < region[1, axis])
    tops = positive
    for axis in range(strength.ndim):
        for step in (1, -1):
            padding = [(step, -step, 0) if a == axis else (0, 0, 0) for a in range(strength.ndim)]
            tops &= strength >= lax.pad(strength, np.zeros((), strength.dtype), padding)
    return tops, jnp.max(jnp.where(positive, strength, 0))


def _append(found: Candidates, site: Site, maximum: Maximum, real: jax.Array) -> Candidates:
    taken = jnp.cumsum(real, dtype=np.int32)
    row = jnp.where(real, found.number + taken - 1, len(found.site.level))
    site, stored = jax.tree.map(
        lambda rows, new: rows.at[row].set(new, mode="drop"), found[:2], (site, maximum)
    )
    strongest = jnp.max(jnp.where(real, maximum.strength, found.strongest))
    strongest = jnp.maximum(strongest, found.strongest)
    return Candidates(site, stored, found.number + taken[-1], strongest, found.unit)
