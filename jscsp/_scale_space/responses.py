"""The public maps of a feature: `response` at one scale, and `scale_space` at many."""

from typing import Unpack

import jax

from jscsp._arguments.checks import Values, as_floats
from jscsp._arguments.inputs import takes_arrays
from jscsp._runtime import Levels, Static
from jscsp._scale_space import features
from jscsp._scale_space.features import Feature, FeatureLike
from jscsp._scale_space.grid import GridOptions, parse_grid, parse_sigmas, total_order
from jscsp._scale_space.jet import along
from jscsp._scale_space.plan import Plan, map_signal, plan_response, plan_sweep
from jscsp._scale_space.sweep import Level, map_levels

_SMOOTHED = Feature(along)  # the derivative along no axis


@takes_arrays
def response(
    x: Values,
    sigma: Values,
    feature: FeatureLike,
    *,
    gamma: float | None = None,
    **grid: Unpack[GridOptions],
) -> jax.Array:
    """The scale-normalised value of a feature at every sample.

    With a traced σ and no `max_sigma`, one huge sample may add rounding errors to every result.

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
    feature = features.as_it_stands(features.parse_feature(feature, gamma), options.ndim)
    plan, levels = plan_response(x, sigma, feature, options)
    return map_signal(_response, x, plan, levels, static=feature)


@takes_arrays
def scale_space(
    x: Values,
    sigmas: Values,
    feature: FeatureLike | None = None,
    *,
    gamma: float | None = None,
    **grid: Unpack[GridOptions],
) -> jax.Array:
    """`smooth` or `response` at each of many scales, of shape `(len(sigmas), *x.shape)`.

    With a traced σ and no `max_sigma`, one huge sample may add rounding errors to every result.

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
    feature = features.parse_feature(_SMOOTHED if feature is None else feature, gamma)
    feature = features.as_it_stands(feature, options.ndim)
    options = options.only(features.axes_for(feature, x, options))
    order = total_order(features.orders_read(feature.function, options.ndim))
    scales = parse_sigmas(sigmas, x, options, order, selecting=False)
    plan, levels = plan_sweep(x, scales, feature, options)
    return map_signal(_scale_space, x, plan, levels, static=feature, results=len(scales))


def _response(x: jax.Array, plan: Plan, levels: Levels, _: None, feature: Feature) -> jax.Array:
    one_level = levels._replace(sigma=levels.sigma[:, None])
    return _scale_space(x, plan, one_level, None, feature)[0]


def _scale_space(x: jax.Array, plan: Plan, levels: Levels, _: None, feature: Feature) -> jax.Array:
    return map_levels(Static(_value, feature), x, levels, plan)


def _value(feature: Feature, level: Level) -> jax.Array:
    return feature.function(level.jet)
