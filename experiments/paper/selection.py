"""The scales that the four detectors select at the centre of their model images."""

import itertools
from pathlib import Path

import numpy as np
from matplotlib.ticker import PercentFormatter

import jscsp
from experiments.paper.drawing import CONTINUOUS, add_legend, label_ticks, plot_methods
from experiments.paper.protocol import (
    CENTRE,
    DETECTORS,
    LEVELS,
    METHODS,
    SHAPE,
    SIZES,
    Advance,
)
from experiments.report import new_figure, write_table
from experiments.simulate import binned, structure
from jscsp.metrics import selection_error

STEPS = len(DETECTORS) * len(METHODS)

Errors = dict[tuple[str, str], np.ndarray]  # by feature and method, over `SIZES`


def true_widths(feature: str) -> dict[str, np.ndarray]:
    """The calibrated and the fitted width of continuous models that pixels have integrated."""
    kind, across = DETECTORS[feature].structure, np.array([0, 1])
    images = np.array(
        [
            binned(lambda u, s=s: structure(kind, u - CENTRE, across, s), SHAPE, nodes=6)
            for s in SIZES
        ]
    )
    options = {"polarity": "bright", "calibrate": True, "axes": (1, 2)}
    calibrated = jscsp.select_scale(images, LEVELS, feature, at=CENTRE, **options).sigma
    fit = getattr(jscsp, f"fit_{kind}s")
    centres = np.broadcast_to(CENTRE, (len(SIZES), 1, 2))
    fitted = fit(images, centres, np.maximum(calibrated, 0.5)[:, None], axes=(1, 2)).sigma[:, 0]
    return {"calibrated": np.asarray(calibrated), "fitted": np.asarray(fitted)}


def measure(advance: Advance) -> Errors:
    errors = {}
    for feature, method in itertools.product(DETECTORS, METHODS):
        errors[feature, method] = np.asarray(selection_error(SIZES, feature, method=method))
        advance()
    return errors


def report(output: Path, measured: Errors) -> None:
    for feature, detector in DETECTORS.items():
        name = f"selection-{feature.replace('_', '-')}"
        errors = {method: measured[feature, method] for method in METHODS}
        selected = {method: SIZES * (1 + errors[method]) for method in METHODS}
        rows = [
            {"method": method, "sigma0": size, "selected sigma": sigma, "relative error": error}
            for method in METHODS
            for size, sigma, error in zip(SIZES, selected[method], errors[method], strict=True)
        ]
        write_table(output / f"{name}.csv", rows)
        widths = true_widths(feature)
        columns = zip(SIZES, *widths.values(), strict=True)
        rows = [dict(zip(["sigma0", *widths], row, strict=True)) for row in columns]
        write_table(output / f"{name}-true-widths.csv", rows)

        figure = new_figure(10, 4.3)
        figure.suptitle(f"{detector.title} on {detector.structure}s")
        left, right = figure.subplots(1, 2)
        left.plot(SIZES, SIZES, **CONTINUOUS)
        plot_methods(left, SIZES, selected)
        left.set(yscale="log", ylabel="selected σ (pixels)")
        label_ticks(left.yaxis, [1 / 3, 0.5, 1, 2, 3])
        right.plot(SIZES, np.zeros_like(SIZES), **CONTINUOUS)
        plot_methods(right, SIZES, errors)
        for k, (label, width) in enumerate(widths.items()):
            style = {"markersize": 5, "fillstyle": "none", "markevery": (2 * k, 4), "label": label}
            for axes, y in (left, width), (right, width / SIZES - 1):
                axes.plot(SIZES, y, "k" + "ox"[k], **style)
        right.set_ylabel("relative error, selected σ / σ₀ − 1")
        right.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        for axes in (left, right):
            axes.set(xscale="log", xlabel="model size σ₀ (pixels)")
            label_ticks(axes.xaxis, [1 / 3, 0.5, 1, 2, 3])
        add_legend(figure, left)
        figure.savefig(output / f"{name}.png")
