"""Checked scales, and what is known about them while tracing."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jscsp._checks import (
    MAX_LEVELS,
    MAX_SIGMA,
    AnyArray,
    Values,
    as_scales,
    check_sigma_limit,
    nan_unless,
    per_axis,
)
from jscsp._filtering.boundary import period
from jscsp._filtering.grid import Grid
from jscsp._kernels.kernel import check_smoothed

# A traced σ may pass `max_sigma` by a rounding error, as exp(log(max_sigma)) does.
_SLACK = 1 + 1e-6


class Scales(NamedTuple):
    """Scales in the units of `spacing`, and their static range along each axis, in samples."""

    values: AnyArray
    low: np.ndarray
    high: np.ndarray  # infinite if unbounded
    varies: bool  # one program serves many scales, or is differentiated in them

    def times(self, factor: float) -> "Scales":
        """All scales multiplied by `factor`."""
        return Scales(self.values * factor, self.low * factor, self.high * factor, self.varies)


def parse_sigma(sigma: Values, x: AnyArray, grid: Grid, orders: tuple[int, ...]) -> Scales:
    """One scale per filtered axis, for derivatives up to `orders` along them."""
    values = per_axis("sigma", as_scales("sigma", sigma), grid.ndim)
    if isinstance(values, np.ndarray):
        for value, order in zip(values, orders, strict=True):
            check_smoothed(grid.method, value, order)
        return _concrete("sigma", values, values, values, x, grid, varies=False)
    may_be_zero = np.equal(orders, 0) | grid.method.differences
    allowed = jnp.where(may_be_zero, values >= 0, values > 0)
    allowed &= values <= _ceiling(grid).astype(values.dtype)
    return _traced("sigma", nan_unless(allowed, values), x, grid)


def parse_sigmas(sigmas: Values, x: AnyArray, grid: Grid, order: int, *, selecting: bool) -> Scales:
    """An increasing grid of scalar scales; for `selecting`, three or more positive ones."""
    values = as_scales("sigmas", sigmas, positive=selecting)
    fewest = 3 if selecting else 1
    if values.ndim != 1 or not fewest <= len(values) <= MAX_LEVELS:
        raise ValueError(
            f"sigmas must be a 1-D grid of at least {fewest} and at most {MAX_LEVELS} levels, "
            f"got shape {values.shape}"
        )
    if isinstance(values, np.ndarray):
        stuck = np.flatnonzero(np.diff(values.astype(real_dtype(x))) <= 0)
        if stuck.size:
            before, after = values[stuck[0] : stuck[0] + 2]
            raise ValueError(f"sigmas must be strictly increasing, got {after:g} after {before:g}")
        check_smoothed(grid.method, values[0], order)
        return _concrete("sigmas", values, values[0], values[-1], x, grid, varies=True)
    may_be_zero = not selecting and (order == 0 or grid.method.differences)
    allowed = (values >= 0 if may_be_zero else values > 0) & (values <= float(min(_ceiling(grid))))
    if selecting:
        allowed = jnp.all(allowed)
    return _traced("sigmas", nan_unless(allowed & jnp.all(jnp.diff(values) > 0), values), x, grid)


def real_dtype(x: AnyArray) -> np.dtype:
    """The dtype of scales that go with `x`."""
    return np.finfo(x.dtype).dtype


def _concrete(
    name: str,
    values: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    x: AnyArray,
    grid: Grid,
    *,
    varies: bool,
) -> Scales:
    check_sigma_limit(name, max(high / np.array(grid.spacing)))
    if np.any(high > _ceiling(grid)):
        raise ValueError(f"{name} reaches {np.max(high):g}, above max_sigma={grid.max_sigma}")
    spacing = np.array(grid.spacing)
    return Scales(values.astype(real_dtype(x)), low / spacing, high / spacing, varies)


def _traced(name: str, values: AnyArray, x: AnyArray, grid: Grid) -> Scales:
    if grid.max_sigma is None and period(1, grid.mode) is None:
        raise ValueError(
            f"a traced {name} with mode={grid.mode!r} needs max_sigma, a static bound on it; "
            "'reflect', 'mirror' and 'wrap' need none"
        )
    high = np.divide(grid.max_sigma or np.inf, grid.spacing)
    return Scales(values.astype(real_dtype(x)), np.zeros(grid.ndim), high, varies=True)


def _ceiling(grid: Grid) -> np.ndarray:
    return _SLACK * np.array(grid.max_sigma or np.multiply(MAX_SIGMA, grid.spacing))
