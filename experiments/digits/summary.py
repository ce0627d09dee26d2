"""The table and the plot of accuracy against size."""

from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator
from scipy import stats

from experiments.report import METHOD_COLOURS, Row, new_figure

# Four of these lie between two scale channels.
SIZES = (2 ** np.linspace(-1, 1, 7)).tolist()


class Variant(NamedTuple):
    """A discretisation, and whether σ is learned."""

    method: str
    learned: bool


CONVOLUTIONAL = Variant("convolutional", learned=False)
Runs = dict[Variant, list[dict[str, list[float]]]]


def table(runs: Runs) -> list[Row]:
    """Means and standard deviations over the seeds, then the differences that chance explains."""
    scores = {variant: _scores(_stacked(runs, variant, "accuracy")) for variant in runs}
    rows: list[Row] = [
        {
            "network": variant.method,
            "σ": _describe_sigma(runs, variant),
            "seeds": len(runs[variant]),
            **{name: _mean_and_deviation(values) for name, values in columns.items()},
        }
        for variant, columns in scores.items()
    ]
    gaussian = [columns for variant, columns in scores.items() if variant != CONVOLUTIONAL]
    scatter = {
        name: f"{least_significant([columns[name] for columns in gaussian]):.1f}"
        for name in gaussian[0]
    }
    return [*rows, {"network": "least significant difference", **scatter}]


def least_significant(groups: list[np.ndarray]) -> float:
    """Tukey's bound, at 5% over all pairs, on the means of groups that differ by chance alone."""
    freedom = sum(len(group) - 1 for group in groups)
    variance = sum(len(group) * group.var() for group in groups) / freedom
    quantile = stats.studentized_range.ppf(0.95, len(groups), freedom)
    return quantile * np.sqrt(variance / stats.hmean([len(group) for group in groups]))


def draw(runs: Runs) -> Figure:
    figure = new_figure(11, 3.8)
    whole, fixed, learned = figure.subplots(1, 3, sharex=True)
    learned.sharey(fixed)
    for variant in runs:
        accuracies = _stacked(runs, variant, "accuracy")
        colour = METHOD_COLOURS.get(variant.method, "black")
        panels = [learned] if variant.learned else [whole, fixed]
        for axes in [whole] if variant == CONVOLUTIONAL else panels:
            axes.semilogx(SIZES, accuracies.mean(0), ".-", color=colour, label=variant.method)
            axes.fill_between(
                SIZES, accuracies.min(0), accuracies.max(0), color=colour, alpha=0.12, linewidth=0
            )
    whole.set(title="fixed σ", ylabel="accuracy (%)")
    fixed.set_title("fixed σ, enlarged")
    learned.set_title("learned σ, enlarged")
    whole.set_xticks(SIZES, [f"{size:.2g}" for size in SIZES])
    whole.xaxis.set_minor_locator(NullLocator())
    figure.supxlabel("size of the digits, relative to those trained on")
    figure.legend(*whole.get_legend_handles_labels(), loc="outside upper center", ncols=6)
    return figure


def _stacked(runs: Runs, variant: Variant, name: str) -> np.ndarray:
    return np.array([run[name] for run in runs[variant]])


def _scores(accuracies: np.ndarray) -> dict[str, np.ndarray]:
    """The columns of the table, with a value for each seed."""
    trained = accuracies[:, SIZES.index(1)]
    return {
        "size 1/2": accuracies[:, 0],
        "size 1": trained,
        "size 2": accuracies[:, -1],
        "all sizes": accuracies.mean(axis=1),
        "largest drop": trained - accuracies.min(axis=1),
    }


def _mean_and_deviation(values: np.ndarray) -> str:
    return f"{values.mean():.1f}" + (f" ± {values.std(ddof=1):.1f}" if len(values) > 1 else "")


def _describe_sigma(runs: Runs, variant: Variant) -> str:
    sigmas = ", ".join(f"{sigma:.2f}" for sigma in _stacked(runs, variant, "sigma").mean(axis=0))
    return sigmas and f"{'learned' if variant.learned else 'fixed'}: {sigmas}"
