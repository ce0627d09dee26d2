"""`trace_ridges` on sets of real images, and on fibres that cross at random.

Each subfolder of the data has a curves.json with polarity, min_sigma, max_sigma, within and perhaps
spacing. An image NAME has its mask in NAME_truth or NAME_manual1, and perhaps a field of view in
NAME_fov.
"""

import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from skimage.morphology import skeletonize

import jscsp
import jscsp.io
from experiments.report import Row, write_table
from experiments.vessels import match, scores

_RIM = 10
_FIBRES, _SIDE = 20, 512


def run(output: Path, data: Path | None = None) -> None:
    write_table(output / "fibres.csv", list(map(crossing_fibres, range(5))), show=True)
    if data is not None:
        rows = [
            row for file in sorted(data.glob("*/curves.json")) for row in score_set(file.parent)
        ]
        write_table(output / "sets.csv", rows, show=True)


def score_set(folder: Path, every: int = 1) -> Iterator[Row]:
    """A row for each volume, or one for all the images."""
    given = json.loads((folder / "curves.json").read_text(encoding="utf-8"))
    low, high, spacing = given["min_sigma"], given["max_sigma"], np.array(given.get("spacing", 1))
    sigmas, total = np.geomspace(low, high, 13 if high > 4 * low else 7), 0
    for name, x, truth, field in list(_images(folder))[::every]:
        paths = jscsp.trace_ridges(
            x, sigmas, polarity=given["polarity"], mask=field, spacing=spacing
        )
        inner = (
            np.ones(x.shape, bool) if field is None else ndimage.binary_erosion(field, None, _RIM)
        )
        found = np.unique(np.rint(np.asarray(paths.position) / spacing).astype(int), axis=0)
        true = np.argwhere((skeletonize(truth) if x.ndim == 2 else truth) & inner)
        counts = match(found[inner[tuple(found.T)]], true, given["within"])
        total += counts
        if x.ndim == 3:
            pieces = np.bincount(paths.component, paths.length)
            yield {"set": name, **scores(*counts), "largest piece": pieces.max() / pieces.sum()}
    if x.ndim == 2:
        yield {"set": folder.name, **scores(*total), "largest piece": ""}


def crossing_fibres(seed: int) -> Row:
    """How many gently bent fibres come out whole, their lengths within 3%."""
    rng, fibres = np.random.default_rng(seed), []
    while len(fibres) < _FIBRES:
        count = rng.integers(200, 500)  # steps of half a pixel
        angle = rng.uniform(0, 2 * np.pi) + rng.uniform(-0.4, 0.4) * np.linspace(0, 1, count)
        heading = np.stack([np.cos(angle), np.sin(angle)], axis=1)
        points = rng.uniform(0, _SIDE, 2) + np.cumsum(heading / 2, axis=0)
        is_inside = points.min() > 10 and points.max() < _SIDE - 10
        if is_inside and all(_cross_clearly((points, heading), other) for other in fibres):
            fibres.append((points, heading))
    pixels = np.indices((_SIDE, _SIDE)).reshape(2, -1).T
    distances = (KDTree(points).query(pixels, distance_upper_bound=8)[0] for points, _ in fibres)
    x = sum(np.exp(-(distance**2) / 4.5) for distance in distances).reshape(_SIDE, _SIDE)
    paths = jscsp.trace_ridges(rng.normal(x, 0.05), np.geomspace(1, 6, 9))
    owner, tree = np.asarray(paths.fibre)[np.asarray(paths.path)], KDTree(paths.position)
    errors = [
        paths.fibre_length[np.bincount(owner[tree.query(points)[1]]).argmax()] / (len(points) / 2)
        - 1
        for points, _ in fibres
    ]
    return {"seed": seed, "fibres": _FIBRES, "whole": int(np.sum(np.abs(errors) <= 0.03))}


def _cross_clearly(one: tuple[np.ndarray, ...], other: tuple[np.ndarray, ...]) -> bool:
    """Wherever they come close they meet at 30° or more, and neither ends there."""
    distance, nearest = KDTree(other[0]).query(one[0])
    close = distance < 8
    cosine = np.abs(np.sum(one[1] * other[1][nearest], axis=1))
    ends = np.r_[distance[[0, -1]], KDTree(one[0]).query(other[0][[0, -1]])[0]]
    return bool(np.all(cosine[close] <= np.cos(np.pi / 6)) and ends.min() > 12)


def _images(folder: Path) -> Iterator[tuple[str, np.ndarray, np.ndarray, np.ndarray | None]]:
    def read(pattern: str) -> np.ndarray | None:
        files = [file for file in sorted(folder.glob(pattern)) if file.suffix != ".swc"]
        return np.asarray(jscsp.io.read_image(files[0]).data) if files else None

    for mask in sorted([*folder.glob("*_truth.*"), *folder.glob("*_manual1.*")]):
        name = mask.stem.rpartition("_")[0]
        x, field = read(f"{name}.*"), read(f"{name}_fov.*")
        grey = x[..., 1] if x.shape[-1] == 3 else x
        yield name, grey, read(mask.name) > 0, None if field is None else field > 0
