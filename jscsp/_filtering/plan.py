"""The static choices behind a filter: which engine, how long a kernel, how to differentiate.

Scales are rounded into a few classes, so that nearby ones share a compiled program.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from jscsp._checks import AnyArray
from jscsp._filtering.boundary import period
from jscsp._filtering.grid import Grid
from jscsp._filtering.scales import Scales, real_dtype
from jscsp._kernels.differences import half_width
from jscsp._kernels.support import bandwidth, support_radius

_RADII = (5, 8, 12, 22, 32, 48, 64, 96, 128)
_ALWAYS_SEPARABLE = 48
# A varying σ picks among radii at run time. Each costs compile time, so they are this far apart.
_CLASS_RATIO = 1.4
# A difference of order α magnifies rounding errors by σ^α, and its taps add up to 2^α. This much
# is borne, by bytes per float; derivatives in σ are allowed the second factor on top.
_CANCELLATION = {4: 4096, 8: 1e6}
# With `mode="constant"` the signal keeps its pedestal, and so has larger rounding errors.
_CANCELLATION_ON_PEDESTAL = {4: 16, 8: 1e4}


class Separable(NamedTuple):
    """An axis filtered by a sum of taps, with the shortest of these radii that is enough."""

    radii: tuple[int, ...]


class Spectral(NamedTuple):
    """An axis filtered in frequency."""

    radius: int | None  # None if σ has no bound
    bandwidth: float


@dataclasses.dataclass(frozen=True)
class Plan:
    """Everything static about filtering one signal.

    Attributes:
        grid: The user's options.
        engines: One for each filtered axis.
        smooth_once: Derivatives are differences of the smoothed signal, not filters of their own.
        kernel_order: The highest order of derivative along one axis.
        heat_steps: How many derivatives in σ may be taken by the heat equation, as differences.
        centred: The signal's pedestal is taken off before filtering and put back after.
    """

    grid: Grid
    engines: tuple[Separable | Spectral, ...]
    smooth_once: bool
    kernel_order: int
    heat_steps: int
    centred: bool

    @property
    def reach(self) -> tuple[int | None, ...]:
        """How far from a sample its result reads, along each axis; None if without limit."""
        radii = (e.radii[-1] if isinstance(e, Separable) else e.radius for e in self.engines)
        extra = half_width(self.kernel_order) + 1  # a derivative in σ may read one further
        return tuple(None if radius is None else radius + extra for radius in radii)


def make_plan(x: AnyArray, grid: Grid, scales: Scales, order: int) -> Plan:
    """The plan for derivatives of `x` up to this total order."""
    ranges = tuple(zip(grid.lengths(x), scales.low.tolist(), scales.high.tolist(), strict=True))
    return _make_plan(grid, ranges, scales.varies, order, real_dtype(x).itemsize)


@functools.lru_cache(maxsize=1024)
def _make_plan(
    grid: Grid, ranges: tuple[tuple[int, float, float], ...], varies: bool, order: int, size: int
) -> Plan:
    # An unbounded σ is taken to be no longer than its axis, where a signal has gone flat.
    coarsest = max(1, *(length if high == math.inf else high for length, _, high in ranges))
    limit = (_CANCELLATION_ON_PEDESTAL if grid.mode == "constant" else _CANCELLATION)[size]
    smooth_once = grid.method.differences and (2 * coarsest) ** order <= 2 * limit
    heat_steps = 0
    if grid.method.diffuses and varies:
        heat_steps = sum(coarsest ** (order * smooth_once + 2 * k) <= limit for k in (1, 2))
    engines = [_engine(grid, *extent, order, smooth_once=smooth_once) for extent in ranges]
    centred = order > 0 or varies or any(isinstance(e, Spectral) for e in engines)
    return Plan(grid, tuple(engines), smooth_once, order, heat_steps, centred)


def needed_radius(plan: Plan, sigma: AnyArray, xp: object) -> AnyArray:
    """The radius that the plan's kernels need at this σ, in samples."""
    return _radius(plan.grid, sigma, plan.kernel_order, plan.smooth_once, xp)


def coarsest_within(plan: Plan, radius: int) -> float:
    """The largest σ, in samples, for which this radius is enough."""
    sigmas = np.linspace(0, radius, 1024)
    return float(np.max(sigmas[needed_radius(plan, sigmas, np) <= radius], initial=-1))


def _radius(
    grid: Grid, sigma: AnyArray | float, order: int, smooth_once: bool, xp: object = np
) -> AnyArray:
    radius = support_radius(grid.method, sigma, order, grid.tolerance, xp)
    return radius - half_width(order) * smooth_once


def _engine(
    grid: Grid, length: int, low: float, high: float, order: int, *, smooth_once: bool
) -> Separable | Spectral:
    if high == math.inf:
        return Spectral(None, math.pi)
    if high == 0 and (smooth_once or order == 0):
        return Separable((0,))
    shortest, longest = (int(_radius(grid, sigma, order, smooth_once)) for sigma in (low, high))
    if longest > _ALWAYS_SEPARABLE:
        finest = 2.0 ** math.floor(math.log2(low)) if low > 0 else 0.0
        coarsest = 2.0 ** (math.floor(math.log2(high)) + 1)
        band = bandwidth(finest, order, grid.tolerance) if finest else math.pi
        spectral = Spectral(int(_radius(grid, coarsest, order, smooth_once)), band)
        waves = spectral_period(spectral, length, grid.mode) * band / math.pi
        if longest > _RADII[-1] or waves <= 4 * shortest:
            return spectral
    radii = [next(radius for radius in _RADII if radius >= longest)]
    for radius in reversed(_RADII[1:]):
        if shortest <= radius <= radii[0] / _CLASS_RATIO:
            radii.insert(0, radius)
    return Separable(tuple(radii))


def spectral_period(engine: Spectral, length: int, mode: str, margin: int = 0) -> int:
    """The shortest period on which the result is that of the endless signal."""
    natural = period(max(length, 1), mode)
    if engine.radius is None:
        assert natural is not None
        return natural
    padded = _smooth_number(length + 2 * (engine.radius + margin))
    return min(natural or padded, padded)


def _smooth_number(least: int) -> int:
    """The next length that the FFT is quick at."""
    return min(odd << (-(-least // odd) - 1).bit_length() for odd in (1, 3, 5, 9, 15, 25, 27, 45))
