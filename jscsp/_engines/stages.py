"""A coarse kernel as three short ones: decimate, filter on the lattice, interpolate.

A Gaussian passes no high frequencies, so its values on a lattice say all about it. The way down and
the way up are both a B-spline, which is short, positive and sums to 1 at every phase. The kernel on
the lattice makes up for their smoothing. What is left is aliasing, which is held to the tolerance.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from jscsp._checks import SameArray, held_fixed, namespace
from jscsp._engines.bank import Gaussian, Recipe
from jscsp._engines.taps import Kernel
from jscsp._kernels.differences import half_width
from jscsp._kernels.support import tail_depth
from jscsp._kernels.taps import transfer

FINEST_NATIVE_STEP = 3  # on a finer lattice, that engine gains nothing
_REACH = 10  # in units of σ; float64 needs 8 of them without any stages
_SHORT_AXIS = 32  # a kernel that is folded onto so few samples is as quick as the stages


class Staging(NamedTuple):
    """How kernels are split.

    Attributes:
        boxes: The spline is this many boxes, each one step of the lattice wide, convolved.
        ratio: σ is at least this many steps.
        depth: The kernel on the lattice is cut at this many of its own standard deviations.
    """

    boxes: int
    ratio: int
    depth: float

    def radius(self, sigma: Any, step: Any) -> Any:
        """Of the kernel on the lattice, in steps, as a whole float."""
        xp = namespace(sigma, step)
        return xp.ceil(self.depth * xp.sqrt((sigma / step) ** 2 - self.boxes / 6) + 0.5)


def staging_of(
    gaussian: Gaussian, recipe: Recipe, finest_step: int = FINEST_NATIVE_STEP
) -> Staging | None:
    """None if stages cannot meet the tolerance, or no kernel is long enough to gain."""
    afterwards = max(max(order) for _, order in recipe.sources)
    staging = _design(gaussian.tolerance, gaussian.order + 2 * gaussian.varies, afterwards)
    if staging is None or not gaussian.may_stage:
        return None
    bounds = map(
        min, gaussian.coarsest, (coarsest_step(n) * staging.ratio for n in gaussian.lengths)
    )
    return staging if max(bounds) >= finest_step * staging.ratio else None


def coarsest_step(length: int) -> int:
    """Along an axis of this length. Past it the signal is nearly flat, and the spline too long."""
    return 1 if length <= _SHORT_AXIS else max(2 * length, 4096)


def lattice_taps(
    kernel: Kernel, staging: Staging, sigma: SameArray, step: Any, capacity: int
) -> SameArray:
    """The kernel on the lattice from 0 to `capacity`, with zeros past the radius of this σ."""
    xp, method, dtype = namespace(sigma, step), kernel.gaussian.method, sigma.dtype
    # Its spectrum is the whole kernel's over the splines'. The midpoint rule inverts that.
    angles = (np.arange(2 * capacity) + 0.5) * (math.pi / (2 * capacity))
    phases, n = np.outer(np.arange(capacity + 1), angles), np.arange(capacity + 1, dtype=dtype)
    omega = angles.astype(dtype) / step
    spline = (np.sin(angles / 2).astype(dtype) / (step * xp.sin(omega / 2))) ** staging.boxes
    radius = staging.radius(held_fixed(sigma), step)

    def taps(sigma: SameArray, order: int) -> SameArray:
        waves = (np.sin if order % 2 else np.cos)(phases) * (-1) ** half_width(order)
        spectrum = transfer(method, omega, sigma, order) / spline**2
        half = xp.mean(waves.astype(dtype) * spectrum[None], axis=1)
        return kernel.with_exact_sum(xp.where(n > radius, 0, half), sigma, order)

    return kernel.of_sigma(taps, sigma)


@functools.cache
def _design(tolerance: float, order: int, afterwards: int) -> Staging | None:
    """The coarsest lattice, and then the shortest spline, for derivatives up to this order."""
    depth, angles = tail_depth(order, tolerance), np.linspace(0.01, math.pi, 200)
    for ratio in (2, 3, 4, 6, 8, 12, 16):
        gains = (ratio * angles) ** order * np.exp(-((ratio * angles) ** 2) / 2)
        for boxes in range(4, 5 * ratio + 1, 2):
            # A frequency leaks into its mirror image, which a later difference favours.
            leaks = (angles / (math.tau - angles)) ** (boxes - afterwards)
            reach = (depth * math.sqrt(ratio**2 - boxes / 6) + 1.5 + boxes) / ratio
            is_exact = 2 * np.max(gains * leaks) <= tolerance * np.max(gains)
            if is_exact and reach <= max(_REACH, depth + 2):
                return Staging(boxes, ratio, depth)
    return None
