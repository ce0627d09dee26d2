"""What lies round each blob: a ring of samples a few σ away. Positions are in the whole signal."""

from collections.abc import Sequence

import numpy as np

from jscsp._blobs.detector import Detector
from jscsp._checks import AnyArray, namespace
from jscsp._noise import TUNING
from jscsp._sites import Part

_FLANKS_AT = (0.75, 1.5)  # σ


def background(
    part: Part, position: Sequence[AnyArray], sigma: AnyArray, detector: Detector
) -> AnyArray:
    """The median of the ring."""
    values = _ring(part.x, part, position, TUNING.background_radius * sigma, detector)
    ordered, middle = namespace(values).sort(values, axis=1), values.shape[1] // 2
    return ordered[:, middle - 1] / 2 + ordered[:, middle] / 2


def is_seen(
    part: Part, position: Sequence[AnyArray], sigma: AnyArray, detector: Detector
) -> AnyArray:
    """Whether a blob's centre is valid, or both its flanks along some line are."""
    assert part.valid is not None
    rings = (_ring(part.valid, part, position, far * sigma, detector) for far in (0, *_FLANKS_AT))
    return namespace(sigma).concatenate([ring & ring[:, ::-1] for ring in rings], 1).any(axis=1)


def variance_factor(
    part: Part, position: Sequence[AnyArray], sigma: AnyArray, detector: Detector
) -> AnyArray:
    """How much noisier a response can be by a border or a hole, where samples count twice."""
    xp, grid, factor = namespace(sigma), detector.grid, 1 + 0 * sigma
    for along, length, step, mode in zip(
        position, detector.rules.shape, grid.spacing, grid.modes, strict=True
    ):
        # "nearest" counts the last sample about 2σ times.
        repeats = {"nearest": 1 + 2 * sigma / step, "wrap": 0}.get(mode, 1)
        room = xp.minimum(along, length - 1 - along) * step / sigma
        factor = factor * (1 + repeats * xp.exp(-(room**2)))
    if part.valid is None:
        return factor
    hidden = ~_ring(part.valid, part, position, _FLANKS_AT[-1] * sigma, detector)
    return factor * xp.minimum(1 + 2 * xp.mean(hidden.astype(factor.dtype), axis=1), 2)


def _ring(
    array: AnyArray, part: Part, position: Sequence[AnyArray], radius: AnyArray, detector: Detector
) -> AnyArray:
    """The 3^D - 1 samples at this distance along and between the axes; opposite ones mirror."""
    xp, grid, steps = namespace(radius), detector.grid, np.array([[-1], [0], [1]], np.int32)
    # The blobs run along the last axis, which keeps NumPy's inner loops long.
    flat = xp.zeros((1, len(radius)), np.int32)
    for axis, (length, mode) in enumerate(zip(array.shape, grid.modes, strict=True)):
        index = xp.rint(position[axis]).astype(np.int32)
        if part.start is not None:
            index = (index - int(part.start[axis])) % detector.rules.shape[axis]
        place = index[None] + steps * xp.ceil(radius / grid.spacing[axis]).astype(np.int32)[None]
        place = place % length if mode == "wrap" else xp.clip(place, 0, length - 1)
        flat = (length * flat[:, None] + place[None]).reshape(3 * len(flat), len(radius))
    middle = len(flat) // 2
    return xp.asarray(array).reshape(-1)[xp.concatenate([flat[:middle], flat[middle + 1 :]])].T
