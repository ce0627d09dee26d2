"""Sets of images with known spots, and how well detections match them."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import optimize, spatial

import jscsp

# The width of the spots and the distance of a match, in pixels, for the sets in the manual.
_KNOWN = {"smfish": (1.3, 3), "spiked": (1.75, 3), "storm": (1.1, 1)}


class Scenes(NamedTuple):
    """Images of one kind, and the true centres in each."""

    images: list[np.ndarray]
    centres: list[np.ndarray]
    sigma: float
    within: float
    polarity: str = "bright"
    aspect: tuple[float, ...] | None = None


class Score(NamedTuple):
    f1: float
    error: float  # the RMS distance of the matches, less their mean offset


def read_sets(folder: Path) -> dict[str, Scenes]:
    """Each subfolder with `NAME.png` or `NAME.tif` beside a `NAME.csv` of `y,x`."""
    sets = {}
    for place in sorted(folder.iterdir()):
        files = [f for f in sorted(place.glob("*")) if f.suffix in (".png", ".tif")]
        files = [file for file in files if file.with_suffix(".csv").exists()]
        if files and not (place / "curves.json").exists():
            images = [np.asarray(jscsp.io.read_image(file).data) for file in files]
            centres = [_centres(file.with_suffix(".csv")) for file in files]
            sets[place.name] = Scenes(images, centres, *_sizes(place))
    if not sets:
        raise SystemExit(f"{folder} has no subfolder with images beside CSV files of their spots")
    return sets


def score(found: Sequence[np.ndarray], scenes: Scenes) -> Score:
    """Over all the images, with one-to-one matches."""
    offsets = np.concatenate(
        [_offsets(*pair, scenes.within) for pair in zip(found, scenes.centres, strict=True)]
    )
    if not len(offsets):
        return Score(0.0, np.nan)
    f1 = 2 * len(offsets) / sum(map(len, [*found, *scenes.centres]))
    return Score(f1, float(np.sqrt(offsets.var(axis=0).sum())))


def best_cut(ranked: Sequence[tuple[np.ndarray, np.ndarray]], scenes: Scenes) -> Score:
    """With the one cut on the detections' strengths that suits the whole set best."""
    strengths = np.sort(np.concatenate([strength for _, strength in ranked]))[::-1]
    counts = sum(map(len, scenes.centres)) * np.geomspace(0.4, 1.5, 60)
    cuts = np.unique(strengths[np.minimum(counts.astype(int), len(strengths) - 1)])
    return max(score([p[strength >= cut] for p, strength in ranked], scenes) for cut in cuts)


def _centres(table: Path) -> np.ndarray:
    """Columns go by their names, so that a table of `x,y` is not read transposed."""
    with table.open(encoding="utf-8-sig") as file:
        names = [name.strip().lower() for name in file.readline().split(",")]
        if not {"y", "x"} <= set(names):
            raise SystemExit(f"{table} must begin with the header y,x or z,y,x")
        columns = [names.index(letter) for letter in "zyx" if letter in names]
        return np.loadtxt(file, delimiter=",", usecols=columns, ndmin=2)


def _sizes(place: Path) -> tuple:
    if (file := place / "spots.json").exists():
        sizes = json.loads(file.read_text(encoding="utf-8"))
        aspect = (sizes["sigma_z"] / sizes["sigma"], 1, 1) if "sigma_z" in sizes else None
        return sizes["sigma"], sizes["within"], sizes.get("polarity", "bright"), aspect
    if place.name not in _KNOWN:
        raise SystemExit(f'{file} must give the sizes in pixels, as {{"sigma": 1.5, "within": 3}}')
    return _KNOWN[place.name]


def _offsets(found: np.ndarray, centres: np.ndarray, within: float) -> np.ndarray:
    distance = spatial.distance.cdist(found, centres)
    rows, columns = optimize.linear_sum_assignment(np.where(distance <= within, distance, 1e6))
    return (found[rows] - centres[columns])[distance[rows, columns] <= within]
