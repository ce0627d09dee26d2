"""Equivalent kernels of any method and order, in space and in frequency."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jscsp._checks import SameArray, held_fixed, namespace
from jscsp._kernels.differences import difference_of_even, difference_transfer, half_width
from jscsp._kernels.methods import Method

# The inverse transform is a trapezoid rule with this many steps up to this frequency, in units
# of 1/σ. Its period is then 28σ, and the spectrum at its end is below 1e-28 at every order.
_STEPS = 64
_TOP_FREQUENCY = 14
_HARMLESS_CANCELLATION = 64
# With this share of σ as its step, a difference of sixth order is a derivative to about 1e-13.
_SIGMA_STEP = 2e-3


def half_kernels(
    method: Method, sigma: SameArray, orders: Sequence[int], radius: int, *, sigma_order: int = 0
) -> SameArray:
    """Convolution kernels on 0..radius, a row for each order, at one σ in samples.

    A difference of order α of a coarse kernel is σ^α times smaller than the rounded numbers it
    is made from, so such kernels come from their spectra. `sigma_order` says how often the caller
    will differentiate in σ, which for a kernel that diffuses takes differences too.
    """
    xp = namespace(sigma)
    if method.differences:
        smoothing = method.samples(sigma, 0, radius + half_width(max(orders)))
        rows = [difference_of_even(smoothing, order)[: radius + 1] for order in orders]
    else:
        rows = [method.samples(sigma, order, radius) for order in orders]
    for row, order in enumerate(orders):
        subtractions = order * method.differences + (method.boxes or 0)
        subtractions += 2 * sigma_order * method.diffuses
        threshold = _HARMLESS_CANCELLATION ** (1 / max(subtractions, 1))
        if subtractions > 1 and radius > 2 * threshold:
            coarse = sigma > threshold
            spectral = _inverse_transform(method, xp.where(coarse, sigma, 1), order, radius)
            rows[row] = xp.where(coarse, spectral, rows[row])
    return xp.stack(rows)


def sigma_derivative(function: Callable[[Any], Any], times: int) -> Callable[[Any], Any]:
    """A derivative of a function of a scalar σ, which in NumPy must be a positive float64."""
    if times == 0:
        return function
    lower = sigma_derivative(function, times - 1)

    def slope(sigma: Any) -> Any:
        if isinstance(sigma, jax.Array):
            return jax.jvp(lower, (sigma,), (jnp.ones_like(sigma),))[1]
        step = _SIGMA_STEP * sigma
        changes = (lower(sigma + k * step) - lower(sigma - k * step) for k in (1, 2, 3))
        return sum(map(np.multiply, (45, -9, 1), changes)) / (60 * step)

    return slope


def whole_kernel(half: SameArray, order: int) -> SameArray:
    """The kernel on -radius..radius, along the last axis, from its half on 0..radius."""
    return namespace(half).concatenate([(-1) ** order * half[..., :0:-1], half], axis=-1)


def transfer(method: Method, omega: Any, sigma: SameArray, order: int) -> SameArray:
    """The Fourier transform of the kernel, without its factor i^order."""
    if method.differences:
        return method.transfer(omega, sigma, 0) * difference_transfer(omega, order)
    return method.transfer(omega, sigma, order)


def wrapped_kernel(method: Method, sigma: SameArray, order: int, period: int) -> SameArray:
    """The whole kernel wrapped onto one period, on 0..period - 1."""
    xp = namespace(sigma)
    omega = xp.asarray(2 * np.pi * np.fft.rfftfreq(period), sigma.dtype)
    gains = transfer(method, omega, sigma, order)
    return xp.fft.irfft(1j**order * gains.astype(np.result_type(gains.dtype, "c8")), period)


def kernel_sum(method: Method, sigma: SameArray, order: int) -> SameArray:
    """The exact sum of the untruncated kernel: its response to a constant 1."""
    xp = namespace(sigma)
    if method.normalised or order % 2:
        return xp.asarray(order == 0, sigma.dtype)
    return (-1) ** (order // 2) * transfer(method, xp.zeros(1, sigma.dtype), sigma, order)[0]


def _inverse_transform(method: Method, sigma: SameArray, order: int, radius: int) -> SameArray:
    xp = namespace(sigma)
    step = held_fixed(xp.minimum(math.pi, _TOP_FREQUENCY / sigma)) / _STEPS
    omega = step * xp.arange(_STEPS + 1, dtype=sigma.dtype)
    weights = np.r_[0.5, np.ones(_STEPS - 1), 0.5].astype(sigma.dtype)
    spectrum = weights * transfer(method, omega, sigma, order)
    n = xp.arange(radius + 1, dtype=sigma.dtype)
    wave = (xp.sin if order % 2 else xp.cos)(n[:, None] * omega[None])
    values = (-1) ** half_width(order) * step / math.pi * xp.sum(wave * spectrum[None], axis=1)
    return xp.where(n * step < math.pi, values, 0)
