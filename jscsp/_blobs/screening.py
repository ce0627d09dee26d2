"""The sampled maxima that are worth measuring: outside holes, and past the automatic threshold."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._blobs.automatic import LEAST_MARGIN, judge
from jscsp._blobs.detector import Detector
from jscsp._blobs.floor import Floor, measure_noise, noise_floor
from jscsp._blobs.measure import FEWEST_AT_ONCE
from jscsp._blobs.refinement import most_gain
from jscsp._blobs.rows import first_rows, rows_where
from jscsp._blobs.search import sampled_maxima
from jscsp._blobs.surroundings import Signal, is_seen
from jscsp._checks import AnyArray
from jscsp._engines import Sites


def most_maxima(shape: tuple[int, ...]) -> int:
    """Room for a bright and a dark blob in every block of 2 × 2 × … samples."""
    return 2 * math.prod(shape) // 2 ** len(shape) + FEWEST_AT_ONCE


def floor_of(signal: Signal, detector: Detector) -> Floor | None:
    """The noise floor of a whole signal, if the threshold is automatic."""
    return noise_floor(measure_noise(signal), detector) if detector.automatic else None


def find_sites(source: AnyArray, signal: Signal, floor: Floor | None, detector: Detector) -> Sites:
    """The maxima of a concrete signal that are not in a hole and may pass, in NumPy."""
    sites, count = _maxima(source, floor, detector, most_maxima(source.shape) // 4)
    if int(count) > len(sites.level):
        sites, _ = _maxima(source, floor, detector, 1 << int(count).bit_length())
    sites = Sites(*(np.asarray(column)[: int(count)] for column in sites))
    if floor is not None:
        sites = rows_where(sites, sites.strength >= LEAST_MARGIN * floor.least[sites.level])
    return sites if signal.valid is None else rows_where(sites, is_seen(signal, sites, detector))


def accepted(sites: Sites, signal: Signal, floor: Floor, detector: Detector) -> Any:
    """Which of a whole signal's sites pass the automatic threshold."""
    return judge(sites, floor.margins(signal, sites, detector), floor, detector).accepted


def trace_sites(source: AnyArray, signal: Signal, detector: Detector) -> tuple[Sites, jax.Array]:
    """The sites that pass, in fixed rows, and how many maxima there were, even if more."""
    floor, rows = floor_of(signal, detector), most_maxima(source.shape)
    sites, count = _maxima(source, floor, detector, rows)
    if floor is None and signal.valid is None:
        return sites, count

    def screen(room: int, sites: Sites) -> Sites:
        sites = first_rows(sites, room)
        if signal.valid is not None:
            seen = is_seen(signal, sites, detector)
            sites = sites._replace(strength=jnp.where(seen, sites.strength, 0))
        passes = sites.strength > 0 if floor is None else accepted(sites, signal, floor, detector)
        row = jnp.where(passes, jnp.cumsum(passes, dtype=np.int32) - 1, rows)
        return Sites(*(jnp.zeros(rows, y.dtype).at[row].set(y, mode="drop") for y in sites))

    # Most signals fill few of the rows.
    few = rows // 16
    branches = functools.partial(screen, few), functools.partial(screen, rows)
    return lax.cond(count <= few, *branches, sites), count


def _maxima(
    source: AnyArray, floor: Floor | None, detector: Detector, rows: int
) -> tuple[Sites, jax.Array]:
    least = detector.threshold.absolute / most_gain(detector.degree)
    if floor is not None:
        least = LEAST_MARGIN * floor.least.min()
    return sampled_maxima(
        source, *detector.sweep, least.astype(source.dtype), detector.search, rows
    )
