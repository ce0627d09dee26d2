"""What the figures have in common."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from experiments.report import METHOD_COLOURS

CONTINUOUS = {"color": "black", "linewidth": 0.8, "label": "continuous"}

# Dashes keep curves apart where they coincide, and in print.
_DASHES = {"hybrid_sampled": (4, 1.5), "hybrid_integrated": (1.5, 1)}


def plot_methods(axes: Axes, x: np.ndarray, curves: Mapping[str, np.ndarray]) -> None:
    """One curve for each method; a NaN leaves a gap."""
    for method, y in curves.items():
        style = {"color": METHOD_COLOURS[method], "dashes": _DASHES.get(method, ())}
        axes.plot(x, y, label=method, linewidth=1.8, **style)
    axes.grid(color="0.92")


def label_ticks(axis: Axis, ticks: Sequence[float]) -> None:
    """Plain numbers on a logarithmic axis."""
    axis.set_ticks(ticks, [f"{tick:.2g}" for tick in ticks])
    axis.set_ticks([], minor=True)


def add_legend(figure: Figure, axes: Axes) -> None:
    """The legend of one panel, below all of them."""
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(
        handles,
        labels,
        loc="outside lower center",
        ncols=len(labels) if len(labels) <= 6 else 4,
        frameon=False,
    )
