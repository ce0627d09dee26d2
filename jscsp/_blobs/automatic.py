"""`threshold="auto"`: which maxima are spots, from the noise floor and their own strengths.

Every shape is fixed, so the same code runs in NumPy and under `jit`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jscsp._blobs.detector import Detector
from jscsp._blobs.floor import FALSE_BLOBS, Floor
from jscsp._checks import namespace
from jscsp._engines import Sites
from jscsp._selection.populations import SIGNIFICANT, first_divide

LEAST_MARGIN = 0.55  # the floor is never lowered further
# It is lowered to let in this many maxima of noise, if five times as many turn up, and three more.
_LEAKS = FALSE_BLOBS * 2.0 ** np.arange(1, 9)
_FOUND_PER_LEAK = 5
_CROWDED = 0.1  # the share of a signal that a crowd covers
# A population is clutter if it covers this share of the signal, as only noise and texture do, ...
_FILLS_THE_SIGNAL = 0.25
# ... or if this share of it is within this factor of the floor, and the spots follow closely.
_TOUCHING = 0.15
_NEAR = 1.28
_NARROW_GAP = math.log(4)
# The maxima of a smooth random field cover 0.4 to 0.5 of it, and an eighth of them have under half
# the typical strength (Rice). A population that comes this close to both, under blobs that
# outshine it, is the background.
_FIELD_COVER = 0.3
_FIELD_TAIL = 0.07
_OUTSHINES = math.log(8)


class Verdict(NamedTuple):
    """What the rule decided."""

    accepted: Any
    lowering: Any  # the factor on the floor at each level
    cut: Any  # the strength under which maxima are clutter, or 0


def judge(sites: Sites, margins: Any, floor: Floor, detector: Detector) -> Verdict:
    """Accept what stands out of the noise, and is not among the clutter that continues it."""
    xp, dtype = namespace(*sites, margins), margins.dtype
    size = xp.prod(math.sqrt(2 * math.pi) * xp.asarray(detector.widths_in_samples), axis=1)
    shares = size[sites.level] / float(math.prod(detector.shape))

    def cover(chosen: Any) -> Any:
        return xp.sum(xp.where(chosen, shares, 0))

    leak = _worthwhile_leak(margins, floor.deviations[sites.level])
    lowering = xp.sqrt(xp.maximum(1 - 2 * xp.log(leak / FALSE_BLOBS) / floor.deviations**2, 0))
    no_room = (cover(margins >= 1) > _CROWDED) & ~_noise_shows(margins)
    is_noise = margins < lowering[sites.level]
    lowering = xp.maximum(xp.where(no_room, 0, lowering), LEAST_MARGIN)
    margins = margins / lowering[sites.level]

    tiny = float(np.finfo(dtype).tiny)
    zero = xp.log(xp.maximum(xp.min(floor.least) / 2, tiny))
    logs = xp.where(margins >= 1, xp.log(xp.maximum(sites.strength, tiny)) - zero, -1)
    divide = first_divide(logs)
    weak = (margins >= 1) & (logs < divide.end)
    covered = cover(weak)
    is_clutter = _is_clutter(xp.where(weak, margins, 0), covered, divide.gap, leak)
    is_clutter &= divide.is_clear
    # A crowd lowers the floor for its own faint members, not for a population apart from it.
    is_clutter |= 2 * xp.sum(weak & is_noise) > xp.sum(weak)
    is_clutter |= _is_background(logs, margins, weak, covered, shares)
    cut = xp.where(is_clutter, xp.exp(zero + divide.end), 0)
    return Verdict((margins >= 1) & ~(weak & is_clutter), lowering, cut)


def _worthwhile_leak(margins: Any, deviations: Any) -> Any:
    """How many false blobs to accept, for the sake of many more true ones just under the floor."""
    xp, leaks = namespace(margins), _LEAKS.astype(margins.dtype)
    rarity = xp.where(margins < 1, deviations**2 * (1 - margins**2) / 2, np.inf)
    rarity = xp.where(margins >= LEAST_MARGIN, rarity, np.inf)
    found = xp.sum(rarity[None] <= np.log(leaks / FALSE_BLOBS)[:, None], axis=1)
    worthwhile = found.astype(leaks.dtype) >= 3 + _FOUND_PER_LEAK * leaks
    return xp.max(xp.where(worthwhile, leaks, FALSE_BLOBS))


def _noise_shows(margins: Any) -> Any:
    """Whether maxima multiply far under the floor. A dense crowd leaves noise no room for any."""
    lowest, higher = _counts_between(margins, LEAST_MARGIN, 0.65, 0.85)
    return lowest - higher > 2 * namespace(margins).sqrt(lowest + higher)


def _counts_between(margins: Any, *bounds: float) -> Any:
    xp = namespace(margins)
    return -xp.diff(xp.stack([xp.sum(margins >= bound) for bound in bounds])).astype(margins.dtype)


def _is_clutter(margins: Any, cover: Any, gap: Any, leak: Any) -> Any:
    """Whether the weaker of two populations is clutter, rather than faint spots beside bright."""
    xp = namespace(margins)
    near, beyond, far = _counts_between(margins, 1, _NEAR, _NEAR**2, math.inf)
    thins_out = near - beyond > SIGNIFICANT * xp.sqrt(near + beyond + leak)
    touches = near > leak + SIGNIFICANT * xp.sqrt(leak + 1)
    leads_up = (near > _TOUCHING * (near + beyond + far)) & (gap < _NARROW_GAP)
    return thins_out | (touches & (leads_up | (cover > _FILLS_THE_SIGNAL)))


def _is_background(logs: Any, margins: Any, weak: Any, cover: Any, shares: Any) -> Any:
    """Whether the weak maxima are those of haze or smoothed noise, however far over the floor."""
    xp = namespace(logs)
    count = xp.maximum(xp.sum(weak), 1).astype(logs.dtype)
    contrast = logs - xp.sum(xp.where(weak, logs, 0)) / count
    in_tail = weak & ((contrast < -math.log(2)) | (margins < _NEAR))
    # A bright blob hides weak maxima as far out as its ring outweighs them.
    hidden = xp.sum(xp.where(contrast > _OUTSHINES, 2 * (contrast + 2) * shares, 0))
    fills = cover > _FIELD_COVER * xp.exp(-hidden)
    return fills & (hidden > 0) & (xp.sum(in_tail).astype(logs.dtype) > _FIELD_TAIL * count)
