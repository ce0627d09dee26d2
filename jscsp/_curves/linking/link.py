"""The steps from points to chains that are worth reporting."""

import numpy as np

from jscsp._curves.linking import evidence
from jscsp._curves.linking.bridges import bridge_gaps, fill_gaps
from jscsp._curves.linking.chains import Chains, Points
from jscsp._curves.linking.ends import end_at_tips, run_to_border
from jscsp._curves.linking.junctions import meet_at_junctions, tidy
from jscsp._curves.linking.neighbours import link_neighbours
from jscsp._curves.linking.polish import polished
from jscsp._curves.linking.scene import Scene
from jscsp._curves.linking.suppression import without_texture, without_weaker_parallels


def link(
    points: Points, index: np.ndarray, scene: Scene, min_saliency: float | None
) -> tuple[Chains, np.ndarray]:
    """Chains, and the junction at each end or -1. Without `min_saliency`, the noise decides."""
    chains = evidence.without_fragments(link_neighbours(points, index, scene))
    chains = bridge_gaps(without_weaker_parallels(chains, scene), scene)
    chains = evidence.without_tails(fill_gaps(chains, scene))
    if min_saliency is None:
        wanted = evidence.is_significant(chains)
    else:  # with room for what a chain gains at its ends
        wanted = evidence.saliency(chains) >= min_saliency / 2
    chains = chains.select(np.flatnonzero(wanted & evidence.is_long(chains, scene)))

    chains, junction = meet_at_junctions(without_texture(chains, scene), scene)
    chains = end_at_tips(run_to_border(chains, junction, scene), junction, scene)
    chains = _inside_mask(polished(fill_gaps(chains, scene), scene), scene)
    # In single precision, so that a reported saliency keeps its own path.
    salient = evidence.saliency(chains).astype(np.float32) >= np.float32(min_saliency or 0)
    kept = np.flatnonzero(salient & (chains.counts > 2))
    return tidy(chains.select(kept), junction.reshape(-1, 2)[kept].ravel())


def _inside_mask(chains: Chains, scene: Scene) -> Chains:
    """A chain steps over masked samples. One that lies wholly under them keeps a single point."""
    if scene.valid is None:
        return chains
    kept = scene.valid[scene.samples(chains.points.position)]
    kept[chains.first[np.bincount(chains.chain, kept, len(chains.counts)) == 0]] = True
    rows = np.flatnonzero(kept)
    return Chains(chains.points.take(rows), np.bincount(chains.chain[rows]), chains.closed)
