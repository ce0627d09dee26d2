"""The methods, detectors, model images and scales of the paper's experiments."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import jscsp
from experiments.report import METHOD_COLOURS

METHODS = tuple(METHOD_COLOURS)
# Each hybrid method, with the direct method that it derives from.
DIRECT_OF = {"hybrid_sampled": "sampled", "hybrid_integrated": "integrated"}
DIRECT_METHODS = tuple(DIRECT_OF.values())
DIFFERENCE_METHODS = ("discrete", *DIRECT_OF)

SHAPE = (49, 49)  # reaches 8σ₀ from the centre of the widest model
CENTRE = (SHAPE[0] // 2, SHAPE[1] // 2)
SIZES = np.geomspace(1 / 3, 3, 50)
LEVELS = np.geomspace(0.1, 5, 80)

# Moves the progress bar by one step.
Advance = Callable[[], object]


class Detector(NamedTuple):
    """A feature's name in a figure, the model it is tried on, and its sign at that model."""

    title: str
    structure: str
    sign: int

    def model(self, size: jax.Array | float, method: str) -> jax.Array:
        return getattr(jscsp.models, self.structure)(SHAPE, size, method=method)


DETECTORS = {
    "laplacian": Detector("Laplacian", "blob", -1),
    "det_hessian": Detector("Determinant of the Hessian", "blob", +1),
    "gradient_magnitude": Detector("Gradient magnitude", "edge", +1),
    "principal_curvature": Detector("Principal curvature", "ridge", -1),
}
