"""Convolution in frequency, for a σ without a bound. Its rounding errors follow the whole line."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._kernels.kernel import periodic_spectrum
from jscsp._runtime.boundary import take
from jscsp._runtime.portable import Pass
from jscsp._runtime.portable.missing import within_reach


def convolve(along: Pass, x: jax.Array, *, of_contrast: bool) -> jax.Array:
    """One pass, over a period of the extended signal: y = ifft(G fft(x - mean)) + G(0) mean.

    G is the kernel's spectrum, or G - G(0) for a pass over the contrast.
    """
    kernel, sigma, _, axis, margin, mode, _ = along
    assert kernel.period is not None
    length, total = x.shape[axis], kernel.total(sigma)
    finite = jnp.isfinite(x)
    count = jnp.maximum(jnp.sum(finite.astype(x.dtype), axis, keepdims=True), 1)
    mean = jnp.zeros_like(count)
    for _ in range(2):  # the second pass makes it exact for a constant
        mean += jnp.sum(jnp.where(finite, x - mean, 0) / count, axis, keepdims=True)

    of_order = functools.partial(periodic_spectrum, kernel.gaussian.method, period=kernel.period)
    gain = kernel.of_sigma(of_order, sigma)
    gain -= (total * int(of_contrast)).astype(gain.dtype)
    one_period = take(jnp.where(finite, x - mean, 0), np.arange(kernel.period), axis, mode)
    spectrum = jnp.fft.rfft(one_period, axis=axis)
    spectrum *= lax.broadcast_in_dim(gain, spectrum.shape, [axis])
    result = jnp.fft.irfft(spectrum, kernel.period, axis=axis)
    result = take(result, np.arange(-margin, length + margin), axis, "wrap")

    def spoil(result: jax.Array) -> jax.Array:
        return jnp.where(within_reach(~finite, [along]), np.nan, result)

    # A transform would spread one NaN everywhere, so NaNs were taken out and are put back.
    result = lax.cond(jnp.all(finite), lambda result: result, spoil, result)
    return result if of_contrast else result + total * mean
