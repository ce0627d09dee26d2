"""Choosing how a job runs, for one signal or a batch of them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._checks import is_traced
from jscsp._engines import runs_natively
from jscsp._programs import jit
from jscsp._sites import compiled, host
from jscsp._sites.job import Each, Job, Part
from jscsp._sites.tables import resized, rows_of, stacked

_FIRST_ROWS = 4096  # of a plain call's first attempt, unless the signal is large
_GROWTH = 4


def is_transformed(*values: Any) -> bool:
    """Whether work on these values would be traced. Inside a `jit`, even that on constants is."""
    return is_traced((values, jax.device_put(0)))


def run(job: Job, signals: Part, options: Any, batch: tuple[int, ...], rows: int | None) -> Any:
    """The job's report on each signal, with so many rows, or as many as the fullest needs."""
    if not is_transformed(signals, options):
        plain = _in_numpy if runs_natively() else _until_it_fits
        return plain(job, signals, options, batch, rows)
    fixed = lax.stop_gradient((signals, options))
    if rows is None:
        if is_traced(fixed):
            raise ValueError("under jit or vmap the number of blobs must be fixed: pass max_count")
        # Only differentiated, so the values are known.
        rows = int(np.max(_until_it_fits(job, *fixed, batch, None, counts_only=True), initial=0))
    return _traced(job, len(batch), rows, signals, options)[0]


def run_each(function: Callable[[Part], Any], signals: Part, batch: tuple[int, ...]) -> list[Any]:
    """`function` of each concrete signal."""
    if batch:
        signals = jax.tree.map(np.asarray, signals)
    return [function(rows_of(signals, index) if batch else signals) for index in np.ndindex(batch)]


def map_signals(function: Callable[[Any], Any], signals: Any, batch: tuple[int, ...]) -> Any:
    """`function` of each signal, as one batch: in NumPy, or mapped under a transformation."""
    if is_transformed(signals):
        return functools.reduce(lambda f, _: jax.vmap(f), batch, jax.jit(function))(signals)
    return jax.device_put(stacked(run_each(function, jax.device_get(signals), batch), batch))


def _in_numpy(
    job: Job, signals: Part, options: Any, batch: tuple[int, ...], rows: int | None
) -> Any:
    found = run_each(lambda part: host.run(job, part, options, rows), signals, batch)
    rows = max(count for *_, count in found) if rows is None else rows
    reports = [job.report(own, resized(table, rows), count) for own, table, count in found]
    return jax.device_put(stacked(reports, batch))


def _until_it_fits(
    job: Job,
    signals: Part,
    options: Any,
    batch: tuple[int, ...],
    rows: int | None,
    counts_only: bool = False,
) -> Any:
    """One program, from which only the counts come back. If a table was too short, a longer one."""
    room = max(_FIRST_ROWS, job.capacity // 64) if rows is None else rows
    while True:
        report, counts = _traced(job, len(batch), room, signals, options)
        counts = jax.device_get(jax.block_until_ready(counts))  # which, alone, heeds Ctrl-C
        if counts.min() < 0:
            job = job._replace(capacity=_GROWTH * job.capacity)
        elif rows is None and counts.max() > room:
            room = 1 << int(counts.max()).bit_length()
        elif counts_only:
            return counts
        else:
            return (
                report if rows is not None else _first_rows(report, len(batch), int(counts.max()))
            )


@jit(1, 2)
def _first_rows(report: Any, axis: int, rows: int) -> Any:
    return jax.tree.map(
        lambda y: lax.slice_in_dim(y, 0, rows, axis=axis) if y.ndim > axis else y, report
    )


@jit(0, 1, 2)
def _traced(
    job: Job, batch_axes: int, rows: int, signals: Part, options: Any
) -> tuple[Any, jax.Array]:
    def one(part: Part) -> tuple[Any, jax.Array]:
        own, table, count = compiled.run(job, *lax.stop_gradient((part, options)), rows)
        table = _with_derivatives(job, table, part, options)
        return job.report(own, resized(table, rows), count), count

    return functools.reduce(lambda f, _: jax.vmap(f), range(batch_axes), one)(signals)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_derivatives(job: Job, table: Any, part: Part, options: Any) -> Any:
    """Which sites were found is held fixed. Only a derivative has to measure them again."""
    del job, part, options
    return table


@_with_derivatives.defjvp
def _measure_again(job: Job, primals: Any, tangents: Any) -> tuple[Any, Any]:
    found = lax.stop_gradient(primals[0])

    def measured(part: Part, options: Any) -> Any:
        scene, table = job.prepare(part, options), found
        for step in (*job.steps, *job.finish):
            if isinstance(step, Each) and step.is_differentiated:
                table = step.function(scene, options, table)._replace(valid=found.valid)
        return jax.tree.map(jnp.asarray, table)

    return jax.jvp(measured, primals[1:], tangents[1:])
