"""What differs between a CPU and an accelerator. It changes the order of the work, not results.

A CPU is quickest in small steps that stay in its cache, and a loop costs it nothing. On an
accelerator each step is a launch, and each trip of a loop of unknown length a wait.
"""

from collections.abc import Callable
from typing import Any, Literal, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jscsp._compat import varying_alike
from jscsp._engines.native.library import is_loaded

Device: TypeAlias = Literal["cpu", "accelerator"]
Result = TypeVar("Result")


def device_for(platform: str) -> Device:
    """Whose order of work a platform of JAX gets. The tests give a CPU an accelerator's."""
    return "cpu" if platform == "cpu" else "accelerator"


def likely_device() -> Device:
    """Lowering decides, so only time and rounding may rest on this."""
    return device_for(jax.default_backend())


def runs_natively() -> bool:
    """Whether that is likely."""
    return likely_device() == "cpu" and is_loaded()


def by_device(cpu: Callable[..., Result], other: Callable[..., Result], *operands: Any) -> Result:
    """One of two forms, chosen when the program is lowered."""
    if device_for("cpu") != "cpu":
        return other(*operands)
    return lax.platform_dependent(*operands, cpu=cpu, default=other)


def fenced(function: Callable[..., Result], *operands: Any) -> Result:
    """Call `function` as a fusion of its own, on operands that exist in memory.

    On a CPU, a sum of shifted slices is 10 to 30 times slower when fused with its producer or
    consumer. `optimization_barrier` alone is dropped too early in JAX 0.10, but a conditional
    holds.
    """

    def never(*values: Any) -> Any:
        return varying_alike(
            jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *values)), values
        )

    function = jax.jit(function)  # traced once
    return lax.cond(lax.optimization_barrier(jnp.array(True)), function, never, *operands)


def in_rounds(
    look: Callable[[Result], Any],
    update: Callable[[Result, Any], Result],
    times: int,
    state: Result,
) -> Result:
    """So many rounds of `update(state, look(state))`, where both read a sample's neighbours."""
    return lax.fori_loop(0, times, lambda _, state: update(state, fence(look, state)), state)


def fence(function: Callable[..., Result], *operands: Any) -> Result:
    """`fenced` on a CPU, and a plain call elsewhere."""
    return by_device(lambda *values: fenced(function, *values), function, *operands)
