"""The public linear filters: `smooth`, `derivative` and `jet`."""

import functools
from collections.abc import Callable, Sequence
from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._arguments import checks
from jscsp._arguments.checks import AnyArray, Values, is_traced
from jscsp._arguments.inputs import takes_arrays
from jscsp._arguments.limits import MAX_ORDER
from jscsp._runtime import Levels, jit, runs_natively
from jscsp._scale_space.grid import Grid, GridOptions, parse_grid, real_dtype
from jscsp._scale_space.jet import Jet, orders_up_to
from jscsp._scale_space.plan import Plan, make_plan, remembered, take_derivatives

# Deep inside a hole of a mask, only the kernel's tail reaches valid samples. So the kernel is cut
# off at a tolerance that is this many times smaller than usual.
_TAIL_MARGIN = 16
# A total weight under this many tolerances is truncation error, and gives no mean.
_LEAST_WEIGHT = 16
# A total weight above this always counts, or a loose tolerance would leave no mean anywhere.
_SURE_WEIGHT = 1e-3


@takes_arrays
def smooth(
    x: Values, sigma: Values, *, mask: Values | None = None, **grid: Unpack[GridOptions]
) -> jax.Array:
    """Smooth `x` with a Gaussian of standard deviation `sigma`.

    With a traced σ and no `max_sigma`, one huge sample may add rounding errors to every result.

    Args:
        x: A real or complex signal of any number of dimensions.
        sigma: A scalar or one value per filtered axis, in the units of `spacing`.
        mask: True where `x` is valid, or weights of 0 and more; broadcast against `x`. The result
            is the weighted mean of the valid samples, so holes are filled. It is NaN where they
            weigh too little to give one, about 4σ into a hole in float32.
        **grid: The shared options.

    Examples:
        >>> print(jscsp.smooth([0, 0, 1, 0, 0], 0.5, mode="constant").round(4))
        [0.0061 0.0981 0.791  0.0981 0.0061]
        >>> x = jnp.array([1, 1, jnp.nan, 1, 1])
        >>> print(jscsp.smooth(x, 1.0, mask=~jnp.isnan(x)))
        [1. 1. 1. 1. 1.]
    """
    x = checks.as_floats("x", x, allow_complex=True)
    if mask is None:
        plan, levels = _plan_jet(x, sigma, 0, 0, grid)  # smoothing is the derivative of order 0
        return take_derivatives(x, plan, levels)[0]
    options = parse_grid(x, grid)
    plan, levels = make_plan(x, for_holes(options), sigma, ((0,) * options.ndim,), 0)
    plan.check_size(x)

    def blur(y: jax.Array, cval: float) -> jax.Array:
        return take_derivatives(y, plan.with_cval(cval), levels)[0]

    return masked_mean(blur, x, mask, options, is_bounded=plan.bank.gaussian.is_bounded)


@takes_arrays
def derivative(
    x: Values,
    sigma: Values,
    order: int | Sequence[int],
    *,
    gamma: float = 0,
    **grid: Unpack[GridOptions],
) -> jax.Array:
    """One Gaussian derivative of `x`, taken towards increasing index.

    With a traced σ and no `max_sigma`, one huge sample may add rounding errors to every result.

    Args:
        x: A real or complex signal of any number of dimensions.
        sigma: A scalar or one value per filtered axis, in the units of `spacing`.
        order: One integer per filtered axis.
        gamma: A derivative of order α is multiplied by σ^(γα).
        **grid: The shared options.

    Examples:
        >>> ramp = 3 * jnp.arange(32)
        >>> print(jscsp.derivative(ramp, 0.3, 1)[16].round(4))
        3.0
    """
    x = checks.as_floats("x", x, allow_complex=True)
    plan, levels = _plan_derivative(x, sigma, order, gamma, grid)
    return take_derivatives(x, plan, levels)[0]


@takes_arrays
def jet(
    x: Values, sigma: Values, order: int = 2, *, gamma: float = 0, **grid: Unpack[GridOptions]
) -> Jet:
    """All Gaussian derivatives of `x` up to a total order.

    At fine scales, the methods that take central differences smooth once for all of them.

    With a traced σ and no `max_sigma`, one huge sample may add rounding errors to every result.

    Args:
        x: A real or complex signal of any number of dimensions.
        sigma: A scalar or one value per filtered axis, in the units of `spacing`.
        order: The highest total order.
        gamma: A derivative of order α is multiplied by σ^(γα).
        **grid: The shared options.

    Examples:
        >>> rows = jnp.arange(32.0)[:, None] * jnp.ones((1, 32))
        >>> print(jscsp.jet(rows**2, 1.0).hessian[16, 16].round(2))
        [[2. 0.]
         [0. 0.]]
    """
    x = checks.as_floats("x", x, allow_complex=True)
    plan, levels = _plan_jet(x, sigma, order, gamma, grid)
    return Jet(dict(zip(plan.orders, take_derivatives(x, plan, levels), strict=True)))


@remembered
def _plan_jet(
    x: AnyArray, sigma: Values, order: int, gamma: float, options: GridOptions
) -> tuple[Plan, Levels]:
    grid = parse_grid(x, options)
    orders = orders_up_to(checks.whole_number("order", order, high=MAX_ORDER), grid.ndim)
    return make_plan(x, grid, sigma, orders, checks.real_number("gamma", gamma, low=0))


@remembered
def _plan_derivative(
    x: AnyArray, sigma: Values, order: int | Sequence[int], gamma: float, options: GridOptions
) -> tuple[Plan, Levels]:
    grid = parse_grid(x, options)
    orders = checks.whole_numbers("order", order)
    if len(orders) != grid.ndim:
        raise ValueError(
            f"order must have one integer per filtered axis ({grid.ndim}), got {order}; "
            "`axes` chooses the filtered axes"
        )
    checks.whole_number("the sum of order", sum(orders), high=MAX_ORDER)
    return make_plan(x, grid, sigma, (orders,), checks.real_number("gamma", gamma, low=0))


def for_holes(grid: Grid) -> Grid:
    """The grid with longer kernels than its tolerance asks, for the `blur` of `masked_mean`."""
    return grid._replace(tolerance=grid.tolerance / _TAIL_MARGIN)


def masked_mean(
    blur: Callable[[jax.Array, float], jax.Array],
    x: AnyArray,
    mask: Values,
    grid: Grid,
    *,
    is_bounded: bool = True,
) -> jax.Array:
    """Normalised convolution, blur(weights · x) / blur(weights). `blur` also takes a `cval`."""
    # With mode="constant" the outside counts as valid, so its weight is 1.
    has_cval = "constant" in grid.modes
    # Taking off the mean saves digits. It makes every result depend on every sample, so it is done
    # only where the filter runs in frequency, which does that anyway.
    is_centred = not (is_bounded or runs_natively() or has_cval)
    weighted, weights, pedestal = _weigh(x, _parse_weights(mask, x), grid.axes, is_centred)
    total, weight = blur(weighted, grid.cval), blur(weights, float(has_cval))
    return _weighted_mean(total, weight, pedestal, grid, is_bounded)


def _parse_weights(mask: Values, x: AnyArray) -> AnyArray:
    weights = checks.as_floats("mask", mask)
    checks.check_broadcasts("mask", weights.shape, x.shape)
    if not is_traced(weights) and not np.all(np.isfinite(weights) & (np.asarray(weights) >= 0)):
        raise ValueError("mask must hold booleans, or finite weights of 0 and more")
    return weights.astype(real_dtype(x))


@jit(2, 3)
def _weigh(
    x: jax.Array, weights: jax.Array, axes: tuple[int, ...], is_centred: bool
) -> tuple[jax.Array, ...]:
    """The weighted signal less a pedestal, the weights scaled to at most 1, and that pedestal."""
    weights = jnp.ones_like(x, weights.dtype) * jnp.expand_dims(
        checks.nan_unless(weights >= 0, weights), range(x.ndim - weights.ndim)
    )
    largest = jnp.max(weights, axes, keepdims=True, initial=0)
    weights /= jnp.where(largest > 0, largest, 1)
    kept = jnp.where((weights == 0) & ~jnp.isfinite(x), 0, x)
    pedestal = jnp.zeros((), x.dtype)
    if is_centred:
        total = functools.partial(jnp.sum, axis=axes, keepdims=True)
        shares = (weights / jnp.maximum(total(weights), 1)).astype(x.dtype)
        pedestal = lax.stop_gradient(total(jnp.where(jnp.isfinite(x), x, 0) * shares))
    return (kept - pedestal) * weights.astype(x.dtype), weights, pedestal


@jit(3, 4)
def _weighted_mean(
    total: jax.Array, weight: jax.Array, pedestal: jax.Array, grid: Grid, is_bounded: bool
) -> jax.Array:
    """`pedestal + total / weight`, or NaN where the weight is too small to be trusted."""
    empty = weight <= min(_LEAST_WEIGHT * grid.tolerance, _SURE_WEIGHT)
    if not is_bounded:
        # An unbounded σ may be applied in frequency, where rounding errors are as large inside a
        # hole as anywhere. Keep only the quotients that have half their digits right.
        largest = jnp.max(weight, grid.axes, keepdims=True, initial=0)
        empty |= weight <= grid.tolerance**0.5 * largest
    # Where the total is not finite, the weight's gradient would be 0 × NaN.
    weight = jnp.where(jnp.isfinite(total), weight, lax.stop_gradient(weight))
    mean = total / jnp.where(empty, 1, weight).astype(total.dtype)
    return jnp.where(empty, np.nan, pedestal + mean)
