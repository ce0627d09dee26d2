"""From a signal to the maxima that may pass the threshold.

In a plain call this runs in NumPy, so that nothing is compiled for the number of maxima.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._blobs.detector import Detector
from jscsp._blobs.refinement import MOST_GAIN, refine
from jscsp._blobs.rows import first_rows
from jscsp._blobs.search import prepare, sampled_maxima, windows_around
from jscsp._checks import AnyArray, is_traced, namespace
from jscsp._compat import varying_alike
from jscsp._engines import Sites

_FEWEST_AT_ONCE = 4096


class Candidates(NamedTuple):
    """Refined maxima. One that the detector's rules drop, and a spare row, has no strength."""

    site: Sites
    position: Any  # in the units of the spacing
    sigma: Any
    strength: Any
    sign: Any  # of the response


class Tile(NamedTuple):
    """A part of a larger signal: where it starts, and where in it the search starts and stops."""

    origin: np.ndarray
    first: np.ndarray
    last: np.ndarray


def most_maxima(shape: tuple[int, ...]) -> int:
    """Room for a bright and a dark blob in every block of 2 × 2 × … samples."""
    return 2 * math.prod(shape) // 2 ** len(shape) + _FEWEST_AT_ONCE


def find_candidates(x: AnyArray, detector: Detector, tile: Tile | None = None) -> Candidates:
    """The candidates of one concrete signal, in NumPy."""
    signal = _prepared(x, detector)
    sites, count = _maxima(signal, detector, most_maxima(x.shape) // 4)
    if int(count) > len(sites.level):
        sites, _ = _maxima(signal, detector, 1 << int(count).bit_length())
    sites = Sites(*(np.asarray(column)[: int(count)] for column in sites))
    if tile is not None:
        index = np.transpose(np.unravel_index(sites.sample, x.shape))
        inside = np.all((index >= tile.first) & (index < tile.last), axis=1)
        sites = Sites(*(column[inside] for column in sites))

    parts, strongest = [], np.zeros((), x.dtype)
    while not parts or np.any(_is_promising(sites.strength[:1], strongest, detector)):
        count = np.sum(_is_next(sites.strength[: _at_once(x)], strongest, detector))
        batch = Sites(*(column[:count] for column in sites))
        parts.append(measure(signal, batch, detector, 0 if tile is None else tile.origin))
        sites = Sites(*(column[count:] for column in sites))
        strongest = np.max(parts[-1].strength, initial=strongest)
    return jax.tree.map(lambda *columns: np.concatenate(columns), *parts)


def trace_candidates(x: jax.Array, detector: Detector) -> tuple[Candidates, jax.Array]:
    """The same in a fixed number of rows, and how many are used; -1 if they were too few."""
    signal, rows, size = _prepared(x, detector), most_maxima(x.shape), _at_once(x)
    sites, count = _maxima(signal, detector, rows)
    sites = first_rows(sites, rows + size)

    def measure_next(state: Any) -> Any:
        found, done, strongest = state
        batch = jax.tree.map(lambda column: lax.dynamic_slice_in_dim(column, done, size), sites)
        wanted = _is_next(batch.strength, strongest, detector)
        new = measure(signal, batch._replace(level=jnp.where(wanted, batch.level, -1)), detector)
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=done, axis=0)
        strongest = jnp.maximum(strongest, jnp.max(new.strength))
        return jax.tree.map(put, found, new), done + jnp.sum(wanted, dtype=np.int32), strongest

    def goes_on(state: Any) -> jax.Array:
        return _is_promising(sites.strength[state[1]], state[2], detector) & (count <= rows)

    zeros = jnp.zeros(rows + size, x.dtype)
    nothing = Candidates(sites, jnp.zeros((rows + size, x.ndim), x.dtype), zeros, zeros, zeros)
    start = varying_alike((nothing, np.int32(0), zeros[0]), count)
    found, done, _ = lax.while_loop(goes_on, measure_next, start)
    return found, jnp.where(count > rows, -1, done)


def measure_again(x: jax.Array, sites: Sites, detector: Detector) -> Candidates:
    """The candidates at known sites, differentiable in the signal."""
    return measure(_prepared(x, detector), sites, detector)


def measure(signal: AnyArray, sites: Sites, detector: Detector, origin: Any = 0) -> Candidates:
    """Refine the maxima at these sites, and take the strength off those that the rules drop."""
    grid, count = detector.grid, len(sites.level)
    if is_traced((signal, sites)):
        windows = windows_around(signal, *detector.sloped, sites, detector.search)
    else:
        padded = first_rows(sites._replace(level=sites.level + 1), _at_once(signal))
        padded = padded._replace(level=padded.level - 1)
        windows = windows_around(signal, *detector.sloped, padded, detector.search)
        windows = jax.tree.map(lambda window: np.asarray(window)[..., :count], windows)
    xp = namespace(*windows)
    widths, shape = xp.asarray(detector.widths), np.array([detector.shape], np.int32)
    around = xp.clip(sites.level[None] + np.array([[-1], [0], [1]], np.int32), 0, len(widths) - 1)
    with np.errstate(all="ignore"):
        offset, sigma, strength, sign = refine(windows, widths[around], detector.degree)

    index = xp.stack(xp.unravel_index(sites.sample, signal.shape), axis=-1)
    position = ((index + origin) % shape).astype(offset.dtype) + offset
    # The mirror image of a blob draws it over the border.
    last = (shape - 1).astype(offset.dtype)
    inside = xp.where(position < 0, 0, xp.where(position > last, last, position))
    position = xp.where(np.equal([grid.modes], "wrap"), position, inside)
    spacing = np.array([grid.spacing], offset.dtype)

    kept = strength > 0
    if not detector.include_ends:
        kept &= (sigma > widths[0]) & (sigma < widths[-1])
    if detector.margin != 0:
        room = xp.min(xp.minimum(position, last - position) * spacing, axis=1)
        kept &= room >= (
            radius_of(sigma, grid.ndim) if detector.margin is None else detector.margin
        )
    return Candidates(sites, position * spacing, sigma, xp.where(kept, strength, 0), sign)


def radius_of(sigma: Any, ndim: int) -> Any:
    """Of the ball that stands for a blob: where its Laplacian changes sign."""
    return sigma * math.sqrt(ndim)


def _prepared(x: AnyArray, detector: Detector) -> AnyArray:
    plan, _ = detector.sweep
    return prepare(x, plan) if plan.laplacian_first else x


def _maxima(signal: AnyArray, detector: Detector, rows: int) -> tuple[Sites, jax.Array]:
    floor = detector.threshold.absolute / _most_gain(detector)
    return sampled_maxima(signal, *detector.sweep, floor, detector.search, rows)


def _at_once(x: AnyArray) -> int:
    """How many sites to refine at a time: the portable engine filters anew for each batch."""
    return max(_FEWEST_AT_ONCE, x.size >> 10)


def _most_gain(detector: Detector) -> float:
    return MOST_GAIN ** (1 / detector.degree)


def _is_promising(sampled: Any, strongest: Any, detector: Detector) -> Any:
    return (sampled > 0) & (_most_gain(detector) * sampled >= detector.threshold.floor(strongest))


def _is_next(sampled: Any, strongest: Any, detector: Detector) -> Any:
    """Those that could pass even if the first is kept. If it is not, others get their turn."""
    likely = namespace(sampled).maximum(strongest, sampled[:1])
    return _is_promising(sampled, likely, detector)
