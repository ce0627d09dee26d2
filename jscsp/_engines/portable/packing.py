"""Greedy packing of balls, in time near linear in their number.

The balls are sorted along a space-filling curve and cut into blocks. Only blocks whose bounding
boxes meet are compared.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_BLOCK = 64


def pack(
    centres: jax.Array, radii: jax.Array, periods: jax.Array, polynomial: tuple[float, ...]
) -> jax.Array:
    """Which balls touch no earlier one that is kept."""
    count, spare = len(radii), -len(radii) % _BLOCK
    centres, radii = jnp.pad(centres, [(0, spare), (0, 0)]), jnp.pad(radii, (0, spare))
    real = (radii > 0) & jnp.isfinite(radii + jnp.sum(centres, axis=1))
    order = jnp.argsort(_curve_index(centres, real), stable=False)
    centre = centres[order].T.reshape(len(periods), -1, _BLOCK)
    radius, real, row = (v.reshape(-1, _BLOCK) for v in (radii[order], real[order], order))
    low = jnp.min(jnp.where(real[None], centre - radius[None], np.inf), axis=-1)
    high = jnp.max(jnp.where(real[None], centre + radius[None], -np.inf), axis=-1)
    middle, reach = (low + high) / 2, (high - low) / 2  # NaN and -inf for an empty block

    def shortest(step: jax.Array, axis: int) -> jax.Array:
        period = periods[axis]
        return step - period * jnp.round(step / jnp.where(period > 0, period, 1))

    def touched(mine: jax.Array, theirs: jax.Array, kept: jax.Array) -> jax.Array:
        def pairs(values: jax.Array) -> tuple[jax.Array, jax.Array]:
            return values[mine][None, :], values[theirs][:, None]

        small, large = jnp.minimum(*pairs(radius)), jnp.maximum(*pairs(radius))
        ratio = 2 * small / large - 1
        share = functools.reduce(lambda sum_, c: sum_ * ratio + c, polynomial[::-1], 0 * ratio)
        squared = sum(shortest(jnp.subtract(*pairs(x)), a) ** 2 for a, x in enumerate(centre))
        earlier = kept[theirs][:, None] & jnp.greater(*pairs(row))
        return jnp.any(earlier & (squared < (large + small * share) ** 2), axis=0)

    def settle_block(mine: jax.Array, kept: jax.Array) -> jax.Array:
        gaps = jnp.stack([shortest(along - along[mine], a) for a, along in enumerate(middle)])
        near = jnp.all(jnp.abs(gaps) <= reach + reach[:, mine, None], axis=0)
        ends = jnp.cumsum(near, dtype=np.int32)

        def compare(k: jax.Array, free: jax.Array) -> jax.Array:
            return free & ~touched(mine, jnp.sum(ends <= k), kept)

        return kept.at[mine].set(lax.fori_loop(np.int32(0), ends[-1], compare, real[mine]))

    # A ball's fate rests on earlier ones alone, so each round settles at least one more for good.
    def settle_all(rounds: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        blocks = jnp.sum(real[:, 0], dtype=np.int32)
        return rounds[1], lax.fori_loop(np.int32(0), blocks, settle_block, rounds[1])

    _, kept = lax.while_loop(lambda pair: jnp.any(pair[0] != pair[1]), settle_all, (~real, real))
    return jnp.zeros_like(kept.ravel()).at[order].set(kept.ravel(), unique_indices=True)[:count]


def _curve_index(centres: jax.Array, real: jax.Array) -> jax.Array:
    """Morton order; rows that are not real come last."""
    ndim = centres.shape[1]
    bits = min(30 // ndim, 20)
    centres = jnp.where(real[:, None], centres, 0)
    cell = jnp.clip(centres / jnp.max(centres) * 2**bits, 0, 2**bits - 1).astype(np.int32)
    index = sum(
        (cell[:, axis] >> bit & 1) << (bit * ndim + axis)
        for axis in range(ndim)
        for bit in range(bits)
    )
    return jnp.where(real, index, 1 << 30)
