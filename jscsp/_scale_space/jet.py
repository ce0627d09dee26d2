"""The derivatives of a signal at one scale, and their scale normalisation."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jscsp._arguments.checks import AnyArray, namespace
from jscsp._arguments.limits import MAX_TERMS, check_limit
from jscsp._runtime import times
from jscsp._scale_space.algebra import as_array
from jscsp._scale_space.grid import Order, total_order


@jax.tree_util.register_pytree_node_class
class Jet:
    """Derivatives at one scale, indexed by their order along each filtered axis.

    A pytree. `jet[1, 0]` is the first derivative along the first of two filtered axes.

    Attributes:
        derivatives: The array of each order.
        ndim: The number of filtered axes.
    """

    def __init__(self, derivatives: Mapping[Order, jax.Array]) -> None:
        self.derivatives = derivatives
        self.ndim = len(next(iter(derivatives)))

    def __getitem__(self, order: int | Order) -> jax.Array:
        key = order if isinstance(order, tuple) else (order,)
        try:
            return self.derivatives[key]
        except KeyError:
            raise ValueError(
                f"this jet has no derivative of order {key}: it takes one order for each of "
                f"{self.ndim} axes, adding up to at most {self.order}; see `order` in jscsp.jet"
            ) from None

    @property
    def order(self) -> int:
        """The highest total order."""
        return total_order(self.derivatives)

    @property
    def gradient(self) -> jax.Array:
        """The first derivatives, of shape `(..., D)`."""
        return jnp.stack([along(self, i) for i in range(self.ndim)], axis=-1)

    @property
    def hessian(self) -> jax.Array:
        """The second derivatives, of shape `(..., D, D)`."""
        axes = range(self.ndim)
        return as_array([[along(self, i, j) for j in axes] for i in axes])

    def __repr__(self) -> str:
        return f"Jet(ndim={self.ndim}, order={self.order})"

    def tree_flatten(self) -> tuple[tuple[jax.Array, ...], tuple[Order, ...]]:
        return tuple(self.derivatives.values()), tuple(self.derivatives)

    @classmethod
    def tree_unflatten(cls, orders: tuple[Order, ...], arrays: Iterable[jax.Array]) -> "Jet":
        return cls(dict(zip(orders, arrays, strict=True)))


def along(jet: Jet, *axes: int) -> jax.Array:
    """The derivative taken once along each of `axes`: `along(jet, 0, 1)` is L_yx."""
    return jet[tuple(axes.count(axis) for axis in range(jet.ndim))]


def orders_up_to(order: int, ndim: int, *, lowest: int = 0) -> tuple[Order, ...]:
    """Every derivative with a total order from `lowest` to `order`."""
    terms = math.comb(order + ndim, ndim)
    what = f"the number of derivatives up to order {order} along {ndim} axes"
    check_limit(what, terms, MAX_TERMS, "lower the order, or pass `axes`")
    return tuple(
        tuple(axes.count(axis) for axis in range(ndim))
        for total in range(lowest, order + 1)
        for axes in itertools.combinations_with_replacement(range(ndim), total)
    )


def unit_of(
    order: Order, sigma: Sequence[jax.Array] | AnyArray, gamma: float, spacing: Sequence[float]
) -> Any:
    """The factor that turns a derivative per sample into a scale-normalised one (equation 22).

        ∂_ξ = s^(γ/2) ∂_x = σ^γ ∂_x

    Here σ is in samples, which lie h apart, so order α along an axis gives (σh)^(γα) / h^α. The
    powers of h are combined first, so that a tiny or huge spacing does not overflow.
    """
    constant = math.prod(h ** ((gamma - 1) * n) for h, n in zip(spacing, order, strict=True))
    powers = (_power(sigma[axis], gamma * n) for axis, n in enumerate(order) if gamma * n)
    return math.prod(powers, start=constant)


def normalised(value: jax.Array, unit: jax.Array | float) -> jax.Array:
    """A derivative times its `unit_of`. A NaN that a loss leaves out spoils no gradient in σ."""
    if isinstance(unit, float):
        return value if unit == 1 else value * unit
    return times(value, unit)


def _power(base: jax.Array, exponent: float) -> jax.Array:
    """`base ** exponent`, with a finite gradient at 0, in operations that the native engine has."""
    if exponent == int(exponent):
        return base ** int(exponent)
    xp = namespace(base)
    return xp.where(base == 0, 0, xp.exp(exponent * xp.log(xp.where(base == 0, 1, base))))
