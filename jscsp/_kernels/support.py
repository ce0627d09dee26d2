"""How far a kernel reaches before its tail is below a tolerance."""

import functools
from statistics import NormalDist
from typing import Any

import numpy as np
from jax.typing import DTypeLike

from jscsp._kernels.differences import half_width
from jscsp._kernels.methods import Method


def default_tolerance(dtype: DTypeLike) -> float:
    """About the rounding error of a sum of taps: 1e-6 in float32 and 2e-15 in float64."""
    return 8 * float(np.finfo(dtype).eps)


def support_radius(method: Method, sigma: Any, order: int, tolerance: float, xp: Any = np) -> Any:
    """The radius, as a whole float, outside which less than `tolerance` of the kernel lies."""
    # Each tap stands for the tail out to half a sample beyond it.
    radius = xp.maximum(xp.ceil(method.reach(sigma, tail_depth(order, tolerance), xp) - 0.5), 1)
    return radius + half_width(order) * method.differences


@functools.cache
def tail_depth(order: int, tolerance: float) -> float:
    """Standard deviations beyond which `tolerance` of a Gaussian derivative's mass lies."""
    depth = 1.0
    for _ in range(8):
        depth = max(1.0, -NormalDist().inv_cdf(tolerance / depth**order / 2))
    return depth
