"""What differs between a CPU and an accelerator. It changes the order of the work, not results.

A CPU is quickest in small steps that stay in its cache, and a loop costs it nothing. On an
accelerator each step is a launch, and each trip of a loop of unknown length a wait.
"""

import functools
import time
from collections.abc import Callable
from typing import Literal, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._arguments.checks import PyTree, is_traced
from jscsp._arguments.installation import varying_alike
from jscsp._runtime.native import library

Device: TypeAlias = Literal["cpu", "accelerator", "tpu"]  # a TPU is one that only multiplies fast
Result = TypeVar("Result")
Seen = TypeVar("Seen")

_LONG_WORK = 2**24  # samples times levels that take a CPU some tenths of a second
_BALLAST_SIDE = 64  # matrices that XLA hands to a library, so that it compiles no code for them


def device_for(platform: str) -> Device:
    """Whose order of work a platform of JAX gets. The tests give a CPU an accelerator's."""
    return platform if platform in ("cpu", "tpu") else "accelerator"  # type: ignore[return-value]


def likely_device() -> Device:
    """The default device. Lowering may pick another, so only speed and rounding may rest on it."""
    return device_for(jax.default_backend())


def runs_natively(device: Device | None = None) -> bool:
    """Whether the native engine does the work on this device, or else on the likely one."""
    return (device or likely_device()) == "cpu" and library.engine().name == "native"


def by_device(
    cpu: Callable[..., Result], other: Callable[..., Result], *operands: PyTree
) -> Result:
    """`cpu(*operands)` or `other(*operands)`, chosen when the program is lowered."""
    if device_for("cpu") != "cpu":
        return other(*operands)
    return lax.platform_dependent(*operands, cpu=cpu, default=other)


def fenced(function: Callable[..., Result], *operands: PyTree) -> Result:
    """Call `function` behind a fence: XLA may not fuse it with the work before or after it.

    On a CPU, a sum of shifted slices is 10 to 30 times slower when it is so fused. JAX 0.10 drops
    an `optimization_barrier` too early, so the fence is a conditional that XLA cannot decide.
    """

    def never(*values: PyTree) -> Result:
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *values))
        return varying_alike(zeros, values)

    function = jax.jit(function)  # traced once for both branches
    return lax.cond(lax.optimization_barrier(jnp.array(True)), function, never, *operands)


def fence(function: Callable[..., Result], *operands: PyTree) -> Result:
    """`fenced` on a CPU, and a plain call elsewhere, for callers that do not know the device."""
    return by_device(functools.partial(fenced, function), function, *operands)


def in_rounds(
    look: Callable[[Result], Seen],
    update: Callable[[Result, Seen], Result],
    times: int,
    state: Result,
) -> Result:
    """Repeat `state = update(state, look(state))`, where both read a sample's neighbours."""
    return lax.fori_loop(0, times, lambda _, state: update(state, fence(look, state)), state)


def ballast(x: jax.Array, levels: int) -> list[jax.Array]:
    """An unread operand for a long native sweep of `x`, so that `interruptible` can stop it.

    XLA counts no operations in a native call, and runs a program of under 1000 on Python's own
    thread (cpu_client.cc), which then cannot see Ctrl-C. This product of matrices counts for more.
    """
    if x.size * levels < _LONG_WORK:
        return []
    matrix = lax.optimization_barrier(np.eye(_BALLAST_SIDE, dtype=x.dtype))  # not folded away
    return [matrix @ matrix]


def interruptible(result: Result, work: int) -> Result:
    """Wait for the result of much `work` on a CPU, in such a way that Ctrl-C ends that work.

    Converting an unfinished array to NumPy would wait for it without looking at signals.
    """
    if work < _LONG_WORK or is_traced(result) or likely_device() != "cpu":
        return result
    try:
        return jax.block_until_ready(result)
    except (KeyboardInterrupt, SystemExit):
        while runs_natively() and not all(y.is_ready() for y in jax.tree.leaves(result)):
            library.cancel()
            time.sleep(0.01)
        raise
