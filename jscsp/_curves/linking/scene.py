"""What linking knows of the signal, beside the points."""

from typing import NamedTuple

import numpy as np

from jscsp._curves.geometry import Structure
from jscsp._curves.linking.arrays import inner
from jscsp._curves.linking.chains import Points
from jscsp._curves.tuning import TUNING

# A gap is looked at in these places.
_PROBES = np.linspace(0, 1, 7)[1:-1]


class Scene(NamedTuple):
    """One signal.

    Attributes:
        strength: The greatest strength of each sample at any scale, on a curve or not.
        spacing: The distance between samples along each axis.
        structure: The kind of curve.
        valid: The mask, if there is one.
    """

    strength: np.ndarray
    spacing: np.ndarray
    structure: Structure
    valid: np.ndarray | None

    @property
    def pitch(self) -> float:
        """The longest distance between two samples along an axis."""
        return float(self.spacing.max())

    @property
    def extent(self) -> np.ndarray:
        """The position of the last sample."""
        return (np.array(self.strength.shape) - 1) * self.spacing

    def spread(self, sigma: np.ndarray) -> np.ndarray:
        """How far a link may leave an end's course for each unit of its length. The course itself
        is known only to about one sample over the stretch that gives it."""
        return np.hypot(TUNING.spread, self.pitch / (TUNING.course * sigma))

    def samples(self, position: np.ndarray) -> tuple[np.ndarray, ...]:
        """The index of the sample nearest to each position."""
        index = np.rint(position / self.spacing).astype(int)
        return tuple(np.clip(index[..., a], 0, n - 1) for a, n in enumerate(self.strength.shape))

    def agreement(self, one: Points, other: Points) -> np.ndarray:
        """The cosine between the courses of two points; at most 0 if their contrasts differ."""
        cosine = inner(one.tangent, other.tangent)
        if self.structure.is_edge:
            return cosine
        return np.abs(cosine) * np.sign(one.response * other.response)

    def goes_on(self, start: np.ndarray, stop: np.ndarray, response: np.ndarray) -> np.ndarray:
        """Whether there is evidence for a curve of this response all the way from start to stop."""
        probes = start + _PROBES[:, None, None] * (stop - start)
        return self.strength[self.samples(probes)].min(axis=0) >= 1 / TUNING.ratio * np.abs(
            response
        )
