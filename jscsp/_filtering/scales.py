"""Checked scales, in the units of `spacing`: float64 if concrete, NaN if traced and invalid."""

import jax.numpy as jnp
import numpy as np

from jscsp._checks import AnyArray, Values, as_scales, check_sigma_limit, nan_unless, per_axis
from jscsp._engines import period
from jscsp._filtering.grid import Grid
from jscsp._kernels.kernel import check_smoothed
from jscsp._limits import MAX_LEVELS, MAX_SIGMA

# A traced σ may pass `max_sigma` by a rounding error, as exp(log(max_sigma)) does.
_SLACK = 1 + 1e-6


def parse_sigma(sigma: Values, x: AnyArray, grid: Grid, orders: tuple[int, ...]) -> AnyArray:
    """One scale per filtered axis, for derivatives up to `orders` along them."""
    values = per_axis("sigma", as_scales("sigma", sigma), grid.ndim)
    if isinstance(values, np.ndarray):
        for value, order in zip(values, orders, strict=True):
            check_smoothed(grid.method, value, order)
        _check_range("sigma", values, grid)
        return values
    may_be_zero = np.equal(orders, 0) | grid.method.differences
    allowed = jnp.where(may_be_zero, values >= 0, values > 0)
    allowed &= values <= _ceiling(grid).astype(values.dtype)
    return _traced("sigma", nan_unless(allowed, values), x, grid)


def parse_sigmas(
    sigmas: Values, x: AnyArray, grid: Grid, order: int, *, selecting: bool
) -> AnyArray:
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
        _check_range("sigmas", values[-1], grid)
        return values
    may_be_zero = not selecting and (order == 0 or grid.method.differences)
    allowed = (values >= 0 if may_be_zero else values > 0) & (values <= float(min(_ceiling(grid))))
    if selecting:
        allowed = jnp.all(allowed)
    return _traced("sigmas", nan_unless(allowed & jnp.all(jnp.diff(values) > 0), values), x, grid)


def real_dtype(x: AnyArray) -> np.dtype:
    """The dtype of scales that go with `x`."""
    return np.finfo(x.dtype).dtype


def _check_range(name: str, high: np.ndarray, grid: Grid) -> None:
    check_sigma_limit(name, max(high / np.array(grid.spacing)))
    if np.any(high > _ceiling(grid)):
        raise ValueError(f"{name} reaches {np.max(high):g}, above max_sigma={grid.max_sigma}")


def _traced(name: str, values: AnyArray, x: AnyArray, grid: Grid) -> AnyArray:
    for mode in grid.modes:
        if grid.max_sigma is None and period(1, mode) is None:
            raise ValueError(
                f"a traced {name} with mode={mode!r} needs max_sigma, a static bound on it; "
                "'reflect', 'mirror' and 'wrap' need none"
            )
    return values.astype(real_dtype(x))


def _ceiling(grid: Grid) -> np.ndarray:
    return _SLACK * np.array(grid.max_sigma or np.multiply(MAX_SIGMA, grid.spacing))
