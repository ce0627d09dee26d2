"""The public `detect_blobs`."""

import functools
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._checks import AnyArray, Values, as_floats, choice, is_traced, real_number, whole_number
from jscsp._detection.candidates import (
    Candidates,
    Site,
    filter_scale,
    find_candidates,
    remeasure,
    threshold_in,
    usual_capacity,
)
from jscsp._detection.neighbourhood import Maximum, unravel
from jscsp._detection.overlap import BLOCK
from jscsp._detection.survivors import Rules, rank_survivors, rows_for
from jscsp._detection.thresholds import Threshold, parse_threshold
from jscsp._features.feature import parse_feature, parse_polarity
from jscsp._filtering.grid import Grid, GridOptions, parse_grid
from jscsp._filtering.layout import filtered_last
from jscsp._filtering.plan import Plan, make_plan
from jscsp._filtering.scales import parse_sigmas
from jscsp._filtering.sharding import unsharded
from jscsp._selection.estimate import Search, from_unit

_MOST_SAMPLES = 2**30  # flat indices are 32-bit


class Blobs(NamedTuple):
    """Blobs, strongest first. Rows that are not `valid` hold NaN and a response of 0.

    Attributes:
        position: Their centres, of shape `(N, D)`, in the units of `spacing`.
        sigma: Their widths, as the standard deviation of a Gaussian. A blob that peaks at or past
            an end of `sigmas` has exactly that end value.
        response: The normalised response at each centre, with its sign.
        valid: Which rows are blobs.
        count: How many blobs there were, even if `max_count` left some out. Under `jit` it is -1
            if a traced argument was invalid, or the maxima were too dense to hold.
    """

    position: jax.Array
    sigma: jax.Array
    response: jax.Array
    valid: jax.Array
    count: jax.Array  # type: ignore[assignment]


class Detector(NamedTuple):
    """Everything static about one detection."""

    plan: Plan
    search: Search
    rules: Rules


def detect_blobs(
    x: Values,
    sigmas: Values,
    *,
    feature: str = "laplacian",
    polarity: str = "bright",
    threshold: Values | None = None,
    threshold_rel: Values | None = None,
    overlap: float = 0.5,
    exclude_border: bool | float = False,
    include_ends: bool = True,
    max_count: int | None = None,
    **grid: Unpack[GridOptions],
) -> Blobs:
    """Blobs as extrema over space and scale, with sub-pixel positions and continuous widths.

    Positions, widths and responses are differentiable in `x`.

    Args:
        x: A real signal. Axes left out of `axes` are a batch, and lead each field of the result.
        sigmas: At least three increasing blob widths, in the units of `spacing`.
        feature: `"laplacian"`, or `"det_hessian"`, which responds less to edges and ridges.
        polarity: `"bright"`, `"dark"` or `"both"`.
        threshold: The least size of the normalised response. A Gaussian of height 1 has a
            Laplacian of 0.5 in 2-D.
        threshold_rel: The same, as a share of the strongest response; 0.1 if neither is given.
        overlap: Blobs are balls of radius σ√D. One is dropped if it shares more than this of the
            smaller ball with a stronger one; 1 keeps all.
        exclude_border: True drops blobs whose ball crosses the border, and a distance drops those
            whose centre is nearer to it than that.
        include_ends: Whether to keep blobs that peak at or past an end of `sigmas`.
        max_count: A fixed number of rows, which `jit` and `vmap` need. The strongest are kept.
        **grid: The shared options.

    Examples:
        >>> image = jscsp.models.blob((41, 41), 3.0)
        >>> blobs = jscsp.detect_blobs(image, [1, 2, 4, 8])
        >>> print(blobs.position, blobs.sigma.round(1))
        [[20. 20.]] [3.]
    """
    x = unsharded(as_floats("x", x))
    options = parse_grid(x, grid)
    widths, detector = parse_detector(
        x, sigmas, options, feature, polarity, overlap, exclude_border, include_ends
    )
    bounds = parse_threshold(threshold, threshold_rel, x)
    if max_count is not None:
        max_count = whole_number("max_count", max_count, high=_MOST_SAMPLES)
    if np.prod(options.lengths(x), dtype=float) > _MOST_SAMPLES:
        raise ValueError(f"x has over {_MOST_SAMPLES} samples; use jscsp.chunked.detect_blobs")
    if options.axes != tuple(range(x.ndim)):
        x = filtered_last(jnp.asarray(x), options.axes)
    return _detect_batch(x, widths, bounds, detector, max_count)


def parse_detector(
    x: AnyArray,
    sigmas: Values,
    grid: Grid,
    feature: str,
    polarity: str,
    overlap: float,
    exclude_border: bool | float,
    include_ends: bool,
) -> tuple[AnyArray, Detector]:
    """The checked widths and the static options."""
    measure = parse_feature(choice("feature", feature, ("laplacian", "det_hessian")))
    search = Search(measure, parse_polarity(polarity, measure), "gradient")
    by_radius = isinstance(exclude_border, bool | np.bool_)
    rules = Rules(
        real_number("overlap", overlap, 0, 1),
        by_radius and bool(exclude_border),
        0.0 if by_radius else real_number("exclude_border", exclude_border, low=0),
        bool(include_ends),
    )
    scales = parse_sigmas(sigmas, x, grid, 2, selecting=True)
    plan = make_plan(x, grid, scales.times(filter_scale(grid.ndim)), 2)
    return scales.values, Detector(plan, search, rules)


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


def _detect_batch(
    x: AnyArray, widths: AnyArray, bounds: Threshold, detector: Detector, rows: int | None
) -> Blobs:
    ndim = detector.plan.grid.ndim
    if x.size == 0:
        nothing = _no_blobs(rows or 0, ndim, x.dtype)
        return jax.tree.map(lambda y: jnp.broadcast_to(y, x.shape[:-ndim] + y.shape), nothing)
    if x.ndim == ndim:
        return _detect(x, widths, bounds, detector, rows)
    if rows is not None:
        return jax.vmap(lambda item: _detect_batch(item, widths, bounds, detector, rows))(x)
    items = [
        _detect(item, widths, bounds, detector, None) for item in x.reshape(-1, *x.shape[-ndim:])
    ]
    most = max(len(item.sigma) for item in items)
    return jax.tree.map(
        lambda *ys: jnp.stack(ys).reshape(x.shape[:-ndim] + ys[0].shape),
        *(_resized(item, most) for item in items),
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
    return _resized(_report(chosen._replace(maximum=maximum), x.shape, detector.plan.grid), rows)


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


def _no_blobs(rows: int, ndim: int, dtype: np.dtype) -> Any:
    unknown = np.full((rows, ndim), np.nan, dtype)
    fields: Any = unknown, unknown[:, 0], np.zeros(rows, dtype), np.zeros(rows, bool), np.int32(0)
    return Blobs(*fields)


def _resized(blobs: Blobs, rows: int) -> Blobs:
    """With exactly this many rows. Through NumPy if possible: each new length would compile."""
    xp: Any = jnp if is_traced(blobs) else np
    filler = _no_blobs(max(rows - len(blobs.sigma), 0), blobs.position.shape[1], blobs.sigma.dtype)
    fields = [
        xp.concatenate([xp.asarray(field)[:rows], more])
        for field, more in zip(blobs[:4], filler[:4], strict=True)
    ]
    return Blobs(*(fields if xp is jnp else jax.device_put(fields)), blobs.count)  # type: ignore[call-arg]
