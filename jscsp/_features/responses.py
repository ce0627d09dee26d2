"""The public maps of a feature, at one scale and at many."""

from typing import Unpack

import jax
from jax import lax

from jscsp._checks import Values, as_floats
from jscsp._features.feature import Feature, FeatureLike, orders_read, parse_feature
from jscsp._filtering.derivatives import split_pedestal
from jscsp._filtering.grid import GridOptions, parse_grid
from jscsp._filtering.jet import along, highest_orders, total_order
from jscsp._filtering.layout import map_signal
from jscsp._filtering.plan import Plan, make_plan
from jscsp._filtering.scales import parse_sigma, parse_sigmas
from jscsp._filtering.sweep import Reader

_SMOOTHED = Feature(along)


def response(
    x: Values,
    sigma: Values,
    feature: FeatureLike,
    *,
    gamma: float | None = None,
    **grid: Unpack[GridOptions],
) -> jax.Array:
    """The scale-normalised value of a feature at every sample.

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
    feature = parse_feature(feature, gamma)
    orders = orders_read(feature.function, options.ndim)
    scales = parse_sigma(sigma, x, options, highest_orders(orders))
    plan = make_plan(x, options, scales, total_order(orders))
    return map_signal(_response, x, scales.values, plan, feature)


def scale_space(
    x: Values,
    sigmas: Values,
    feature: FeatureLike | None = None,
    *,
    gamma: float | None = None,
    **grid: Unpack[GridOptions],
) -> jax.Array:
    """`smooth` or `response` at each of many scales, of shape `(len(sigmas), *x.shape)`.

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
    order = total_order(orders_read(feature.function, options.ndim))
    scales = parse_sigmas(sigmas, x, options, order, selecting=False)
    plan = make_plan(x, options, scales, order)
    return map_signal(_scale_space, x, scales.values, plan, feature)


def feature_reader(x: jax.Array, feature: Feature, plan: Plan) -> Reader:
    """The reader of the normalised derivatives that the feature needs."""
    orders = orders_read(feature.function, plan.grid.ndim)
    return Reader(split_pedestal(x, plan), orders, feature.gamma, plan)


def _response(x: jax.Array, sigma: jax.Array, plan: Plan, feature: Feature) -> jax.Array:
    return feature_reader(x, feature, plan).read(feature.function, sigma)


def _scale_space(x: jax.Array, sigmas: jax.Array, plan: Plan, feature: Feature) -> jax.Array:
    reader = feature_reader(x, feature, plan)
    return lax.map(lambda sigma: reader.read(feature.function, sigma), sigmas)
