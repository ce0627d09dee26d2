"""Lazy filters."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Unpack

import dask.array as da
import jax
import numpy as np

from jscsp._checks import Values, as_floats
from jscsp._features import responses
from jscsp._features.feature import FeatureLike, orders_read, parse_feature
from jscsp._filtering import filters
from jscsp._filtering.grid import GridOptions, parse_grid
from jscsp._filtering.jet import Jet, along, highest_orders, total_order
from jscsp._filtering.plan import make_plan
from jscsp._filtering.scales import parse_sigma
from jscsp.chunked._tiles import Tile, cut, opaque, read_later, stand_in, tiles


def smooth(
    x: Any, sigma: Values, *, chunks: int | Sequence[int] | None = None, **grid: Unpack[GridOptions]
) -> da.Array:
    """`jscsp.smooth` as a lazy Dask array.

    Args:
        x: A Dask or Zarr array, or any other array that reads on slicing.
        sigma: A scalar or one value per filtered axis, in the units of `spacing`.
        chunks: The result's chunk lengths. By default those of `x`, joined where they are short
            beside the kernel.
        **grid: The shared options.

    Examples:
        >>> print(jscsp.chunked.smooth(np.ones((40, 40)), 1.0, chunks=16).mean().compute().round(4))
        1.0
    """
    return _map(
        x, sigma, functools.partial(filters.smooth, sigma=sigma, **grid), along, chunks, grid
    )


def response(
    x: Any,
    sigma: Values,
    feature: FeatureLike,
    *,
    gamma: float | None = None,
    chunks: int | Sequence[int] | None = None,
    **grid: Unpack[GridOptions],
) -> da.Array:
    """`jscsp.response` as a lazy Dask array; `x` and `chunks` are as in `smooth`."""
    as_floats("x", stand_in(x))
    measure = parse_feature(feature, gamma)
    function = functools.partial(responses.response, sigma=sigma, feature=measure, **grid)
    return _map(x, sigma, function, measure.function, chunks, grid)


def _map(
    x: Any,
    sigma: Values,
    function: Callable[[np.ndarray], jax.Array],
    reads: Callable[[Jet], jax.Array],
    chunks: int | Sequence[int] | None,
    options: GridOptions,
) -> da.Array:
    like = stand_in(x)
    grid = parse_grid(like, options)
    orders = orders_read(reads, grid.ndim)
    scales = parse_sigma(sigma, like, grid, highest_orders(orders))
    spans = cut(x, grid, make_plan(like, grid, scales, total_order(orders)).reach, chunks)
    dtype = jax.eval_shape(function, jax.ShapeDtypeStruct(like.shape, like.dtype)).dtype
    work = opaque(functools.partial(_filter_tile, function, jax.enable_x64.value))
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
    with jax.enable_x64(x64):  # the worker's own setting may differ
        result = np.asarray(function(data))
    return result[tuple(slice(s.first - s.start, s.last - s.start) for s in tile)].copy()
