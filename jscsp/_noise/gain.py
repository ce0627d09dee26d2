"""How much white noise a normalised derivative lets through."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jscsp._checks import AnyArray, numpy_for
from jscsp._filtering.grid import Grid
from jscsp._filtering.jet import Order
from jscsp._kernels.methods import Method

# Spectra are integrated in this many steps, up to this frequency in units of 1/σ.
_STEPS = 32
_TOP_FREQUENCY = 8
_ALIASES = range(-4, 5)


def noise_gain(sigmas: AnyArray, orders: Sequence[Order], gamma: float, grid: Grid) -> AnyArray:
    """The standard deviation of a sum of normalised derivatives of white noise of deviation 1.

    Args:
        sigmas: The scales, of shape `(levels,)` or `(levels, D)`, in the units of the spacing.
        orders: The terms of the sum: `[(2, 0), (0, 2)]` is the Laplacian.
        gamma: The exponent of scale normalisation.
        grid: Its method and its spacing count.

    Returns:
        One value for each level.
    """
    xp = numpy_for(sigmas)
    sigmas = xp.asarray(sigmas)
    per_axis = xp.broadcast_to(sigmas.reshape(len(sigmas), -1), (len(sigmas), grid.ndim))

    @functools.cache
    def covariance(axis: int, first: int, second: int) -> Any:
        """Of two derivatives along one axis, by Parseval's theorem."""
        sigma, spacing = per_axis[:, axis], grid.spacing[axis]
        in_samples = sigma[:, None] / spacing
        top = xp.minimum(math.pi, _TOP_FREQUENCY / in_samples)
        omega = top * (xp.arange(_STEPS, dtype=sigmas.dtype)[None] + 0.5) / _STEPS
        one, other = (_transfer(grid.method, omega, in_samples, n, xp) for n in (first, second))
        phase = (1j ** (first - second)).real
        scale = (sigma**gamma / spacing) ** (first + second)
        return phase * scale * xp.mean(one * other * top, axis=1) / math.pi

    pairs = itertools.product(orders, repeat=2)
    return xp.sqrt(sum(math.prod(map(covariance, range(grid.ndim), *pair)) for pair in pairs))


def laplacian_gain(sigmas: AnyArray, grid: Grid) -> AnyArray:
    """The same for the normalised Laplacian."""
    return noise_gain(
        sigmas, list(map(tuple, (2 * np.eye(grid.ndim, dtype=int)).tolist())), 1, grid
    )


def _transfer(method: Method, omega: Any, sigma: Any, order: int, xp: Any) -> Any:
    """The spectrum of a kernel without its factor i^order, for σ from about a quarter sample."""

    def averaged(omega: Any, order: int) -> Any:
        waves = (omega + 2 * math.pi * alias for alias in _ALIASES)
        return sum(
            w**order * xp.exp(-((sigma * w) ** 2) / 2) * xp.sinc(w / math.tau) ** method.boxes
            for w in waves
        )

    if not method.differences:
        return averaged(omega, order)
    chord = 2 * xp.sin(omega / 2)
    difference = chord ** (order - order % 2) * xp.sin(omega) ** (order % 2)
    if method.diffuses:
        return difference * xp.exp(-((sigma * chord) ** 2) / 2)
    return difference * averaged(omega, 0) / averaged(0 * sigma, 0)
