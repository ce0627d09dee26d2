"""The discrete analogue of the Gaussian, T(n; s) = exp(-s) I_n(s) with s = σ²."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jscsp._kernels.bessel import scaled_bessel
from jscsp._kernels.differences import difference_of_even


def samples(sigma: jax.Array, order: int, radius: int) -> jax.Array:
    """T on 0..radius. `order` is always 0: derivatives are central differences."""
    del order
    return _heat_kernel(sigma * sigma, radius)


def transfer(omega: jax.Array, sigma: jax.Array, order: int) -> jax.Array:
    """The Fourier transform of T."""
    del order
    return jnp.exp(-2 * (sigma * jnp.sin(omega / 2)) ** 2)


def reach(sigma: Any, depth: float, xp: Any) -> Any:
    """Where T has fallen as far as a Gaussian has at `depth` standard deviations.

    T falls as exp(-rate(n)), with rate(n) = n asinh(n/s) - hypot(n, s) + s. That is slower than
    a Gaussian, by much at fine scales. The rate is convex, so Newton's method descends safely.
    """
    variance = xp.maximum(sigma * sigma, 1e-12)
    n = depth * sigma + depth**2 / 4
    for _ in range(3):
        excess = n * n / (xp.hypot(n, variance) + variance)
        n = (depth**2 / 2 + excess) / xp.arcsinh(n / variance)
    return n


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
@functools.partial(jax.jit, static_argnums=1)
def _heat_kernel(variance: jax.Array, radius: int) -> jax.Array:
    n = np.arange(radius + 1, dtype=variance.dtype)
    return scaled_bessel(n, jnp.full_like(variance, variance, shape=n.shape))


@_heat_kernel.defjvp
def _heat_equation(
    radius: int, primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    # ∂T/∂s = ½ δxx T compiles to far less than the derivative of the Bessel formulas.
    wider = _heat_kernel(primals[0], radius + 1)
    return wider[:-1], difference_of_even(wider, 2) * (tangents[0] / 2)
