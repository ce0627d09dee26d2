"""One structure, one curve. Two lines seen from afar make a third between them, and a wide line
has thin ones in its flanks."""

import numpy as np

from jscsp._curves.linking.arrays import inner
from jscsp._curves.linking.chains import Chains
from jscsp._curves.linking.evidence import saliency
from jscsp._curves.linking.pairs import close_pairs
from jscsp._curves.linking.scene import Scene
from jscsp._curves.tuning import TUNING

_PARALLEL = 0.8
_MOSTLY = 0.75
# Only what a response has beyond this many deviations of the noise can hide another.
_DOUBT = 3


def without_weaker_parallels(chains: Chains, scene: Scene) -> Chains:
    """Where two chains run side by side within the width of one, drop the weaker."""
    points = chains.points
    reach = TUNING.core * points.sigma
    # Two curves cannot run side by side on adjacent samples.
    rows = np.flatnonzero(reach >= 2 * scene.spacing.min())
    wide, thin = close_pairs(points.position.take(rows, axis=0), reach[rows], points.position)
    wide = rows[wide]
    apart = np.flatnonzero(chains.chain[wide] != chains.chain[thin])
    wide, thin = wide[apart], thin[apart]
    one, other = points.take(wide), points.take(thin)
    abreast = np.abs(inner(other.position - one.position, one.tangent)) <= scene.pitch
    abreast &= scene.agreement(one, other) > _PARALLEL
    wide, thin = wide[abreast], thin[abreast]

    certain = np.abs(points.response) * (1 - _DOUBT / np.maximum(points.snr, _DOUBT))
    certain *= points.sigma ** (0 if scene.structure.is_edge else TUNING.favour_wide)
    kept = np.ones(len(certain), bool)
    kept[np.where(certain[wide] >= certain[thin], thin, wide)] = False
    return chains.keep(kept)[0]


def without_texture(chains: Chains, scene: Scene) -> Chains:
    """Drop the chains that lie mostly in the body of a more salient one, whichever way they run."""
    # A body is drawn out along a coarsely sampled axis.
    place = chains.points.position * (scene.spacing.min() / scene.spacing)
    body, inside = close_pairs(place, TUNING.core * chains.points.sigma, place)
    rank = saliency(chains)[chains.chain]
    covered = np.zeros(len(rank))
    covered[inside[rank[body] > rank[inside]]] = 1
    return chains.select(np.flatnonzero(chains.total(covered) <= _MOSTLY * chains.counts))
