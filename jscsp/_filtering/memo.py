"""Remembering checked options, since checking takes longer than filtering a small image."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np

from jscsp._checks import AnyArray
from jscsp._engines import runs_natively

Result = TypeVar("Result")

_PLAIN = (int, float, str, type(None), np.float32, np.float64)
_MOST_REMEMBERED = 256


class _NotPlainError(Exception):
    pass


def remembered(parse: Callable[..., Result]) -> Callable[..., Result]:
    """`parse(x, *options)`, which must not read the values of `x`."""
    known: dict[Hashable, Result] = {}

    @functools.wraps(parse)
    def recall(x: AnyArray, *options: Any) -> Result:
        try:
            if isinstance(x, jax.core.Tracer):
                raise _NotPlainError
            # A plan also depends on the engine, and on how many devices hold the signal.
            placement = runs_natively(), getattr(x, "sharding", None)
            key = x.shape, x.dtype, placement, _frozen(options)
        except _NotPlainError:
            key = None
        result = known.get(key)
        if result is None:
            result = parse(x, *options)
            if len(known) >= _MOST_REMEMBERED:
                known.clear()
            if key is not None:
                known[key] = result
        return result

    return recall


def _frozen(value: Any) -> tuple[Any, ...]:
    """With the types, because 1 and 1.0 are equal but not equally valid."""
    kind = type(value)
    if kind in _PLAIN:
        return kind, value
    if kind in (tuple, list):
        return tuple(map(_frozen, value))
    if kind is dict:
        return tuple((name, _frozen(item)) for name, item in value.items())
    raise _NotPlainError
