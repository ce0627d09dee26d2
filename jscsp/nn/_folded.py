"""A layer as one smoothing and one small convolution.

Central differences and the mixing of channels are both linear, so the stencils, the factors σ^α
and the weights fold into one 3 × 3 kernel. No derivative is ever stored.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._checks import AnyArray, is_traced
from jscsp._engines import Levels, make_levels, placement_of
from jscsp._filtering.grid import Grid
from jscsp._filtering.jet import highest_orders, total_order
from jscsp._filtering.layout import map_signal
from jscsp._filtering.plan import Plan, as_filters, make_plan
from jscsp._filtering.scales import parse_sigma
from jscsp._filtering.units import unit_of
from jscsp.nn._parameters import Layer
from jscsp.nn._products import MAX_NDIM, correlate
from jscsp.nn._smoothing import smooth_with_margin

# The central differences of order 0, 1 and 2, as correlation masks.
_STENCILS = np.array([[0, 1, 0], [-0.5, 0, 0.5], [1, -2, 1]])
# In samples. Second differences magnify rounding errors by 4σ², and only 2^10 of that is borne.
_COARSEST = 16


def can_fold(layer: Layer, x: AnyArray, grid: Grid) -> bool:
    """Whether the layer is differences of one smoothed signal that fit into three samples."""
    fits = grid.method.differences and grid.ndim <= MAX_NDIM and total_order(layer.orders) in (1, 2)
    known_to_be_coarse = not is_traced(layer.sigma) and (
        layer.sigma.max() > _COARSEST * min(grid.spacing)
    )
    placement = placement_of(x)
    has_every_channel = placement is None or placement.shards(x.ndim - 1) == 1
    return fits and has_every_channel and not known_to_be_coarse


def convolve_folded(layer: Layer, x: AnyArray, gamma: float, grid: Grid) -> jax.Array:
    """The layer's output without its bias."""
    sigma = parse_sigma(layer.sigma, x, grid, highest_orders(layer.orders))
    # The smoothing alone, but as long as the differences need it.
    plan, levels = make_plan(x, grid, sigma, layer.orders, gamma)
    smoothing = plan.bank._replace(wanted=as_filters(((0,) * grid.ndim,)))
    levels = make_levels(smoothing, levels.sigma, x.dtype)
    plan = plan._replace(bank=smoothing)
    return map_signal(_smooth_and_convolve, x, plan, levels, layer.weights, in_place=True)


def _smooth_and_convolve(
    x: jax.Array, plan: Plan, levels: Levels, weights: jax.Array, _: None
) -> jax.Array:
    # The backward pass then keeps `x`, and not a slope in σ for each axis.
    smoothed = jax.checkpoint(smooth_with_margin, static_argnums=2)(x, levels, plan)
    kernel = _folded_kernel(weights, jnp.asarray(levels.sigma), plan)
    return correlate(smoothed, kernel, plan.grid.axes)


def _folded_kernel(weights: jax.Array, sigma: jax.Array, plan: Plan) -> jax.Array:
    """Of shape `(3, ..., 3, in_channels, out_channels)`."""
    stencils = [
        unit_of(order, sigma, plan.gamma, plan.grid.spacing)
        * functools.reduce(np.multiply.outer, _STENCILS[list(order)]).astype(weights.dtype)
        for order in plan.orders
    ]
    return jnp.tensordot(jnp.stack(stencils), weights, (0, 0), precision=lax.Precision.HIGHEST)
