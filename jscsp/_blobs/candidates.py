"""The search for maxima over space and scale, with three levels in memory at a time."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._blobs.compaction import pack, running_count, visit_set_bits
from jscsp._blobs.neighbourhood import MOST_GAIN, Maximum, is_maximum, neighbours, refine
from jscsp._checks import AnyArray
from jscsp._features.responses import feature_reader
from jscsp._filtering.jet import Jet
from jscsp._filtering.plan import Plan
from jscsp._filtering.separable.fence import fence_on_cpu
from jscsp._filtering.sweep import Reader
from jscsp._selection.estimate import Search, intensity_unit
from jscsp._selection.thresholds import Threshold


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


class _Fields(NamedTuple):
    """One level, with a halo of one sample."""

    strength: jax.Array
    slope: jax.Array  # in log σ
    sign: jax.Array  # of the response; a scalar if it is the same everywhere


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
    reader = feature_reader(x, search.feature, plan)
    unit = intensity_unit(reader.signal.rest, search.feature, x.ndim)
    threshold = threshold_in(threshold, unit, x.ndim)
    last = len(widths) - 1

    def store(level: jax.Array, ring: _Fields) -> _Fields:
        fields = _fields(reader, widths[level], unit, search)
        return jax.tree.map(lambda old, new: old.at[level % 3].set(new), ring, fields)

    def visit(level: jax.Array, state: tuple[_Fields, Candidates]) -> tuple[_Fields, Candidates]:
        # The first visit needs two new levels and the last none. Past an end, the end stands in.
        around = jnp.clip(level + np.array([-1, 0, 1], np.int32), 0, last)
        ring = lax.fori_loop(level + jnp.sign(level), around[2] + 1, store, state[0])
        slots, is_level = (
            jnp.expand_dims(values, range(1, x.ndim + 2))
            for values in (around % 3, (around != level) | np.array([False, True, False]))
        )

        def visit_batch(found: Candidates, index: jax.Array, real: jax.Array) -> Candidates:
            flat, exists = neighbours(index, x.shape, plan.grid.mode)
            strengths, slopes = (_gather(field, slots, flat[None]) for field in ring[:2])
            maximum = refine(strengths, slopes, widths[around])
            real &= is_maximum(strengths, is_level & exists[None])
            real &= maximum.strength >= threshold.floor(found.strongest)
            sign = _gather(ring.sign, level % 3, flat[(1,) * x.ndim])
            return _append(found, Site(jnp.full_like(index, level), index, sign), maximum, real)

        found = state[1]
        words, highest = fence_on_cpu(
            _promising, ring.strength, around % 3, threshold, found.strongest, region
        )
        return ring, visit_set_bits(words, visit_batch, found._replace(strongest=highest))

    # Level k lives in row k % 3. Passing three arrays round would copy them at every step.
    ring = jax.tree.map(
        lambda like: jnp.zeros((3, *like.shape), like.dtype),
        jax.eval_shape(lambda: _fields(reader, widths[0], unit, search)),
    )
    whole, real = jnp.zeros(capacity, np.int32), jnp.zeros(capacity, x.dtype)
    nothing = Candidates(
        Site(whole, whole, whole.astype(np.int8)),
        Maximum(jnp.zeros((capacity, x.ndim), x.dtype), real, real),
        jnp.int32(0),
        jnp.zeros((), x.dtype),
        unit,
    )
    return lax.fori_loop(np.int32(0), np.int32(last + 1), visit, (ring, nothing))[1]


def remeasure(x: jax.Array, widths: jax.Array, site: Site, plan: Plan, search: Search) -> Maximum:
    """The maxima at known sites again, in a form that reverse mode can differentiate."""
    reader = feature_reader(x, search.feature, plan)
    unit = intensity_unit(reader.signal.rest, search.feature, x.ndim)
    flat, _ = neighbours(site.sample, x.shape, plan.grid.mode)
    around = jnp.clip(site.level[None] + np.array([[-1], [0], [1]], np.int32), 0, len(widths) - 1)

    @jax.checkpoint
    def collect(windows: jax.Array, level: jax.Array) -> tuple[jax.Array, None]:
        fields = _fields(reader, widths[level], unit, search)[:2]
        gathered = jnp.stack([_gather(field[None], np.int32(0), flat) for field in fields])
        wanted = jnp.expand_dims(around == level, (0, *range(2, x.ndim + 2)))
        return jnp.where(wanted, gathered[:, None], windows), None

    empty = jnp.zeros((2, 3, *flat.shape), x.dtype)
    (strengths, slopes), _ = lax.scan(collect, empty, jnp.arange(len(widths), dtype=np.int32))
    return refine(strengths, slopes, widths[around])


def _fields(reader: Reader, width: jax.Array, unit: jax.Array | None, search: Search) -> _Fields:
    def strength_of(jet: Jet) -> tuple[jax.Array, jax.Array]:
        sides = search.sides(jet, unit)
        first, last = sides[0], sides[-1]
        is_first = first.strength >= last.strength if len(sides) > 1 else True
        sign = jnp.where(is_first, first.sign, last.sign).astype(np.int8)
        return jnp.where(is_first, first.strength, last.strength), sign

    sigma = width * filter_scale(reader.plan.grid.ndim)
    at_scale = functools.partial(reader.read, strength_of, halo=1)
    return _Fields(*jax.jvp(at_scale, (sigma,), (sigma,), has_aux=True))


def _gather(fields: jax.Array, row: AnyArray | np.int32, flat: jax.Array) -> jax.Array:
    """The samples at flat indices in these rows. A row that is a scalar holds everywhere."""
    rows = fields.reshape(len(fields), -1)
    return rows.at[row, flat].get(mode="clip", wrap_negative_indices=False)


def threshold_in(threshold: Threshold, unit: jax.Array | None, ndim: int) -> Threshold:
    """The threshold on strengths that count intensity in `unit`."""
    if unit is None:
        return threshold
    absolute = functools.reduce(jnp.divide, [unit] * ndim, threshold.absolute)
    # XLA multiplies the divisors first, and their product may underflow.
    return threshold._replace(absolute=jnp.where(threshold.absolute == 0, 0, absolute))


def _promising(
    ring: jax.Array,
    slots: jax.Array,
    threshold: Threshold,
    strongest: jax.Array,
    region: jax.Array | None,
) -> tuple[jax.Array, jax.Array]:
    """The samples of the middle level that are worth a visit, as bits; the new strongest."""

    def shifted(level: int, axis: int = 0, step: int = 0) -> jax.Array:
        first = [np.int32(1 + step * (other == axis)) for other in range(ring.ndim - 1)]
        sizes = [1, *(length - 2 for length in ring.shape[1:])]
        return lax.dynamic_slice(ring, [slots[level], *first], sizes, allow_negative_indices=False)[
            0
        ]

    below, here, above = map(shifted, range(3))
    tops = (here > 0) & (here < np.inf) & (here >= below) & (here >= above)
    for axis, length in enumerate(here.shape):
        position = lax.broadcasted_iota(np.int32, here.shape, axis)
        for step, end in ((-1, 0), (1, length - 1)):
            tops &= (here >= shifted(1, axis, step)) | (position == end)
        if region is not None:
            tops &= (position >= region[0, axis]) & (position < region[1, axis])
    peaks = jnp.where(tops, here, 0)
    strongest = jnp.maximum(strongest, jnp.max(peaks))
    return pack((peaks > 0) & (MOST_GAIN * peaks >= threshold.floor(strongest))), strongest


def _append(found: Candidates, site: Site, maximum: Maximum, real: jax.Array) -> Candidates:
    taken = running_count(real)
    row = jnp.where(real, found.number + taken - 1, len(found.site.level))
    site, stored = jax.tree.map(
        lambda rows, new: rows.at[row].set(new, mode="drop"), found[:2], (site, maximum)
    )
    strongest = jnp.max(jnp.where(real, maximum.strength, found.strongest))
    strongest = jnp.maximum(strongest, found.strongest)
    return Candidates(site, stored, found.number + taken[-1], strongest, found.unit)
