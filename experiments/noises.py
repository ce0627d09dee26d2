"""Kinds of noise, each as a function from a random generator to an empty frame."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

SHAPE = (256, 256)
_RADIUS = np.hypot(*(np.indices(SHAPE) - 127.5)) / 180
_BACKGROUND = np.linspace(5, 305, 256) * np.ones(SHAPE)


def smoothed(rng: np.random.Generator, sigma: float) -> np.ndarray:
    field = ndimage.gaussian_filter(rng.normal(size=SHAPE), sigma)
    return field / field.std()


NOISES: dict[str, Callable[[np.random.Generator], np.ndarray]] = {
    "white": lambda rng: rng.normal(size=SHAPE),
    "photons, 0.1": lambda rng: rng.poisson(0.1, SHAPE),
    "photons, 10": lambda rng: rng.poisson(10, SHAPE),
    "background removed": lambda rng: rng.poisson(_BACKGROUND) - _BACKGROUND,
    "on a slope": lambda rng: rng.normal(size=SHAPE) + np.arange(256)[:, None],
    "smoothed by 2": lambda rng: smoothed(rng, 2),
    "enlarged": lambda rng: ndimage.zoom(rng.normal(size=(64, 64)), 4),
    "rounded": lambda rng: np.rint(rng.normal(0, 0.3, SHAPE)),
    "clipped": lambda rng: np.maximum(rng.normal(-1, 1, SHAPE), 0),
    "uneven": lambda rng: rng.normal(size=SHAPE) * (1 + 4 * _RADIUS**2),
    "repeated 3 times": lambda rng: np.kron(rng.normal(size=(86, 86)), np.ones((3, 3)))[:256, :256],
    "smoothed and clipped": lambda rng: np.maximum(smoothed(rng, 1), 0),
}
