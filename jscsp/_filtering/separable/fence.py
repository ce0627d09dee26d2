"""Control over what XLA's CPU backend fuses."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import lax

Result = TypeVar("Result")


def fence(function: Callable[..., Result], *operands: Any) -> Result:
    """Call `function` as a fusion of its own, on operands that exist in memory.

    A sum of shifted slices is 10 to 30 times slower when fused with its producer or consumer.
    `optimization_barrier` alone is dropped too early in JAX 0.10, but a conditional holds.
    """
    # Two equal branches are compiled once, where any other dead branch would add a kernel.
    return lax.cond(lax.optimization_barrier(jnp.array(True)), function, function, *operands)


def fence_on_cpu(function: Callable[..., Result], *operands: Any) -> Result:
    """`fence` on the CPU, and a plain call on accelerators."""
    return lax.platform_dependent(
        *operands, cpu=lambda *values: fence(function, *values), default=function
    )
