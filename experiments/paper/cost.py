"""The time of all derivatives up to an order: difference methods against direct ones."""

import functools
import itertools
import statistics
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from skimage import data

import jscsp
from experiments.paper.drawing import add_legend
from experiments.paper.protocol import DIFFERENCE_METHODS, DIRECT_METHODS, METHODS, Advance
from experiments.report import METHOD_COLOURS, Row, new_figure, write_table
from experiments.timing import median_seconds

ORDERS = (2, 4)
SIGMAS = (1.0, 4.0)
ROUNDS = 11
STEPS = len(ORDERS) * len(SIGMAS)

Times = dict[tuple[int, float], dict[str, float]]  # milliseconds by order and σ, then by method


def measure(advance: Advance) -> Times:
    image = jnp.asarray(data.camera(), jnp.float64)
    times = {}
    for order, sigma in itertools.product(ORDERS, SIGMAS):
        calls = {m: functools.partial(jscsp.jet, image, sigma, order, method=m) for m in METHODS}
        times[order, sigma] = {m: 1e3 * time for m, time in median_seconds(calls, ROUNDS).items()}
        advance()
    return times


def ratios(times: Times) -> list[Row]:
    """The mean time of each family of methods, and their ratio."""
    rows: list[Row] = []
    for (order, sigma), by_method in times.items():
        difference = statistics.mean(by_method[method] for method in DIFFERENCE_METHODS)
        direct = statistics.mean(by_method[method] for method in DIRECT_METHODS)
        rows.append(
            {"order": order, "sigma": sigma, "difference ms": difference, "direct ms": direct}
            | {"direct / difference": direct / difference}
        )
    return rows


def report(output: Path, times: Times) -> None:
    rows = [
        {"order": order, "sigma": sigma, "method": method, "milliseconds": time}
        for (order, sigma), by_method in times.items()
        for method, time in by_method.items()
    ]
    write_table(output / "cost.csv", rows)

    figure = new_figure(9, 4)
    axes = figure.subplots()
    groups, width = np.arange(len(times)), 1 / (len(METHODS) + 1)
    for index, method in enumerate(DIFFERENCE_METHODS + DIRECT_METHODS):
        heights = [by_method[method] for by_method in times.values()]
        positions = groups + width * (index - (len(METHODS) - 1) / 2)
        axes.bar(positions, heights, width, color=METHOD_COLOURS[method], label=method)
    axes.set_xticks(groups, [f"up to order {order}, σ = {sigma:g}" for order, sigma in times])
    axes.set(title="All derivatives of a 512 × 512 photograph in float64", ylabel="time (ms)")
    add_legend(figure, axes)
    figure.savefig(output / "cost.png")
