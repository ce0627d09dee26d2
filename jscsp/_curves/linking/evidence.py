"""Telling curves from the chains that noise makes."""

import numpy as np
from scipy.spatial import KDTree

from jscsp._curves.linking.arrays import length
from jscsp._curves.linking.chains import Chains
from jscsp._curves.linking.scene import Scene
from jscsp._curves.tuning import TUNING

_GENERATIONS = 2  # of branches on branches
# A piece with less would add little to a curve, and most chains of noise have less.
_WORTH_BRIDGING = 1.0
_NEXT_TO_NONE = 0.15  # of the evidence of a usual point


def without_fragments(chains: Chains) -> Chains:
    """The chains that are worth more work."""
    return chains.select(np.flatnonzero(_total(chains) >= _WORTH_BRIDGING))


def without_tails(chains: Chains) -> Chains:
    """Cut off the stretch at either end that adds next to no evidence, for a curve that clear."""
    excess = (chains.points.snr - TUNING.faintest) * chains.share / chains.points.sigma
    excess = np.minimum(excess, TUNING.evidence)
    slack = _NEXT_TO_NONE * np.maximum(chains.total(excess), 0) / chains.counts
    running, rows = np.cumsum(excess), np.arange(len(excess))

    def near_top(values: np.ndarray) -> np.ndarray:
        return values >= (np.maximum.reduceat(values, chains.first) - slack)[chains.chain]

    last = np.minimum.reduceat(np.where(near_top(running), rows, len(rows)), chains.first)
    onward = np.where(rows <= last[chains.chain], excess - running, -np.inf)
    first = np.maximum.reduceat(np.where(near_top(onward), rows, 0), chains.first)
    first, last = np.where(chains.closed, [chains.first, chains.last], [first, last])
    return chains.stretches(first[last > first], last[last > first])


def is_long(chains: Chains, scene: Scene) -> np.ndarray:
    """Which chains are too long to be blobs. A blob is drawn out along a coarsely sampled axis."""
    points = chains.points
    pitch = length(points.tangent * scene.spacing)
    return chains.integral(1 / np.maximum(points.sigma, pitch)) >= TUNING.course


def is_significant(chains: Chains) -> np.ndarray:
    """Which chains noise would not make. A branch of such a chain needs less evidence, since noise
    has far fewer chances to make one just there."""
    total, points = _total(chains), chains.points
    certain = total >= TUNING.evidence
    for _ in range(_GENERATIONS):
        doubtful = np.flatnonzero(~certain & (total >= TUNING.evidence / 2))
        tips = chains.tips.reshape(-1, 2)[doubtful]
        tree = KDTree(points.position[certain[chains.chain]], balanced_tree=False)
        reaches = tree.query(points.position[tips])[0] <= TUNING.course * points.sigma[tips]
        certain[doubtful] = reaches.any(axis=1)
    return certain


def saliency(chains: Chains) -> np.ndarray:
    """The integral of the size of the response along each chain."""
    return chains.integral(np.abs(chains.points.response))


def _total(chains: Chains) -> np.ndarray:
    """The noise is new after about one width, so length counts in widths."""
    points = chains.points
    return chains.integral(np.maximum(points.snr - TUNING.faintest, 0) / points.sigma)
