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
_VOID = 14  # empty bins: a factor of 2

_CENTRES = _STEP * (np.arange(_BINS) + 0.5)
_KERNEL = np.exp(-((_STEP * np.arange(-12, 13) / _BLUR) ** 2) / 2)
_KNEE_REACHES = np.arange(4, 32, 2)[:, None]  # in bins


class Divide(NamedTuple):
    """In log strength."""

    end: Any  # of the first population, or 0 if none shows
    gap: Any  # to the next
    is_clear: Any  # whether the counts show it beyond chance


def first_divide(logs: Any) -> Divide:
    """The first valley among log strengths, or else a knee or a void. Negative ones don't count."""
    xp, histogram = namespace(logs), _histogram(logs)
    counts, centres = _blurred(histogram), xp.asarray(_CENTRES, logs.dtype)
    valley, rise, has_valley = _first_valley(counts)
    knee, has_knee = _clearest_knee(counts)
    void, has_void = _widest_void(histogram)
    end = xp.where(has_valley, valley, xp.where(has_knee, knee, void))
    return Divide(
        xp.where(has_valley | has_knee | has_void, centres[end], 0),
        xp.where(has_valley, centres[rise] - centres[valley], 0),
        has_valley | has_knee,
    )


def _histogram(logs: Any) -> Any:
    xp = namespace(logs)
    bins = xp.where((logs >= 0) & (logs < _STEP * _BINS), logs / _STEP, _BINS).astype(np.int32)
    histogram = xp.bincount(bins, **{"minlength" if xp is np else "length": _BINS + 1})[:_BINS]
    return histogram.astype(logs.dtype)


def _blurred(histogram: Any) -> Any:
    xp = namespace(histogram)
    padded = xp.pad(histogram, len(_KERNEL) // 2)
    around = np.arange(_BINS)[:, None] + np.arange(len(_KERNEL))
    return xp.sum(padded[around] * _KERNEL.astype(histogram.dtype)[None], axis=1)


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


def _widest_void(histogram: Any) -> tuple[Any, Any]:
    """The middle of the longest run of empty bins. It divides populations too small to count."""
    xp, place = namespace(histogram), np.arange(_BINS, dtype=np.int32)
    previous = xp.maximum.accumulate(xp.where(histogram > 0, place, -1))[:-1]
    run = xp.where((histogram[1:] > 0) & (previous >= 0), place[:-1] - previous, 0)
    last = xp.argmax(run).astype(np.int32)
    return last - run[last] // 2, run[last] >= _VOID
