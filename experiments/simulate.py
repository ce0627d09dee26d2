"""Images of pixel-integrated Gaussian spots, from SciPy's normal distribution."""

import functools
import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import special


def profile(x: np.ndarray, sigma: np.ndarray | float) -> np.ndarray:
    """A Gaussian of height 1, averaged over the pixels at `x`."""
    area = special.ndtr((x + 0.5) / sigma) - special.ndtr((x - 0.5) / sigma)
    return math.sqrt(2 * math.pi) * sigma * area


def spots(
    shape: tuple[int, ...], centres: ArrayLike, sigma: ArrayLike, height: ArrayLike = 1.0
) -> np.ndarray:
    """The sum of spots. `sigma` broadcasts to `centres`, `(N, D)`, and `height` to `(N,)`."""
    centres, sigma = np.broadcast_arrays(np.asarray(centres, float), sigma)
    image = np.zeros(shape)
    for centre, widths, top in zip(
        centres, sigma, np.broadcast_to(height, len(centres)), strict=True
    ):
        first = np.clip(centre - 7 * widths - 1, 0, shape).astype(int)
        last = np.clip(centre + 7 * widths + 2, 0, shape).astype(int)
        lines = map(profile, map(np.subtract, map(np.arange, first, last), centre), widths)
        image[tuple(map(slice, first, last))] += top * functools.reduce(np.multiply.outer, lines)
    return image


def lattice(side: int, cell: int, rng: np.random.Generator) -> np.ndarray:
    """A centre in the middle pixel of each of `side`² square cells."""
    corners = cell * np.indices((side, side)).reshape(2, -1).T
    return corners + cell // 2 + rng.uniform(-0.5, 0.5, corners.shape)


def pairs(middles: np.ndarray, distance: ArrayLike, rng: np.random.Generator) -> np.ndarray:
    """Two centres round each of `middles`, in a random direction."""
    angle = rng.uniform(0, math.pi, len(middles))
    half = np.reshape(distance, (-1, 1)) / 2 * np.column_stack([np.cos(angle), np.sin(angle)])
    return np.concatenate([middles - half, middles + half])
