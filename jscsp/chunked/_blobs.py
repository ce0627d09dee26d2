"""Blobs of a stored array: candidates tile by tile, then one threshold and one pruning for all."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from jscsp._blobs.detect import parse_detector
from jscsp._blobs.rows import Blobs
from jscsp._blobs.search import Detector, place, search_all
from jscsp._blobs.survivors import rank_survivors, rows_for
from jscsp._checks import AnyArray, Values, as_floats
from jscsp._filtering.grid import GridOptions, parse_grid
from jscsp._selection.thresholds import Threshold, parse_threshold
from jscsp.chunked._tiles import Tile, cut, opaque, read_later, stand_in, tiles

_MERGED_AT_ONCE = 8


class _Rows(NamedTuple):
    """Candidates in the whole array's coordinates, in NumPy."""

    site: np.ndarray  # the level, then the index along each axis
    offset: np.ndarray
    sigma: np.ndarray
    response: np.ndarray
    on_seam: np.ndarray

    def where(self, chosen: np.ndarray) -> "_Rows":
        return _Rows(*(column[chosen] for column in self))


def detect_blobs(
    x: Any,
    sigmas: Values,
    *,
    feature: str = "laplacian",
    polarity: str = "bright",
    threshold: float | None = None,
    threshold_rel: float | None = None,
    overlap: float = 0.5,
    exclude_border: bool | float = False,
    include_ends: bool = True,
    chunks: int | Sequence[int] | None = None,
    **grid: Unpack[GridOptions],
) -> Blobs:
    """`jscsp.detect_blobs`, computed now on Dask's current scheduler, with every axis filtered.

    `threshold_rel` refers to the strongest response in the whole array. `x` and `chunks` are as
    in `smooth`.

    Examples:
        >>> image = np.asarray(jscsp.models.blob(400, 3.0))
        >>> print(jscsp.chunked.detect_blobs(image, [1, 2, 4], chunks=100).position)
        [[200.]]
    """
    like = as_floats("x", stand_in(x))
    options = parse_grid(like, grid)
    if options.axes != tuple(range(like.ndim)):
        raise ValueError(f"axes must be every axis in order, got {options.axes}; index x instead")
    widths, detector = parse_detector(
        like, sigmas, options, feature, polarity, overlap, exclude_border, include_ends
    )
    bounds = parse_threshold(threshold, threshold_rel, like)
    # A tile looks one sample past its own part, and compares that sample with its neighbours.
    spans = cut(x, options, [(reach or 0) + 2 for reach in detector.plan.reach], chunks)
    settings = widths, bounds, detector, like.shape, jax.enable_x64.value
    search = opaque(functools.partial(_search_tile, *settings))
    merge = opaque(functools.partial(_merge, float(bounds.relative)))
    parts = [
        search(data, opaque(t)) for data, t in zip(read_later(x, spans), tiles(spans), strict=True)
    ]
    while len(parts) > 1:
        parts = [
            merge(*parts[i : i + _MERGED_AT_ONCE]) for i in range(0, len(parts), _MERGED_AT_ONCE)
        ]
    rows, _ = merge(*parts).compute()
    return _report(
        _without_twins(rows, like.shape, options.mode), np.asarray(widths), like.shape, detector
    )


def _search_tile(
    widths: AnyArray,
    bounds: Threshold,
    detector: Detector,
    shape: tuple[int, ...],
    x64: bool,
    data: np.ndarray,
    tile: Tile,
) -> tuple[_Rows, float]:
    """The candidates of one tile, and its strongest response."""
    start, _, first, last = np.transpose(tile)
    region = np.array([first - 1 - start, last + 1 - start], np.int32)
    with jax.enable_x64(x64):  # the worker's own setting may differ
        found = jax.device_get(search_all(as_floats("x", data), widths, bounds, detector, region))
    site, maximum = jax.tree.map(lambda column: column[: found.number], found[:2])
    index = np.stack(np.unravel_index(site.sample, data.shape), axis=-1) + start
    unit = 1.0 if found.unit is None else float(found.unit) ** len(shape)
    rows = _Rows(
        np.column_stack([site.level, index % shape]),
        maximum.offset.copy(),
        maximum.sigma.copy(),
        site.sign * maximum.strength.astype(float) * unit,
        np.any((index <= first) | (index >= last - 1), axis=1),
    )
    return rows, float(found.strongest) * unit


def _merge(relative: float, *parts: tuple[_Rows, float]) -> tuple[_Rows, float]:
    """Join candidates, without those that the strongest so far already rules out."""
    strongest = max(part[1] for part in parts)
    kept = [rows.where(np.abs(rows.response) >= relative * strongest) for rows, _ in parts]
    return _Rows(*map(np.concatenate, zip(*kept, strict=True))), strongest


def _without_twins(rows: _Rows, shape: tuple[int, ...], mode: str) -> _Rows:
    """Keep one of each blob that two tiles found.

    Rounding may make them pick adjacent samples, which two true maxima never are.
    """
    keep = ~rows.on_seam
    steps = np.array(list(itertools.product((-1, 0, 1), repeat=len(shape) + 1)))
    claimed: set[bytes] = set()
    for row in np.flatnonzero(rows.on_seam):
        around = rows.site[row] + steps
        if mode == "wrap":
            around[:, 1:] %= shape
        keep[row] = claimed.isdisjoint(site.tobytes() for site in around)
        if keep[row]:
            claimed.add(rows.site[row].tobytes())
    return rows.where(keep)


def _report(rows: _Rows, widths: np.ndarray, shape: tuple[int, ...], detector: Detector) -> Blobs:
    grid, dtype = detector.plan.grid, widths.dtype
    position = place(rows.site[:, 1:] + rows.offset, shape, grid, np).astype(dtype)
    strength = np.abs(rows.response) / np.max(np.abs(rows.response), initial=1e-300)
    spare = rows_for(len(strength)) - len(strength)
    padded = (
        np.pad(column.astype(dtype), [(0, spare)] + [(0, 0)] * (column.ndim - 1))
        for column in (position, rows.sigma, strength)
    )
    extent = np.multiply(np.subtract(shape, 1), grid.spacing).astype(dtype)
    order, count = rank_survivors(*padded, extent, widths, detector.rules)
    chosen = np.asarray(order)[: int(count)]
    columns = position[chosen], rows.sigma[chosen], rows.response[chosen].astype(dtype)
    return Blobs(*map(jnp.asarray, (*columns, np.ones(len(chosen), bool), count)))
