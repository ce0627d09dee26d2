"""How far the derivative kernels spread, and how much farther than the continuous ones."""

from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jscsp
from experiments.paper.drawing import CONTINUOUS, add_legend, plot_methods
from experiments.paper.protocol import METHODS, Advance
from experiments.report import new_figure, write_table

STEPS = 1
ORDERS = (1, 2, 3, 4)
SIGMAS = np.linspace(0.1, 2, 96)


class Spreads(NamedTuple):
    """Each array has a row for each of `ORDERS` and a column for each of `SIGMAS`."""

    continuous: np.ndarray
    offsets: dict[str, np.ndarray]

    def of(self, method: str) -> np.ndarray:
        return self.continuous + self.offsets[method]


def measure(advance: Advance) -> Spreads:
    @jax.jit  # one program compiles faster than 20
    def all_offsets(sigmas: jax.Array) -> dict[str, list[jax.Array]]:
        return {
            method: [
                jscsp.metrics.spread_offset(sigmas, order, method=method, max_sigma=SIGMAS[-1])
                for order in ORDERS
            ]
            for method in METHODS
        }

    offsets = all_offsets(SIGMAS)
    continuous = [jscsp.metrics.continuous_spread(SIGMAS, order) for order in ORDERS]
    advance()
    return Spreads(np.array(continuous), {method: np.array(offsets[method]) for method in METHODS})


def report(output: Path, spreads: Spreads) -> None:
    curves = {method: spreads.of(method) for method in METHODS}
    _report(output / "spread", "spread", spreads.continuous, curves)
    zeros = np.zeros_like(spreads.continuous)
    _report(output / "spread-offset", "spread offset", zeros, spreads.offsets)


def _report(
    stem: Path, quantity: str, continuous: np.ndarray, curves: dict[str, np.ndarray]
) -> None:
    rows = [
        {"order": order, "sigma": round(sigma, 10), "continuous": continuous[row, column]}
        | {method: curve[row, column] for method, curve in curves.items()}
        for row, order in enumerate(ORDERS)
        for column, sigma in enumerate(SIGMAS)
    ]
    write_table(stem.with_suffix(".csv"), rows)

    figure = new_figure(10, 6.5)
    for row, axes in enumerate(figure.subplots(2, 2).flat):
        axes.plot(SIGMAS, continuous[row], **CONTINUOUS)
        plot_methods(axes, SIGMAS, {method: curve[row] for method, curve in curves.items()})
        axes.set(title=f"Order {ORDERS[row]}", xlabel="σ (pixels)", ylabel=f"{quantity} (pixels)")
    add_legend(figure, axes)
    figure.savefig(stem.with_suffix(".png"))
