"""The levels of a sweep in groups. Each is mapped at once, and memory holds one at a time."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax

from jscsp._checks import AnyArray
from jscsp._engines.bank import Bank, Levels
from jscsp._engines.tables import no_taps, portable_table

State = TypeVar("State")
Result = TypeVar("Result")

MOST_MAPS = 56  # of the signal's size, that a group may hold


def by_level(levels: Levels, bank: Bank, *, differentiable: bool = False) -> Levels:
    """With the levels along the first axis. Their kernels are made together, before any loop."""
    table = levels.taps if differentiable else portable_table(bank, levels)
    count = levels.sigma.shape[1]
    none = np.reshape(no_taps(levels.sigma.dtype), (count, 0))
    return Levels(levels.sigma.T, table[:, None] if table.size else none)


def group_size(count: int, maps: float, spare: float = 0) -> int:
    """As few groups as fit, of about equal size, for so many `maps` a level and `spare` others."""
    groups = -(-count // max(int((MOST_MAPS - spare) // maps), 1))
    return -(-count // groups)


def maps_to_filter(bank: Bank, dtype: np.dtype) -> float:
    """About how many maps one level holds while it is filtered."""
    if np.inf in bank.gaussian.coarsest:
        return 12  # spectra, of twice the signal's length
    recipe = bank.portable_recipe(dtype)
    is_split = recipe.takes_differences and bank.gaussian.has_pedestal and not recipe.steps
    return 2 + len(recipe.filters) * (1 + is_split)


def scan_groups(
    step: Callable[[State, Any, AnyArray], tuple[State, Result]],
    state: State,
    columns: Any,
    size: int,
    rim: int = 0,
) -> tuple[State, Result]:
    """`step(state, columns, numbers)` for each group, and its results joined along the levels.

    A group also gets `rim` levels on each side. Numbers past an end stand for the level there.
    """
    count = len(jax.tree.leaves(columns)[0])
    if size >= count:
        return step(state, columns, np.arange(count, dtype=np.int32))
    numbers = np.add.outer(np.arange(0, count, size), np.arange(-rim, size + rim)).astype(np.int32)
    groups = jax.tree.map(lambda column: column[np.clip(numbers, 0, count - 1)], columns)
    body = jax.checkpoint(lambda state, group: step(state, *group), prevent_cse=False)
    # Two groups are written out, and so share what does not depend on the level.
    state, results = lax.scan(body, state, (groups, numbers), unroll=size > 1 and len(numbers) == 2)
    return state, jax.tree.map(lambda y: lax.collapse(y, 0, 2)[:count], results)
