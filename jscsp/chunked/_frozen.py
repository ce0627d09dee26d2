"""A user's function as it stands when a lazy result is asked for, not when that is computed."""

import contextlib
import pickle
from collections.abc import Callable
from typing import Any

import cloudpickle
import jax


class Frozen:
    """`function` for arguments of these shapes, with today's value of each variable that it reads.

    Compiling it now fixes what it reads while it is traced. A copy fixes what a callback reads
    later, and is what goes to another process.
    """

    def __init__(self, function: Callable[..., Any], shapes: list[jax.ShapeDtypeStruct]) -> None:
        with contextlib.suppress(Exception):  # threads need no copy, and Dask says why others fail
            function = pickle.loads(cloudpickle.dumps(function))
        self._function = function
        self._compiled = jax.jit(function).lower(*shapes).compile()

    def __call__(self, *arrays: Any) -> Any:
        return self._compiled(*arrays)

    def __reduce__(self) -> tuple[Any, ...]:
        return _as_it_is, (self._function,)


def _as_it_is(function: Callable[..., Any]) -> Callable[..., Any]:
    return function
