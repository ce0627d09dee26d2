"""Edges and ridges of known place and width, beside Canny's detector and Sato's filter.

scikit-image selects no scale, so it is told the true width.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import ndimage, special
from skimage import feature, filters, morphology

import jscsp
from experiments.report import Row, write_table

SIGMAS = np.geomspace(1, 8, 12)
WIDTHS = (1.5, 2, 3, 4, 6)
RING_RADIUS = 100
_SIDE = 300
_MARGIN = 25  # near the border, a line meets its own mirror image
_NOISE = 0.01

Distance = Callable[[np.ndarray], np.ndarray]  # from points to their signed distance
Found = tuple[np.ndarray, np.ndarray, np.ndarray]  # a mask; maps of positions and of widths

_POINTS = np.moveaxis(np.indices((_SIDE, _SIDE)), 0, -1)


def run(output: Path) -> None:
    rng = np.random.default_rng(0)
    centres = _SIDE / 2 + rng.random((24, 2))
    shapes = {
        "lines": [
            _line(c, a) for c, a in zip(centres, np.radians(7.5 * np.arange(24)), strict=True)
        ],
        "rings": [_ring(centre) for centre in centres[:4]],
    }
    rows = [
        {"curve": f"{kind} {shape}", "noise": noise, "detector": name}
        | _score(kind, distances, detect, noise)
        for kind in ("edge", "ridge")
        for shape, distances in shapes.items()
        for noise in (0, _NOISE)
        for name, detect in (("jscsp", with_jscsp), ("scikit-image", with_scikit_image))
    ]
    write_table(output / "curves.csv", rows, show=True)


def with_jscsp(kind: str, x: np.ndarray, width: float) -> Found:
    curves = (jscsp.detect_edges if kind == "edge" else jscsp.detect_ridges)(
        x, SIGMAS, threshold_rel=0.5
    )
    shift = np.asarray(curves.offset)[..., None] * np.asarray(curves.normal)
    return np.asarray(curves.mask), _POINTS + shift, np.asarray(curves.sigma)


def with_scikit_image(kind: str, x: np.ndarray, width: float) -> Found:
    if kind == "edge":
        peak = 8 * 0.28 / width  # its Sobel mask has a gain of 8
        mask = feature.canny(x, width, peak / 2, peak / 2, mode="reflect")
    else:
        strength = filters.sato(x, [width], black_ridges=False)
        mask = morphology.skeletonize(strength > strength.max() / 2)
    return mask, _POINTS, np.full(x.shape, np.nan)


def _line(centre: np.ndarray, angle: float) -> Distance:
    return lambda points: (points - centre) @ [np.cos(angle), np.sin(angle)]


def _ring(centre: np.ndarray) -> Distance:
    return lambda points: np.linalg.norm(points - centre, axis=-1) - RING_RADIUS


def _score(kind: str, distances: list[Distance], detect: Callable[..., Found], noise: float) -> Row:
    """On a thin whole curve every sample has two neighbours: fewer is a gap, more a doubling."""
    rng = np.random.default_rng(1)
    inner = np.pad(np.ones((_SIDE - 2 * _MARGIN,) * 2, bool), _MARGIN)
    misses, errors, neighbours = [], [], []
    for width in WIDTHS:
        for distance in distances:
            across = distance(_POINTS) / width
            x = special.ndtr(across) if kind == "edge" else np.exp(-(across**2) / 2)
            mask, position, sigma = detect(kind, x + rng.normal(0, noise, x.shape), width)
            around = ndimage.convolve(mask.astype(int), np.ones((3, 3), int)) - 1
            misses.append(distance(position[mask & inner]))
            errors.append(np.abs(sigma[mask & inner] / width - 1))
            neighbours.append(around[mask & inner])
    count = np.concatenate(neighbours)
    return {
        "samples": len(count),
        "position RMS, worst image": max(float(np.sqrt(np.mean(miss**2))) for miss in misses),
        "median σ error %, worst image": 100 * max(float(np.median(error)) for error in errors),
        "loose ends": int(np.sum(count < 2)),
        "doubled": int(np.sum(count > 2)),
    }
