"""What users' arrays carry besides numbers: masks, units, and memory that they go on using.

Other libraries' types are known by their attributes, so that none has to be imported.
"""

import functools
import inspect
import warnings
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeGuard, TypeVar

import jax
import numpy as np

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Types that can hold neither a mask nor a unit, and so need no closer look.
_BARE = {bool, int, float, complex, str, type(None), np.ndarray, np.float32, np.float64}
# For each argument that may have a unit, the other argument that it must share its unit with.
_MEASURED_IN = {
    **dict.fromkeys(["spacing", "sigma", "sigmas", "max_sigma"], "spacing"),
    **dict.fromkeys(["position", "exclude_border", "length", "radius"], "spacing"),
    **dict.fromkeys(["cval", "threshold"], "x"),
}
# Units that can be dropped, because a plain number means the same.
_PIXELS = {"pix", "pixel"}
_ANGLES = {"rad", "radian"}
_NEUTRAL = _PIXELS | _ANGLES | {"", "1", "dimensionless"}
_PROBES = 64  # about so many samples give a signal's quartiles, without reading all of it
_FEWEST_STEPS = 256  # a signal that spans fewer steps of rounding keeps less than 8 bits
_CONSTANT_WITHIN = 1e-4  # a signal that spans less of one step is taken for a constant
_EXACT_INTEGERS = 2**24  # float32 holds every integer up to this
_CACHE_LINE = 64  # in bytes; JAX uses memory that is aligned to this without copying it


def takes_arrays(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Let lengths be quantities in the unit of `spacing`, and intensities in that of `x`; and do
    the work, and leave the results, on the device that an argument is committed to."""
    names = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Result:
        given = dict(zip(names, args, strict=False)) | kwargs
        for name in given.keys() & _MEASURED_IN.keys():
            if units := _units(given[name]):
                _check_same_unit(name, units, _MEASURED_IN[name], given.get(_MEASURED_IN[name]))
                if name in kwargs:
                    kwargs[name] = magnitude(kwargs[name])
                else:
                    args = tuple(magnitude(a) if a is given[name] else a for a in args)
        device = next(filter(None, map(committed_device, given.values())), None)
        if device is None:
            return function(*args, **kwargs)
        with jax.default_device(device):
            result = function(*args, **kwargs)
        return jax.tree.map(lambda y: jax.device_put(y, device) if _is_loose(y) else y, result)

    return call


def _is_concrete(value: object) -> TypeGuard[jax.Array]:
    return isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer)


def _is_loose(value: object) -> bool:
    """Whether JAX would move this array to the default device for the next operation."""
    return _is_concrete(value) and not value.committed


def committed_device(value: object) -> Any:
    """The one device that an array is committed to, without a mesh; or None."""
    is_committed = _is_concrete(value) and value.committed
    device = getattr(value, "device", None) if is_committed else None  # or a sharding
    return device if isinstance(device, jax.Device) else None


def check_extras(name: str, value: object) -> set[str]:
    """Refuse a mask or a unit that would be lost, and return any other unit. Reads no samples."""
    for part in _parts(value):
        mask: Any = getattr(part, "mask", None) if hasattr(type(part), "mask") else None
        if isinstance(part, np.ma.MaskedArray) or (not callable(mask) and np.any(mask)):
            raise TypeError(
                f"{name} is a masked array, whose mask would be lost; "
                f"pass {name}.filled(...), or {name}.data with mask=~{name}.mask"
            )
    units = _units(value)
    # The signal may have any unit, since results share it, and so may a mask computed from it.
    if len(units) > 1 or (name not in ("x", "mask") and units - _NEUTRAL):
        raise ValueError(
            f"{name} is in {' and '.join(sorted(units))}, which would be lost; pass plain numbers"
        )
    return units


def magnitude(value: Any) -> object:
    """`value` without its unit."""
    if isinstance(value, list | tuple):
        return list(map(magnitude, value))
    if hasattr(type(value), "dims"):
        return magnitude(value.data)
    return np.asarray(getattr(value, "magnitude", value)) if _units(value) else value


def own_copy(array: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """An aligned copy. JAX reads its inputs after a call returns, when users may overwrite them."""
    if 0 in array.strides and array.size > 1:
        return np.broadcast_to(_unbroadcast(array).astype(dtype), array.shape)
    memory = np.empty(array.size * dtype.itemsize + _CACHE_LINE, np.uint8)
    copy = np.ndarray(array.shape, dtype, memory, -memory.ctypes.data % _CACHE_LINE)
    np.copyto(copy, array, casting="unsafe")
    return copy


def warn_if_rounded_away(x: np.ndarray | jax.Array, dtype: np.dtype) -> None:
    """Warn if the signal stands on so high a pedestal that `dtype` loses what varies on it."""
    if dtype != np.float32 or x.dtype.itemsize < 4 or x.dtype == dtype or not x.size:
        return
    x = _unbroadcast(np.asarray(x))
    stride = x.size // _PROBES | 1  # odd, or an even row length could keep it in one column
    probes = np.sort(x.flat[::stride]).astype(float)
    low, pedestal, high = (float(probes[k * len(probes) // 4]) for k in (1, 2, 3))
    step = abs(pedestal) * float(np.finfo(dtype).eps)
    if not high - low < _FEWEST_STEPS * step:
        return
    if x.dtype.kind == "f":  # floats are always rounded, which matters if little else is left
        lost = _CONSTANT_WITHIN * step < float(np.nanmax(x) - np.nanmin(x)) < _FEWEST_STEPS * step
    else:
        lost = abs(pedestal) > _EXACT_INTEGERS and (x.astype(dtype) != x).any()
    if lost:
        warnings.warn(
            f"x lies near {pedestal:.3g}, where float32 rounds it in steps of about {step:.2g}; "
            "subtract that level first, or turn on x64 (jax_enable_x64)",
            stacklevel=5,
        )


def _unbroadcast(array: np.ndarray) -> np.ndarray:
    """A view of `array` with length 1 along each axis that it is broadcast along."""
    return array[tuple(slice(None) if stride else slice(1) for stride in array.strides)]


def _parts(value: object) -> Iterator[object]:
    """All that may hold a mask or a unit: `value`, its items, or the array that it wraps."""
    if type(value) in _BARE or isinstance(value, jax.Array):
        return
    if isinstance(value, list | tuple):
        if not _BARE.issuperset(map(type, value)):
            for item in value:
                yield from _parts(item)
        return
    yield value
    if hasattr(type(value), "dims"):  # xarray, whose public `data` would read a lazy file
        yield from _parts(getattr(getattr(value, "variable", value), "_data", None))
    for inner in ("_meta", "_magnitude"):  # Dask and pint
        yield from _parts(getattr(value, inner, None))


def _units(value: object) -> set[str]:
    found = (getattr(part, name, None) for part in _parts(value) for name in ("unit", "units"))
    return {str(unit) for unit in found if unit is not None}


def _check_same_unit(name: str, units: set[str], other: str, other_value: object) -> None:
    """Refuse the `units` of the argument `name` unless they agree with the argument `other`."""
    if other_value is None:  # without a spacing, lengths are in samples
        expected, fits = "has no unit", units <= _NEUTRAL - _ANGLES
    elif stated := _units(other_value):
        expected, fits = f"is in {' and '.join(sorted(stated))}", units == stated
    else:  # plain numbers are taken to share the unit, but a spacing is never in pixels
        expected, fits = "has no unit", other == "x" or not units & _PIXELS
    if len(units) > 1 or not fits:
        raise ValueError(
            f"{name} is in {' and '.join(sorted(units))}, but {other} {expected}; "
            "convert them to one unit"
        )
