"""Lazy filters."""

import functools
from collections.abc import Callable
from typing import Any, Unpack

import dask.array as da
import jax
import numpy as np

from jscsp._checks import Values, default_float
from jscsp._compat import enable_x64
from jscsp._features import responses
from jscsp._features.feature import Feature, FeatureLike, as_it_stands, parse_feature
from jscsp._filtering import filters
from jscsp._filtering.grid import GridOptions, parse_grid
from jscsp._filtering.jet import along
from jscsp._inputs import checks_units
from jscsp.chunked._tiles import Chunks, Tile, as_stored, cut, opaque, read_later, stand_in, tiles


@checks_units
def smooth(
    x: Any, sigma: Values, *, chunks: Chunks = None, **grid: Unpack[GridOptions]
) -> da.Array:
    """`jscsp.smooth` as a lazy Dask array.

    Args:
        x: A Dask, Zarr or xarray array, or any other array that reads on slicing.
        sigma: A scalar or one value per filtered axis, in the units of `spacing`.
        chunks: The result's chunks, in any of Dask's forms. By default those of `x`, joined
            where they are short beside the kernel.
        **grid: The shared options.

    Examples:
        >>> print(jscsp.chunked.smooth(np.ones((40, 40)), 1.0, chunks=16).mean().compute().round(4))
        1.0
    """
    function = functools.partial(filters.smooth, sigma=sigma, **grid)
    return _map(as_stored(x), sigma, function, Feature(along), chunks, grid)


@checks_units
def response(
    x: Any,
    sigma: Values,
    feature: FeatureLike,
    *,
    gamma: float | None = None,
    chunks: Chunks = None,
    **grid: Unpack[GridOptions],
) -> da.Array:
    """`jscsp.response` as a lazy Dask array; `x` and `chunks` are as in `smooth`."""
    measure = parse_feature(feature, gamma)
    function = functools.partial(responses.response, sigma=sigma, feature=measure, **grid)
    return _map(as_stored(x), sigma, function, measure, chunks, grid)


def _map(
    x: Any,
    sigma: Values,
    function: Callable[[np.ndarray], jax.Array],
    feature: Feature,
    chunks: Chunks,
    options: GridOptions,
) -> da.Array:
    like = stand_in(x)
    grid = parse_grid(like, options)
    plan, levels = responses.plan_response(like, sigma, as_it_stands(feature, grid.ndim), grid)
    spans = cut(x, plan.halos(levels), chunks)
    window = [along[0].stop - along[0].start for along in spans]
    dtype = jax.eval_shape(function, jax.ShapeDtypeStruct(window, like.dtype)).dtype
    work = opaque(functools.partial(_filter_tile, function, default_float() == np.float64))
    blocks = np.empty([len(along_axis) for along_axis in spans], object)
    for at, tile, data in zip(
        np.ndindex(blocks.shape), tiles(spans), read_later(x, spans), strict=True
    ):
        shape = [span.last - span.first for span in tile]
        blocks[at] = da.from_delayed(work(data, opaque(tile)), shape, dtype)
    return da.block(blocks.tolist())


def _filter_tile(
    function: Callable[[np.ndarray], jax.Array], x64: bool, data: np.ndarray, tile: Tile
) -> np.ndarray:
    with enable_x64(x64):  # the worker's own setting may differ
        result = np.asarray(function(data))
    return result[tuple(slice(s.first - s.start, s.last - s.start) for s in tile)].copy()
