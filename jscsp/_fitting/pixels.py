"""Gaussian structures at any angle, averaged over a pixel, in closed form.

Averaging over a box of the side h is a convolution, and so adds the box's cumulants to those of the
Gaussian: the variance h²/12, and then κ₄ = -h⁴/120 and κ₆ = h⁶/252 along each axis. The result is a
wider Gaussian, plus κₙ/n! times its n-th derivatives (the Gram-Charlier series).
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp

from jscsp._fitting.least_squares import matmul, positive_inverse
from jscsp._scale_space.algebra import determinant, dot

BOX_VARIANCE = 1 / 12
# In samples. The series comes closest to a bare pixel at σ ≈ 0.2, so a finer structure would be
# given that width.
FINEST = 0.25
_SERIES = {4: -1 / 120 / math.factorial(4), 6: 1 / 252 / math.factorial(6)}


def gaussian(
    offsets: Sequence[jax.Array], covariance: jax.Array, edges: jax.Array, boxes: int = 1
) -> jax.Array:
    """exp(-½ vᵀC⁻¹v) / √det C at the K `offsets` v, averaged `boxes` times over a pixel.

    The columns of `edges`, of shape `(K, D)`, are the pixel's edges in the coordinates of v.
    """
    blurred = covariance + boxes * BOX_VARIANCE * matmul(edges, edges.T)
    precision = positive_inverse(blurred)
    pull, factor = [dot(list(row), offsets) for row in precision], jnp.ones((), edges.dtype)
    for edge in edges.T:
        along, sharpness = dot(list(edge), pull), jnp.sum(jnp.outer(edge, edge) * precision)
        factor += boxes * sum(c * _hermite(n, along, sharpness) for n, c in _SERIES.items())
    size = determinant([list(row) for row in blurred])
    return factor * jnp.exp(-dot(pull, offsets) / 2) / jnp.sqrt(size)


def step(offset: jax.Array, sigma: jax.Array, edges: jax.Array) -> jax.Array:
    """Φ(v/σ) at the `offset` v, averaged over a pixel whose `edges` are so long along v."""
    width = jnp.sqrt(sigma**2 + BOX_VARIANCE * jnp.sum(edges**2))
    v = offset / width
    series = sum(
        c * jnp.sum((edges / width) ** n) * _hermite(n - 1, v, 1) for n, c in _SERIES.items()
    )
    rise = (1 + jax.lax.erf(v / math.sqrt(2))) / 2
    return rise - series * jnp.exp(-(v**2) / 2) / math.sqrt(2 * math.pi)


def _hermite(order: int, x: jax.Array, variance: jax.Array | float) -> jax.Array:
    """Hermite's polynomial for a `variance`: Heₖ₊₁ = x Heₖ - k · variance · Heₖ₋₁."""
    previous, current = jnp.ones_like(x), x
    for k in range(1, order):
        previous, current = current, x * current - k * variance * previous
    return current
