"""From sites to candidates: where each maximum lies, and whether the detector's rules keep it."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jscsp._blobs import centring
from jscsp._blobs.detector import Detector
from jscsp._blobs.refinement import refine
from jscsp._blobs.rows import first_rows
from jscsp._blobs.search import Windows, responses_around, windows_around
from jscsp._checks import AnyArray, is_traced, namespace
from jscsp._engines import Sites, runs_natively

FEWEST_AT_ONCE = 4224  # at a power of two, the rows of the windows collide in the cache
_NEARBY = np.array([[-1], [0], [1]], np.int32)

_Read = Callable[[Any], Any]


class Candidates(NamedTuple):
    """Refined maxima. One that the detector's rules drop, and a spare row, has no strength."""

    site: Sites
    position: Any  # in samples; the rules go by it
    centre: Any  # the same, until it has been `centred`
    sigma: Any
    strength: Any
    sign: Any  # of the response


def measure(source: AnyArray, sites: Sites, detector: Detector, origin: Any = 0) -> Candidates:
    """Refine the maxima at these sites, and take the strength off those that the rules drop."""
    read = functools.partial(windows_around, source, *detector.sloped, search=detector.search)
    if is_traced((source, sites)):
        own, read_beside = _read_three_levels(read, sites)
    elif not runs_natively():
        read_now = functools.partial(_read_now, read, rows=3 * at_once(source))
        own, read_beside = _read_three_levels(read_now, sites)
    else:
        own, read_beside = _read_level_by_level(read, sites, at_once(source))
    xp = namespace(*own)
    widths = xp.asarray(detector.widths)
    sigmas = widths[xp.clip(sites.level[None] + _NEARBY, 0, len(widths) - 1)]
    with np.errstate(all="ignore"):
        offset, sigma, strength, sign = refine(own, read_beside, sigmas, detector.degree)
    position = _inside(_samples(source, sites, detector, origin) + offset, detector)

    kept = strength > 0
    if not detector.include_ends:
        kept &= (sigma > widths[0]) & (sigma < widths[-1])
    for axis, margin in enumerate(detector.margins):
        if margin != 0:
            room = xp.minimum(position[:, axis], detector.shape[axis] - 1 - position[:, axis])
            radius = radius_of(sigma, source.ndim) / detector.grid.spacing[axis]
            kept &= room >= (radius if margin is None else margin)
    return Candidates(sites, position, position, sigma, xp.where(kept, strength, 0), sign)


def centred(source: AnyArray, found: Candidates, detector: Detector, origin: Any = 0) -> Candidates:
    """The candidates with better centres for those that are too fine for a parabola."""
    is_fine: Any = (detector.widths_in_samples < centring.FINE).any(axis=1)
    if not is_traced(is_fine) and not is_fine[0]:
        return found
    read = functools.partial(
        responses_around, source, *detector.sweep, search=detector.search, reach=centring.REACH
    )

    def centres(found: Candidates, window: Any) -> Any:
        xp, samples = namespace(window), _samples(source, found.site, detector, origin)
        widths = found.sigma[:, None] / np.array([detector.grid.spacing], samples.dtype)
        window = window * xp.broadcast_to(found.sign, window.shape)
        with np.errstate(all="ignore"):
            offset = centring.centre(window, found.position - samples, widths)
        return _inside(samples + offset, detector)

    xp = namespace(*jax.tree.leaves(found))
    wanted = xp.asarray(is_fine)[found.site.level] & (found.strength > 0)
    if xp is not np:
        window = read(found.site._replace(level=xp.where(wanted, found.site.level, -1)))
        return found._replace(
            centre=xp.where(wanted[:, None], centres(found, window), found.centre)
        )
    # These windows are large, so fewer are read at a time.
    size, centre, rows = (
        at_once(source) // 2**source.ndim,
        found.centre.copy(),
        np.flatnonzero(wanted),
    )
    for first in range(0, len(rows), size):
        part = rows[first : first + size]
        fine = jax.tree.map(operator.itemgetter(part), found)
        centre[part] = centres(fine, _read_now(read, fine.site, size))
    return found._replace(centre=centre)


def at_once(x: AnyArray) -> int:
    """How many sites to refine at a time: the portable engine filters anew for each batch."""
    # A window has 3^D samples, so the more axes, the fewer fit in the same memory.
    return max(FEWEST_AT_ONCE, x.size >> (10 if runs_natively() else 2 + 2 * x.ndim))


def radius_of(sigma: Any, ndim: int) -> Any:
    """Of the ball that stands for a blob: where its Laplacian changes sign."""
    return sigma * math.sqrt(ndim)


def _read_three_levels(read: _Read, sites: Sites) -> tuple[Windows, _Read]:
    """In one go, since the portable engine filters the whole signal for each."""
    xp = namespace(*sites)
    levels = xp.where(sites.level[None] < 0, -1, sites.level[None] + _NEARBY)
    windows = read(Sites(levels.ravel(), *(xp.tile(column, 3) for column in sites[1:])))
    below, own, above = map(Windows, *(namespace(y).split(y, 3, axis=-1) for y in windows))

    def beside(rising: Any) -> Windows:
        xp = namespace(rising)
        everywhere = xp.broadcast_to(rising, own.size.shape)
        return jax.tree.map(functools.partial(xp.where, everywhere), above, below)

    return own, beside


def _read_level_by_level(read: _Read, sites: Sites, rows: int) -> tuple[Windows, _Read]:
    """Most maxima are noise on the finest level, and need no second one."""

    def beside(rising: np.ndarray) -> Windows:
        step = np.where(rising, 1, -1).astype(np.int32)
        return _read_now(read, sites._replace(level=sites.level + step), rows)

    return _read_now(read, sites, rows), beside


def _read_now(read: _Read, sites: Sites, rows: int) -> Any:
    """Windows in NumPy, from a program for a fixed number of rows."""
    padded = first_rows(sites._replace(level=sites.level + 1), rows)
    windows = read(padded._replace(level=padded.level - 1))
    return jax.tree.map(lambda window: np.asarray(window)[..., : len(sites.level)], windows)


def _samples(source: AnyArray, sites: Sites, detector: Detector, origin: Any) -> Any:
    """Where the sites are in the whole signal."""
    xp = namespace(*sites)
    index = xp.stack(xp.unravel_index(sites.sample, source.shape), axis=-1)
    return ((index + origin) % np.array([detector.shape], np.int32)).astype(source.dtype)


def _inside(position: Any, detector: Detector) -> Any:
    """The mirror image of a blob draws it over the border."""
    xp, last = namespace(position), np.array([detector.shape], position.dtype) - 1
    inside = xp.where(position < 0, 0, xp.where(position > last, last, position))
    return xp.where(np.equal([detector.grid.modes], "wrap"), position, inside)
