"""From the user's array to what the engines take: real, not empty, local, filtered axes last."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jscsp._checks import AnyArray
from jscsp._filtering.plan import Plan
from jscsp._filtering.sharding import Placement, over_shards, placement_of


def map_signal(
    function: Callable[..., Any], x: AnyArray, scales: Any, plan: Plan, *static: Hashable
) -> Any:
    """Run `function(x, scales, plan, *static)` compiled. Its results end in the shape of `x`."""
    return _map_signal(x, scales, function, plan, static, placement_of(x, plan))


def filtered_last(x: jax.Array, axes: tuple[int, ...]) -> jax.Array:
    """`x` with these axes moved to the end."""
    return jnp.moveaxis(x, axes, range(-len(axes), 0))


@functools.partial(jax.jit, static_argnums=(2, 3, 4, 5))
def _map_signal(
    x: jax.Array,
    scales: jax.Array,
    function: Callable[..., Any],
    plan: Plan,
    static: tuple[Hashable, ...],
    placement: Placement | None,
) -> Any:
    def real_valued(x: jax.Array, scales: jax.Array, plan: Plan) -> Any:
        def local(x: jax.Array, scales: jax.Array) -> Any:
            results = function(filtered_last(x, plan.grid.axes), scales, plan, *static)
            home = [axis - x.ndim for axis in plan.grid.axes]
            return jax.tree.map(lambda y: jnp.moveaxis(y, range(-len(home), 0), home), results)

        if x.size == 0:
            stand_in = jnp.zeros([max(length, 1) for length in x.shape], x.dtype)
            return jax.tree.map(
                lambda y: jnp.zeros(y.shape[: -x.ndim] + x.shape, y.dtype),
                jax.eval_shape(local, stand_in, scales),
            )
        return over_shards(local, x, scales, plan, placement) if placement else local(x, scales)

    if not jnp.iscomplexobj(x):
        return real_valued(x, scales, plan)
    without_cval = dataclasses.replace(plan, grid=dataclasses.replace(plan.grid, cval=0.0))
    parts = real_valued(x.real, scales, plan), real_valued(x.imag, scales, without_cval)
    return jax.tree.map(lax.complex, *parts)
