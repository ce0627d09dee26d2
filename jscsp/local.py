"""A scale for each place: filters whose σ is a map, and derivatives at single points.

The filters are interpolated between the levels of `panels`, which are summed as they are made, to
save memory.
"""

import functools
import math
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._arguments import checks
from jscsp._arguments.checks import AnyArray, Values, is_traced
from jscsp._arguments.inputs import takes_arrays
from jscsp._arguments.installation import varying_alike
from jscsp._arguments.limits import MAX_ORDER
from jscsp._arguments.meshes import on_whole_arrays
from jscsp._runtime import jit
from jscsp._scale_space.filters import for_holes, masked_mean
from jscsp._scale_space.grid import Grid, GridOptions, Order, parse_grid, real_dtype
from jscsp._scale_space.jet import Jet, orders_up_to
from jscsp._scale_space.panels import Panels, measured_panels, plan_panels
from jscsp._scale_space.plan import make_plan, take_derivatives
from jscsp._scale_space.points import (
    PointPlan,
    jet_of_patch,
    kernel_reach,
    map_patches,
    plan_points,
    result_shape,
)
from jscsp._scale_space.shared_points import SharedLevels, jets_from_levels, shared_levels

__all__ = ["jet", "jet_at", "smooth"]


@takes_arrays
@on_whole_arrays
def smooth(
    x: Values,
    sigma: Values,
    *,
    mask: Values | None = None,
    scatter: bool = False,
    **grid: Unpack[GridOptions],
) -> jax.Array:
    """Smooth each sample with its own σ, so that `result[i] == jscsp.smooth(x, sigma[i])[i]`.

    The result is differentiable in `x` and in `sigma`. A σ that is negative, NaN or over
    `max_sigma` is refused; if it is traced, it gives NaN at its own sample.

    Args:
        x: A real or complex signal.
        sigma: A map that broadcasts to `x`, in the units of `spacing`. Under `jit` it needs
            `max_sigma`.
        mask: True where `x` is valid, or weights, as in `jscsp.smooth`.
        scatter: Whether each sample spreads by its own σ instead, as light does out of focus.
            This is the transpose.
        **grid: The shared options.

    Examples:
        >>> print(jscsp.local.smooth(np.array([0, 1, 0, 0, 1, 0]), [0, 0, 0, 1, 1, 1]).round(1) + 0)
        [0.  1.  0.  0.3 0.5 0.3]
    """
    x = checks.as_floats("x", x, allow_complex=True)
    options = parse_grid(x, grid)
    kernels = options if mask is None else for_holes(options)
    scales, panels = _parse_map(sigma, x, kernels, 0)
    if checks.flag("scatter", scatter):
        if mask is not None:
            raise ValueError("scatter=True takes no mask; pass jnp.where(mask, x, 0) as x")
        return _scattered(x, scales, panels, options._replace(cval=0.0))

    def blur(y: AnyArray, cval: float) -> jax.Array:
        jet = _interpolated(y, scales, panels, 0, 0.0, kernels._replace(cval=cval))
        return jet[(0,) * options.ndim]

    return blur(x, options.cval) if mask is None else masked_mean(blur, x, mask, options)


@takes_arrays
@on_whole_arrays
def jet(
    x: Values, sigma: Values, order: int = 2, *, gamma: float = 0, **grid: Unpack[GridOptions]
) -> Jet:
    """`jscsp.jet` with a σ for each sample, as in `smooth`.

    Examples:
        >>> parabola = np.arange(41.0) ** 2
        >>> print(jscsp.local.jet(parabola, np.linspace(0, 2, 41))[2][20].round(2))
        2.0
    """
    x = checks.as_floats("x", x, allow_complex=True)
    options, order = parse_grid(x, grid), checks.whole_number("order", order, high=MAX_ORDER)
    scales, panels = _parse_map(sigma, x, options, order)
    return _interpolated(
        x, scales, panels, order, checks.real_number("gamma", gamma, low=0), options
    )


@takes_arrays
@on_whole_arrays
def jet_at(
    x: Values,
    position: Values,
    sigma: Values,
    order: int = 2,
    *,
    gamma: float = 0,
    paired: bool = False,
    **grid: Unpack[GridOptions],
) -> Jet:
    """The derivatives at points, each at its own σ, and differentiable in both.

    At whole samples they are those of `jscsp.jet`, and between samples a cubic interpolates them.
    A point that is not finite, or lies more than half a sample outside `x`, gets NaN.

    A few points are each read from a patch. Many are interpolated between levels that they share,
    as in `jet`, and then cost little more than those levels.

    Args:
        x: A real signal. Axes left out of `axes` are a batch, and lead the result.
        position: The points, of shape `(..., D)`, in the units of `spacing`.
        sigma: Their scales, which broadcast to `(...)`. Under `jit` they need `max_sigma`.
        order: The highest total order.
        gamma: A derivative of order α is multiplied by σ^(γα).
        paired: Whether each signal of a batch has points of its own, along their leading axes.
        **grid: The shared options.

    Examples:
        >>> print(jscsp.local.jet_at(np.arange(41.0) ** 2, [[20.25]], 1.5)[1].round(2))
        [40.5]
    """
    x = checks.as_floats("x", x)
    options, order = parse_grid(x, grid), checks.whole_number("order", order, high=MAX_ORDER)
    points = checks.as_floats("position", position).astype(x.dtype)
    if points.shape[-1:] != (options.ndim,):
        raise ValueError(
            f"position must have shape (..., {options.ndim}), got {points.shape}; "
            "`axes` says which axes a position runs along"
        )
    # A detector's unused rows have NaN for the position and for σ, which is no reason to refuse.
    scales = checks.as_floats("sigma", sigma)
    if not is_traced((points, scales)) and scales.shape == points.shape[:-1]:
        scales = np.where(np.isnan(points).any(axis=-1), min(options.spacing), scales)
    scales, panels = _parse_map(scales, points[..., 0], options, order, is_interpolated=False)
    orders, gamma = orders_up_to(order, options.ndim), checks.real_number("gamma", gamma, low=0)
    shape = result_shape(x, options, points.shape[:-1], checks.flag("paired", paired))
    if 0 in (*x.shape, *shape):  # there is no signal or no point, or every point lies outside
        return Jet(dict.fromkeys(orders, jnp.full(shape, np.nan, x.dtype)))
    plan = plan_points(x, options, panels.high, orders, gamma, order, between=True)
    plan, signals = plan._replace(paired=bool(paired)), x.size // math.prod(options.lengths(x))
    shared = shared_levels(x, math.prod(shape) // signals, panels, plan)
    return _at_points(x, points, scales, shared, plan)


def _parse_map(
    sigma: Values, like: AnyArray, grid: Grid, order: int, *, is_interpolated: bool = True
) -> tuple[jax.Array, Panels]:
    """Check a map of σ. Return it with NaN for what is not allowed, and panels that cover it."""
    scales = checks.as_floats("sigma", sigma).astype(real_dtype(like))
    checks.check_broadcasts("sigma", scales.shape, like.shape)
    method, step = grid.method, min(grid.spacing)
    high, known = min(grid.max_sigma or [math.inf]), checks.held_fixed(scales)
    if high == math.inf:
        if is_traced(known):
            raise ValueError("a traced sigma needs max_sigma, a static bound on it")
        # Rounded up to half an octave, so that a map that changes a little shares its program.
        largest = np.max(np.asarray(known), initial=step, where=np.isfinite(known))
        high = step * 2 ** (math.ceil(2 * math.log2(float(largest) / step)) / 2)
    checks.check_sigma_limit("sigma", high / step)
    is_measured = method.is_own and is_interpolated
    panels = (measured_panels if is_measured else plan_panels)(grid, high, order)

    def allowed(values: AnyArray) -> Any:
        is_fine = (values >= 0) if panels.is_settled else (values == 0) & (not order)
        return (is_fine | (values >= panels.low)) & (values <= high)

    if not is_traced(known) and not allowed(values := np.asarray(known)).all():
        least = "0" if panels.is_settled else f"{panels.low:g} for method={method.name!r}"
        raise ValueError(
            f"sigma must be finite, at most max_sigma and at least {least}; "
            f"got {values[~allowed(values)].flat[0]}"
        )
    return jnp.where(allowed(scales), scales, np.nan), panels


@jit(2, 3, 4, 5)
def _interpolated(
    x: jax.Array, sigma: jax.Array, panels: Panels, order: int, gamma: float, grid: Grid
) -> Jet:
    """Each sample's jet, by barycentric interpolation between the levels k of its panel.

        f(t) = Σ c_k f_k / Σ c_k,   c_k = w_k (t − t_nearest) / (t − t_k)

    Here t is the sample's place, and level k has the place t_k, the weight w_k and the result f_k.
    The factor t − t_nearest cancels. It is there so that nothing divides by 0 at a level.
    """
    dtype, offset, degree = sigma.dtype, panels.offset, panels.degree
    nodes, weights, sigmas = panels.nodes()
    orders = orders_up_to(order, grid.ndim)
    grid = grid._replace(max_sigma=(panels.high,) * grid.ndim)

    # Each sample's panel, that panel's first level, and the level nearest to the sample.
    is_known = ~jnp.isnan(sigma)
    safe = jnp.where(is_known, sigma, panels.high)
    variance, (place, panel) = panels.clamped(safe) ** 2 + offset, panels.locate(safe)
    angle = jnp.arccos(jnp.clip(1 - 2 * (lax.stop_gradient(place) - panel), -1, 1))
    first = degree * panel.astype(np.int32)
    nearest = first + jnp.rint(angle * (degree / np.pi)).astype(np.int32)
    gap = place - jnp.asarray(nodes, dtype)[nearest]

    def share_of(k: jax.Array, node: jax.Array, weight: jax.Array | float) -> jax.Array:
        """c_k. For a sample of another panel it is finite, but means nothing."""
        return weight * jnp.where(nearest == k, 1, gap / jnp.where(nearest == k, 1, place - node))

    # 1 / Σ c_k, which cancels most of the shares' rounding errors. Every panel has the weights of
    # the first, up to their sign.
    sign = jnp.where(first % 2 == 1, -1, jnp.ones_like(place))
    own = zip(nodes[: degree + 1].tolist(), weights.tolist(), strict=False)
    norm = sign / sum(share_of(first + j, panel + node, w) for j, (node, w) in enumerate(own))

    def spread(values: jax.Array) -> jax.Array:
        return jnp.broadcast_to(values, x.shape).astype(x.dtype)

    def add(total: Jet, level: tuple[jax.Array, ...]) -> tuple[Jet, None]:
        k, node, weight, scale = level
        share = share_of(k, node, weight)
        found = take_derivatives(x, *make_plan(x, grid, scale, orders, 0))
        # Interpolate σ^α times each derivative, which varies less with σ, and the smoothed signal
        # less x, whose rounding does not grow with the mean level.
        terms = {
            n: y * ((scale**2 + offset) ** (sum(n) / 2)).astype(x.dtype) if any(n) else y - x
            for n, y in zip(orders, found, strict=True)
        }

        def weighed(y: jax.Array) -> jax.Array:
            # Even a share of 0 would let NaN in. So a sample reads only its own panel, and at σ = 0
            # only level 0 and those that are finite, which its derivative in σ needs.
            is_read = jnp.broadcast_to((safe > 0) | (k == 0), x.shape) | jnp.isfinite(y)
            is_read &= jnp.broadcast_to((k >= first) & (k <= first + degree), x.shape)
            return spread(share) * jnp.where(is_read, y, 0)

        return Jet({n: total[n] + weighed(y) for n, y in terms.items()}), None

    zeros = Jet(dict.fromkeys(orders, varying_alike(jnp.zeros_like(x), x, sigma)))
    table = (
        np.arange(len(nodes), dtype=np.int32),
        *(y.astype(dtype) for y in (nodes, weights, sigmas)),
    )
    # With two levels in each trip of the loop, the totals are read and written half as often.
    total, _ = lax.scan(jax.checkpoint(add, prevent_cse=False), zeros, table, unroll=2)

    def finished(n: Order, y: jax.Array) -> jax.Array:
        if any(n):
            factor = (safe ** (gamma * sum(n)) if gamma else 1) / variance ** (sum(n) / 2)
            y *= spread(norm * factor)
        else:
            y = x + y * spread(norm)
            if panels.low:  # the finest level is not quite the signal itself
                y = jnp.where(jnp.broadcast_to(safe == 0, x.shape), x, y)
        return jnp.where(jnp.broadcast_to(is_known, x.shape), y, np.nan)

    return Jet({n: finished(n, y) for n, y in total.derivatives.items()})


@jit(2, 3)
def _scattered(x: jax.Array, sigma: jax.Array, panels: Panels, grid: Grid) -> jax.Array:
    """The transpose of `_interpolated`, applied to `x`."""

    def gather(y: jax.Array) -> jax.Array:
        return _interpolated(y, sigma, panels, 0, 0.0, grid)[(0,) * grid.ndim]

    (spread,) = jax.vjp(gather, x)[1](x)
    return jnp.where(jnp.broadcast_to(jnp.isnan(sigma), x.shape), np.nan, spread)


@jit(4)
def _at_points(
    x: jax.Array, points: jax.Array, sigma: jax.Array, shared: SharedLevels | None, plan: PointPlan
) -> Jet:
    grid = plan.grid

    def per_axis(values: tuple[float, ...]) -> jax.Array:
        return jnp.broadcast_to(np.array(values, x.dtype), points.shape)

    # Without the barrier, XLA would use up its rounds of simplifying on moving this broadcast, and
    # log an error.
    sigma = lax.optimization_barrier(jnp.broadcast_to(sigma, points.shape[:-1]))
    index = points / per_axis(grid.spacing)
    is_inside = (index >= -0.5) & (index <= per_axis(grid.lengths(x)) - 0.5)
    is_known = jnp.all(is_inside, axis=-1) & ~jnp.isnan(sigma)
    # The other points get harmless values, so that they put no NaN into a gradient.
    index = jnp.where(is_known[..., None], index, 0)
    sigma = jnp.where(is_known, sigma, min(grid.spacing))
    if shared is None:
        read = functools.partial(jet_of_patch, plan=plan)
        found = map_patches(read, x, index, kernel_reach(sigma, plan), sigma, plan)
    else:
        found = jets_from_levels(x, index, sigma, shared, plan)
    return jax.tree.map(lambda y: jnp.where(jnp.broadcast_to(is_known, y.shape), y, np.nan), found)
