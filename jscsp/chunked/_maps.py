"""Filters of a stored array, as lazy Dask arrays."""

import contextlib
import copy
import functools
import pickle
from collections.abc import Callable, Sequence
from typing import Any, Unpack

import cloudpickle
import dask.array as da
import jax
import numpy as np

from jscsp._arguments.checks import AnyArray, Values, as_floats, as_scales
from jscsp._arguments.inputs import takes_arrays
from jscsp._runtime import Tile, every_tile
from jscsp._scale_space import filters, responses, stacks
from jscsp._scale_space.features import (
    LAPLACIAN,
    Feature,
    FeatureLike,
    as_it_stands,
    check_pointwise,
    is_foreign,
    orders_read,
    parse_feature,
)
from jscsp._scale_space.grid import GridOptions, parse_aspect, parse_grid, total_order
from jscsp._scale_space.holes import FILL_REACH
from jscsp._scale_space.jet import along
from jscsp._scale_space.plan import plan_response
from jscsp.chunked import _tiles
from jscsp.chunked._tiles import Chunks, StoredArray

_FUNCTIONS = ("feature", "features", "method")  # arguments that `_Frozen` copies


@takes_arrays
def smooth(
    x: StoredArray, sigma: Values, *, chunks: Chunks = None, **grid: Unpack[GridOptions]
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
    return _map(_tiles.as_stored(x), sigma, function, [Feature(along)], chunks, grid)


@takes_arrays
def response(
    x: StoredArray,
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
    return _map(_tiles.as_stored(x), sigma, function, [measure], chunks, grid)


@takes_arrays
def structure_tensor(
    x: StoredArray,
    sigma: Values,
    window: Values,
    *,
    gamma: float = 0,
    mask: StoredArray | None = None,
    chunks: Chunks = None,
    **grid: Unpack[GridOptions],
) -> da.Array:
    """`jscsp.structure_tensor` as a lazy Dask array; the arrays are as in `feature_stack`."""
    function = functools.partial(
        stacks.structure_tensor, sigma=sigma, window=window, gamma=gamma, **grid
    )
    return _map(_tiles.as_stored(x), sigma, function, [LAPLACIAN], chunks, grid, window, mask)


@takes_arrays
def feature_stack(
    x: StoredArray,
    sigmas: Values,
    features: FeatureLike | Sequence[FeatureLike] = stacks.ALL,
    *,
    gamma: float = 0,
    mask: StoredArray | None = None,
    aspect: Values | None = None,
    chunks: Chunks = None,
    **grid: Unpack[GridOptions],
) -> stacks.FeatureStack:
    """`jscsp.feature_stack` with lazy `values`.

    `x` and `chunks` are as in `smooth`. `mask` is stored like `x`, and has its shape.
    """
    x, listed = _tiles.as_stored(x), stacks.parse_features(features)
    options = parse_grid(_tiles.stand_in(x), grid)
    widest = np.max(as_scales("sigmas", sigmas)) * parse_aspect(aspect, options)
    own = [feature for feature in listed if isinstance(feature, Feature)]
    function = functools.partial(
        _stack_values, sigmas=sigmas, features=listed, gamma=gamma, aspect=aspect, **grid
    )
    grid["max_sigma"] = None  # which bounds `sigmas`, and not `widest`
    values: Any = _map(x, widest, function, [LAPLACIAN, *own], chunks, grid, widest, mask)
    return stacks.FeatureStack(values, stacks.channel_names(np.ravel(sigmas), listed, options.ndim))


def _stack_values(x: np.ndarray, **options: Any) -> jax.Array:
    return stacks.feature_stack(x, **options).values


def _map(
    x: StoredArray,
    sigma: Values,
    function: functools.partial[jax.Array],
    features: list[Feature],
    chunks: Chunks,
    options: GridOptions,
    then: Values | None = None,
    mask: StoredArray | None = None,
) -> da.Array:
    """Apply a function to each tile of `x`. Its results may have further axes at the end.

    The tiles overlap by as much as these `features` read at the scale `sigma`, and a second filter
    of the scale `then` after that.
    """
    like = _tiles.stand_in(x)
    # The caller may change an array of scales before the result is computed.
    numbers = {k: v for k, v in function.keywords.items() if k not in _FUNCTIONS}
    function = functools.partial(function, **copy.deepcopy(numbers))
    grid = parse_grid(like, options)
    features = [as_it_stands(feature, grid.ndim) for feature in features]
    deepest = max(features, key=lambda f: total_order(orders_read(f.function, grid.ndim)))
    plan, levels = plan_response(like, sigma, deepest, grid)
    halos = list(plan.halos(levels))
    if then is not None:
        plan, levels = plan_response(like, then, LAPLACIAN, grid)
        halos = [
            a._replace(width=a.width + b.width)
            for a, b in zip(halos, plan.halos(levels), strict=True)
        ]
    stored = [x] if mask is None else [x, _tiles.as_stored_mask(mask, x.shape)]
    if mask is not None:
        halos = [halo._replace(width=FILL_REACH * halo.width) for halo in halos]
    spans = _tiles.cut(x, halos, chunks)
    window = [along[0].stop - along[0].start for along in spans]
    result = jax.eval_shape(function, jax.ShapeDtypeStruct(window, like.dtype))
    added = result.shape[len(window) :]
    if any(len(spans[axis]) > 1 for axis in grid.axes):
        for feature in features:
            check_pointwise(feature, "a signal in chunks")
    on_tile: Callable[..., jax.Array] = functools.partial(_masked, function)
    if grid.method.is_own or any(map(is_foreign, features)):
        dtypes = [like.dtype, bool][: len(stored)]
        on_tile = _Frozen(on_tile, [jax.ShapeDtypeStruct(window, dtype) for dtype in dtypes])
    work = _tiles.opaque(functools.partial(_filter_tile, on_tile, _tiles.Settings.now()))
    blocks = np.empty([len(along_axis) for along_axis in spans], object)
    reads = (_tiles.read_later(array, spans) for array in stored)
    for at, tile, *data in zip(np.ndindex(blocks.shape), every_tile(spans), *reads, strict=True):
        shape = [span.end - span.first for span in tile]
        blocks[at] = da.from_delayed(
            work(_tiles.opaque(tile), *data), (*shape, *added), result.dtype
        )
    return da.block(blocks.reshape(blocks.shape + (1,) * len(added)).tolist())


def _masked(
    function: Callable[..., jax.Array], x: AnyArray, mask: AnyArray | None = None
) -> jax.Array:
    return function(x) if mask is None else function(x, mask=mask)


def _filter_tile(
    function: Callable[..., jax.Array],
    settings: _tiles.Settings,
    tile: Tile,
    data: np.ndarray,
    *mask: np.ndarray,
) -> np.ndarray:
    with settings.applied():
        result = np.asarray(function(as_floats("x", data, allow_complex=True), *mask))
    return result[tuple(slice(s.first - s.start, s.end - s.start) for s in tile)].copy()


class _Frozen:
    """A user's function as it stands when a lazy result is asked for, not when that is computed.

    Compiling it now fixes what it reads while it is traced. A copy fixes what a callback reads
    later, and is what goes to another process.
    """

    def __init__(self, function: Callable[..., Any], shapes: list[jax.ShapeDtypeStruct]) -> None:
        with contextlib.suppress(Exception):  # threads need no copy, and Dask says why others fail
            function = pickle.loads(cloudpickle.dumps(function))
        self._function = function
        self._compiled = jax.jit(function).lower(*shapes).compile()

    def __call__(self, *arrays: AnyArray) -> jax.Array:
        return self._compiled(*arrays)

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial, (self._function,)  # arrives as the plain function
