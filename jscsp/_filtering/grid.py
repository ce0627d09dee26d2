"""The options that every filter shares, checked once and then carried as one hashable value."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypedDict

import numpy as np

from jscsp._checks import (
    AnyArray,
    Values,
    check_sigma_limit,
    choice,
    real_number,
    static_lengths,
    whole_numbers,
)
from jscsp._engines import MODES
from jscsp._kernels.methods import Method, method_named
from jscsp._kernels.support import default_tolerance


class GridOptions(TypedDict, total=False):
    """The keyword-only options that all filters and detectors take as `**grid`.

    Attributes:
        method: The discretisation; `"discrete"` by default.
        axes: The axes to filter; all by default. Per-axis values pair with them in this order.
        mode: How the signal continues past its ends, for all axes or for each; `"reflect"` by
            default.
        cval: The value outside, for `mode="constant"`.
        spacing: The distance between samples, a scalar or one per filtered axis.
        max_sigma: A static bound on a traced `sigma`, which then gets a short kernel. Without
            it, the rounding errors of a huge value may reach every result.
        tolerance: How much of a kernel's tail may be lost; near rounding by default.
    """

    method: str
    axes: int | Sequence[int] | None
    mode: str | Sequence[str]
    cval: float
    spacing: Values | None
    max_sigma: Values | None
    tolerance: float | None


class Grid(NamedTuple):
    """`GridOptions` in normal form: every default filled in, every tuple one per filtered axis."""

    method: Method
    axes: tuple[int, ...]
    modes: tuple[str, ...]
    cval: float
    spacing: tuple[float, ...]
    max_sigma: tuple[float, ...] | None
    tolerance: float

    @property
    def ndim(self) -> int:
        """The number of filtered axes."""
        return len(self.axes)

    def lengths(self, x: AnyArray) -> tuple[int, ...]:
        """The lengths of the filtered axes of `x`."""
        return tuple(x.shape[axis] for axis in self.axes)

    def thick_axes(self, x: AnyArray) -> list[int]:
        """Which filtered axes have room for structure: a stack of one slice is an image."""
        axes = enumerate(zip(self.lengths(x), self.modes, strict=True))
        return [k for k, (n, mode) in axes if n != 1 or mode == "constant"] or [self.ndim - 1]

    def only(self, kept: Sequence[int]) -> "Grid":
        """With these of the filtered axes; the others become batch axes."""
        per_axis = ("axes", "modes", "spacing", *["max_sigma"] * bool(self.max_sigma))
        fields: Any = {name: tuple(getattr(self, name)[k] for k in kept) for name in per_axis}
        return self._replace(**fields)


def parse_grid(x: AnyArray, options: GridOptions) -> Grid:
    """Check the options against the float array `x`."""
    for name in options.keys() - GridOptions.__annotations__.keys():
        shared = ", ".join(GridOptions.__annotations__)
        raise TypeError(f"unexpected keyword argument {name!r}; the shared options are {shared}")
    axes = _parse_axes(options.get("axes"), x.ndim)
    modes = _parse_modes(options.get("mode", "reflect"), len(axes))
    largest = float(np.finfo(x.dtype).max)
    cval = real_number("cval", options.get("cval", 0), -largest, largest)
    spacing, max_sigma = options.get("spacing"), options.get("max_sigma")
    tolerance = options.get("tolerance")
    steps = (1.0,) * len(axes) if spacing is None else static_lengths("spacing", spacing, len(axes))
    bounds = None
    if max_sigma is not None:
        bounds = static_lengths("max_sigma", max_sigma, len(axes))
        check_sigma_limit("max_sigma", max(np.divide(bounds, steps)))
    return Grid(
        method_named(options.get("method", "discrete")),
        axes,
        modes,
        cval if "constant" in modes else 0.0,
        steps,
        bounds,
        default_tolerance(x.dtype)
        if tolerance is None
        else real_number("tolerance", tolerance, 1e-30, 0.1),
    )


def _parse_modes(mode: str | Sequence[str], count: int) -> tuple[str, ...]:
    modes = tuple(mode) if isinstance(mode, list | tuple) else (mode,) * count
    if len(modes) != count:
        raise ValueError(f"mode must be one name or one per filtered axis ({count}), got {mode}")
    return tuple(choice("mode", name, MODES) for name in modes)


def _parse_axes(axes: int | Sequence[int] | None, ndim: int) -> tuple[int, ...]:
    if ndim == 0:
        raise ValueError("x must have at least one axis, got a scalar")
    if axes is None:
        return tuple(range(ndim))
    parsed = tuple(axis % ndim for axis in whole_numbers("axes", axes, -ndim, ndim - 1))
    if not parsed or len(set(parsed)) < len(parsed):
        raise ValueError(f"axes must name at least one axis and none twice, got {axes}")
    return parsed
