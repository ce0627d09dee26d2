"""Scale selection and the three detectors on public-domain photographs."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from skimage import color, data
from tqdm import tqdm

import jscsp
from experiments import pictures
from experiments.report import new_figure

SIGMAS = np.geomspace(1, 8, 12)
_COLOURS = {"cmap": "cool", "clim": (SIGMAS[0], SIGMAS[-1])}


def run(output: Path) -> None:
    with tqdm(total=4, unit="step") as bar:
        for done in _draw(output):
            bar.set_postfix_str(done, refresh=False)
            bar.update()


def _draw(output: Path) -> Iterator[str]:
    """Draw both pictures, and name each step as it ends."""
    galaxies = pictures.hubble()[:400, 300:700]
    cup = color.rgb2gray(data.coffee())[:, 90:490]
    retina = data.retina()[300:1100, 100:900, 1].reshape(400, 2, 400, 2).mean(axis=(1, 3))

    figure = new_figure(13, 4.2)
    left, middle, right = figure.subplots(1, 3)
    blobs = jscsp.detect_blobs(galaxies, np.geomspace(1, 16, 16), threshold_rel=0.25)
    jscsp.plot.blobs(blobs, ax=_show(left, galaxies, f"{blobs.count} blobs"))
    yield "blobs"
    edges = jscsp.trace_edges(cup, SIGMAS)
    jscsp.plot.paths(edges, ax=_show(middle, cup, "Edges"), colorbar=False, **_COLOURS)
    yield "edges"
    ridges = jscsp.trace_ridges(retina, SIGMAS, polarity="dark")
    jscsp.plot.paths(ridges, ax=_show(right, retina, "Dark ridges"), **_COLOURS)
    figure.savefig(output / "detectors.png")
    yield "ridges"

    figure = new_figure(13, 4)
    left, middle, right = figure.subplots(1, 3)
    sigmas = np.geomspace(1, 16, 24)
    estimate = jscsp.select_scale(galaxies, sigmas, polarity="bright")
    strong = np.where(estimate.response < -0.02, estimate.sigma, np.nan)
    _show(left, galaxies, "Hubble eXtreme Deep Field")
    _show(middle, 0 * galaxies, "Selected scale, where strong")
    picture = middle.imshow(strong, cmap="plasma", norm=LogNorm(1, 16), interpolation="nearest")
    figure.colorbar(
        picture, label="σ (pixels)", ticks=[1, 2, 4, 8, 16], format="{x:g}"
    ).minorticks_off()
    for width in (2, 4.5, 9):
        row = np.argmin(np.abs(blobs.sigma[:40] - width))
        point = np.round(blobs.position[row]).astype(int)
        jscsp.plot.scale_response(galaxies, sigmas, at=point, ax=right, polarity="bright")
        left.plot(*point[::-1], "o", color=right.lines[-1].get_color(), fillstyle="none", ms=20)
    right.set(title="Response at three points", xlim=(0.9, 20))
    figure.savefig(output / "scales.png")
    yield "selected scales"


def _show(axes: Axes, image: np.ndarray, title: str) -> Axes:
    axes.imshow(image, cmap="gray", vmax=1.3 * image.max())
    axes.set(title=title, xticks=[], yticks=[])
    return axes
