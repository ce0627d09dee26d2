"""The result of `blob_threshold`."""

import dataclasses

import jax
import numpy as np

from jscsp._checks import numpy_for
from jscsp._noise import Choice


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BlobThreshold:
    """What `threshold="auto"` chose. Pass it as `threshold` to make the same cut in other images.

    Batch axes lead each field, unless the choice was pooled. Responses are given by their size.

    Attributes:
        noise: The median deviation of the samples' white noise; NaN if no sample is valid.
        floor: For each of `sigmas`, the least response that stands out of the median noise. It is
            higher where the noise is, and next to a border or a mask.
        cut: The response under which maxima were taken for clutter, or 0 if none showed.
        maxima: The responses of the maxima near the floor and above it, strongest first. Spare
            rows hold 0.
        accepted: Which of those passed. Overlaps and `exclude_border` then remove some.
        is_clear: False if a slightly different image might get a very different cut, or the noise
            could not be read. State a `min_snr` then.
        min_snr: The floor, in deviations of the noise.
    """

    noise: jax.Array
    floor: jax.Array
    cut: jax.Array
    maxima: jax.Array
    accepted: jax.Array
    is_clear: jax.Array | bool = True
    min_snr: jax.Array | float = 5.0

    def as_choice(self, degree: int, dtype: np.dtype) -> Choice:
        """In terms of strengths, for a feature of this degree."""
        if np.ndim(self.cut):
            raise ValueError(
                f"threshold holds a choice for each of {np.shape(self.cut)} signals; "
                "make one for all with blob_threshold(..., pooled=True)"
            )
        xp = numpy_for(self)
        floor, cut = xp.asarray(self.min_snr, dtype), xp.asarray(self.cut, dtype)
        return Choice(floor, cut ** (1 / degree), xp.asarray(self.is_clear))
