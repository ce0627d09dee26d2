"""The steps of scale selection: a model image, its response, and the response over scale."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

import jscsp
from experiments.paper.drawing import add_legend, label_ticks, plot_methods
from experiments.paper.protocol import CENTRE, DETECTORS, LEVELS, Advance
from experiments.report import Row, new_figure, write_table

STEPS = len(DETECTORS)
METHOD = "hybrid_sampled"
SHOWN_SIZES = (0.5, 1.0, 2.0)
SHOWN_RADIUS = 8


class Example(NamedTuple):
    """One model. The images are cut to `SHOWN_RADIUS` around the centre."""

    size: float
    model: np.ndarray
    response: np.ndarray  # at σ = size
    signature: np.ndarray  # the response at the centre, over `LEVELS`
    selected: float


def examples_of(feature: str) -> list[Example]:
    models = np.array([DETECTORS[feature].model(size, METHOD) for size in SHOWN_SIZES])
    sigmas = np.union1d(LEVELS, SHOWN_SIZES)
    responses = np.asarray(jscsp.scale_space(models, sigmas, feature, method=METHOD, axes=(1, 2)))
    errors = jscsp.metrics.selection_error(SHOWN_SIZES, feature, method=METHOD).tolist()
    shown = tuple(slice(middle - SHOWN_RADIUS, middle + SHOWN_RADIUS + 1) for middle in CENTRE)
    return [
        Example(
            size,
            models[index][shown],
            responses[np.searchsorted(sigmas, size), index][shown],
            responses[np.searchsorted(sigmas, LEVELS), index, *CENTRE],
            size * (1 + errors[index]),
        )
        for index, size in enumerate(SHOWN_SIZES)
    ]


def measure(advance: Advance) -> dict[str, list[Example]]:
    examples = {}
    for feature in DETECTORS:
        examples[feature] = examples_of(feature)
        advance()
    return examples


def report(output: Path, examples: dict[str, list[Example]]) -> None:
    for feature, columns in examples.items():
        name = f"steps-{feature.replace('_', '-')}"
        write_table(output / f"{name}.csv", [row for each in columns for row in _rows(each)])

        detector = DETECTORS[feature]
        figure = new_figure(10, 8)
        figure.suptitle(f"{detector.title}, {METHOD}")
        for example, (top, middle, bottom) in zip(columns, figure.subplots(3, 3).T, strict=True):
            _show(top, example.model, f"{detector.structure.capitalize()}, σ₀ = {example.size:g}")
            _show(middle, example.response, f"Response at σ = {example.size:g}")
            plot_methods(bottom, LEVELS, {METHOD: detector.sign * example.signature})
            bottom.axvline(example.size, color="black", linewidth=0.8, label="σ₀")
            bottom.axvline(example.selected, color="black", linestyle=":", label="selected")
            bottom.set(
                title=f"Selected σ = {example.selected:.3f}",
                xscale="log",
                xlabel="σ (pixels)",
                ylabel=f"{'−' if detector.sign < 0 else ''}response at the centre",
            )
            label_ticks(bottom.xaxis, [0.1, 0.2, 0.5, 1, 2, 5])
        add_legend(figure, bottom)
        figure.savefig(output / f"{name}.png")


def _rows(example: Example) -> list[Row]:
    def row(quantity: str, value: float, sigma: float | str = "", y: int = 0, x: int = 0) -> Row:
        where = {"sigma0": example.size, "sigma": sigma, "y": y, "x": x}
        return {"quantity": quantity, **where, "value": value}

    def pixels(quantity: str, image: np.ndarray, sigma: float | str = "") -> list[Row]:
        return [
            row(quantity, value, sigma, y - SHOWN_RADIUS, x - SHOWN_RADIUS)
            for (y, x), value in np.ndenumerate(image)
        ]

    signature = zip(example.signature, LEVELS, strict=True)
    return [
        *pixels("model", example.model),
        *pixels("response", example.response, example.size),
        *(row("response over scale", value, sigma) for value, sigma in signature),
        row("selected sigma", example.selected),
    ]


def _show(axes: Axes, image: np.ndarray, title: str) -> None:
    limit, edge = np.abs(image).max(), SHOWN_RADIUS + 0.5
    extent = (-edge, edge, edge, -edge)
    picture = axes.imshow(image, cmap="RdBu_r", vmin=-limit, vmax=limit, extent=extent)
    axes.figure.colorbar(picture, ax=axes)
    axes.set(title=title, xlabel="x (pixels)", ylabel="y (pixels)")
