"""A job as one program, on a table of fixed capacity."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._engines import by_device
from jscsp._sites.job import Each, Job, Keep, Part, calibrated
from jscsp._sites.tables import rows_of

_LEAST_SAMPLES = 2**17  # that a step reads at a time
_LIGHT = 16  # times the signal's size: an accelerator reads this much sooner than it loops


def run(job: Job, part: Part, options: Any, rows: int) -> tuple[Any, Any, jax.Array]:
    """The calibrated options, the strongest rows, and how many there were: -1 if too many."""
    scene, options = calibrated(job, part, options)
    table, needed = job.find(scene, options, job.capacity)
    table = table._replace(valid=table.valid & (needed <= job.capacity))
    for step in job.steps:
        if isinstance(step, Keep):
            table = table._replace(valid=table.valid & step.function(options, table))
        else:
            table = each(step, scene, options, table, part.x.size)
    count = jnp.where(needed > job.capacity, -1, jnp.sum(table.valid, dtype=np.int32))
    _, order = lax.top_k(jnp.where(table.valid, table.strength, -1), min(rows, job.capacity))
    table = rows_of(table, order)
    for step in job.finish:
        table = each(step, scene, options, table, part.x.size)
    return options, table, count


def each(step: Each, scene: Any, options: Any, table: Any, size: int) -> Any:
    """A step on all rows. `size` is that of the signal, which bounds the memory."""
    function = functools.partial(step.function, scene, options)
    rows, at_once = len(table.valid), max(_LEAST_SAMPLES, size) // step.samples + 1

    def valid_rows(table: Any) -> Any:
        """In rounds, of which all but the densest signals need one: most rows are spare."""
        place = jnp.where(table.valid, jnp.cumsum(table.valid, dtype=np.int32) - 1, rows + at_once)
        listed = jnp.full(rows + at_once, rows, np.int32)
        listed = listed.at[place].set(jnp.arange(rows, dtype=np.int32), mode="drop")

        def visit(number: jax.Array, table: Any) -> Any:
            index = lax.dynamic_slice_in_dim(listed, number * at_once, at_once)
            given = rows_of(table, jnp.minimum(index, rows - 1))
            given = given._replace(valid=given.valid & (index < rows))

            def put(column: jax.Array, old: jax.Array, new: jax.Array) -> jax.Array:
                return column if new is old else column.at[index].set(new, mode="drop")

            return jax.tree.map(put, table, given, function(given))

        trips = -(-jnp.sum(table.valid, dtype=np.int32) // at_once)
        return lax.fori_loop(np.int32(0), trips, visit, table)

    if rows <= at_once:
        return function(table)
    is_light = rows * step.samples <= _LIGHT * size
    return by_device(valid_rows, function, table) if is_light else valid_rows(table)
