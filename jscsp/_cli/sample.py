"""A made-up microscope image to try the commands on."""

import numpy as np

from jscsp.io import Image

SPOTS = 25
_SIDE, _PIXEL = 256, 0.1  # pixels, and micrometres


def sample_image() -> Image:
    """Spots of σ 0.15 to 0.6 um on a dim background, with photon noise."""
    rng = np.random.default_rng(0)
    cells = np.argwhere(np.ones((5, 5))) + rng.uniform(0.3, 0.7, (SPOTS, 2))
    y, x = np.ogrid[:_SIDE, :_SIDE]
    light = np.full((_SIDE, _SIDE), 100.0)
    for (row, column), sigma in zip(cells * _SIDE / 5, rng.uniform(1.5, 6, SPOTS), strict=True):
        light += rng.uniform(200, 600) * np.exp(
            -((y - row) ** 2 + (x - column) ** 2) / (2 * sigma**2)
        )
    return Image(rng.poisson(light).astype(np.uint16), "YX", (_PIXEL, _PIXEL), "um")
