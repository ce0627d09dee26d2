"""Derivatives at many points, each at its own σ, interpolated from levels that the points share."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._arguments.checks import AnyArray
from jscsp._runtime import Bank, Blend, Levels, any_in_boxes, read_points
from jscsp._scale_space import chebyshev
from jscsp._scale_space.jet import Jet, normalised, unit_of
from jscsp._scale_space.panels import Panels
from jscsp._scale_space.plan import filtered_last, make_sweep
from jscsp._scale_space.points import (
    KEYS_REACH,
    PointPlan,
    kernel_reach,
    keys_weights,
    result_shape,
)

# One sample of a level costs about as much as so many of a patch. Patches with no more than a few
# samples in all take less time than the levels take to plan.
_COST_OF_A_LEVEL, _FEW_SAMPLES = 4, 2**22


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SharedLevels:
    """The levels of some panels, and the derivatives that are taken on each."""

    levels: Levels
    bank: Bank = dataclasses.field(metadata={"static": True})
    panels: Panels = dataclasses.field(metadata={"static": True})


def shared_levels(x: AnyArray, count: int, panels: Panels, plan: PointPlan) -> SharedLevels | None:
    """The levels for so many points of each signal; None if patches are the quicker way."""
    grid, sigmas = plan.grid, panels.nodes()[2]
    in_patches = count * math.prod(window.size for window in plan.windows)
    in_levels = _COST_OF_A_LEVEL * len(sigmas) * math.prod(grid.lengths(x))
    if grid.method.is_own or in_patches <= max(in_levels, _FEW_SAMPLES):
        return None
    sweep, levels = make_sweep(x, grid, sigmas, plan.orders, 0)
    return SharedLevels(levels, sweep.bank, panels)


def jets_from_levels(
    x: jax.Array, index: jax.Array, sigma: jax.Array, shared: SharedLevels, plan: PointPlan
) -> Jet:
    """What `map_patches` of `jet_of_patch` gives, for indices `(..., D)` and their scales."""
    grid, own = plan.grid, 0 if plan.paired else None
    signals = jnp.reshape(filtered_last(x, grid.axes), (-1, *grid.lengths(x)))
    batch = (len(signals),) * plan.paired
    read = jax.vmap(functools.partial(_of_signal, shared, plan), (0, own, own))
    found = read(signals, index.reshape(*batch, -1, grid.ndim), sigma.reshape(*batch, -1))
    shape = result_shape(x, grid, sigma.shape, plan.paired)
    return jax.tree.map(lambda y: y.reshape(shape), found)


def _of_signal(
    shared: SharedLevels, plan: PointPlan, x: jax.Array, index: jax.Array, sigma: jax.Array
) -> Jet:
    """The jets at points of one signal, each interpolated between the levels of its panel."""
    panels, grid, whole = shared.panels, plan.grid, jnp.floor(lax.stop_gradient(index))
    place, panel = panels.locate(sigma)
    blend = Blend(
        first=panels.degree * panel.astype(np.int32),
        shares=chebyshev.shares(2 * (place - panel) - 1, panels.degree + 1),
        corner=whole.astype(np.int32) - (KEYS_REACH - 1),
        weights=jnp.stack(keys_weights(index - whole), axis=-1),
    )
    # A panel's levels reach further than a point's own kernel. So a NaN is filled in, with a value
    # that is neither huge nor off any pedestal, and spoils only the points whose kernels read it.
    is_finite = jnp.isfinite(x)
    smallest = x.ravel()[jnp.argmin(jnp.where(is_finite, jnp.abs(x), np.inf))]
    values = read_points(
        jnp.where(is_finite, x, jnp.nan_to_num(lax.stop_gradient(smallest))),
        shared.levels,
        shared.bank,
        blend,
    )
    reach = kernel_reach(sigma, plan) + KEYS_REACH
    spoilt = any_in_boxes(~is_finite, whole.astype(np.int32), reach, grid.modes)
    in_samples = [sigma / step for step in grid.spacing]
    units = (unit_of(order, in_samples, plan.gamma, grid.spacing) for order in plan.orders)
    results = map(
        normalised, jnp.unstack(jnp.where(spoilt[:, None], np.nan, values), axis=1), units
    )
    return Jet(dict(zip(plan.orders, results, strict=True)))
