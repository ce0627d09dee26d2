"""Images of pixel-integrated Gaussian spots, edges and ridges, from SciPy's special functions."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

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


class Drawings(NamedTuple):
    """Small images, each of one structure of height 1 that passes through its middle pixel."""

    images: np.ndarray
    centres: np.ndarray
    directions: np.ndarray  # across an edge or a ridge, along a tube or an ellipse

    @property
    def axes(self) -> range:
        return range(1, self.images.ndim)


def binned(
    function: Callable[[np.ndarray], np.ndarray],
    shape: tuple[int, ...],
    spacing: ArrayLike = 1.0,
    nodes: int = 5,
) -> np.ndarray:
    """The mean of `function(position)` over each pixel, at Gauss-Legendre's nodes."""
    grid = np.stack(np.indices(shape), -1)
    places, weights = np.polynomial.legendre.leggauss(nodes)
    return sum(
        np.prod(weights[k] / 2) * function((grid + places[k] / 2) * spacing)
        for k in map(list, itertools.product(range(nodes), repeat=len(shape)))
    )


def structure(
    kind: str, offset: np.ndarray, direction: np.ndarray, sigma: float, long: float = 2
) -> np.ndarray:
    """A blob, an edge, a ridge (in 3-D a tube), or an ellipse that is so many σ `long`."""
    along, square = np.sum(offset * direction, axis=-1) / sigma, np.sum(offset**2, -1) / sigma**2
    if kind == "edge":
        return special.ndtr(along)
    if kind == "ridge":
        square = square - along**2 if offset.shape[-1] == 3 else along**2
    return np.exp(-(square - along**2 * (1 - long**-2) * (kind == "ellipse")) / 2)


def drawings(
    kind: str,
    sigma: float,
    count: int,
    rng: np.random.Generator,
    shape: tuple[int, ...] = (33, 33),
    spacing: ArrayLike = 1.0,
) -> Drawings:
    """Structures at random offsets and angles, drawn finely and then binned."""
    ndim = len(shape)
    centres = (np.array(shape) // 2 + rng.uniform(-0.5, 0.5, (count, ndim))) * spacing
    directions = rng.normal(size=(count, ndim))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    centre, direction = (y.reshape(count, *[1] * ndim, ndim) for y in (centres, directions))
    images = binned(
        lambda u: structure(kind, u - centre, direction, sigma), shape, spacing, 7 - ndim
    )
    return Drawings(images.astype(np.float32), centres, directions)
