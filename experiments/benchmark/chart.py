"""The time of smoothing, library by library."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from experiments.benchmark.filters import SHAPES, SIGMAS, case_name
from experiments.report import Row, new_figure

_STYLES = {
    "jscsp": {"color": "#0072B2", "marker": "o", "linewidth": 2.5},
    "OpenCV": {"color": "#D55E00", "marker": "s"},
    "SciPy": {"color": "#009E73", "marker": "^"},
    "DIPlib": {"color": "#E69F00", "marker": "v"},
    "scikit-image": {"color": "#56B4E9", "marker": "x"},
    "pyscsp": {"color": "#CC79A7", "marker": "D"},
    "dm_pix": {"color": "black", "marker": "+"},
    "copy": {"color": "0.6", "linestyle": ":"},
}


def draw(times: Sequence[Row]) -> Figure:
    # Reversed, so that a library raced twice shows its first race, the one beside OpenCV.
    milliseconds = {
        (str(row["case"]).removesuffix(", other libraries"), row["library"]): row["ms"]
        for row in reversed(times)
    }
    figure = new_figure(11, 3.8)
    panels = figure.subplots(1, len(SHAPES), sharey=True)
    lines = {}
    for axes, shape in zip(panels, SHAPES, strict=True):
        for library, style in _STYLES.items():
            values = [milliseconds.get((case_name(shape, sigma), library)) for sigma in SIGMAS]
            if None not in values:
                (lines[library],) = axes.loglog(SIGMAS, values, **style)
        axes.set(title=f"{shape[0]} × {shape[1]}", xlabel="σ (pixels)")
        axes.set_xticks(SIGMAS, map(str, SIGMAS))
        axes.tick_params(which="minor", bottom=False)
    panels[0].set_ylabel("ms to smooth, float32")
    panels[0].yaxis.set_major_formatter("{x:g}")
    figure.legend(lines.values(), lines, loc="outside right center", frameon=False)
    return figure
