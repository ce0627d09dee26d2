"""The public maps of a feature, at one scale and at many."""

from typing import Any, Unpack

import jax
import numpy as np

from jscsp._checks import AnyArray, Values, as_floats
from jscsp._engines import Levels, Static, placement_of
from jscsp._features.feature import (
    Feature,
    FeatureLike,
    as_it_stands,
    axes_for,
    is_foreign,
    orders_read,
    parse_feature,
)
from jscsp._features.geometry import laplacian
from jscsp._features.pointwise import check_pointwise
from jscsp._filtering.grid import Grid, GridOptions, parse_grid
from jscsp._filtering.jet import along, highest_orders, total_order
from jscsp._filtering.layout import map_signal
from jscsp._filtering.plan import Plan, make_plan, make_sweep
from jscsp._filtering.scales import parse_sigma, parse_sigmas
from jscsp._filtering.sweep import Level, map_levels
from jscsp._inputs import checks_units

_SMOOTHED = Feature(along)


@checks_units
def response(
    x: Values,
    sigma: Values,
    feature: FeatureLike,
    *,
    gamma: float | None = None,
    **grid: Unpack[GridOptions],
) -> jax.Array:
    """The scale-normalised value of a feature at every sample.

    A traced σ needs `max_sigma` to keep the rounding errors of a huge value from spreading.

    Args:
        x: A real signal of any number of dimensions.
        sigma: A scalar or one value per filtered axis, in the units of `spacing`.
        feature: `"laplacian"`, `"det_hessian"`, `"gradient_magnitude"`, `"principal_curvature"`,
            a `Feature`, or a function of a `Jet`.
        gamma: The exponent of scale normalisation; by default the feature's own.
        **grid: The shared options.

    Examples:
        >>> blob = jscsp.models.blob((65, 65), 4.0)
        >>> print(jscsp.response(blob / blob.max(), 4.0, "laplacian")[32, 32].round(1))
        -0.5
    """
    x = as_floats("x", x)
    options = parse_grid(x, grid)
    feature = as_it_stands(parse_feature(feature, gamma), options.ndim)
    plan, levels = plan_response(x, sigma, feature, options)
    return map_signal(_response, x, plan, levels, static=feature)


@checks_units
def scale_space(
    x: Values,
    sigmas: Values,
    feature: FeatureLike | None = None,
    *,
    gamma: float | None = None,
    **grid: Unpack[GridOptions],
) -> jax.Array:
    """`smooth` or `response` at each of many scales, of shape `(len(sigmas), *x.shape)`.

    A traced σ needs `max_sigma` to keep the rounding errors of a huge value from spreading.

    Args:
        x: A signal of any number of dimensions; it may be complex if `feature` is None.
        sigmas: An increasing 1-D grid of scales, in the units of `spacing`.
        feature: As in `response`; None gives the smoothed signal.
        gamma: The exponent of scale normalisation; by default the feature's own.
        **grid: The shared options.

    Examples:
        >>> jscsp.scale_space(jnp.ones((8, 9)), [1, 2, 4], "laplacian").shape
        (3, 8, 9)
    """
    x = as_floats("x", x, allow_complex=feature is None)
    options = parse_grid(x, grid)
    feature = parse_feature(_SMOOTHED if feature is None else feature, gamma)
    feature = as_it_stands(feature, options.ndim)
    options = options.only(axes_for(feature, x, options))
    order = total_order(orders_read(feature.function, options.ndim))
    scales = parse_sigmas(sigmas, x, options, order, selecting=False)
    sweep = plan_sweep(x, scales, feature, options)
    return map_signal(_scale_space, x, *sweep, static=feature, results=len(scales))


def plan_response(x: AnyArray, sigma: Values, feature: Feature, grid: Grid) -> tuple[Plan, Levels]:
    """For a feature at one scale, which is checked here."""
    orders = orders_read(feature.function, grid.ndim)
    scales = parse_sigma(sigma, x, grid, highest_orders(orders))
    kept = axes_for(feature, x, grid)
    if len(kept) < grid.ndim:
        return plan_response(x, scales[np.array(kept)], feature, grid.only(kept))
    return _for(x, feature, *make_plan(x, grid, scales, orders, feature.gamma))


def plan_sweep(
    x: AnyArray, sigmas: AnyArray, feature: Feature, grid: Grid, **options: Any
) -> tuple[Plan, Levels]:
    """For a feature at checked scales; `options` are those of `make_sweep`."""
    orders = orders_read(feature.function, grid.ndim)
    is_laplacian = feature.function is laplacian
    sweep = make_sweep(x, grid, sigmas, orders, feature.gamma, laplacian=is_laplacian, **options)
    return _for(x, feature, *sweep)


def _for(x: AnyArray, feature: Feature, plan: Plan, levels: Levels) -> tuple[Plan, Levels]:
    placement = placement_of(x)
    if placement and any(placement.shards(axis) > 1 for axis in plan.grid.axes):
        check_pointwise(feature, "a signal that is sharded along a filtered axis")
    return plan._replace(bank=plan.bank._replace(is_foreign=is_foreign(feature))), levels


def _response(x: jax.Array, plan: Plan, levels: Levels, _: None, feature: Feature) -> jax.Array:
    return _scale_space(x, plan, levels._replace(sigma=levels.sigma[:, None]), None, feature)[0]


def _scale_space(x: jax.Array, plan: Plan, levels: Levels, _: None, feature: Feature) -> jax.Array:
    return map_levels(Static(_value, feature), x, levels, plan)


def _value(feature: Feature, level: Level) -> jax.Array:
    return feature.function(level.jet)
