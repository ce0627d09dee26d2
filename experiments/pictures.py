"""Test pictures: photographs that ship with scikit-image, and spots with a known truth."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special
from skimage import color, data


def hubble() -> np.ndarray:
    """The Hubble eXtreme Deep Field in grey: 872 × 1000 float32 values from 0 to 1."""
    return color.rgb2gray(data.hubble_deep_field()).astype(np.float32)


def spots(
    shape: Sequence[int], centres: np.ndarray, widths: np.ndarray, spacing: Sequence[float]
) -> np.ndarray:
    """Gaussians of height 1, averaged over each pixel. Lengths are in the units of `spacing`."""
    image = np.zeros(shape, np.float32)
    for centre, width in zip(centres, widths, strict=True):
        spot, box = np.ones(()), []
        for length, middle, step in zip(shape, centre, spacing, strict=True):
            first = max(math.floor((middle - 6 * width) / step), 0)
            end = min(math.ceil((middle + 6 * width) / step) + 1, length)
            edges = special.ndtr(((np.arange(first, end + 1) - 0.5) * step - middle) / width)
            spot = np.multiply.outer(spot, np.diff(edges) * width * math.sqrt(2 * math.pi) / step)
            box.append(slice(first, end))
        image[tuple(box)] += spot
    return image


def scattered(counts: Sequence[int], pitch: float, rng: np.random.Generator) -> np.ndarray:
    """One point near the middle of each cell of a lattice, at a random sub-pixel position."""
    cells = np.indices(counts).reshape(len(counts), -1).T
    return (cells + 0.5) * pitch + rng.uniform(-2, 2, cells.shape)
