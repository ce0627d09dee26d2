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


def median_seconds(
    calls: Mapping[str, Callable[[], object]], rounds: int, budget: float | None = None
) -> dict[str, float]:
    """Median times of calls that take turns, so that noise falls on all alike.

    With a `budget` in seconds, the calls must be warm, and stop after three rounds once it is
    spent. Without, a first round warms them up.
    """
    times = {name: [] for name in calls}
    shuffler, start, warm_up = random.Random(0), time.perf_counter(), int(budget is None)
    for done in range(rounds + warm_up):
        if budget is not None and done >= 3 and time.perf_counter() - start > budget:
            break
        # In a fixed order, one call would always find the caches cold and another warm.
        for name in shuffler.sample(list(calls), len(calls)):
            times[name].append(seconds(calls[name]))
    return {name: statistics.median(values[warm_up:]) for name, values in times.items()}
