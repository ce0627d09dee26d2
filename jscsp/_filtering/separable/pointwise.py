"""Pointwise updates of large arrays, in strips on the CPU so that no temporary is full-sized."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jscsp._filtering.separable.fence import fence
from jscsp._filtering.separable.strips import even_share

State = TypeVar("State")

_STRIP_SAMPLES = 1 << 16


def update_pointwise(
    update: Callable[[State, Any], State], state: State, inputs: Any, axis: int
) -> State:
    """`update(state, inputs)`, where each row of the state along `axis` depends on itself alone.

    `axis` is negative. The inputs may be longer along it, by the rows that a stencil reads.
    """
    shape = jax.tree.leaves(state)[0].shape
    length = shape[axis]
    rows = even_share(length, _STRIP_SAMPLES * length // math.prod(shape))
    if rows == length:
        return update(state, inputs)

    def in_strips(state: State, inputs: Any) -> State:
        def updated(step: jax.Array, state: State, inputs: Any) -> State:
            start = jnp.minimum(step * rows, length - rows)
            old, read = fence(
                lambda *whole: jax.tree.map(
                    lambda x: lax.dynamic_slice_in_dim(
                        x, start, x.shape[axis] - length + rows, axis
                    ),
                    whole,
                ),
                state,
                inputs,
            )
            # The last strip overlaps the one before, whose rows must not be updated twice.
            row = lax.broadcasted_iota(
                start.dtype, jax.tree.leaves(old)[0].shape, len(shape) + axis
            )

            def update_fresh(old: State, read: Any) -> State:
                fresh = start + row >= step * rows
                return jax.tree.map(lambda a, b: jnp.where(fresh, a, b), update(old, read), old)

            return jax.tree.map(
                lambda whole, strip: lax.dynamic_update_slice_in_dim(whole, strip, start, axis),
                state,
                fence(update_fresh, old, read),
            )

        return lax.fori_loop(0, -(-length // rows), lambda i, s: updated(i, s, inputs), state)

    return lax.platform_dependent(state, inputs, cpu=in_strips, default=update)
