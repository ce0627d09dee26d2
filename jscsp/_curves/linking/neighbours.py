"""The first chains: points at adjacent samples that run the same way."""

import itertools

import numpy as np

from jscsp._curves.linking.arrays import inner, length, walk
from jscsp._curves.linking.chains import Chains, Points
from jscsp._curves.linking.pairs import matching
from jscsp._curves.linking.scene import Scene
from jscsp._curves.tuning import TUNING

_WIDTH_RATIO = 2


def link_neighbours(points: Points, index: np.ndarray, scene: Scene) -> Chains:
    """Each point is linked to its best neighbour ahead and behind. `index` holds their samples."""
    pairs = _adjacent(index, scene.strength.shape)
    one, other = points.take(pairs[0]), points.take(pairs[1])
    stride = (index.take(pairs[1], axis=0) - index.take(pairs[0], axis=0)) * scene.spacing
    ahead, behind = inner(stride, one.tangent), -inner(stride, other.tangent)
    cosine = scene.agreement(one, other)
    widening = np.abs(np.log(one.sigma / other.sigma))
    allowed = (cosine > TUNING.cosine) & (widening < np.log(_WIDTH_RATIO))
    allowed &= ahead * behind * inner(one.tangent, other.tangent) < 0

    cost = length(other.position - one.position) / scene.pitch + widening + 2 * (1 - cosine)
    slots = 2 * pairs + np.stack([ahead > 0, behind > 0])
    allowed = np.flatnonzero(allowed)
    chosen = allowed[matching(slots.take(allowed, axis=1), cost[allowed])]
    rows, counts, closed = walk(len(index), pairs.take(chosen, axis=1))
    return Chains(points.take(rows), counts, closed)


def _adjacent(index: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The rows of all pairs of samples that touch, also at a corner. They come in array order."""
    padded = tuple(size + 2 for size in shape)
    flat = np.ravel_multi_index(tuple(index.T + 1), padded)
    strides = np.cumprod([1, *padded[:0:-1]])[::-1]
    block = np.array([*itertools.product((-1, 0, 1), repeat=len(shape))]) @ strides
    middle = len(block) // 2
    wanted = (block[middle + 1 :, None] + flat).ravel()
    rows = np.searchsorted(flat, wanted)
    found = np.flatnonzero(flat.take(rows, mode="clip") == wanted)
    return np.stack([found % max(len(flat), 1), rows[found]])
