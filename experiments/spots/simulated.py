"""Kinds of image that try an automatic threshold in different ways."""

import numpy as np
from scipy import ndimage

from experiments.simulate import lattice, spots
from experiments.spots.scoring import Scenes

SHAPE = (256, 256)
_IMAGES = 3


def simulated_sets() -> dict[str, Scenes]:
    rng = np.random.default_rng(7)
    frames = [_one_of_each(rng) for _ in range(_IMAGES)]
    sets = {}
    for name, (_, _, sigma) in frames[0].items():
        images = [frame[name][0].astype(np.uint16) for frame in frames]
        sets[name] = Scenes(images, [frame[name][1] for frame in frames], sigma, max(2, sigma))
    return sets


def _one_of_each(rng: np.random.Generator) -> dict[str, tuple[np.ndarray, np.ndarray, float]]:
    def texture(sigma: float) -> np.ndarray:
        field = ndimage.gaussian_filter(rng.normal(size=SHAPE), sigma)
        return field / field.std()

    def scene(background: np.ndarray | float, sigma: float, heights: np.ndarray) -> tuple:
        centres = rng.uniform(4, 251, (len(heights), 2))
        return rng.poisson(background + spots(SHAPE, centres, sigma, heights)), centres, sigma

    def varied(height: float, count: int) -> np.ndarray:
        return height * rng.lognormal(0, 0.3, count)

    places = np.moveaxis(np.indices(SHAPE), 0, -1)
    cell = ndimage.gaussian_filter(1.0 * (np.linalg.norm(places - 125, axis=-1) < 70), 6)
    clean, centres, _ = scene(100, 1.5, varied(300, 100))
    middles = lattice(7, 36, rng) + rng.uniform(-8, 8, (49, 2))
    discs = np.linalg.norm(places[:, :, None] - middles, axis=-1) < rng.uniform(7, 11, 49)
    nuclei = ndimage.gaussian_filter(discs @ varied(100, 49) * np.exp(0.2 * texture(1.5)), 1)
    return {
        "one spot": scene(100, 1.5, np.array([80.0])),
        "faint and 50 times as bright": scene(100, 1.5, np.repeat([70.0, 3500], 20)),
        "few photons": scene(2, 1.3, varied(10, 300)),
        "stars": scene(100, 1.5, 30 / rng.uniform(0.003, 1, 300)),
        "crowd": scene(10, 1.2, varied(200, 1500)),
        "textured cell": scene(
            20 + 200 * cell * np.exp(0.15 * texture(1.5)), 1.5, varied(300, 100)
        ),
        "correlated noise": (clean + 35 * texture(0.8) + 200, centres, 1.5),
        "nuclei": (rng.poisson(10 + nuclei), middles, 6.5),
        "nuclei in haze": (rng.poisson(30 * np.exp(0.2 * texture(8)) + nuclei), middles, 6.5),
    }
