"""Compiled functions whose memory does not grow with the number of shapes that they have seen."""

import functools
from collections.abc import Callable
from typing import Any

import jax

_MOST_PROGRAMS = 64  # of one function; each takes a megabyte or more


def jit(*static: int, donated: tuple[int, ...] = ()) -> Callable[..., Callable[..., Any]]:
    """`jax.jit` with these static arguments, which starts afresh once it holds too many programs.

    JAX keeps what it has compiled for as long as the function lives.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        programs = 0

        def afresh() -> Callable[..., Any]:
            @functools.wraps(function)
            def counted(*arguments: Any) -> Any:
                nonlocal programs
                programs += 1
                return function(*arguments)

            return jax.jit(counted, static_argnums=static, donate_argnums=donated)

        jitted = afresh()

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            nonlocal jitted, programs
            if programs > _MOST_PROGRAMS:
                jitted, programs = afresh(), 0
            return jitted(*arguments)

        return call

    return decorate
