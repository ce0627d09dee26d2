"""A bracketed Newton iteration for the maximum of a function of one variable."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._compat import varying_alike
from jscsp._features.algebra import safe_divide

_MOST_STEPS = 60  # enough for bisection alone


class _Iterate(NamedTuple):
    point: jax.Array
    low: jax.Array
    high: jax.Array
    step: jax.Array
    curvature: jax.Array
    taken: int


def falling_root(
    function: Callable[[jax.Array, Any], jax.Array],
    data: Any,
    start: jax.Array,
    low: jax.Array,
    high: jax.Array,
) -> jax.Array:
    """Where `function(point, data)`, positive at `low` and not at `high`, crosses zero.

    The root is differentiable, implicitly, in `data`. Where the function is flat, it stays put.
    """
    # What a user's feature closes over is data too.
    start = varying_alike(start, data)
    trace = jax.make_jaxpr(function)(start, data)
    data = trace.consts, data

    def slope(point: jax.Array, data: Any) -> jax.Array:
        return jax.core.eval_jaxpr(trace.jaxpr, data[0], point, *jax.tree.leaves(data[1]))[0]

    fixed = lax.stop_gradient(data)
    small = float(np.finfo(start.dtype).eps) ** 0.6

    def improve(at: _Iterate) -> _Iterate:
        value, curvature = _with_curvature(slope, at.point, fixed)
        low = jnp.where(value > 0, at.point, at.low)
        high = jnp.where(value > 0, at.high, at.point)
        newton = at.point - value / curvature
        trusted = (curvature < 0) & (low <= newton) & (newton <= high)
        point = jnp.where(trusted, newton, (low + high) / 2)
        return _Iterate(point, low, high, jnp.abs(point - at.point), curvature, at.taken + 1)

    first = varying_alike(_Iterate(start, low, high, high - low, -jnp.ones_like(start), 0), data)
    last = lax.while_loop(lambda at: (at.step > small) & (at.taken < _MOST_STEPS), improve, first)
    return _as_root(slope, last.point, last.curvature, data)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _as_root(
    slope: Callable[[jax.Array, Any], jax.Array], root: jax.Array, curvature: jax.Array, data: Any
) -> jax.Array:
    # Inside a scan, JAX 0.10 forgets the rule below when it differentiates a gradient again. A
    # Newton step of length zero has the same first derivative.
    value = slope(root, data)
    return root - safe_divide(value - lax.stop_gradient(value), curvature)


@_as_root.defjvp
def _implicit_rule(
    slope: Callable[[jax.Array, Any], jax.Array], primals: Any, tangents: Any
) -> tuple[jax.Array, jax.Array]:
    root = _as_root(slope, *primals)
    _, change = jax.jvp(functools.partial(slope, root), primals[2:], tangents[2:])
    return root, safe_divide(change, -_with_curvature(slope, root, primals[2])[1])


def _with_curvature(
    slope: Callable[[jax.Array, Any], jax.Array], point: jax.Array, data: Any
) -> tuple[jax.Array, jax.Array]:
    return jax.jvp(lambda point: slope(point, data), (point,), (jnp.ones_like(point),))
