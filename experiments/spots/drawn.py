"""Scenes and noises drawn at random from wide ranges."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from experiments.simulate import spots

SHAPE = (256, 256)


class Drawn(NamedTuple):
    """A scene. Each call of `expose` gives it new noise."""

    kind: str
    centres: np.ndarray
    sigma: float
    snr: float  # of the median spot
    expose: Callable[[], np.ndarray]


def draw(seed: int) -> Drawn:
    rng = np.random.default_rng(seed)

    def between(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    def field(blur: float) -> np.ndarray:
        values = ndimage.gaussian_filter(rng.normal(size=SHAPE), blur)
        return values / values.std()

    sigma, snr, blur, photons = between(1, 5), between(8, 200), between(0.5, 2), between(1, 1000)
    count = max(round(between(0.0003, 0.015) * np.prod(SHAPE) / sigma**2), 1)
    centres = rng.uniform(2 * sigma, SHAPE[0] - 1 - 2 * sigma, (count, 2))
    widths = sigma * rng.lognormal(0, 0.08, (count, 1))
    light = spots(SHAPE, centres, widths, rng.lognormal(0, between(0.1, 0.6), count))
    haze, unevenness = rng.uniform(0, 3) * field(12 * sigma), np.exp(0.4 * field(60))
    exposures: dict[str, Callable[[np.ndarray], np.ndarray]] = {
        "white": lambda x: rng.normal(x),
        "photons": lambda x: rng.poisson(np.maximum(photons + np.sqrt(photons) * x, 0)),
        "smoothed": lambda x: x + field(blur) / (2 * blur),
        "rounded": lambda x: np.rint(0.4 * rng.normal(x)),
        "clipped": lambda x: np.maximum(rng.normal(x - haze) - 0.5, 0),
        "uneven": lambda x: rng.normal(x, unevenness),
    }
    kind = str(rng.choice(list(exposures)))
    # In white noise of deviation 1, a spot of height h has a signal-to-noise ratio of 1.25 σ h.
    scene = snr / (1.25 * sigma) * light + haze
    return Drawn(kind, centres, sigma, snr, lambda: np.float32(exposures[kind](scene)))
