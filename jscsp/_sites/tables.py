"""Changing the rows of a table: any pytree of arrays with one row for each site."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax

from jscsp._checks import is_traced, namespace
from jscsp._compat import varying_alike
from jscsp._engines import by_device

Table = TypeVar("Table")
Result = TypeVar("Result")

_FEWEST_ROWS = 1056  # at a power of two, the rows of windows collide in the cache
_GROWTH = 4


def rows_of(table: Table, index: Any) -> Table:
    """The chosen rows."""
    return jax.tree.map(lambda column: column[index], table)


def resized(table: Table, rows: int) -> Table:
    """Exactly this many rows. New ones hold zeros, and so are not valid."""

    def column_of(column: Any) -> Any:
        if rows <= len(column):
            return column[:rows]
        xp, spare = namespace(column), (rows - len(column), *column.shape[1:])
        return xp.concatenate([column, xp.zeros(spare, column.dtype)])

    return jax.tree.map(column_of, table)


def joined(tables: Sequence[Table]) -> Table:
    """The rows of concrete tables, one after another."""
    return jax.tree.map(lambda *columns: np.concatenate(columns), *tables)


def stacked(items: Sequence[Result], batch: tuple[int, ...]) -> Result:
    """Concrete results of one shape, as a batch."""
    return jax.tree.map(lambda *ys: np.reshape(ys, batch + np.shape(ys[0])), *items)


def on_engine(function: Callable[[Table], Result], table: Table, rows: int | None = None) -> Result:
    """Call a compiled function of a table, whose results have its rows along their last axis.

    A table in NumPy gets its results in NumPy. It is filled up to `rows`, or to one of a few
    lengths, so that nothing is compiled for the number of its rows.
    """
    if is_traced(table):
        return function(table)
    count, room = len(jax.tree.leaves(table)[0]), rows or _FEWEST_ROWS
    while room < count:
        room *= _GROWTH
    results = jax.block_until_ready(function(resized(table, room)))  # which heeds Ctrl-C
    return jax.tree.map(lambda y: np.asarray(y)[..., :count], results)


def repeated(step: Callable[[Table], Table], times: int, state: Table) -> Table:
    """A few rounds of an iteration. A CPU compiles one of them, and an accelerator fuses all."""

    def written_out(state: Table) -> Table:
        return functools.reduce(lambda state, _: step(state), range(times), state)

    def looped(state: Table) -> Table:
        return lax.fori_loop(0, times, lambda _, state: step(state), varying_alike(state))

    return by_device(looped, written_out, state) if is_traced(state) else written_out(state)
