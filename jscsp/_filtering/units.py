"""From derivatives per sample to scale-normalised ones, in the units of the spacing."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jscsp._engines import times
from jscsp._filtering.jet import Order


def unit_of(
    order: Order, sigma: Sequence[jax.Array] | jax.Array, gamma: float, spacing: Sequence[float]
) -> Any:
    """σ^(γα) / spacing^α for a σ in samples, in a form that holds when both are tiny or huge."""
    constant = math.prod(h ** ((gamma - 1) * n) for h, n in zip(spacing, order, strict=True))
    powers = (_power(sigma[axis], gamma * n) for axis, n in enumerate(order) if gamma * n)
    return math.prod(powers, start=constant)


def normalised(value: jax.Array, unit: jax.Array | float) -> jax.Array:
    """`value * unit`."""
    if isinstance(unit, float):
        return value if unit == 1 else value * unit
    return times(value, unit)


def _power(base: jax.Array, exponent: float) -> jax.Array:
    if exponent == int(exponent):
        return base ** int(exponent)
    return jnp.where(base == 0, 0, jnp.exp(exponent * jnp.log(jnp.where(base == 0, 1, base))))
