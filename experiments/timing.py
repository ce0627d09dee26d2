"""Timing that holds up on a noisy machine."""

import statistics
import time
from collections.abc import Callable, Mapping

import jax


def seconds(call: Callable[[], object]) -> float:
    """The time of one call, until its result is ready."""
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def median_seconds(calls: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """Median times after a warm-up. The calls take turns, so that noise falls on all alike."""
    times = {name: [] for name in calls}
    for _ in range(rounds + 1):
        for name, call in calls.items():
            times[name].append(seconds(call))
    return {name: statistics.median(values[1:]) for name, values in times.items()}
