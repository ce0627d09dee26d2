"""The equivalent convolution kernels at σ = 1, beside the continuous ones."""

import math
from pathlib import Path

import jax
import numpy as np
from numpy.polynomial.hermite_e import HermiteE

import jscsp
from experiments.paper.drawing import CONTINUOUS
from experiments.paper.protocol import METHODS, Advance
from experiments.report import METHOD_COLOURS, new_figure, write_table

STEPS = 1
ORDERS = range(5)
RADIUS = 5
TAPS = np.arange(-RADIUS, RADIUS + 1)

Kernels = dict[tuple[int, str], np.ndarray]  # by order and method


def continuous_kernel(x: np.ndarray, order: int) -> np.ndarray:
    """A derivative of the Gaussian with σ = 1."""
    return HermiteE.basis(order)(-x) * np.exp(-x * x / 2) / math.sqrt(2 * math.pi)


def measure(advance: Advance) -> Kernels:
    @jax.jit  # one program compiles faster than 25
    def all_kernels(sigma: float) -> dict[tuple[int, str], jax.Array]:
        return {
            (order, method): jscsp.kernel(sigma, order, method=method, radius=RADIUS)
            for order in ORDERS
            for method in METHODS
        }

    kernels = jax.device_get(all_kernels(1.0))
    advance()
    return kernels


def report(output: Path, kernels: Kernels) -> None:
    rows = [
        {"order": order, "x": x, "continuous": continuous_kernel(x, order)}
        | {method: kernels[order, method][index] for method in METHODS}
        for order in ORDERS
        for index, x in enumerate(TAPS)
    ]
    write_table(output / "kernels.csv", rows)

    figure = new_figure(10, 7.5)
    figure.suptitle("Kernels at σ = 1 (dots) and the continuous Gaussian's derivatives (lines)")
    panels = figure.subplots(len(ORDERS), len(METHODS), sharex=True, sharey="row")
    x = np.linspace(-RADIUS, RADIUS, 301)
    for order, row in zip(ORDERS, panels, strict=True):
        row[0].set_ylabel(f"order {order}")
        for method, axes in zip(METHODS, row, strict=True):
            axes.plot(x, continuous_kernel(x, order), **CONTINUOUS)
            axes.vlines(TAPS, 0, kernels[order, method], color=METHOD_COLOURS[method])
            axes.plot(TAPS, kernels[order, method], "o", color=METHOD_COLOURS[method], markersize=4)
    for method, top, bottom in zip(METHODS, panels[0], panels[-1], strict=True):
        top.set_title(method)
        bottom.set_xlabel("x (pixels)")
    figure.savefig(output / "kernels.png")
