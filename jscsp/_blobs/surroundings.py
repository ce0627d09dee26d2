"""What lies round each site: a ring of samples a few σ away, over NumPy or `jax.numpy`."""

from typing import Any, NamedTuple

import numpy as np

from jscsp._blobs.detector import Detector
from jscsp._checks import namespace
from jscsp._engines import Sites

_BACKGROUND_AT = 2.5  # σ
_FLANKS_AT = (0.75, 1.5)


class Signal(NamedTuple):
    """One signal, or a tile of one, with its holes filled."""

    x: Any
    valid: Any | None
    origin: Any | None = None  # of a tile


def background(signal: Signal, sites: Sites, detector: Detector) -> Any:
    """The median of the ring."""
    values = _ring(signal.x, sites, _BACKGROUND_AT, detector)
    ordered, middle = namespace(values).sort(values, axis=1), values.shape[1] // 2
    return ordered[:, middle - 1] / 2 + ordered[:, middle] / 2


def is_seen(signal: Signal, sites: Sites, detector: Detector) -> Any:
    """Whether a site is valid, or has valid samples on both its flanks along some line."""
    xp = namespace(signal.valid, *sites)
    seen = xp.asarray(signal.valid).reshape(-1)[sites.sample]
    for distance in _FLANKS_AT:
        ring = _ring(signal.valid, sites, distance, detector)
        seen = seen | xp.any(ring & ring[:, ::-1], axis=1)
    return seen


def variance_factor(signal: Signal, sites: Sites, detector: Detector) -> Any:
    """How much noisier a response can be by a border or a hole, where samples count twice."""
    xp = namespace(signal.x, *sites)
    widths = xp.take(xp.asarray(detector.widths_in_samples).T, sites.level, axis=1)
    origin = 0 if signal.origin is None else signal.origin[:, None]
    index = _index(sites, signal.x.shape) + origin
    shape, modes = np.array([detector.shape], np.int32).T, np.array([detector.grid.modes]).T
    room = xp.minimum(index, shape - 1 - index).astype(widths.dtype)
    # "nearest" counts the last sample about 2σ times.
    repeats = xp.where(modes == "nearest", 1 + 2 * widths, (modes != "wrap").astype(widths.dtype))
    factor = xp.prod(1 + repeats * xp.exp(-((room / widths) ** 2)), axis=0)
    if signal.valid is None:
        return factor
    hidden = ~_ring(signal.valid, sites, _FLANKS_AT[-1], detector)
    return factor * xp.minimum(1 + 2 * xp.mean(hidden.astype(factor.dtype), axis=1), 2)


def _index(sites: Sites, shape: tuple[int, ...]) -> Any:
    xp = namespace(*sites)
    return xp.stack(xp.unravel_index(sites.sample, shape)).astype(np.int32)


def _ring(array: Any, sites: Sites, distance: float, detector: Detector) -> Any:
    """The 3^D - 1 samples at `distance` σ along and between the axes; opposite ones mirror."""
    xp = namespace(array, *sites, detector.widths)
    reach = xp.ceil(distance * detector.widths_in_samples).astype(np.int32)
    index, steps = _index(sites, array.shape), np.array([[-1], [0], [1]], np.int32)
    # The sites run along the last axis, which keeps NumPy's inner loops long.
    flat = xp.zeros_like(index[:1])
    for axis, (length, mode) in enumerate(zip(array.shape, detector.grid.modes, strict=True)):
        place = index[axis][None] + steps * reach[:, axis][sites.level][None]
        place = place % length if mode == "wrap" else xp.clip(place, 0, length - 1)
        flat = (length * flat[:, None] + place[None]).reshape(3 * len(flat), len(sites.level))
    middle = len(flat) // 2
    return xp.asarray(array).reshape(-1)[xp.concatenate([flat[:middle], flat[middle + 1 :]])].T
