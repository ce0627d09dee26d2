"""Waiting for long work on a CPU in such a way that Ctrl-C ends it."""

import time
from typing import TypeVar

import jax

from jscsp._checks import is_traced
from jscsp._engines.devices import likely_device
from jscsp._engines.native import library

Result = TypeVar("Result")

_LONG_WORK = 2**24  # samples times levels: some tenths of a second


def interruptible(result: Result, work: int) -> Result:
    """The result of a plain call, finished if that takes long.

    Converting an unfinished array to NumPy would wait for it without looking at signals.
    """
    if work < _LONG_WORK or is_traced(result) or likely_device() != "cpu":
        return result
    try:
        return jax.block_until_ready(result)
    except (KeyboardInterrupt, SystemExit):
        while library.is_loaded() and not all(y.is_ready() for y in jax.tree.leaves(result)):
            library.cancel()
            time.sleep(0.01)
        raise
