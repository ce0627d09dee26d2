"""JAX's primitives in NumPy. Each rule takes the primitive's options, and then its operands."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

Options: TypeAlias = Mapping[str, Any]

_ELEMENTWISE = {
    **{name: name for name in "abs add ceil cos exp floor log log1p sign sin sqrt square".split()},  # noqa: SIM905
    **{"add_any": "add", "sub": "subtract", "mul": "multiply", "neg": "negative", "rem": "fmod"},
    **{"max": "maximum", "min": "minimum", "asinh": "arcsinh", "is_finite": "isfinite"},
    **{"lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal"},
    **{"eq": "equal", "ne": "not_equal", "and": "bitwise_and", "or": "bitwise_or", "not": "invert"},
}
_REDUCTIONS: dict[str, Any] = {
    "sum": np.sum,
    "prod": np.prod,
    "max": np.max,
    "min": np.min,
    "and": np.all,
    "or": np.any,
}


def _divide(_: Options, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b


def _round(options: Options, x: np.ndarray) -> np.ndarray:
    return np.rint(x) if options["rounding_method"] else np.trunc(x + np.copysign(0.5, x))


def _erfc(_: Options, x: np.ndarray) -> np.ndarray:
    from scipy import special  # slow to import

    return special.erfc(x)


def _power(options: Options, x: np.ndarray) -> np.ndarray:
    product = functools.reduce(np.multiply, [x] * abs(options["y"]) or [np.ones_like(x)])
    return product if options["y"] >= 0 else 1 / product


def _select(_: Options, which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    return np.where(which, cases[1], cases[0]) if len(cases) == 2 else np.choose(which, cases)


def _broadcast(options: Options, x: np.ndarray) -> np.ndarray:
    lengths = dict(zip(options["broadcast_dimensions"], x.shape, strict=True))
    x = x.reshape([lengths.get(axis, 1) for axis in range(len(options["shape"]))])
    return x if x.shape == options["shape"] else np.broadcast_to(x, options["shape"])


def _iota(options: Options) -> np.ndarray:
    shape, axis = options["shape"], options["dimension"]
    return _broadcast({"shape": shape, "broadcast_dimensions": [axis]}, np.arange(shape[axis]))


def _slice(options: Options, x: np.ndarray) -> np.ndarray:
    strides = options["strides"] or [1] * x.ndim
    return x[tuple(map(slice, options["start_indices"], options["limit_indices"], strides))]


def _dynamic_slice(options: Options, x: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    sizes = options["slice_sizes"]
    first = np.clip(starts, 0, np.subtract(x.shape, sizes))
    return x[tuple(map(slice, first, first + sizes))]


def _pad(options: Options, x: np.ndarray, value: np.ndarray) -> np.ndarray:
    for axis, (low, high, between) in enumerate(options["padding_config"]):
        if low or high or between:
            end = max(low, 0) + max((x.shape[axis] - 1) * (between + 1) + 1, 0)
            wider = np.full((*x.shape[:axis], end + max(high, 0), *x.shape[axis + 1 :]), value)
            before = (slice(None),) * axis
            wider[*before, max(low, 0) : end : between + 1] = x
            x = wider[*before, max(-low, 0) : end + high]
    return x


def _dot(options: Options, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    def as_matrices(x: np.ndarray, summed: Any, batch: Any) -> tuple[np.ndarray, list[int]]:
        free = [axis for axis in range(x.ndim) if axis not in (*summed, *batch)]
        sizes = [math.prod(x.shape[axis] for axis in axes) for axes in (batch, free, summed)]
        return x.transpose([*batch, *free, *summed]).reshape(sizes), [
            x.shape[axis] for axis in free
        ]

    summed, batch = options["dimension_numbers"]
    (left, rows), (right, columns) = map(as_matrices, (a, b), summed, batch)
    product = np.ascontiguousarray(left) @ np.ascontiguousarray(right).mT
    return product.reshape([*(a.shape[axis] for axis in batch[0]), *rows, *columns])


def _places(
    shape: tuple[int, ...], starts: np.ndarray, sizes: Any, numbers: Any, ndim: int
) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """The index of every element of a gather's windows, and which windows fit."""
    window_axes, collapsed, started, batched, batched_in_starts = numbers
    others = [axis for axis in range(ndim) if axis not in window_axes]
    windowed = [axis for axis in range(len(shape)) if axis not in (*collapsed, *batched)]

    def spread(values: np.ndarray, axes: Any) -> np.ndarray:
        return np.expand_dims(values, [axis for axis in range(ndim) if axis not in axes])

    index, fits = [np.zeros((1,) * ndim, int)] * len(shape), np.ones((1,) * ndim, bool)
    for axis, given in zip(started, np.moveaxis(starts, -1, 0), strict=True):
        index[axis] = np.clip(spread(given, others), 0, shape[axis] - sizes[axis])
        fits = fits & (index[axis] == spread(given, others))
    for axis, position in zip(batched, batched_in_starts, strict=True):
        index[axis] = spread(np.arange(shape[axis]), [others[position]])
    for axis, position in zip(windowed, window_axes, strict=True):
        index[axis] = index[axis] + spread(np.arange(sizes[axis]), [position])
    return tuple(index), fits


def _gather(options: Options, x: np.ndarray, starts: np.ndarray) -> np.ndarray:
    numbers, sizes = options["dimension_numbers"], options["slice_sizes"]
    index, fits = _places(x.shape, starts, sizes, numbers, starts.ndim - 1 + len(numbers[0]))
    fills = options["mode"].name == "FILL_OR_DROP"
    return np.where(fits, x[index], options["fill_value"]) if fills else x[index]


def _platform_index(options: Options) -> int:
    return next(
        k for k, names in enumerate(options["platforms"]) if names is None or "cpu" in names
    )


def _plain(function: Callable[..., Any], *keys: str) -> Callable[..., Any]:
    return lambda options, *operands: function(*operands, *(options[key] for key in keys))


RULES: dict[str, Callable[..., Any]] = {
    **{name: _plain(getattr(np, own)) for name, own in _ELEMENTWISE.items()},
    **{f"reduce_{name}": _plain(function, "axes") for name, function in _REDUCTIONS.items()},
    **dict.fromkeys(["convert_element_type", "stop_gradient", "copy"], _plain(np.asarray)),
    "argmax": lambda options, x: np.argmax(x, *options["axes"]),
    "bitcast_convert_type": lambda options, x: np.array(x).view(options["new_dtype"]),
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda options, *xs: np.concatenate(xs, options["dimension"]),
    "div": _divide,
    "dot_general": _dot,
    "dynamic_slice": _dynamic_slice,
    "erfc": _erfc,
    "gather": _gather,
    "integer_pow": _power,
    "iota": _iota,
    "optimization_barrier": lambda _, *xs: xs,
    "pad": _pad,
    "platform_index": _platform_index,
    "polynomial": lambda _, x, *terms: functools.reduce(lambda y, c: y * x + c, terms[::-1], 0 * x),
    "reshape": lambda o, x: x.transpose(o["dimensions"] or range(x.ndim)).reshape(o["new_sizes"]),
    "rev": _plain(np.flip, "dimensions"),
    "round": _round,
    "select_n": _select,
    "slice": _slice,
    "squeeze": _plain(np.squeeze, "dimensions"),
    "stack": lambda options, *xs: np.stack(xs, options["axis"]),
    "transpose": _plain(np.transpose, "permutation"),
    "unstack": lambda options, x: list(np.moveaxis(x, options["axis"], 0)),
}
