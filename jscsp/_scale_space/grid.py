"""The arguments that every filter shares: options, scales and orders of derivatives.

The options are checked once, and then carried as one hashable `Grid`. Checked scales are in the
units of `spacing`. Concrete ones are NumPy float64; traced ones cannot be refused, so invalid
values among them become NaN.
"""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias, TypedDict, TypeVar

import jax.numpy as jnp
import numpy as np

from jscsp._arguments import checks
from jscsp._arguments.checks import AnyArray, Values
from jscsp._arguments.limits import MAX_LEVELS, MAX_SIGMA
from jscsp._kernels.kernel import default_tolerance
from jscsp._kernels.methods import Discretisation
from jscsp._kernels.own import MethodLike, parse_method
from jscsp._runtime import MODES, period

# A derivative, as its order along each filtered axis.
Order: TypeAlias = tuple[int, ...]
Item = TypeVar("Item")

# A σ may pass `max_sigma` by a rounding error, as exp(log(max_sigma)) does.
SIGMA_SLACK = 1 + 1e-6


class GridOptions(TypedDict, total=False):
    """The keyword-only options that all filters and detectors take as `**grid`.

    Attributes:
        method: The name of a discretisation, or a `Method`; `"discrete"` by default.
        axes: The axes to filter; all by default. Per-axis values pair with them in this order.
        mode: How the signal continues past its ends, for all axes or for each; `"reflect"` by
            default.
        cval: The value outside, for `mode="constant"`.
        spacing: The distance between samples, a scalar or one per filtered axis.
        max_sigma: A static bound on a traced `sigma`, which then gets a short kernel. Without
            it, the rounding errors of a huge value may reach every result.
        tolerance: How much of a kernel's tail may be lost; near rounding by default.
    """

    method: MethodLike
    axes: int | Sequence[int] | None
    mode: str | Sequence[str]
    cval: float
    spacing: Values | None
    max_sigma: Values | None
    tolerance: float | None


class Grid(NamedTuple):
    """`GridOptions` in normal form: every default filled in, every tuple one per filtered axis."""

    method: Discretisation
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
        """The numbers of the filtered axes along which the extended `x` can vary; at least one.

        This leaves out axes of length 1, so that a stack of one slice counts as an image.
        """
        axes = enumerate(zip(self.lengths(x), self.modes, strict=True))
        return [k for k, (n, mode) in axes if n != 1 or mode == "constant"] or [self.ndim - 1]

    def only(self, kept: Sequence[int]) -> "Grid":
        """The grid of the filtered axes with these numbers; the others become batch axes."""

        def pick(values: tuple[Item, ...]) -> tuple[Item, ...]:
            return tuple(values[k] for k in kept)

        return self._replace(
            axes=pick(self.axes),
            modes=pick(self.modes),
            spacing=pick(self.spacing),
            max_sigma=pick(self.max_sigma) if self.max_sigma else None,
        )


def parse_grid(x: AnyArray, options: GridOptions) -> Grid:
    """Check the options against the float array `x`."""
    for name in options.keys() - GridOptions.__annotations__.keys():
        shared = ", ".join(GridOptions.__annotations__)
        raise TypeError(f"unexpected keyword argument {name!r}; the shared options are {shared}")
    axes = _parse_axes(options.get("axes"), x.ndim)
    modes = _parse_modes(options.get("mode", "reflect"), len(axes))
    largest = float(np.finfo(x.dtype).max)
    cval = checks.real_number("cval", options.get("cval", 0), -largest, largest)
    spacing, max_sigma = options.get("spacing"), options.get("max_sigma")
    steps = (
        (1.0,) * len(axes)
        if spacing is None
        else checks.static_lengths("spacing", spacing, len(axes))
    )
    bounds = None
    if max_sigma is not None:
        bounds = checks.static_lengths("max_sigma", max_sigma, len(axes))
        checks.check_sigma_limit("max_sigma", max(np.divide(bounds, steps)))
    method = parse_method(options.get("method", "discrete"))
    tolerance = options.get("tolerance")
    if tolerance is None:
        tolerance = default_tolerance(x.dtype)
    else:
        tolerance = checks.real_number("tolerance", tolerance, 1e-30, 0.1)
    return Grid(method, axes, modes, cval if "constant" in modes else 0.0, steps, bounds, tolerance)


def parse_aspect(aspect: Values | None, grid: Grid) -> np.ndarray:
    """The factor by which a scale is stretched along each filtered axis."""
    return np.array(checks.static_lengths("aspect", 1 if aspect is None else aspect, grid.ndim))


def parse_sigma(sigma: Values, x: AnyArray, grid: Grid, orders: Order) -> AnyArray:
    """Check `sigma` for derivatives up to `orders`, and return one scale per filtered axis."""
    values = checks.per_axis("sigma", checks.as_scales("sigma", sigma), grid.ndim)
    if isinstance(values, np.ndarray):
        _check_range("sigma", values, grid)
        for value, step, order in zip(values.tolist(), grid.spacing, orders, strict=True):
            grid.method.check(value / step, order)
        return values
    may_be_zero = np.equal(orders, 0) | grid.method.differences
    allowed = jnp.where(may_be_zero, values >= 0, values > 0)
    allowed &= values <= _ceiling(grid).astype(values.dtype)
    return _as_traced_scales("sigma", checks.nan_unless(allowed, values), x, grid)


def parse_sigmas(
    sigmas: Values, x: AnyArray, grid: Grid, order: int, *, selecting: bool
) -> AnyArray:
    """Check a grid of scalar scales, for derivatives of `x` up to this order."""
    values = parse_levels(sigmas, real_dtype(x), selecting=selecting)
    if isinstance(values, np.ndarray):
        _check_range("sigmas", values[-1], grid)
        for value, step in itertools.product(values.tolist(), set(grid.spacing)):
            grid.method.check(value / step, order)
        return values
    may_be_zero = order == 0 or grid.method.differences
    allowed = (values >= 0 if may_be_zero else values > 0) & (values <= float(min(_ceiling(grid))))
    allowed = jnp.all(allowed) if selecting else allowed
    return _as_traced_scales("sigmas", checks.nan_unless(allowed, values), x, grid)


def parse_levels(sigmas: Values, dtype: np.dtype, *, selecting: bool) -> AnyArray:
    """Check that scales increase in this dtype; `selecting` needs three or more positive ones."""
    values = checks.as_scales("sigmas", sigmas, positive=selecting)
    fewest = 3 if selecting else 1
    if values.ndim != 1 or not fewest <= len(values) <= MAX_LEVELS:
        raise ValueError(
            f"sigmas must be a 1-D grid of at least {fewest} and at most {MAX_LEVELS} levels, "
            f"got shape {values.shape}"
        )
    if not isinstance(values, np.ndarray):
        allowed = jnp.all(jnp.diff(values) > 0) & ((values[0] > 0) | (not selecting))
        return checks.nan_unless(allowed, values)
    if (stuck := np.flatnonzero(np.diff(values.astype(dtype)) <= 0)).size:
        before, after = values[stuck[0] : stuck[0] + 2]
        raise ValueError(f"sigmas must be strictly increasing, got {after:g} after {before:g}")
    return values


def real_dtype(x: AnyArray) -> np.dtype:
    """The dtype of scales that go with `x`."""
    return np.finfo(x.dtype).dtype


def highest_orders(orders: tuple[Order, ...]) -> Order:
    """The highest order along each axis among these derivatives."""
    return tuple(map(max, zip(*orders, strict=True)))


def total_order(orders: Iterable[Order]) -> int:
    """The highest total order among these derivatives."""
    return max(map(sum, orders))


def _parse_modes(mode: str | Sequence[str], count: int) -> tuple[str, ...]:
    modes = tuple(mode) if isinstance(mode, list | tuple) else (mode,) * count
    if len(modes) != count:
        raise ValueError(f"mode must be one name or one per filtered axis ({count}), got {mode}")
    return tuple(checks.choice("mode", name, MODES) for name in modes)


def _parse_axes(axes: int | Sequence[int] | None, ndim: int) -> tuple[int, ...]:
    if ndim == 0:
        raise ValueError("x must have at least one axis, got a scalar")
    if axes is None:
        return tuple(range(ndim))
    parsed = tuple(axis % ndim for axis in checks.whole_numbers("axes", axes, -ndim, ndim - 1))
    if not parsed or len(set(parsed)) < len(parsed):
        raise ValueError(f"axes must name at least one axis and none twice, got {axes}")
    return parsed


def _check_range(name: str, high: np.ndarray, grid: Grid) -> None:
    checks.check_sigma_limit(name, max(high / np.array(grid.spacing)))
    if np.any(high > _ceiling(grid)):
        raise ValueError(f"{name} reaches {np.max(high):g}, above max_sigma={grid.max_sigma}")


def _as_traced_scales(name: str, values: AnyArray, x: AnyArray, grid: Grid) -> AnyArray:
    """Without a bound on σ, filters run in frequency, which needs a periodic extension."""
    for mode in grid.modes:
        if grid.max_sigma is None and period(1, mode) is None:
            raise ValueError(
                f"a traced {name} with mode={mode!r} needs max_sigma, a static bound on it; "
                "'reflect', 'mirror' and 'wrap' need none"
            )
    return values.astype(real_dtype(x))


def _ceiling(grid: Grid) -> np.ndarray:
    """The largest σ that is allowed along each filtered axis."""
    return SIGMA_SLACK * np.array(grid.max_sigma or np.multiply(MAX_SIGMA, grid.spacing))
