"""From candidates to the blobs that are reported: threshold, overlaps, border, order."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._blobs.overlap import overlapped

_FEWEST_ROWS = 8192


class Rules(NamedTuple):
    """Which of the blobs above the threshold are reported.

    Attributes:
        overlap: The share of the smaller of two blobs beyond which the weaker is dropped.
        whole: Whether a blob's ball must lie inside the signal.
        margin: The least distance of its centre from the signal's ends.
        include_ends: Whether a blob at an end of the range of scales is.
        period: The lengths after which a signal that wraps repeats.
    """

    overlap: float
    whole: bool
    margin: float
    include_ends: bool
    period: tuple[float, ...] | None


def rows_for(count: int) -> int:
    """A number of rows that holds `count`, from few enough choices that programs are shared."""
    rows = _FEWEST_ROWS
    while rows < count:
        rows *= 4
    return rows


@functools.partial(jax.jit, static_argnames=("rules",))
def rank_survivors(
    position: jax.Array,
    sigma: jax.Array,
    strength: jax.Array,
    extent: jax.Array,
    widths: jax.Array,
    rules: Rules,
) -> tuple[jax.Array, jax.Array]:
    """The rows from the strongest survivor on, and how many survive. Zero strength is no blob."""
    radius = sigma * math.sqrt(position.shape[1])
    keep = strength > 0
    if not rules.include_ends:
        keep &= (sigma > widths[0]) & (sigma < widths[-1])
    if rules.overlap < 1:
        competing = jnp.where(keep, strength, 0)
        keep &= ~overlapped(position, radius, competing, rules.overlap, rules.period)
    if rules.whole or rules.margin:
        room = jnp.min(jnp.minimum(position, extent[None] - position), axis=1)
        keep &= room >= (radius if rules.whole else rules.margin)
    row = jnp.arange(len(keep), dtype=np.int32)
    _, order = lax.sort((jnp.where(keep, -strength, 0), row), num_keys=2, is_stable=False)
    return order, jnp.sum(keep, dtype=np.int32)
