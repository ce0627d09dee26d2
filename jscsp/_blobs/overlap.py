"""Dropping blobs that a stronger one overlaps, in time near linear in their number.

Blobs are sorted along a space-filling curve and cut into blocks. Only blocks whose bounding boxes
meet are compared.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import Chebyshev, Polynomial, legendre

BLOCK = 64
_DEGREE = 8


def overlapped(
    position: jax.Array,
    radius: jax.Array,
    strength: jax.Array,
    overlap: float,
    period: tuple[float, ...] | None,
) -> jax.Array:
    """Which balls share more than `overlap` of the smaller one's volume with a stronger ball.

    Rows of zero strength take no part. Their number, like that of all rows, fills whole blocks.
    With a `period` along each axis, distances go the shorter way round.
    """
    real = strength > 0
    order = jnp.argsort(_curve_index(position, real), stable=False)
    centre = position[order].T.reshape(position.shape[1], -1, BLOCK)
    radius, strength, real, row = (
        values.reshape(-1, BLOCK) for values in (radius[order], strength[order], real[order], order)
    )
    low = jnp.min(jnp.where(real[None], centre - radius[None], np.inf), axis=-1)
    high = jnp.max(jnp.where(real[None], centre + radius[None], -np.inf), axis=-1)
    middle, reach = (low + high) / 2, (high - low) / 2  # NaN and -inf for an empty block
    coefficients = np.array(_contact_polynomial(len(centre), overlap), radius.dtype)

    def shortest(step: jax.Array, axis: int) -> jax.Array:
        return step if period is None else step - period[axis] * jnp.round(step / period[axis])

    def beaten_by(mine: jax.Array, theirs: jax.Array) -> jax.Array:
        def pairs(values: jax.Array) -> tuple[jax.Array, jax.Array]:
            return values[mine][None, :], values[theirs][:, None]

        small, large = jnp.minimum(*pairs(radius)), jnp.maximum(*pairs(radius))
        contact = large + small * _horner(coefficients, 2 * small / large - 1)
        squared_distance = sum(
            shortest(jnp.subtract(*pairs(along)), axis) ** 2 for axis, along in enumerate(centre)
        )
        stronger = jnp.less(*pairs(strength))
        stronger |= jnp.equal(*pairs(strength)) & jnp.greater(*pairs(row))
        return jnp.any(stronger & (squared_distance < contact**2), axis=0)

    def settle_block(mine: jax.Array, lost: jax.Array) -> jax.Array:
        gaps = jnp.stack([shortest(along - along[mine], axis) for axis, along in enumerate(middle)])
        near = jnp.all(jnp.abs(gaps) <= reach + reach[:, mine, None], axis=0)
        ends = jnp.cumsum(near, dtype=np.int32)

        def compare(k: jax.Array, beaten: jax.Array) -> jax.Array:
            return beaten | beaten_by(mine, jnp.sum(ends <= k))

        return lost.at[mine].set(lax.fori_loop(np.int32(0), ends[-1], compare, lost[mine]))

    blocks = jnp.sum(real[:, 0], dtype=np.int32)
    lost = lax.fori_loop(np.int32(0), blocks, settle_block, jnp.zeros_like(real))
    return jnp.zeros(len(order), bool).at[order].set(lost.ravel(), unique_indices=True)


def _curve_index(position: jax.Array, real: jax.Array) -> jax.Array:
    """Morton order; rows that are not real come last."""
    ndim = position.shape[1]
    bits = min(30 // ndim, 20)
    position = jnp.where(real[:, None], position, 0)
    cell = jnp.clip(position / jnp.max(position) * 2**bits, 0, 2**bits - 1).astype(np.int32)
    index = sum(
        (cell[:, axis] >> bit & 1) << (bit * ndim + axis)
        for axis in range(ndim)
        for bit in range(bits)
    )
    return jnp.where(real, index, 1 << 30)


def _horner(coefficients: np.ndarray, t: jax.Array) -> jax.Array:
    return functools.reduce(lambda total, c: total * t + c, coefficients[::-1], jnp.zeros_like(t))


@functools.cache
def _contact_polynomial(ndim: int, overlap: float) -> list[float]:
    """u(2ρ - 1), such that balls of radii 1 and ρ share `overlap` at a distance of 1 + ρu."""
    nodes, weights = legendre.leggauss(24)

    def cap(cosine: np.ndarray) -> np.ndarray:
        """The volume of a unit ball beyond a plane at this height, up to a constant."""
        half_angle = np.arccos(np.clip(cosine, -1, 1)) / 2
        return half_angle * (np.sin(np.outer(half_angle, 1 + nodes)) ** ndim @ weights)

    def contact(t: np.ndarray) -> np.ndarray:
        ratio = (t + 1) / 2
        low, high = -np.ones_like(t), np.ones_like(t)
        for _ in range(40):
            u = (low + high) / 2
            distance = 1 + ratio * u
            plane = (distance**2 + 1 - ratio**2) / (2 * distance)
            shared = cap(plane) / ratio**ndim + cap((distance - plane) / ratio)
            too_much = shared > overlap * cap(-np.ones_like(t))
            low, high = np.where(too_much, u, low), np.where(too_much, high, u)
        return u

    return list(map(float, Chebyshev.interpolate(contact, _DEGREE).convert(kind=Polynomial).coef))
