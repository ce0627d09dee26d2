"""The memory that a call takes. Both measures need Linux, and are NaN elsewhere."""

import ctypes
import math
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax

_LEAST_SECONDS = 0.4  # a short call is repeated, so that a reading falls on its peak
_SETTLING_SECONDS = 0.1  # XLA frees the temporaries of a call after its result is ready


class _MallocInfo(ctypes.Structure):
    """glibc's `struct mallinfo2`, with names for the two counts of bytes in use."""

    _fields_ = (
        ("before", ctypes.c_size_t * 4),
        ("mapped", ctypes.c_size_t),
        ("between", ctypes.c_size_t * 2),
        ("in_heaps", ctypes.c_size_t),
        ("after", ctypes.c_size_t * 2),
    )


def peak_bytes(call: Callable[[], object]) -> float:
    """The most that a call holds from glibc's allocator, its result included.

    Resident memory would not do: the allocator reuses freed pages unseen.
    """
    malloc_info = getattr(ctypes.CDLL(None), "mallinfo2", None) if sys.platform == "linux" else None
    if malloc_info is None:
        return math.nan
    malloc_info.restype = _MallocInfo

    def in_use() -> int:
        info = malloc_info()
        return info.mapped + info.in_heaps

    def watch_one_call() -> int:
        time.sleep(_SETTLING_SECONDS)
        before, most = in_use(), 0
        running = worker.submit(lambda: jax.block_until_ready(call()))
        while not running.done():
            most = max(most, in_use())
            time.sleep(0)
        running.result()
        return max(most, in_use()) - before

    peak, start = 0, time.perf_counter()
    with ThreadPoolExecutor(1) as worker:
        while time.perf_counter() - start < _LEAST_SECONDS:
            peak = max(peak, watch_one_call())
    return peak


def resident_peak() -> float:
    """The most bytes that this process has held."""
    if sys.platform != "linux":
        return math.nan
    return 1024 * float(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
