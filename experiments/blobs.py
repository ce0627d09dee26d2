"""Blob detection beside `skimage.feature.blob_log`: known spots, and a zoomed photograph."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from skimage import data
from skimage.feature import blob_log

import jscsp
from experiments import pictures
from experiments.report import Row, write_table

Found = tuple[np.ndarray, np.ndarray]  # positions and widths

_NOISE = 0.02
_THRESHOLD = 0.1
_LEVELS = 12


def run(output: Path) -> None:
    rng = np.random.default_rng(0)
    rows = [
        *_on_spots(rng, counts=(25, 25), spacing=(1, 1), smallest=1),
        *_on_spots(rng, counts=(5, 5, 5), spacing=(2, 1, 1), smallest=2),
    ]
    write_table(output / "spots.csv", rows, show=True)
    photographs = {"Hubble": pictures.hubble(), "coins": data.coins() / 255}
    rows = [row for name, x in photographs.items() for row in _on_zoom(name, x)]
    write_table(output / "zoom.csv", rows, show=True)


def with_jscsp(x: np.ndarray, low: float, high: float, spacing: tuple[float, ...]) -> Found:
    sigmas = np.geomspace(low, high, _LEVELS)
    blobs = jscsp.detect_blobs(x, sigmas, threshold=_THRESHOLD, spacing=spacing)
    return np.asarray(blobs.position), np.asarray(blobs.sigma)


def with_blob_log(x: np.ndarray, low: float, high: float, spacing: tuple[float, ...]) -> Found:
    """It knows no spacing, so it gets a scale for each axis; its scales are turned into widths."""
    per_width = np.sqrt(2 / x.ndim) / np.array(spacing)
    found = blob_log(x, low * per_width, high * per_width, _LEVELS, _THRESHOLD, log_scale=True)
    return found[:, : x.ndim] * spacing, found[:, -1] / per_width[-1]


DETECTORS = {"jscsp": with_jscsp, "blob_log": with_blob_log}


def _on_spots(
    rng: np.random.Generator, counts: tuple[int, ...], spacing: tuple[int, ...], smallest: float
) -> Iterator[Row]:
    pitch = 40
    centres = pictures.scattered(counts, pitch, rng)
    widths = rng.uniform(smallest, 6, len(centres))
    shape = np.multiply(counts, pitch) // spacing
    x = pictures.spots(shape, centres, widths, spacing) + rng.normal(0, _NOISE, shape)
    for name, detect in DETECTORS.items():
        position, sigma = detect(x.astype(np.float32), 0.8 * smallest, 8, spacing)
        distance, nearest = KDTree(position).query(centres)
        hit = distance < widths
        yield {
            "spots": f"{len(centres)}, spacing {spacing}",
            "detector": name,
            "recall": float(hit.mean()),
            "precision": len(set(nearest[hit])) / len(position),
            "position RMS": float(np.sqrt(np.mean(distance[hit] ** 2))),
            "median σ error %": 100 * float(np.median(np.abs(sigma[nearest] / widths - 1)[hit])),
        }


def _on_zoom(photograph: str, x: np.ndarray) -> Iterator[Row]:
    """A blob repeats if its match is within half its width, and within 20% of its scale."""
    zoomed = ndimage.zoom(x, 2, order=3, mode="reflect", grid_mode=True)
    for name, detect in DETECTORS.items():
        position, sigma = detect(x, 1.5, 12, (1, 1))
        twice, wider = detect(zoomed, 3, 24, (1, 1))
        distance, nearest = KDTree((twice - 0.5) / 2).query(position)
        error = np.abs(wider[nearest] / (2 * sigma) - 1)
        repeats = (distance < sigma / 2) & (error < 0.2)
        yield {
            "photograph": photograph,
            "detector": name,
            "blobs": len(position),
            "zoomed": len(twice),
            "repeatability": int(repeats.sum()) / max(len(position), len(twice)),
            "position RMS": float(np.sqrt(np.mean(distance[repeats] ** 2))),
            "mean σ error %": 100 * float(error[repeats].mean()),
        }
