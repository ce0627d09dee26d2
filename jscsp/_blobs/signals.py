"""From the user's array and mask to the signals that a blob detector searches."""

import math
from collections.abc import Iterable

import jax
import numpy as np

from jscsp._blobs.detector import Detector
from jscsp._blobs.rows import rows_where
from jscsp._blobs.surroundings import Signal
from jscsp._checks import AnyArray, Values, is_traced
from jscsp._filtering.layout import filtered_last
from jscsp._selection.holes import fill_holes, parse_mask

MOST_SAMPLES = 2**30  # flat indices are 32-bit


def as_signals(x: AnyArray, mask: Values | None, detector: Detector) -> Signal:
    """`x` with its holes filled, its filtered axes last, and none of them of length 1."""
    if math.prod(detector.shape) > MOST_SAMPLES:
        raise ValueError(f"x has over {MOST_SAMPLES} samples; use jscsp.chunked.detect_blobs")
    detector.sweep[0].check_size(x)
    valid = None if mask is None else parse_mask(mask, x)
    if valid is not None and x.size:
        x = filled(x, valid, detector, detector.grid.axes)

    def arranged(array: AnyArray) -> AnyArray:
        array = filtered_last(array, detector.given.axes)
        return array.reshape(array.shape[: -detector.given.ndim] + detector.shape)

    return jax.tree.map(arranged, Signal(x, valid))


def filled(x: AnyArray, valid: AnyArray, detector: Detector, axes: Iterable[int]) -> jax.Array:
    """`x`, continued under the mask as far as the detector's filters reach."""
    widest = detector.grid.max_sigma if is_traced(detector.widths) else float(detector.widths[-1])
    if widest is None:
        raise ValueError("a mask with traced sigmas needs max_sigma, a static bound on them")
    grid = detector.grid._replace(axes=tuple(axes))
    return fill_holes(x, valid, np.multiply(detector.stretch, widest).tolist(), grid)


def each_signal(signals: Signal, detector: Detector) -> tuple[tuple[int, ...], list[Signal]]:
    """The shape of a concrete batch, and its signals in NumPy."""
    batch = signals.x.shape[: -len(detector.shape)]
    if not (batch or detector.automatic or signals.valid is not None):
        return batch, [signals]  # only the engine reads it, so it stays on its device
    signals = jax.tree.map(np.asarray, signals)
    return batch, [rows_where(signals, index) for index in np.ndindex(batch)]
