"""From the user's array to what the engines take: real, and local to a device."""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jscsp._checks import AnyArray, is_traced, namespace
from jscsp._engines import Halo, Levels, Placement, interruptible, over_shards, placement_of
from jscsp._filtering.plan import Plan
from jscsp._programs import jit


def map_signal(
    function: Callable[..., Any],
    x: AnyArray,
    plan: Plan,
    levels: Levels,
    data: Any = None,
    static: Hashable = None,
    *,
    in_place: bool = False,
    results: int = 1,
) -> Any:
    """Run `function(x, plan, levels, data, static)` compiled. Its results end in the shape of `x`.

    It gets the filtered axes last, unless it works `in_place`. `results` is how many maps it makes.
    """
    plan.check_size(x, results)
    placement = placement_of(x)
    halos = plan.halos(levels) if placement else ()
    result = _map_signal(x, (levels, data), function, plan, static, in_place, halos, placement)
    return result if is_traced(x) else interruptible(result, x.size * levels.sigma[0].size)


def filtered_last(x: AnyArray, axes: tuple[int, ...]) -> AnyArray:
    """`x` with these axes moved to the end."""
    if axes == tuple(range(x.ndim - len(axes), x.ndim)):
        return x
    return namespace(x).moveaxis(x, axes, range(-len(axes), 0))


@jit(2, 3, 4, 5, 6, 7)
def _map_signal(
    x: jax.Array,
    shared: tuple[Levels, Any],
    function: Callable[..., Any],
    plan: Plan,
    static: Hashable,
    in_place: bool,
    halos: tuple[Halo, ...],
    placement: Placement | None,
) -> Any:
    def real_valued(x: jax.Array, plan: Plan, halos: tuple[Halo, ...]) -> Any:
        def local(x: jax.Array, shared: Any) -> Any:
            if in_place:
                return function(x, plan, *shared, static)
            results = function(filtered_last(x, plan.grid.axes), plan, *shared, static)
            home = [axis - x.ndim for axis in plan.grid.axes]
            return jax.tree.map(lambda y: jnp.moveaxis(y, range(-len(home), 0), home), results)

        return over_shards(local, x, shared, halos, placement) if placement else local(x, shared)

    if not jnp.iscomplexobj(x):
        return real_valued(x, plan, halos)
    # `cval` is real.
    bank = plan.bank._replace(gaussian=plan.bank.gaussian._replace(cval=0.0))
    zero_outside = plan._replace(bank=bank), tuple(halo._replace(cval=0.0) for halo in halos)
    parts = real_valued(x.real, plan, halos), real_valued(x.imag, *zero_outside)
    return jax.tree.map(lax.complex, *parts)
