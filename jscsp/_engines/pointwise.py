"""What a pointwise function is given at each level, and how the portable engine gets it."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._engines.bank import Bank, Levels, Raw
from jscsp._engines.filters import derivatives, no_taps

# A value within this factor of overflow can only stand for a missing one.
_HEADROOM = 2.0**20


@dataclasses.dataclass(frozen=True)
class Static:
    """`functools.partial`, but equal to another with equal parts, whose program it then shares."""

    function: Callable[..., Any]
    first: Hashable

    def __call__(self, *rest: Any) -> Any:
        return self.function(self.first, *rest)


def read_level(
    x: jax.Array, sigma: jax.Array, parameters: jax.Array, bank: Bank, margin: int = 0
) -> Raw:
    """One level of a signal whose filtered axes come last, as whole maps."""
    ndim, count = len(sigma), len(bank.wanted)
    every, axes = Bank(bank.gaussian, bank.every_filter), tuple(range(-ndim, 0))
    results = derivatives(x, Levels(sigma, no_taps(x)), every, axes, (margin,) * ndim)
    growth = sigma ** (1 + bank.gaussian.method.diffuses)
    rates = [
        sum(times(results[first + axis], growth[axis]) for axis in range(ndim))
        for first in range(count, len(results), ndim)
    ]
    return Raw(results[:count], rates, list(sigma), list(parameters))  # type: ignore[arg-type]


@jax.custom_jvp
def times(values: jax.Array, factor: jax.Array) -> jax.Array:
    """The product. A spoilt value that a loss leaves out does not spoil the factor's gradient."""
    return values * factor


@times.defjvp
def _product_rule(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (values, factor), (values_dot, factor_dot) = primals, tangents
    finite = jnp.where(jnp.isfinite(values), values, 0)
    return times(values, factor), values_dot * factor + finite * factor_dot


def isolated(function: Callable[..., Any], raw: Raw, *state: Any) -> Any:
    """`function(raw, *state)`, with no gradient from the samples that a far value has spoilt.

    Even where a loss leaves them out, they would hand back zero times NaN.
    """
    largest = float(np.finfo(raw.values[0].dtype).max) / _HEADROOM
    sound = jnp.ones_like(raw.values[0], bool)
    for value in (*raw.values, *raw.rates):
        sound &= jnp.abs(value) < largest
    for result in jax.tree.leaves(function(*lax.stop_gradient((raw, *state)))):
        sound &= jnp.isfinite(result)
    inputs = jax.tree.map(lambda y: jnp.where(sound, y, lax.stop_gradient(y)), (raw, *state))
    return function(*inputs)
