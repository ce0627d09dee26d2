"""What a sparse job consists of.

A table is a named tuple of arrays with a row for each site. Its columns include `valid`, and
`level`, `sample` and `strength`, which say where a site is and how it ranks. A job's functions take
their array functions from `namespace`, so they run in NumPy as well as under a transformation.
`options` is a pytree of the caller's, and a scene is whatever the job makes of a signal.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jscsp._checks import AnyArray


class Part(NamedTuple):
    """A signal, or a tile of one.

    Attributes:
        valid: Its mask, if it has one.
        start: Where a tile's first sample lies in the whole.
        own: The first index and the end of what a tile is responsible for, as two rows.
    """

    x: AnyArray
    valid: AnyArray | None
    start: np.ndarray | None = None
    own: np.ndarray | None = None


class Each(NamedTuple):
    """A step that reads the signal round each row: `(scene, options, table)` to the table.

    Attributes:
        samples: About how many it reads for a row.
        is_differentiated: Whether it is run again on the final rows, for their derivatives.
    """

    function: Callable[[Any, Any, Any], Any]
    samples: int
    is_differentiated: bool = True


class Keep(NamedTuple):
    """A step that looks at all rows together: `(options, table)` to those that stay.

    Attributes:
        is_monotone: A row that it drops from a part of the table, it would drop from the whole.
    """

    function: Callable[[Any, Any], AnyArray]
    is_monotone: bool = False


class Job(NamedTuple):
    """Hashable, so that equal jobs share a program.

    Attributes:
        prepare: From `(part, options)` to the scene.
        survey: From `(scene, options)` to a pytree of rows that describe the signal, or None.
        calibrate: From the options and the survey of the whole signal to new options.
        find: From `(scene, options, rows)` to a table of so many rows, and how many it needed.
        steps: What is then done to the table, in order.
        finish: Steps for the strongest rows alone.
        report: From `(options, table, count)` to the result. The count is -1 if rows were lacking.
        capacity: Enough rows for `find` on any likely signal.
    """

    prepare: Callable[[Part, Any], Any]
    survey: Callable[[Any, Any], Any] | None
    calibrate: Callable[[Any, Any], Any]
    find: Callable[[Any, Any, int], tuple[Any, AnyArray]]
    steps: tuple[Each | Keep, ...]
    finish: tuple[Each, ...]
    report: Callable[[Any, Any, AnyArray], Any]
    capacity: int


def calibrated(job: Job, part: Part, options: Any) -> tuple[Any, Any]:
    """The scene of a whole signal, and the options as its survey sets them."""
    scene = job.prepare(part, options)
    return scene, job.calibrate(options, job.survey(scene, options)) if job.survey else options
