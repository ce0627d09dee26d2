"""A bracketed Newton iteration for the maximum of a function of one variable."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_MOST_STEPS = 60  # enough for bisection alone


class _Iterate(NamedTuple):
    point: jax.Array
    low: jax.Array
    high: jax.Array
    step: jax.Array
    taken: int


def falling_root(
    slope: Callable[[jax.Array], jax.Array], start: jax.Array, low: jax.Array, high: jax.Array
) -> jax.Array:
    """Where `slope`, positive at `low` and not at `high`, crosses zero.

    The root is differentiable, implicitly, in whatever `slope` closes over.
    """
    start, low, high = lax.stop_gradient((start, low, high))
    small = float(np.finfo(start.dtype).eps) ** 0.6

    def solve(slope: Callable[[jax.Array], jax.Array], start: jax.Array) -> jax.Array:
        def improve(at: _Iterate) -> _Iterate:
            value, curvature = jax.jvp(slope, (at.point,), (jnp.ones_like(at.point),))
            low = jnp.where(value > 0, at.point, at.low)
            high = jnp.where(value > 0, at.high, at.point)
            newton = at.point - value / curvature
            trusted = (curvature < 0) & (low <= newton) & (newton <= high)
            point = jnp.where(trusted, newton, (low + high) / 2)
            return _Iterate(point, low, high, jnp.abs(point - at.point), at.taken + 1)

        return lax.while_loop(
            lambda at: (at.step > small) & (at.taken < _MOST_STEPS),
            improve,
            _Iterate(start, low, high, high - low, 0),
        ).point

    return lax.custom_root(slope, start, solve, lambda linear, y: y / linear(jnp.ones_like(y)))
