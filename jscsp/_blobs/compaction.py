"""Visiting the few set samples of a large mask, at a cost in proportion to their number."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

State = TypeVar("State")

_BITS = 32
_BATCH = 512


def pack(mask: jax.Array) -> jax.Array:
    """A mask as 32-bit words. Bit b of word w is sample `b * len(words) + w`, which vectorises."""
    words = -(-mask.size // _BITS)
    rows = jnp.pad(mask.ravel(), (0, words * _BITS - mask.size)).reshape(_BITS, words)
    return functools.reduce(
        lax.bitwise_or, (rows[bit].astype(np.uint32) << np.uint32(bit) for bit in range(_BITS))
    )


def running_count(counts: jax.Array) -> jax.Array:
    """`jnp.cumsum` by doubling, which compiles to one small loop."""
    zeros = jnp.zeros(len(counts), np.int32)

    def double(step: jax.Array, sums: jax.Array) -> jax.Array:
        start = len(counts) - (1 << step)
        return sums + lax.dynamic_slice_in_dim(
            jnp.concatenate([zeros, sums]), start, len(counts), allow_negative_indices=False
        )

    return lax.fori_loop(0, (len(counts) - 1).bit_length(), double, counts.astype(np.int32))


def visit_set_bits(
    words: jax.Array, visit: Callable[[State, jax.Array, jax.Array], State], state: State
) -> State:
    """Fold `visit(state, flat_indices, is_real)` over the set samples, a batch at a time."""
    counts = lax.population_count(words).astype(np.int32)
    ends = running_count(counts)

    def visit_batch(batch: jax.Array, state: State) -> State:
        number = batch * _BATCH + jnp.arange(_BATCH, dtype=np.int32)
        word = jnp.searchsorted(ends, number, side="right").astype(np.int32)
        word = jnp.minimum(word, len(words) - 1)
        bit = _nth_set_bit(words[word], number - (ends[word] - counts[word]))
        real = number < ends[-1]
        return visit(state, jnp.where(real, bit * len(words) + word, 0), real)

    return lax.fori_loop(np.int32(0), (ends[-1] + _BATCH - 1) // _BATCH, visit_batch, state)


def _nth_set_bit(word: jax.Array, n: jax.Array) -> jax.Array:
    bit = jnp.zeros_like(n)
    for half in (16, 8, 4, 2, 1):
        lower = word << (_BITS - bit - half).astype(np.uint32)
        bit = jnp.where(lax.population_count(lower).astype(np.int32) <= n, bit + half, bit)
    return bit
