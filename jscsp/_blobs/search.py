"""What the engines do for blobs: find the sampled maxima, and read the windows around them."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jscsp._checks import AnyArray
from jscsp._engines import Levels, Sites, Static, find_maxima, read_windows
from jscsp._features.algebra import safe_divide
from jscsp._features.feature import degree
from jscsp._filtering.jet import Jet
from jscsp._filtering.plan import Plan
from jscsp._filtering.sweep import Level, of_level, prepared
from jscsp._selection.estimate import Search


class Windows(NamedTuple):
    """Each of shape (3, …, 3, sites). The size of a response is `size * unit**degree`."""

    size: Any
    slope: Any  # of `size`, in log σ
    sign: Any  # of the response
    unit: Any


prepare = jax.jit(prepared, static_argnums=1)


@functools.partial(jax.jit, static_argnums=(1, 4, 5))
def sampled_maxima(
    signal: jax.Array, plan: Plan, levels: Levels, floor: AnyArray, search: Search, rows: int
) -> tuple[Sites, jax.Array]:
    """The maxima of the strength from `floor` up, strongest first, and how many there are."""
    strength = of_level(Static(_strength, search), plan)
    return find_maxima(signal, levels, plan.bank, strength, floor, rows)


@functools.partial(jax.jit, static_argnums=(1, 4))
def windows_around(
    signal: jax.Array, plan: Plan, levels: Levels, sites: Sites, search: Search
) -> Windows:
    """The samples next to each site; zeros for one on no level."""
    function = of_level(Static(_with_slope, search), plan)
    return Windows(*read_windows(signal, levels, plan.bank, function, sites, 1))


@functools.partial(jax.jit, static_argnums=(1, 4, 5))
def responses_around(
    signal: jax.Array, plan: Plan, levels: Levels, sites: Sites, search: Search, reach: int
) -> jax.Array:
    """The signed responses on each site's own level, in a unit of its own."""
    function = of_level(Static(_response, search), plan)
    response, *units = read_windows(signal, levels, plan.bank, function, sites, reach)
    for unit in lax.stop_gradient(units):
        common = jnp.broadcast_to(unit[(reach,) * signal.ndim], unit.shape)
        response *= safe_divide(unit, common) ** degree(search.feature, signal.ndim)
    return response


def _response(search: Search, level: Level) -> list[jax.Array]:
    if degree(search.feature, level.jet.ndim) == 1:
        return [search.feature.function(level.jet)]
    unit = search.unit(jax.tree.leaves(level.jet), level.jet.ndim)
    return [search.feature.function(jax.tree.map(lambda y: y * (1 / unit), level.jet)), unit]


def _strength(search: Search, level: Level) -> jax.Array:
    unit = search.unit(jax.tree.leaves(level.jet), level.jet.ndim)
    size, _ = _stronger_side(search, unit, level.jet)
    power = degree(search.feature, level.jet.ndim)
    if power == 1:
        return size
    root = jnp.sqrt(jnp.abs(size)) if power == 2 else jnp.exp(jnp.log(jnp.abs(size)) / power)
    return unit * jnp.sign(size) * root


def _with_slope(search: Search, level: Level) -> Windows:
    unit = search.unit(jax.tree.leaves(level.jet), level.jet.ndim)
    measure = functools.partial(_stronger_side, search, unit)
    size, slope, sign = jax.jvp(measure, (level.jet,), (level.rate,), has_aux=True)
    return Windows(size, slope, sign, unit * jnp.ones_like(size))


def _stronger_side(search: Search, unit: Any, jet: Jet) -> tuple[jax.Array, jax.Array]:
    sizes, signs = search.strengths(jet, unit)
    is_first = sizes[0] >= sizes[-1]
    sign = jnp.where(is_first, signs[0] * jnp.ones_like(sizes[0]), signs[-1])
    return jnp.where(is_first, sizes[0], sizes[-1]), sign
