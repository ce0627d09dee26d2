"""Convolution as sums of shifted slices: the whole separable pass on an accelerator."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
from jax import lax

from jscsp._filtering.boundary import extend


class Kernel(NamedTuple):
    """An even or odd convolution kernel."""

    half: jax.Array  # on 0..radius
    sign: jax.Array  # kernel(-n) / kernel(n)

    @property
    def radius(self) -> int:
        """Zero stands for the unit impulse."""
        return self.half.shape[-1] - 1


def convolve(
    x: jax.Array, kernels: Sequence[Kernel], margins: Sequence[int], mode: str
) -> jax.Array:
    """Convolve the last axes of the extended signal, out to `margins` beyond its ends."""
    for axis, (kernel, margin) in enumerate(zip(kernels, margins, strict=True), -len(kernels)):
        x = tap_sum(extend(x, kernel.radius + margin, axis, mode), kernel, axis)
    return x


def tap_sum(x: jax.Array, kernel: Kernel, axis: int) -> jax.Array:
    """Convolve along `axis`, which shrinks by the radius at each end."""
    radius = kernel.radius
    if radius == 0:
        return x

    def shifted(n: int) -> jax.Array:
        return lax.slice_in_dim(x, radius + n, x.shape[axis] - radius + n, axis=axis)

    def weighted(n: int) -> jax.Array:
        # Pairing mirrored taps halves the products, and makes flips exact.
        pair = lax.add(shifted(-n), lax.mul(kernel.sign, shifted(n))) if n else shifted(0)
        return lax.mul(lax.index_in_dim(kernel.half, n, keepdims=False), pair)

    total = weighted(radius)
    for n in reversed(range(radius)):
        total = lax.add(total, weighted(n))
    return total
