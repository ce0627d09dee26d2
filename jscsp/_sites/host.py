"""A job in NumPy, round the native engine. Tables have their true lengths, so a plain call compiles
next to nothing."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jscsp._sites.job import Each, Job, Keep, Part, calibrated
from jscsp._sites.tables import joined, resized, rows_of

_SAMPLES_AT_ONCE = 2**20


def search(job: Job, part: Part, options: Any) -> tuple[Any, Any, Any]:
    """The scene, the calibrated options, and the rows that pass every step."""
    scene, options = calibrated(job, part, options)
    return scene, options, take_steps(job.steps, scene, options, find(job, scene, options))


def run(job: Job, part: Part, options: Any, rows: int | None) -> tuple[Any, Any, np.int32]:
    """The calibrated options, the strongest rows, and how many rows there were."""
    scene, options, table = search(job, part, options)
    count = np.int32(len(table.valid))
    return options, take_steps(job.finish, scene, options, strongest(table, rows)), count


def find(job: Job, scene: Any, options: Any) -> Any:
    """Every site."""
    table, count = job.find(scene, options, job.capacity // 4)
    if int(count) > job.capacity // 4:
        table, _ = job.find(scene, options, 1 << int(count).bit_length())
    return _valid_rows(resized(table, int(count)))


def take_steps(steps: Iterable[Each | Keep], scene: Any, options: Any, table: Any) -> Any:
    """The rows that are valid after these steps."""
    for step in steps:
        with np.errstate(all="ignore"):
            if isinstance(step, Keep):
                table = rows_of(table, np.flatnonzero(step.function(options, table)))
                continue
            size = max(_SAMPLES_AT_ONCE // step.samples, 1)
            starts = range(0, max(len(table.valid), 1), size)
            parts = (rows_of(table, slice(start, start + size)) for start in starts)
            table = _valid_rows(joined([step.function(scene, options, part) for part in parts]))
    return table


def strongest(table: Any, rows: int | None) -> Any:
    """At most so many rows, strongest first."""
    return rows_of(table, np.argsort(-table.strength, kind="stable")[:rows])


def _valid_rows(table: Any) -> Any:
    return table if table.valid.all() else rows_of(table, np.flatnonzero(table.valid))
