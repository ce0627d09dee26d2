"""Putting off a slow compilation until the work has made it worth while."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from jscsp._engines import likely_device
from jscsp._sites.interpreter import Program, UnknownPrimitiveError
from jscsp._sites.running import is_transformed

_WORTH_COMPILING = 2e9  # elements: about two seconds of NumPy
_MOST_PROGRAMS = 16


@dataclasses.dataclass
class _Account:
    program: Program | None
    results: Any  # their structure
    spent: int = 0


def jit_when_worthwhile(*static: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit` with these static arguments, but the first plain calls on a CPU run in NumPy.

    The two agree up to rounding.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        jitted = jax.jit(function, static_argnums=static)
        accounts: dict[Hashable, _Account] = {}

        def open_account(arguments: tuple[Any, ...]) -> _Account:
            traced = jitted.trace(*arguments)
            try:
                return _Account(Program(traced.jaxpr), jax.tree.structure(traced.out_info))
            except (UnknownPrimitiveError, jax.errors.TracerArrayConversionError):
                return _Account(None, None)

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            data = [value for k, value in enumerate(arguments) if k not in static]
            if is_transformed(data) or likely_device() != "cpu":
                return jitted(*arguments)
            leaves, structure = jax.tree.flatten(data)
            key = structure, *map(jax.typeof, leaves), *(arguments[k] for k in static)
            account = accounts.pop(key, None) or open_account(arguments)
            accounts[key] = account
            for oldest in list(accounts)[:-_MOST_PROGRAMS]:
                accounts.pop(oldest, None)
            account.spent += account.program.work if account.program else 0
            if account.program is None or account.spent > _WORTH_COMPILING:
                return jitted(*arguments)
            with np.errstate(all="ignore"):
                results = account.program(*(np.asarray(y, jax.typeof(y).dtype) for y in leaves))
            return account.results.unflatten(results)

        return call

    return decorate
