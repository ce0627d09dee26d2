"""Blobs of a stored array: candidates tile by tile, then one threshold and one pruning for all."""

import functools
import itertools
from typing import Any, NamedTuple, Unpack

import jax
import numpy as np

from jscsp import _blobs
from jscsp._blobs import Blobs, Candidates, Detector
from jscsp._checks import Values, as_floats
from jscsp._compat import enable_x64
from jscsp._filtering.grid import GridOptions
from jscsp.chunked._tiles import Chunks, Tile, as_stored, cut, opaque, read_later, stand_in, tiles

_MERGED_AT_ONCE = 8


class _Rows(NamedTuple):
    """Candidates, in NumPy."""

    found: Candidates
    site: np.ndarray  # the level, then the index along each axis of the whole array
    on_seam: np.ndarray

    def where(self, chosen: np.ndarray) -> "_Rows":
        return jax.tree.map(lambda column: column[chosen], self)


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
    chunks: Chunks = None,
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
    x = as_stored(x)
    detector = _blobs.parse_detector(
        as_floats("x", stand_in(x)),
        sigmas,
        grid,
        feature=feature,
        polarity=polarity,
        threshold=threshold,
        threshold_rel=threshold_rel,
        overlap=overlap,
        exclude_border=exclude_border,
        include_ends=include_ends,
    )
    if (axes := detector.given.axes) != tuple(range(len(x.shape))):
        raise ValueError(f"axes must be every axis in order, got {axes}; index x instead")
    # A tile looks one sample past its own part, and compares that sample with its neighbours.
    plan, levels = detector.sloped
    spans = cut(x, [halo._replace(width=halo.width + 2) for halo in plan.halos(levels)], chunks)
    settings = detector, jax.config.jax_enable_x64
    search = opaque(functools.partial(_search_tile, *settings))
    merge = opaque(functools.partial(_merge, detector))
    parts = [
        search(data, opaque(t)) for data, t in zip(read_later(x, spans), tiles(spans), strict=True)
    ]
    while len(parts) > 1:
        parts = [
            merge(*parts[i : i + _MERGED_AT_ONCE]) for i in range(0, len(parts), _MERGED_AT_ONCE)
        ]
    rows = _without_twins(merge(*parts).compute(), detector)
    return jax.device_put(_blobs.report(rows.found, detector))


def _search_tile(detector: Detector, x64: bool, data: np.ndarray, tile: Tile) -> _Rows:
    start, stop, first, last = np.transpose(tile)[:, detector.kept]
    part = _blobs.Tile(start, first - 1 - start, last + 1 - start)
    with enable_x64(x64):  # the worker's own setting may differ
        found = _blobs.find_candidates(as_floats("x", data).reshape(stop - start), detector, part)
    index = np.stack(np.unravel_index(found.site.sample, stop - start), axis=-1) + start
    site = np.column_stack([found.site.level, index % detector.shape])
    return _Rows(found, site, np.any((index <= first) | (index >= last - 1), axis=1))


def _merge(detector: Detector, *parts: _Rows) -> _Rows:
    """Join candidates, without those that the strongest so far already rules out."""
    rows = jax.tree.map(lambda *columns: np.concatenate(columns), *parts)
    strength = rows.found.strength
    return rows.where(
        (strength > 0) & (strength >= detector.threshold.floor(strength.max(initial=0)))
    )


def _without_twins(rows: _Rows, detector: Detector) -> _Rows:
    """Keep one of each blob that two tiles found.

    Rounding may make them pick adjacent samples, which two true maxima never are.
    """
    keep, shape = ~rows.on_seam, detector.shape
    wraps = np.equal(detector.grid.modes, "wrap")
    steps = np.array(list(itertools.product((-1, 0, 1), repeat=len(shape) + 1)))
    claimed: set[bytes] = set()
    for row in np.flatnonzero(rows.on_seam):
        around = rows.site[row] + steps
        around[:, 1:] = np.where(wraps, around[:, 1:] % shape, around[:, 1:])
        keep[row] = claimed.isdisjoint(site.tobytes() for site in around)
        if keep[row]:
            claimed.add(rows.site[row].tobytes())
    return rows.where(keep)
