"""Timing that holds up on a noisy machine."""

import random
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
    shuffler = random.Random(0)
    for _ in range(rounds + 1):
        # In a fixed order, one call would always find the caches cold and another warm.
        for name in shuffler.sample(list(calls), len(calls)):
            times[name].append(seconds(calls[name]))
    return {name: statistics.median(values[1:]) for name, values in times.items()}
