"""From a checked signal to its blobs, in a plain call and under every transformation."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._blobs.candidates import (
    Candidates,
    Site,
    find_candidates,
    remeasure,
    threshold_in,
    usual_capacity,
)
from jscsp._blobs.neighbourhood import Maximum, unravel
from jscsp._blobs.overlap import BLOCK
from jscsp._blobs.rows import Blobs, no_blobs, resized
from jscsp._blobs.survivors import Rules, rank_survivors, rows_for
from jscsp._checks import AnyArray, is_traced
from jscsp._filtering.grid import Grid
from jscsp._filtering.plan import Plan
from jscsp._selection.estimate import Search, from_unit
from jscsp._selection.thresholds import Threshold


class Detector(NamedTuple):
    """Everything static about one detection."""

    plan: Plan
    search: Search
    rules: Rules


def search_all(
    x: AnyArray,
    widths: AnyArray,
    bounds: Threshold,
    detector: Detector,
    region: AnyArray | None = None,
) -> Candidates:
    """The candidates of one signal; eagerly, with as much room as they turn out to need."""
    find = functools.partial(find_candidates, plan=detector.plan, search=detector.search)
    arguments = x, widths, bounds, region
    capacity = usual_capacity(x.shape)
    if is_traced(arguments):
        arguments = lax.stop_gradient(arguments)
        if is_traced(arguments):
            # A loop of unknown length would, under vmap, rewrite whole buffers at every step.
            in_turn = jax.custom_batching.sequential_vmap(
                functools.partial(find, capacity=capacity)
            )
            return in_turn(*arguments)
    found = find(*arguments, capacity=capacity)
    if not is_traced(found) and int(found.number) > capacity:
        found = find(*arguments, capacity=rows_for(int(found.number)))
    return found


def place(position: Any, shape: tuple[int, ...], grid: Grid, xp: Any = jnp) -> Any:
    """Positions in the units of the spacing, from positions in samples."""
    if grid.mode != "wrap":  # the mirror image of a blob draws it over the border
        last = np.array([shape], position.dtype) - 1
        position = xp.where(position < 0, 0, xp.where(position > last, last, position))
    return position * np.array([grid.spacing], position.dtype)


def _position(site: Site, maximum: Maximum, shape: tuple[int, ...], grid: Grid) -> jax.Array:
    index = jnp.stack(unravel(site.sample, shape), axis=-1)
    return place(index.astype(maximum.offset.dtype) + maximum.offset, shape, grid)


def detect_batch(
    x: AnyArray, widths: AnyArray, bounds: Threshold, detector: Detector, rows: int | None
) -> Blobs:
    """The blobs of each signal, whose filtered axes come last; `rows` of them if given."""
    ndim = detector.plan.grid.ndim
    if x.size == 0:
        nothing = no_blobs(rows or 0, ndim, x.dtype)
        return jax.tree.map(lambda y: jnp.broadcast_to(y, x.shape[:-ndim] + y.shape), nothing)
    if x.ndim == ndim:
        return _detect(x, widths, bounds, detector, rows)
    if rows is not None:
        return jax.vmap(lambda item: detect_batch(item, widths, bounds, detector, rows))(x)
    items = [
        _detect(item, widths, bounds, detector, None) for item in x.reshape(-1, *x.shape[-ndim:])
    ]
    most = max(len(item.sigma) for item in items)
    return jax.tree.map(
        lambda *ys: jnp.stack(ys).reshape(x.shape[:-ndim] + ys[0].shape),
        *(resized(item, most) for item in items),
    )


def _detect(
    x: AnyArray, widths: AnyArray, bounds: Threshold, detector: Detector, rows: int | None
) -> Blobs:
    found = search_all(x, widths, bounds, detector)
    choose = functools.partial(_choose, shape=x.shape, detector=detector)
    constants = lax.stop_gradient(widths) if is_traced(widths) else widths, bounds
    if not is_traced(found):
        room = rows_for(int(found.number))
        chosen = choose(found, *constants, room=room, rows=room)
        rows = int(chosen.number) if rows is None else rows
    elif rows is None:
        raise ValueError("under jit or vmap the number of blobs must be fixed: pass max_count")
    else:
        few, every = rows_for(0), -(-len(found.site.level) // BLOCK) * BLOCK
        branches = [
            functools.partial(choose, room=n, rows=rows) for n in sorted({min(few, every), every})
        ]
        chosen = lax.switch((found.number > few).astype(np.int32), branches, found, *constants)
    maximum = chosen.maximum
    if is_traced((x, widths)):
        maximum = _differentiable(x, widths, chosen.site, maximum, detector)
    return resized(_report(chosen._replace(maximum=maximum), x.shape, detector.plan.grid), rows)


@functools.partial(jax.jit, static_argnames=("shape", "detector", "room", "rows"))
def _choose(
    found: Candidates,
    widths: jax.Array,
    bounds: Threshold,
    *,
    shape: tuple[int, ...],
    detector: Detector,
    room: int,
    rows: int,
) -> Candidates:
    """The survivors among the first `room` candidates, strongest first, in `rows` rows."""
    grid = detector.plan.grid
    site, maximum = jax.tree.map(lambda y: _first(y, room), found[:2])
    floor = threshold_in(bounds, found.unit, grid.ndim).floor(found.strongest)
    passes = (jnp.arange(room, dtype=np.int32) < found.number) & (maximum.strength >= floor)
    order, count = rank_survivors(
        _position(site, maximum, shape, grid),
        maximum.sigma,
        jnp.where(passes, maximum.strength, 0),
        np.multiply(np.subtract(shape, 1), grid.spacing).astype(widths.dtype),
        widths,
        detector.rules,
    )
    site, maximum = jax.tree.map(lambda y: y[_first(order, rows)], (site, maximum))
    failed = (found.number > len(found.site.level)) | jnp.isnan(floor + widths[0])
    return Candidates(site, maximum, jnp.where(failed, -1, count), found.strongest, found.unit)


@functools.partial(jax.custom_jvp, nondiff_argnums=(4,))
def _differentiable(
    x: AnyArray, widths: AnyArray, site: Site, maximum: Maximum, detector: Detector
) -> Maximum:
    return maximum


@_differentiable.defjvp
def _remeasured(detector: Detector, primals: Any, tangents: Any) -> tuple[Maximum, Maximum]:
    measure = functools.partial(
        _remeasure, site=primals[2], plan=detector.plan, search=detector.search
    )
    return jax.jvp(measure, primals[:2], tangents[:2])


_remeasure = jax.jit(remeasure, static_argnames=("plan", "search"))


@functools.partial(jax.jit, static_argnums=(1, 2))
def _report(chosen: Candidates, shape: tuple[int, ...], grid: Grid) -> Blobs:
    site, maximum = chosen.site, chosen.maximum
    valid = jnp.arange(len(site.level), dtype=np.int32) < chosen.number
    response = site.sign.astype(maximum.strength.dtype) * maximum.strength
    return Blobs(
        jnp.where(valid[:, None], _position(site, maximum, shape, grid), np.nan),
        jnp.where(valid, maximum.sigma, np.nan),
        jnp.where(valid, from_unit(response, chosen.unit, grid.ndim), 0),
        valid,
        chosen.number,
    )


def _first(values: jax.Array, rows: int) -> jax.Array:
    """The first rows, with zeros if there are too few."""
    padding = [(0, rows - len(values), 0)] + [(0, 0, 0)] * (values.ndim - 1)
    return lax.pad(values, np.zeros((), values.dtype), padding)
