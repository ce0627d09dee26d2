"""The one concession to XLA's CPU backend."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import lax

Result = TypeVar("Result")


def fence(function: Callable[..., Result], *operands: Any) -> Result:
    """Call `function`; on the CPU as a fusion of its own, on operands that exist in memory.

    A sum of shifted slices is 10 to 30 times slower when fused with its producer or consumer.
    `optimization_barrier` alone is dropped too early in JAX 0.10, but a conditional holds.
    """

    def fenced(*values: Any) -> Result:
        return lax.cond(lax.optimization_barrier(jnp.array(True)), function, function, *values)

    return lax.platform_dependent(*operands, cpu=fenced, default=function)
