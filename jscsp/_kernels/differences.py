"""Central differences of any order: δxx as often as it fits, then δx if the order is odd."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax


def half_width(order: int) -> int:
    """How many samples a difference of this order reads on each side."""
    return (order + 1) // 2


def trim(x: jax.Array, width: int, axis: int) -> jax.Array:
    """`x` without `width` samples at each end of `axis`."""
    return lax.slice_in_dim(x, width, x.shape[axis] - width, axis=axis) if width else x


def difference(x: jax.Array, order: int, axis: int = 0) -> jax.Array:
    """The central difference along `axis`, which shrinks by `half_width(order)` at each end."""
    for step in [2] * (order // 2) + [1] * (order % 2):
        length = x.shape[axis] - 2
        before, here, after = (lax.slice_in_dim(x, i, i + length, axis=axis) for i in range(3))
        # Neighbours are subtracted first: that is exact when they are close.
        x = (before - here) + (after - here) if step == 2 else (after - before) / 2
    return x


def differences(x: jax.Array, orders: Sequence[int], margins: Sequence[int]) -> jax.Array:
    """One difference along each of the last axes, which shrink by `margins` at each end."""
    for axis, (order, margin) in enumerate(zip(orders, margins, strict=True), -len(orders)):
        x = trim(x, margin - half_width(order), axis)
    for axis, order in enumerate(orders, -len(orders)):
        x = difference(x, order, axis)
    return x


def difference_of_even(half: jax.Array, order: int) -> jax.Array:
    """`difference` for an even kernel given on n >= 0; only the far end shrinks."""
    if order == 0:
        return half
    return difference(jnp.concatenate([half[half_width(order) : 0 : -1], half]), order)


def difference_transfer(omega: jax.Array, order: int) -> jax.Array:
    """The Fourier transform of the difference, without its factor i^order."""
    even_part = (2 * jnp.sin(omega / 2)) ** (order - order % 2)
    return even_part * jnp.sin(omega) if order % 2 else even_part
