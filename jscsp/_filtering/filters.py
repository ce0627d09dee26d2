"""The public linear filters."""

from collections.abc import Sequence
from typing import Unpack

import jax

from jscsp._checks import AnyArray, Values, as_floats, real_number, whole_number, whole_numbers
from jscsp._engines import Levels
from jscsp._filtering.grid import Grid, GridOptions, parse_grid
from jscsp._filtering.jet import Jet, Order, highest_orders, orders_up_to
from jscsp._filtering.linear import take_derivatives
from jscsp._filtering.masked import parse_weights, smooth_valid
from jscsp._filtering.memo import remembered
from jscsp._filtering.plan import Plan, make_plan
from jscsp._filtering.scales import parse_sigma
from jscsp._inputs import checks_units
from jscsp._limits import MAX_ORDER


@checks_units
def smooth(
    x: Values, sigma: Values, *, mask: Values | None = None, **grid: Unpack[GridOptions]
) -> jax.Array:
    """Smooth `x` with a Gaussian of standard deviation `sigma`.

    A traced σ needs `max_sigma` to keep the rounding errors of a huge value from spreading.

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
    x = as_floats("x", x, allow_complex=True)
    if mask is None:
        return take_derivatives(x, *_plan_jet(x, sigma, 0, 0, grid))[0]
    options = parse_grid(x, grid)
    scales = parse_sigma(sigma, x, options, (0,) * options.ndim)
    return smooth_valid(x, parse_weights(mask, x), scales, options)


@checks_units
def derivative(
    x: Values,
    sigma: Values,
    order: int | Sequence[int],
    *,
    gamma: float = 0,
    **grid: Unpack[GridOptions],
) -> jax.Array:
    """One Gaussian derivative of `x`, taken towards increasing index.

    A traced σ needs `max_sigma` to keep the rounding errors of a huge value from spreading.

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
    x = as_floats("x", x, allow_complex=True)
    return take_derivatives(x, *_plan_derivative(x, sigma, order, gamma, grid))[0]


@checks_units
def jet(
    x: Values, sigma: Values, order: int = 2, *, gamma: float = 0, **grid: Unpack[GridOptions]
) -> Jet:
    """All Gaussian derivatives of `x` up to a total order.

    The methods that take central differences smooth once for all of them.

    A traced σ needs `max_sigma` to keep the rounding errors of a huge value from spreading.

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
    x = as_floats("x", x, allow_complex=True)
    plan, levels = _plan_jet(x, sigma, order, gamma, grid)
    return Jet(dict(zip(plan.orders, take_derivatives(x, plan, levels), strict=True)))


@remembered
def _plan_jet(
    x: AnyArray, sigma: Values, order: int, gamma: float, options: GridOptions
) -> tuple[Plan, Levels]:
    grid = parse_grid(x, options)
    orders = orders_up_to(whole_number("order", order, high=MAX_ORDER), grid.ndim)
    return _plan(x, sigma, orders, gamma, grid)


@remembered
def _plan_derivative(
    x: AnyArray, sigma: Values, order: int | Sequence[int], gamma: float, options: GridOptions
) -> tuple[Plan, Levels]:
    grid = parse_grid(x, options)
    orders = whole_numbers("order", order)
    if len(orders) != grid.ndim:
        raise ValueError(
            f"order must have one integer per filtered axis ({grid.ndim}), got {order}; "
            "`axes` chooses the filtered axes"
        )
    whole_number("the sum of order", sum(orders), high=MAX_ORDER)
    return _plan(x, sigma, (orders,), gamma, grid)


def _plan(
    x: AnyArray, sigma: Values, orders: tuple[Order, ...], gamma: float, grid: Grid
) -> tuple[Plan, Levels]:
    scales = parse_sigma(sigma, x, grid, highest_orders(orders))
    return make_plan(x, grid, scales, orders, real_number("gamma", gamma, low=0))
