"""How much noise a signal has, and how much of it a normalised derivative lets through.

Concrete arrays stay in NumPy, so that nothing compiles; traced ones use `jax.numpy`.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jscsp._checks import AnyArray, numpy_for
from jscsp._filtering.grid import Grid
from jscsp._filtering.jet import Order
from jscsp._kernels.methods import Method

# This many residuals give the noise to half a percent.
_ENOUGH = 2**15
# Of a normal variable with deviation 1: the median size, the mean size, and the root mean square
# of the values within `_OUTLIER`.
_MEDIAN_SIZE = 0.6745
_MEAN_SIZE = math.sqrt(2 / math.pi)
_OUTLIER = 3
_TRIMMED_SIZE = 0.9866
# A signal that varies at a smaller share of its samples is a drawing, or sparse counts.
_SPARSE = 0.25
# Spectra are integrated in this many steps, up to this frequency in units of 1/σ.
_STEPS = 32
_TOP_FREQUENCY = 8
_ALIASES = range(-4, 5)


def pixel_noise(x: AnyArray, axes: Sequence[int], valid: AnyArray | None = None) -> AnyArray:
    """The standard deviation of each signal's white noise. It carries no gradient.

    It is read from a second difference along every axis at once, which smooth structure hardly
    passes. Outliers, blank or saturated regions, and samples that are not finite are left out.

    Args:
        x: Floats.
        axes: The filtered axes; they have length 1 in the result.
        valid: True at the samples to use; it broadcasts to `x`.

    Returns:
        At least the rounding error of a typical sample; 0 if there is nothing to measure.
    """
    xp = numpy_for((x, valid))
    x = xp.asarray(x) if xp is np else jax.lax.stop_gradient(x)
    shape = [1 if axis in axes else length for axis, length in enumerate(x.shape)]
    if x.size == 0:
        return xp.zeros(shape, x.dtype)
    with np.errstate(all="ignore"):
        patches = _patches(x, axes, xp)
        residual = xp.abs(high_pass(patches))
        usable = xp.isfinite(residual)
        if valid is not None:
            allowed = xp.broadcast_to(xp.asarray(valid, bool), x.shape)
            usable &= xp.all(xp.stack(_patches(allowed, axes, xp)), axis=0)
        varies = usable & xp.any(xp.stack([patch != patches[0] for patch in patches]), axis=0)

        rough = median(residual, varies, xp) / _MEDIAN_SIZE
        relative = residual / xp.where(rough > 0, rough, 1)
        spread = xp.sqrt(_mean(relative**2, varies & (relative <= _OUTLIER), xp))
        sparse = _mean(varies.astype(x.dtype), usable, xp) < _SPARSE
        noise = xp.where(
            sparse, _mean(residual, usable, xp) / _MEAN_SIZE, rough * spread / _TRIMMED_SIZE
        )
        rounding = float(np.finfo(x.dtype).eps) * median(xp.abs(patches[0]), usable, xp)
    return xp.maximum(noise, rounding).reshape(shape)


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


def _patches(x: Any, axes: Sequence[int], xp: Any) -> list[Any]:
    """For each place in a block of 3 × 3 × ..., its value in blocks spread over the signal."""
    x = xp.moveaxis(x, tuple(axes), tuple(range(-len(axes), 0)))
    batch, lengths = x.shape[: -len(axes)], x.shape[-len(axes) :]
    inner = [length - 2 if length > 2 else length for length in lengths]
    stride = 1
    # Odd, so as not to fall in step with a colour mosaic or with blocks of compression.
    while math.prod(-(-length // (stride + 2)) for length in inner) >= _ENOUGH:
        stride += 2
    shifts = [
        [slice(start, start + count, stride) for start in range(length - count + 1)]
        for length, count in zip(lengths, inner, strict=True)
    ]
    return [x[..., *place].reshape(*batch, -1) for place in itertools.product(*shifts)]


def high_pass(patches: list[Any]) -> Any:
    """Second differences along each axis in turn, scaled to keep the deviation of white noise."""
    if len(patches) == 1:
        return 0 * patches[0]
    while len(patches) > 1:
        triples = zip(patches[::3], patches[1::3], patches[2::3], strict=True)
        patches = [((a - b) + (c - b)) / math.sqrt(6) for a, b, c in triples]
    return patches[0]


def median(values: Any, counted: Any, xp: Any) -> Any:
    count = xp.sum(counted, axis=-1, keepdims=True)
    ordered = xp.sort(xp.where(counted, values, math.inf), axis=-1)
    return xp.where(count > 0, xp.take_along_axis(ordered, count // 2, axis=-1), 0)


def _mean(values: Any, counted: Any, xp: Any) -> Any:
    count = xp.maximum(xp.sum(counted, axis=-1, keepdims=True), 1).astype(values.dtype)
    return xp.sum(xp.where(counted, values, 0) / count, axis=-1, keepdims=True)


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
