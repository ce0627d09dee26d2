"""Gradient refinement against the paper's parabola: the error left by a finite grid of levels."""

from pathlib import Path

import jax
import numpy as np
from scipy import optimize, special

import jscsp
from experiments.paper.drawing import add_legend, label_ticks
from experiments.paper.protocol import CENTRE, DETECTORS, LEVELS, SIZES, Advance
from experiments.report import METHOD_COLOURS, new_figure, write_table

FEATURE, METHOD = "laplacian", "discrete"
LEVEL_COUNTS = (5, 10, 20, 40, 80)
MARKERS = {"parabolic": "s", "gradient": "o"}
STEPS = len(LEVEL_COUNTS) * len(MARKERS)

Errors = dict[tuple[str, int], np.ndarray]  # by `refine` and number of levels, over `SIZES`


def sweep(
    sizes: np.ndarray, feature: str, method: str, count: int = 80, refine: str = "parabolic"
) -> jax.Array:
    """The scale that `select_scale` finds for a model of each size, among so many levels."""
    models = jax.vmap(lambda size: DETECTORS[feature].model(size, method))(sizes)
    options = {"axes": (1, 2), "polarity": "bright", "refine": refine, "method": method}
    levels = np.geomspace(LEVELS[0], LEVELS[-1], count)
    return jscsp.select_scale(models, levels, feature, at=CENTRE, **options).sigma


def exact_scale(size: float) -> float:
    """Where the discrete Laplacian of a discrete blob peaks, by SciPy and without any image.

    The kernels T(n; s) form a semigroup, so the response at the centre is 4s·T₀·(T₁ − T₀) at
    the variance s + σ₀², and ∂T/∂s = ½ δxx T gives its slope.
    """

    def slope(s: float) -> float:
        t0, t1, t2 = special.ive([0, 1, 2], s + size**2)
        rate0, rate1 = t1 - t0, (t0 - 2 * t1 + t2) / 2
        return t0 * rate0 + s * (rate0**2 + t0 * (rate1 - rate0))

    return optimize.brentq(slope, LEVELS[0] ** 2, LEVELS[-1] ** 2, xtol=1e-15) ** 0.5


def exact_scales() -> np.ndarray:
    return np.array([exact_scale(size) for size in SIZES])


def grid_error(refine: str, level_count: int) -> np.ndarray:
    selected = np.asarray(sweep(SIZES, FEATURE, METHOD, level_count, refine))
    return np.abs(selected / exact_scales() - 1)


def measure(advance: Advance) -> Errors:
    errors = {}
    for refine in MARKERS:
        for count in LEVEL_COUNTS:
            errors[refine, count] = grid_error(refine, count)
            advance()
    return errors


def report(output: Path, errors: Errors) -> None:
    rows = [
        {
            "refine": refine,
            "levels": count,
            "found": np.isfinite(error).sum(),
            "median error": np.nanmedian(error),
            "largest error": np.nanmax(error),
        }
        for (refine, count), error in errors.items()
    ]
    write_table(output / "refinement.csv", rows)

    figure = new_figure(8, 4.5)
    axes = figure.subplots()
    for refine, marker in MARKERS.items():
        for statistic, line in {"largest": "-", "median": ":"}.items():
            values = [row[f"{statistic} error"] for row in rows if row["refine"] == refine]
            style = {"color": METHOD_COLOURS[METHOD], "label": f"{refine}, {statistic}"}
            axes.loglog(LEVEL_COUNTS, values, marker + line, **style)
    axes.set(
        title=f"Laplacian on {len(SIZES)} blobs, {METHOD}",
        xlabel=f"levels from σ = {LEVELS[0]:g} to {LEVELS[-1]:g}",
        ylabel="relative distance from the exact extremum",
    )
    axes.grid(color="0.92")
    label_ticks(axes.xaxis, LEVEL_COUNTS)
    add_legend(figure, axes)
    figure.savefig(output / "refinement.png")
