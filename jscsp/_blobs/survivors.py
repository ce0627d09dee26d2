"""From candidates to the blobs that are reported: threshold, overlaps, order."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._blobs.detector import Detector
from jscsp._blobs.measure import Candidates, radius_of
from jscsp._blobs.rows import Blobs, first_rows, rows_where
from jscsp._checks import namespace
from jscsp._engines import pack_balls

_FEWEST_ROWS = 8192


def strongest(found: Candidates, detector: Detector, rows: int | None) -> tuple[Candidates, Any]:
    """The strongest survivors among concrete candidates, and how many there are."""
    least = detector.threshold.floor(found.strength.max(initial=0))
    found = rows_where(found, (found.strength > 0) & (found.strength >= least))
    room = _FEWEST_ROWS  # from so few choices that programs are shared
    while room < len(found.sigma):
        room *= 4
    chosen, count = _survivors(first_rows(found, room), detector)
    return first_rows(chosen, count if rows is None else rows), count


def choose(
    found: Candidates, used: jax.Array, detector: Detector, rows: int
) -> tuple[Candidates, jax.Array]:
    """The strongest survivors among the first `used` traced candidates, and how many there are."""

    def among(room: int, found: Candidates) -> tuple[Candidates, jax.Array]:
        chosen, count = _survivors(first_rows(found, room), detector)
        return first_rows(chosen, rows), count

    rooms = sorted({min(_FEWEST_ROWS, len(found.sigma)), len(found.sigma)})
    branches = [functools.partial(among, room) for room in rooms]
    chosen, count = lax.switch((used > rooms[0]).astype(np.int32), branches, found)
    invalid = jnp.isnan(sum(detector.threshold) + detector.widths[0])
    return chosen, jnp.where((used < 0) | invalid, -1, count)


def as_blobs(chosen: Candidates, count: Any, detector: Detector) -> Blobs:
    """The first `count` rows as blobs, with every axis that the user gave."""
    xp = namespace(chosen.sigma)
    valid = np.arange(len(chosen.sigma), dtype=np.int32) < count
    along, zero = (
        dict(zip(detector.kept, chosen.centre.T, strict=True)),
        xp.zeros_like(chosen.sigma),
    )
    position = [step * along.get(axis, zero) for axis, step in enumerate(detector.given.spacing)]
    with np.errstate(over="ignore"):
        response = chosen.sign * chosen.strength**detector.degree
    return Blobs(
        xp.where(valid[:, None], xp.stack(position, axis=-1), np.nan),
        xp.where(valid, chosen.sigma, np.nan),
        xp.where(valid, response, 0),
        valid,
        count,
    )


def _survivors(found: Candidates, detector: Detector) -> tuple[Candidates, Any]:
    """The candidates with the survivors first, from the strongest on, and how many survive."""
    xp, grid = namespace(found.sigma), detector.grid

    def strongest_first(found: Candidates, kept: Any) -> Candidates:
        strength = xp.where(kept, found.strength, 0)
        order = xp.argsort(-strength, stable=True)
        return jax.tree.map(lambda column: column[order], found._replace(strength=strength))

    passes = found.strength >= detector.threshold.floor(xp.max(found.strength))
    found = strongest_first(found, passes)
    if detector.overlap < 1:
        radius = xp.where(found.strength > 0, radius_of(found.sigma, grid.ndim), 0)
        periods = np.multiply(detector.shape, grid.spacing) * np.equal(grid.modes, "wrap")
        position = found.position * np.array([grid.spacing], radius.dtype)
        kept = pack_balls(position, radius, periods.astype(radius.dtype), detector.overlap)
        found = strongest_first(found, xp.asarray(kept))
    return found, xp.sum(found.strength > 0, dtype=np.int32)
