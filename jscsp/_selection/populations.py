"""Where, in a list of strengths, a first population ends and a stronger one begins.

Noise and texture make ever fewer maxima at greater strengths. Spots come with a typical strength,
so the count rises again, or at least stops falling as it did. Shapes are fixed, for `jit`.
"""

from typing import Any, NamedTuple

import numpy as np

from jscsp._checks import namespace

# The bins of log strength, and the width over which they are counted together.
_STEP = 0.05
_BINS = 256
_BLUR = 0.15
# In standard errors: a change that is no accident, and one that is no change.
SIGNIFICANT = 3
_LEVEL = 0.25
_FEWEST_PAST_A_KNEE = 4

_CENTRES = _STEP * (np.arange(_BINS) + 0.5)
_KERNEL = np.exp(-((_STEP * np.arange(-12, 13) / _BLUR) ** 2) / 2)
_KNEE_REACHES = np.arange(4, 32, 2)[:, None]  # in bins


class Divide(NamedTuple):
    """In log strength: the end of the first population, 0 if none shows; the gap to the next."""

    end: Any
    gap: Any


def first_divide(logs: Any) -> Divide:
    """The first valley among log strengths, or else a knee. Negative ones are left out."""
    xp, counts = namespace(logs), _counts(logs)
    centres = xp.asarray(_CENTRES, logs.dtype)
    valley, rise, has_valley = _first_valley(counts)
    knee, has_knee = _clearest_knee(counts)
    return Divide(
        xp.where(has_valley, centres[valley], xp.where(has_knee, centres[knee], 0)),
        xp.where(has_valley, centres[rise] - centres[valley], 0),
    )


def _counts(logs: Any) -> Any:
    xp = namespace(logs)
    bins = xp.where((logs >= 0) & (logs < _STEP * _BINS), logs / _STEP, _BINS).astype(np.int32)
    histogram = xp.bincount(bins, **{"minlength" if xp is np else "length": _BINS + 1})[:_BINS]
    padded = xp.pad(histogram.astype(logs.dtype), len(_KERNEL) // 2)
    around = np.arange(_BINS)[:, None] + np.arange(len(_KERNEL))
    return xp.sum(padded[around] * _KERNEL.astype(logs.dtype)[None], axis=1)


def _first_valley(counts: Any) -> tuple[Any, Any, Any]:
    """Where a significant fall ends, and where a significant rise shows after it."""
    xp = namespace(counts)
    # On this scale, after Anscombe, the standard error of a difference is 1.
    height = xp.sqrt(2 * 2**0.5 * (counts + 3 / 8))
    has_fallen = xp.maximum.accumulate(xp.maximum.accumulate(height) - height) > SIGNIFICANT
    floor = xp.where(has_fallen, height, xp.max(height))
    lowest = xp.minimum.accumulate(floor)
    rises = has_fallen & (height - lowest > SIGNIFICANT)
    rise = xp.argmax(rises)
    # The first bin that is about as low, so that a few faint spots in the valley are kept.
    return xp.argmax(floor <= lowest[rise] + _LEVEL), rise, xp.any(rises)


def _clearest_knee(counts: Any) -> tuple[Any, Any]:
    """Past the peak, where the counts lie most clearly under a power law through two others."""
    xp, place = namespace(counts), np.arange(_BINS, dtype=np.int32)[None]
    before, after = (
        counts[np.clip(place + side * _KNEE_REACHES, 0, _BINS - 1)] + 1 for side in (-1, 1)
    )
    here = counts[None] + 1
    depth = xp.log(xp.sqrt(before * after) / here)
    error = xp.sqrt((1 / here + (1 / before + 1 / after) / 4) / 2**0.5)
    possible = (place > xp.argmax(counts).astype(np.int32)) & (after > 1 + _FEWEST_PAST_A_KNEE)
    clarity = xp.max(xp.where(possible, depth / error, 0), axis=0)
    return xp.argmax(clarity), xp.max(clarity) > SIGNIFICANT
