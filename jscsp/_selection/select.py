"""The public `select_scale`."""

from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np

from jscsp._checks import AnyArray, Values, as_floats, as_numbers, choice, is_traced
from jscsp._features.feature import (
    FeatureLike,
    as_it_stands,
    axes_for,
    orders_read,
    parse_feature,
    parse_polarity,
)
from jscsp._features.pointwise import check_pointwise
from jscsp._features.responses import plan_sweep
from jscsp._filtering.grid import GridOptions, parse_grid
from jscsp._filtering.jet import total_order
from jscsp._filtering.layout import map_signal
from jscsp._filtering.points import make_windows
from jscsp._filtering.scales import parse_sigmas
from jscsp._inputs import checks_units
from jscsp._limits import check_bytes
from jscsp._selection.dense import level_table, select_everywhere
from jscsp._selection.estimate import ScaleEstimate, Search
from jscsp._selection.peaks import REFINERS
from jscsp._selection.points import select_at_points


@checks_units
def select_scale(
    x: Values,
    sigmas: Values,
    feature: FeatureLike = "laplacian",
    *,
    at: Values | None = None,
    polarity: str = "both",
    refine: str | None = "gradient",
    gamma: float | None = None,
    **grid: Unpack[GridOptions],
) -> ScaleEstimate:
    """The scale at which a normalised feature has its strongest extremum.

    Only extrema between the first and the last of `sigmas` count. The scale is differentiable
    in `x`. With γ = 1, a Gaussian blob of width σ₀ in D dimensions peaks at σ₀·√(2/D).

    A traced σ needs `max_sigma` to keep the rounding errors of a huge value from spreading.

    Args:
        x: A real signal of any number of dimensions.
        sigmas: At least three increasing positive scales, in the units of `spacing`.
        feature: As in `response`.
        at: Indices `(..., D)` along the filtered axes, whole or not. The result has the
            other axes of `x`, then `...`. None gives a map of the shape of `x`.
        polarity: `"bright"`, `"dark"` or `"both"`.
        refine: `"gradient"` uses derivatives in σ: at points, Newton's method, whose answer does
            not depend on the grid; in a map, the cubic between two levels. `"parabolic"` fits
            three levels, as the paper does. None returns a level.
        gamma: The exponent of scale normalisation; by default the feature's own.
        **grid: The shared options.

    Examples:
        >>> blob = jscsp.models.blob((65, 65), 5.0)
        >>> estimate = jscsp.select_scale(blob, [1, 2, 4, 8], at=(32, 32))
        >>> print(estimate.sigma.round(1), estimate.found)
        5.0 True
    """
    x = as_floats("x", x)
    given = parse_grid(x, grid)
    feature = as_it_stands(parse_feature(feature, gamma), given.ndim)
    search = Search(feature, parse_polarity(polarity, feature), choice("refine", refine, REFINERS))
    kept = axes_for(feature, x, given)
    options = given.only(kept)
    order = total_order(orders_read(feature.function, options.ndim))
    scales = parse_sigmas(sigmas, x, options, order, selecting=True)
    if at is None:
        sweep = plan_sweep(x, scales, feature, options, rates=REFINERS[refine].span == 2)
        table = level_table(scales, x.dtype)
        return map_signal(select_everywhere, x, *sweep, table, search, results=3)
    check_pointwise(feature, "select_scale with `at`")
    points = _parse_points(at, given.lengths(x))
    shape = (*(n for axis, n in enumerate(x.shape) if axis not in given.axes), *points.shape[:-1])
    if 0 in (*x.shape, *shape):
        nothing = jnp.full(shape, np.nan, x.dtype)
        return ScaleEstimate(nothing, nothing, jnp.zeros(shape, bool))
    check_bytes("the result", (3, *shape), x.dtype, "pass fewer points", traced=is_traced(x))
    windows = make_windows(options.lengths(x), scales, order + 2, options, points.dtype.kind == "f")
    estimate = select_at_points(
        x, scales.astype(x.dtype), points[..., np.array(kept)], search, windows, options
    )
    return jax.tree.map(
        lambda y: (
            jax.device_put(y.reshape(shape)) if isinstance(y, np.ndarray) else y.reshape(shape)
        ),
        estimate,
    )


def _parse_points(at: Values, lengths: tuple[int, ...]) -> AnyArray:
    points = as_numbers("at", at)
    if points.ndim == 0 and len(lengths) == 1:
        points = points[None]
    is_whole = points.dtype.kind in "iu"
    points = points if is_whole else as_floats("at", points)
    if as_numbers("at", at).dtype == bool:
        raise TypeError("at must hold indices, got booleans; see np.argwhere")
    if points.shape[-1:] != (len(lengths),):
        raise ValueError(
            f"at must have shape (..., {len(lengths)}), one index per filtered axis; "
            f"got {points.shape}"
        )
    if is_traced(points) and not is_whole:
        return points
    if is_traced(points):
        # Clipped while still wide, so that no index wraps back into the signal.
        return jnp.minimum(points, min(max(lengths), np.iinfo(points.dtype).max)).astype(np.int32)
    points = np.asarray(points)
    outside = ~np.all((points >= 0) & (points <= np.subtract(lengths, 1)), axis=-1)
    if outside.any():
        raise ValueError(
            f"at holds {points[outside][0].tolist()}, outside the signal: "
            f"indices run from 0 to below {list(lengths)}"
        )
    return points.astype(np.int32) if is_whole else points
