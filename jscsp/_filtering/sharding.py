"""Filtering an array that is spread over devices: each works on its shard plus a halo."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec

from jscsp._checks import AnyArray
from jscsp._filtering.boundary import borders
from jscsp._filtering.plan import Plan
from jscsp._kernels.differences import trim


class Placement(NamedTuple):
    """How an array lies on a mesh."""

    mesh: Any
    spec: tuple[Any, ...]  # for every axis: None, a mesh axis or a tuple of them

    def shards(self, axis: int) -> int:
        """Into how many parts `axis` is cut."""
        return math.prod(self.mesh.shape[name] for name in jax.tree.leaves(self.spec[axis]))


def placement_of(x: AnyArray, plan: Plan) -> Placement | None:
    """The placement of `x`, if it is on a mesh; refused if the halos would not fit."""
    if not isinstance(x, jax.Array):
        return None
    sharding = jax.typeof(x).sharding if isinstance(x, jax.core.Tracer) else x.sharding
    if not isinstance(sharding, NamedSharding) or sharding.mesh.empty or sharding.mesh.manual_axes:
        return None
    spec = (*sharding.spec, *[None] * (x.ndim - len(sharding.spec)))
    if not any(spec) and not sharding.mesh.explicit_axes:
        return None
    placement = Placement(sharding.mesh, spec)
    for axis, reach in zip(plan.grid.axes, plan.reach, strict=True):
        if placement.shards(axis) == 1:
            continue
        length = x.shape[axis] // placement.shards(axis)
        if reach is None:
            raise ValueError(f"axis {axis} is sharded, so a traced sigma needs max_sigma")
        if reach >= length:
            raise ValueError(
                f"the kernel reaches {reach} samples along axis {axis}, but its shards are only "
                f"{length} long; use fewer shards along it, or a smaller sigma"
            )
    return placement


def unsharded(x: AnyArray) -> AnyArray:
    """`x` whole, for work that is not split over devices."""
    if isinstance(x, jax.core.Tracer):
        if any(jax.typeof(x).sharding.spec):
            raise ValueError(
                "x is sharded, which only the filters and dense select_scale support under a "
                "transformation; replicate it with jax.reshard, or use jax.shard_map over a batch"
            )
    elif isinstance(x, jax.Array) and len(x.sharding.device_set) > 1:
        return jax.device_get(x)
    return x


def over_shards(
    function: Callable[[jax.Array, jax.Array], Any],
    x: jax.Array,
    scales: jax.Array,
    plan: Plan,
    placement: Placement,
) -> Any:
    """`function(x, scales)` shard by shard; its results end in the shape and sharding of `x`."""
    halos = {
        axis: reach
        for axis, reach in zip(plan.grid.axes, plan.reach, strict=True)
        if reach and placement.shards(axis) > 1
    }

    def on_shard(shard: jax.Array, scales: jax.Array) -> Any:
        for axis, width in halos.items():
            shard = _with_halo(shard, width, axis, plan, placement)
        results = function(shard, scales)
        for axis, width in halos.items():
            results = jax.tree.map(lambda y, a=axis, w=width: trim(y, w, a - x.ndim), results)
        return results

    plain = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype), (x, scales))
    out_specs = jax.tree.map(
        lambda y: PartitionSpec(*[None] * (y.ndim - x.ndim), *placement.spec),
        jax.eval_shape(function, *plain),
    )
    in_specs = PartitionSpec(*placement.spec), PartitionSpec()
    return jax.shard_map(
        on_shard, mesh=placement.mesh, in_specs=in_specs, out_specs=out_specs, check_vma=False
    )(x, scales)


def _with_halo(
    shard: jax.Array, width: int, axis: int, plan: Plan, placement: Placement
) -> jax.Array:
    name, count = placement.spec[axis], placement.shards(axis)
    last, first = borders(shard, width, axis, "wrap")
    before = lax.ppermute(last, name, [(i, (i + 1) % count) for i in range(count)])
    after = lax.ppermute(first, name, [(i, (i - 1) % count) for i in range(count)])
    if plan.grid.mode != "wrap":
        start, end = borders(shard, width, axis, plan.grid.mode)
        before = jnp.where(lax.axis_index(name) == 0, start + plan.grid.cval, before)
        after = jnp.where(lax.axis_index(name) == count - 1, end + plan.grid.cval, after)
    return jnp.concatenate([before, shard, after], axis)
