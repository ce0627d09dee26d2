"""The memory that a call takes, as the operating system sees it."""

import ctypes
import math
import sys
from collections.abc import Callable
from pathlib import Path

import jax


def peak_bytes(call: Callable[[], object]) -> float:
    """How far the process's resident memory rises during a call; NaN except on Linux."""
    if sys.platform != "linux":
        return math.nan
    # Freed memory that the allocator still holds would be reused unseen.
    getattr(ctypes.CDLL(None), "malloc_trim", lambda _: None)(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = resident_peak()
    jax.block_until_ready(call())
    return resident_peak() - before


def resident_peak() -> float:
    """The most bytes that this process has held; NaN except on Linux."""
    if sys.platform != "linux":
        return math.nan
    return 1024 * float(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
