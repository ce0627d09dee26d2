"""From checked options and scales to what the engines are asked."""

import math
from typing import NamedTuple

import numpy as np

from jscsp._checks import AnyArray, is_traced, namespace
from jscsp._engines import Bank, Factor, Gaussian, Halo, Levels, make_levels, period, scale_class
from jscsp._filtering.grid import Grid
from jscsp._filtering.jet import Order, highest_orders, total_order
from jscsp._filtering.scales import real_dtype
from jscsp._kernels.differences import half_width
from jscsp._limits import check_bytes


class Plan(NamedTuple):
    """Everything static about taking normalised derivatives of one signal.

    Attributes:
        laplacian_first: Only the sum of the derivatives is wanted, and it is the Laplacian. That
            is then taken once, before smoothing, where it loses no digits.
    """

    grid: Grid
    bank: Bank
    orders: tuple[Order, ...]
    gamma: float
    laplacian_first: bool

    def check_size(self, x: AnyArray, results: int = 1) -> None:
        """Refuse so many maps of `x`, or a margin round it, that no memory holds."""
        remedy = "crop x, ask for less, or use jscsp.chunked"
        check_bytes("the result", (results, *x.shape), x.dtype, remedy, traced=is_traced(x))
        margins = dict(zip(self.grid.axes, highest_orders(self.orders), strict=True))
        grown = [n + 2 * half_width(margins.get(axis, 0)) for axis, n in enumerate(x.shape)]
        check_bytes("x with its margins", grown, x.dtype, remedy, traced=is_traced(x))

    def halos(self, levels: Levels) -> tuple[Halo, ...]:
        """How far from a sample its result reads, along each filtered axis."""
        gaussian, grid = self.bank.gaussian, self.grid
        coarsest: AnyArray | tuple[float, ...] = gaussian.coarsest
        if not is_traced(levels.sigma):
            coarsest = np.reshape(levels.sigma, (grid.ndim, -1))[:, -1]
        reach = (float(gaussian.reach(float(sigma))) for sigma in coarsest)
        return tuple(map(Halo, grid.axes, reach, grid.modes, [grid.cval] * grid.ndim))


def make_plan(
    x: AnyArray, grid: Grid, sigma: AnyArray, orders: tuple[Order, ...], gamma: float = 0
) -> tuple[Plan, Levels]:
    """For one scale, with a σ for each filtered axis."""
    in_samples = sigma / np.array(grid.spacing, sigma.dtype)
    gaussian = _gaussian(x, grid, in_samples, total_order(orders), 1)
    # The class of a concrete σ is the next power of two, unless it is the native engine's wide one.
    is_tight = not is_traced(sigma) and all(math.log2(b).is_integer() for b in gaussian.coarsest)
    bank = Bank(gaussian._replace(is_within_octave=is_tight), as_filters(orders))
    return Plan(grid, bank, orders, gamma, False), make_levels(bank, in_samples, real_dtype(x))


def make_sweep(
    x: AnyArray,
    grid: Grid,
    sigmas: AnyArray,
    orders: tuple[Order, ...],
    gamma: float,
    *,
    stretch: float = 1,
    rates: bool = False,
    laplacian: bool = False,
) -> tuple[Plan, Levels]:
    """For the scales `stretch * sigmas`.

    With `rates`, each derivative comes with its own in log σ. `laplacian` says that nothing else
    is made of them.
    """
    per_sample = np.divide(stretch, grid.spacing)
    in_samples = namespace(sigmas).outer(per_sample.astype(sigmas.dtype), sigmas)
    coarsest = in_samples.max(axis=1)
    gaussian = _gaussian(x, grid, coarsest, total_order(orders), stretch, varies=rates)
    # The Laplacian of a periodic extension is the same extension of the Laplacian.
    first = laplacian and grid.method.differences and None not in gaussian.periods
    gaussian = gaussian._replace(has_pedestal=not first)
    aspect = tuple((per_sample / per_sample[0]).tolist()) if rates else None
    bank = Bank(gaussian, as_filters(((0,) * grid.ndim,) if first else orders), aspect)
    return Plan(grid, bank, orders, gamma, first), make_levels(bank, in_samples, real_dtype(x))


def as_filters(orders: tuple[Order, ...]) -> tuple[tuple[Factor, ...], ...]:
    """Derivatives in space alone, as a bank names them."""
    return tuple(tuple(map(Factor, order)) for order in orders)


def _gaussian(
    x: AnyArray, grid: Grid, coarsest: AnyArray, order: int, stretch: float, *, varies: bool = False
) -> Gaussian:
    if traced := is_traced(coarsest):
        bounds = (stretch * np.divide(grid.max_sigma or math.inf, grid.spacing)).tolist()
    else:
        bounds = [scale_class(sigma, order + 2 * varies, x) for sigma in coarsest.tolist()]
    lengths = grid.lengths(x)
    periods = tuple(map(period, lengths, grid.modes))
    options = grid.method, grid.modes, grid.cval, grid.tolerance
    return Gaussian(*options, lengths, periods, tuple(bounds), order, varies or traced)
