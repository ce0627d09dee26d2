"""The steps of a search in tiles: each tile's share of the work, and the verdict on them all."""

import itertools
from typing import NamedTuple

import jax
import numpy as np

from jscsp._blobs.automatic import judge
from jscsp._blobs.candidates import measure_promising, source_of
from jscsp._blobs.centring import REACH
from jscsp._blobs.detector import Detector
from jscsp._blobs.floor import Floor, noise_floor
from jscsp._blobs.measure import Candidates, centred
from jscsp._blobs.rows import Blobs, rows_where
from jscsp._blobs.screening import find_sites
from jscsp._blobs.signals import filled
from jscsp._blobs.surroundings import Signal
from jscsp._blobs.survivors import as_blobs, strongest
from jscsp._engines import Halo
from jscsp._selection.noise_curve import Blocks, block_corners, noise_curve, read_blocks

_FILL_REACH = 4  # how many times as far as the widest filter the filling of a hole reads


class Part(NamedTuple):
    """A tile's samples and mask, where it starts, and where in the whole its own part lies."""

    x: np.ndarray
    valid: np.ndarray | None
    start: np.ndarray
    first: np.ndarray
    last: np.ndarray


class Rows(NamedTuple):
    """Candidates, in NumPy."""

    found: Candidates
    margin: np.ndarray | None  # over the noise floor
    site: np.ndarray  # the level, then the index along each axis of the whole array
    on_seam: np.ndarray


def halos(detector: Detector, masked: bool) -> list[Halo]:
    """How far a tile reads: one sample past its own part, and the windows round that sample."""
    plan, levels = detector.sloped
    factor = _FILL_REACH if masked else 1
    return [halo._replace(width=factor * halo.width + 1 + REACH) for halo in plan.halos(levels)]


def noise_blocks(part: Part, detector: Detector) -> Blocks:
    """Those of the whole signal's blocks that start in this part."""
    corners = [
        range(first + -first % whole.step - start, min(last, whole.stop) - start, whole.step)
        for whole, start, first, last in zip(block_corners(detector.shape), *part[2:], strict=True)
    ]
    return read_blocks(part.x, part.valid, corners)


def floor_from(detector: Detector, *parts: Blocks) -> Floor:
    """The noise floor of the whole signal."""
    return noise_floor(
        noise_curve(Blocks(*map(np.concatenate, zip(*parts, strict=True)))), detector
    )


def search(part: Part, detector: Detector, floor: Floor | None) -> Rows:
    """The candidates in a tile's own part, and one sample past it."""
    x = (
        part.x
        if part.valid is None
        else np.asarray(filled(part.x, part.valid, detector, range(part.x.ndim)))
    )
    source, signal = source_of(x, detector), Signal(x, part.valid, part.start)
    sites = find_sites(source, signal, floor, detector)
    index = np.stack(np.unravel_index(sites.sample, x.shape), axis=-1) + part.start
    inside = np.all((index >= part.first - 1) & (index <= part.last), axis=1)
    if floor is not None:  # it is chosen from all the maxima, whatever `threshold_rel` leaves
        detector = detector._replace(threshold=jax.tree.map(np.zeros_like, detector.threshold))
    found = measure_promising(source, rows_where(sites, inside), detector, part.start)
    index = index[inside][: len(found.sigma)]
    return Rows(
        centred(source, found, detector, part.start),
        None if floor is None else floor.margins(signal, found.site, detector),
        np.column_stack([found.site.level, index % detector.shape]),
        np.any((index <= part.first) | (index >= part.last - 1), axis=1),
    )


def merge(detector: Detector, *parts: Rows) -> Rows:
    """Join candidates, without those that the strongest so far already rules out."""
    rows = jax.tree.map(lambda *columns: np.concatenate(columns), *parts)
    if detector.automatic:
        return rows
    strength = rows.found.strength
    least = detector.threshold.floor(strength.max(initial=0))
    return rows_where(rows, (strength > 0) & (strength >= least))


def conclude(rows: Rows, floor: Floor | None, detector: Detector) -> Blobs:
    """The blobs among the candidates of all tiles, in NumPy."""
    rows = _without_twins(rows, detector)
    if floor is not None:
        rows = rows_where(rows, judge(rows.found.site, rows.margin, floor, detector).accepted)
    return as_blobs(*strongest(rows.found, detector, None), detector)


def _without_twins(rows: Rows, detector: Detector) -> Rows:
    """Keep one of each blob that two tiles found.

    Rounding may make them pick adjacent samples, which two true maxima never are.
    """
    keep, shape = ~rows.on_seam, detector.shape
    wraps = np.equal(detector.grid.modes, "wrap")
    steps = np.array(list(itertools.product((-1, 0, 1), repeat=len(shape) + 1)))
    claimed: set[bytes] = set()
    for row in np.flatnonzero(rows.on_seam):
        around = rows.site[row] + steps
        around[:, 1:] = np.where(wraps, around[:, 1:] % shape, around[:, 1:])
        keep[row] = claimed.isdisjoint(site.tobytes() for site in around)
        if keep[row]:
            claimed.add(rows.site[row].tobytes())
    return rows_where(rows, keep)
