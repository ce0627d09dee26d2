"""Blobs of a stored array: candidates tile by tile, then one threshold and one pruning for all."""

import functools
from collections.abc import Callable
from typing import Any, Unpack

import dask
import jax
import numpy as np

from jscsp import _blobs
from jscsp._blobs import Blobs, Border, Detector, tiled
from jscsp._checks import Values, as_floats, default_float
from jscsp._compat import enable_x64
from jscsp._filtering.grid import GridOptions
from jscsp._inputs import checks_units
from jscsp.chunked._tiles import Chunks, Tile, as_stored, cut, opaque, read_later, stand_in, tiles

_MERGED_AT_ONCE = 8


@checks_units
def detect_blobs(
    x: Any,
    sigmas: Values,
    *,
    feature: str = "laplacian",
    polarity: str = "bright",
    threshold: float | str | None = None,
    threshold_rel: float | None = None,
    mask: Any = None,
    aspect: Values | None = None,
    overlap: float = 0.5,
    exclude_border: Border = False,
    include_ends: bool = True,
    chunks: Chunks = None,
    **grid: Unpack[GridOptions],
) -> Blobs:
    """`jscsp.detect_blobs`, computed now on Dask's current scheduler, with every axis filtered.

    `threshold_rel` and `threshold="auto"` refer to the whole array, which the latter reads twice.
    `x` and `chunks` are as in `smooth`; a `mask` is stored like `x`, and has its shape.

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
        aspect=aspect,
        overlap=overlap,
        exclude_border=exclude_border,
        include_ends=include_ends,
    )
    if (axes := detector.given.axes) != tuple(range(len(x.shape))):
        raise ValueError(f"axes must be every axis in order, got {axes}; index x instead")
    stored = [x] if mask is None else [x, _as_mask(mask, x.shape)]
    spans = cut(x, tiled.halos(detector, mask is not None), chunks)

    def on_each_tile(step: Callable[..., Any], **more: Any) -> list[Any]:
        step = functools.partial(step, detector=detector, **more)
        task = opaque(functools.partial(_on_tile, step, detector, default_float() == np.float64))
        pieces = (read_later(array, spans) for array in stored)
        return list(map(task, map(opaque, tiles(spans)), *pieces))

    floor = None
    if detector.automatic:
        floor = tiled.floor_from(detector, *dask.compute(*on_each_tile(tiled.noise_blocks)))
    parts, merge = (
        on_each_tile(tiled.search, floor=floor),
        opaque(functools.partial(tiled.merge, detector)),
    )
    while len(parts) > 1:
        parts = [
            merge(*parts[i : i + _MERGED_AT_ONCE]) for i in range(0, len(parts), _MERGED_AT_ONCE)
        ]
    return jax.device_put(tiled.conclude(merge(*parts).compute(), floor, detector))


def _as_mask(mask: Any, shape: tuple[int, ...]) -> Any:
    mask = as_stored(mask)
    if mask.dtype != bool:
        raise TypeError(f"mask must be boolean, True where x is valid; got {mask.dtype}")
    if mask.shape != shape:
        raise ValueError(f"mask must have the shape of x, {shape}; got {mask.shape}")
    return mask


def _on_tile(
    step: Callable[[tiled.Part], Any],
    detector: Detector,
    x64: bool,
    tile: Tile,
    data: np.ndarray,
    valid: np.ndarray | None = None,
) -> Any:
    start, stop, first, last = np.transpose(tile)[:, detector.kept]
    with enable_x64(x64):  # the worker's own setting may differ
        arrays = (as_floats("x", data), valid)
        x, valid = jax.tree.map(lambda array: np.reshape(np.asarray(array), stop - start), arrays)
        return step(tiled.Part(x, valid, start, first, last))
