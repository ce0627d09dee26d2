"""Blobs of a stored array: found and fitted tile by tile, but thresholded and pruned as a whole."""

import functools
from typing import Any, Unpack

import jax
import numpy as np

from jscsp import _runtime
from jscsp._arguments.checks import (
    AnyArray,
    Values,
    as_floats,
    namespace,
    static_lengths,
    whole_numbers,
)
from jscsp._arguments.inputs import takes_arrays
from jscsp._detection.blobs import detect, snr
from jscsp._detection.blobs.detect import Blobs
from jscsp._detection.blobs.detector import Border, Detector, parse_detector
from jscsp._detection.blobs.maxima import REACH, Candidates, scale_space_of
from jscsp._detection.noise.probes import Probes
from jscsp._detection.options import BlobThreshold
from jscsp._fitting import blobs as fitting
from jscsp._fitting.blobs import BlobFit, BlobFitDetails
from jscsp._fitting.patches import check_placed, starting_widths
from jscsp._runtime import Part
from jscsp._scale_space.features import FeatureLike
from jscsp._scale_space.grid import GridOptions
from jscsp._scale_space.holes import FILL_REACH
from jscsp.chunked import _tiles
from jscsp.chunked._tiles import Chunks, StoredArray

# A tile for fits overlaps by so many σ and so many samples more, which leaves room for a blob's
# patch and for the patches of its neighbours.
_FIT_REACH, _FIT_MARGIN = 12, 8
_FIT_SAMPLES = 2**24  # in a chunk, by default: 64 MB of float32


@takes_arrays
def detect_blobs(
    x: StoredArray,
    sigmas: Values,
    *,
    feature: FeatureLike = "laplacian",
    polarity: str = "bright",
    threshold: float | str | BlobThreshold | None = None,
    threshold_rel: float | None = None,
    min_snr: float | None = None,
    mask: StoredArray | None = None,
    aspect: Values | None = None,
    overlap: float = 0.5,
    exclude_border: Border = False,
    include_ends: bool = True,
    chunks: Chunks = None,
    calibrate: bool = False,
    **grid: Unpack[GridOptions],
) -> Blobs:
    """`jscsp.detect_blobs`, computed now on Dask's current scheduler, with every axis filtered.

    Every threshold refers to the whole array. Reading its noise takes a second pass.
    `x` and `chunks` are as in `smooth`; a `mask` is stored like `x`, and has its shape.

    Examples:
        >>> image = np.asarray(jscsp.models.blob(400, 3.0))
        >>> print(jscsp.chunked.detect_blobs(image, [1, 2, 4], chunks=100).position)
        [[200.]]
    """
    x = _tiles.as_stored(x)
    detector = parse_detector(
        as_floats("x", _tiles.stand_in(x)),
        sigmas,
        grid,
        feature=feature,
        polarity=polarity,
        threshold=threshold,
        threshold_rel=threshold_rel,
        min_snr=min_snr,
        aspect=aspect,
        overlap=overlap,
        exclude_border=exclude_border,
        include_ends=include_ends,
        calibrate=calibrate,
    )
    rules = detector.rules
    if rules.given.axes != tuple(range(len(x.shape))):
        raise ValueError(
            f"axes must be every axis in order, got {rules.given.axes}; index x instead"
        )
    stored = [x] if mask is None else [x, _tiles.as_stored_mask(mask, x.shape)]
    # A tile reads one sample past its own part, and the windows round that sample.
    factor = 1 if mask is None else FILL_REACH
    halos = detector.sloped.plan.halos(detector.sloped.levels)
    spans = _tiles.cut(x, [h._replace(width=factor * h.width + 1 + REACH) for h in halos], chunks)
    over_tiles = functools.partial(_tiles.reduce_tiles, stored, spans, rules.kept)
    if rules.against_noise:
        probes = over_tiles(functools.partial(_probes_of_tile, detector), _runtime.joined)
        detector = snr.with_noise(detector, probes)
    blobs = over_tiles(
        functools.partial(_blobs_of_tile, detector), functools.partial(_merge, detector)
    )
    index = np.stack(np.unravel_index(blobs.sample, rules.shape), axis=1)
    wraps = [mode == "wrap" for mode in detector.grid.modes]
    blobs = _runtime.keep_rows(
        blobs, _runtime.first_finds(blobs.level, index, [spans[k] for k in rules.kept], wraps)
    )
    blobs = detect.accept_blobs(blobs, detector)
    blobs = detect.suppress_overlaps(blobs, detector)
    count = _runtime.count_rows(blobs, np.array(True))
    return jax.device_put(detect.report(detector, _runtime.strongest(blobs, None), count))


def _probes_of_tile(detector: Detector, tile: Part) -> Probes:
    return snr.noise_probes(scale_space_of(tile, detector).part, detector)


def _blobs_of_tile(detector: Detector, tile: Part) -> Candidates:
    """The blobs in a tile's own part and one sample past it. Their `sample` indexes the whole."""
    capacity = detect.table_capacity(tile.x.shape)
    found = _runtime.run_search(
        _search, detect.measure_in_signal, _as_it_is, tile, detector, (), capacity, None
    )
    blobs = jax.device_get(found)
    index = np.stack(np.unravel_index(blobs.sample, tile.x.shape)) + np.c_[tile.start]
    return blobs._replace(
        sample=np.ravel_multi_index(tuple(index), detector.rules.shape, mode="wrap")
    )


def _search(
    tile: Part, detector: Detector, capacity: int, rows: int | None
) -> tuple[Candidates, AnyArray]:
    """The steps of `detect_blobs` that need no other tile."""
    assert tile.own is not None
    assert tile.start is not None
    space = scale_space_of(tile, detector)
    maxima, is_complete = detect.find_candidates(space, detector, capacity)
    xp, (first, end) = namespace(maxima.sample), (y[:, None] for y in tile.own - tile.start[None])
    index = xp.stack(xp.unravel_index(maxima.sample, tile.x.shape)).astype(first.dtype)
    maxima = _runtime.keep_rows(maxima, ((index >= first - 1) & (index <= end)).all(axis=0))
    blobs = _without_failures(detector, detect.measure_maxima(space, maxima, detector))
    count = _runtime.count_rows(blobs, is_complete)
    return detect.refine_position(space, _runtime.strongest(blobs, rows), detector), count


def _as_it_is(detector: Detector, blobs: Candidates, count: AnyArray) -> Candidates:
    """A tile's report is its table, which is merged with the others before it becomes `Blobs`."""
    return blobs


def _merge(detector: Detector, tables: list[Candidates]) -> Candidates:
    return _without_failures(detector, _runtime.joined(tables))


def _without_failures(detector: Detector, blobs: Candidates) -> Candidates:
    """The blobs of some tiles, less those that are sure to fail.

    A blob that fails a fixed threshold among some tiles fails it among all. An automatic
    threshold needs every row.
    """
    return blobs if detector.rules.against_noise else detect.accept_blobs(blobs, detector)


@takes_arrays
def fit_blobs(
    x: StoredArray,
    position: Values,
    sigma: Values,
    *,
    mask: StoredArray | None = None,
    chunks: int | tuple[int, ...] | None = None,
    **options: Any,
) -> BlobFit | BlobFitDetails:
    """`jscsp.fit_blobs` for positions of shape `(N, D)`, reading only the chunks that hold some.

    `x` and `mask` are as in `detect_blobs`, and `chunks` is the length of a chunk along each axis.

    Examples:
        >>> image = np.asarray(jscsp.models.blob(400, 3.0))
        >>> print(jscsp.chunked.fit_blobs(image, [[201.0]], 2.5, chunks=100).position.round(2))
        [[200.]]
    """
    if options.get("axes") is not None:
        raise ValueError("every axis of a stored array is fitted, so there is no `axes`; index x")
    x, position = _tiles.as_stored(x), np.asarray(as_floats("position", position))
    mask, shape = None if mask is None else _tiles.as_stored_mask(mask, x.shape), np.array(x.shape)
    ndim = len(shape)
    if position.ndim != 2 or position.shape[1] != ndim:
        raise ValueError(f"position must have shape (N, {ndim}), got {position.shape}")
    sigma = np.asarray(as_floats("sigma", sigma))
    sigma = np.broadcast_to(sigma, position.shape if sigma.ndim == 2 else len(position))
    chunks = round(_FIT_SAMPLES ** (1 / ndim)) if chunks is None else chunks
    sizes = np.broadcast_to(whole_numbers("chunks", chunks, 1, 2**40), ndim)
    spacing = np.array(static_lengths("spacing", options.get("spacing", 1), ndim))
    # One bad start fails its own row. That all are bad is a mistake, which is checked here.
    widths = np.asarray(starting_widths(sigma, (len(position),), sigma.dtype, spacing, True))
    check_placed(position / spacing, widths, tuple(x.shape), spacing)
    # `fit_blobs` would make that check again on each tile. Two spare rows get a tile past it, one
    # with a good position and one with a good width; each lacks the other, and so is not fitted.
    good = sigma[np.isfinite(widths).all(axis=1)][:1]
    spare_sigma = np.concatenate([np.full_like(good, np.nan), good])
    spare_position = np.outer([0, np.nan], shape)[: len(spare_sigma)].astype(position.dtype)

    overlap = np.ceil(_FIT_REACH * np.fmax.reduce(widths, initial=0)).astype(int) + _FIT_MARGIN
    spans = list(map(_runtime.cut_axis, shape, sizes, np.broadcast_to(overlap, ndim)))
    index = np.clip(np.nan_to_num(position / spacing), 0, shape - 1)
    home = np.minimum(index // sizes, [len(along) - 1 for along in spans]).astype(int)
    rows, fits = [], []
    for place in np.unique(home, axis=0) if len(home) else [[0] * ndim]:
        start, stop, *_ = np.transpose([along[k] for along, k in zip(spans, place, strict=True)])
        # The blobs in the overlap are fitted too, since they may be neighbours.
        near = np.flatnonzero(((start <= index) & (index <= stop - 1)).all(axis=1))
        own = np.flatnonzero((home[near] == place).all(axis=1))
        corner, box = (start * spacing).astype(position.dtype), tuple(map(slice, start, stop))
        fit = fitting.fit_blobs(
            np.asarray(x[box]),
            np.concatenate([position[near] - corner, spare_position]),
            np.concatenate([sigma[near], spare_sigma]),
            mask=None if mask is None else np.asarray(mask[box]),
            **options,
        )
        (centres, *others), structure = jax.tree.flatten(jax.device_get(fit))
        fits.append(
            _runtime.rows_of(jax.tree.unflatten(structure, [centres + corner, *others]), own)
        )
        rows.append(near[own])
    return jax.device_put(_runtime.rows_of(_runtime.joined(fits), np.argsort(np.concatenate(rows))))
