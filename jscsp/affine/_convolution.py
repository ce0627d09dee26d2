"""Convolution of the last two axes with a kernel that is not separable, by FFT."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._filtering.boundary import extend
from jscsp._filtering.plan import Spectral, spectral_period

_PLANE = (-2, -1)


def fft_length(length: int, radius: int) -> int:
    """A quick length that holds the extended signal."""
    return spectral_period(Spectral(radius, np.pi), length, "constant")


def convolve(
    x: jax.Array, kernel: jax.Array, total: jax.Array, reach: jax.Array, mode: str, cval: float
) -> jax.Array:
    """Filter a real `x`.

    Args:
        x: The signal, before it is extended.
        kernel: Of odd lengths.
        total: The sum of the untruncated kernel.
        reach: How far a NaN or an infinity spreads along each axis.
        mode: How the signal continues.
        cval: The value outside, if `mode` is constant, or else 0.
    """
    radii = [length // 2 for length in kernel.shape]
    sizes = [fft_length(n, radius) for n, radius in zip(x.shape[-2:], radii, strict=True)]
    extended = extend(extend(x - cval, radii[0], -2, mode), radii[1], -1, mode)
    finite = jnp.isfinite(extended)
    clean = jnp.where(finite, extended, 0)
    # The FFT's rounding errors follow the size of the whole signal, so its mean goes round it.
    count = jnp.sum(finite.astype(x.dtype), _PLANE, keepdims=True)
    mean = lax.stop_gradient(jnp.sum(clean / jnp.maximum(count, 1), _PLANE, keepdims=True))
    gain = jnp.expand_dims(jnp.fft.rfft2(kernel, sizes), range(x.ndim - 2))
    full = jnp.fft.irfft2(jnp.fft.rfft2(jnp.where(finite, clean - mean, 0), sizes) * gain, sizes)
    rows, columns = (slice(2 * r, 2 * r + n) for r, n in zip(radii, x.shape[-2:], strict=True))
    spoiled = lax.cond(
        jnp.all(finite),
        lambda: jnp.zeros_like(x, bool),
        lambda: _dilate(_dilate(~finite, radii[0], reach[0], -2), radii[1], reach[1], -1),
    )
    return jnp.where(spoiled, np.nan, full[..., rows, columns] + (mean + cval) * total)


def _dilate(marked: jax.Array, margin: int, reach: jax.Array, axis: int) -> jax.Array:
    """The samples within `reach` of a marked one; `axis` loses `margin` at each end."""
    length = marked.shape[axis] - 2 * margin
    reach = jnp.clip(reach, 0, margin).astype(np.int32)
    marks = marked.astype(np.int32)
    up_to = jnp.cumsum(marks, axis, np.int32)
    last = lax.dynamic_slice_in_dim(up_to, margin + reach, length, axis)
    return last > lax.dynamic_slice_in_dim(up_to - marks, margin - reach, length, axis)
