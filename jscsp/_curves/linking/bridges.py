"""Closing short gaps between the ends of chains."""

import functools

import numpy as np

from jscsp._curves.linking.arrays import direction, inner, length, ranges
from jscsp._curves.linking.chains import Chains, Points
from jscsp._curves.linking.pairs import close_pairs, matching
from jscsp._curves.linking.scene import Scene
from jscsp._curves.tuning import TUNING


def bridge_gaps(chains: Chains, scene: Scene) -> Chains:
    """Join ends that face each other, if the evidence goes on between them."""
    ends, tips, heading = free_ends(chains)
    pairs = np.stack(
        close_pairs(tips.position, 2 * TUNING.course * tips.sigma + scene.pitch, tips.position)
    )
    facing = -inner(*heading.take(pairs, axis=0))
    one, other = tips.sigma[pairs]
    once = (one > other) | ((one == other) & (pairs[0] > pairs[1]))
    rows = np.flatnonzero(once & (facing > TUNING.cosine) & (one <= TUNING.ratio * other))
    pairs, facing = pairs.take(rows, axis=1), facing[rows]

    wide, thin = tips.take(pairs[0]), tips.take(pairs[1])
    gap = thin.position - wide.position
    span, slack = length(gap), np.maximum(wide.sigma / 2, scene.pitch)
    astray = np.maximum(*map(off_course, (gap, -gap), heading.take(pairs, axis=0)))
    allowed = (astray <= slack + scene.spread(wide.sigma) * span) & (
        scene.agreement(wide, thin) > 0
    )
    allowed &= span <= 2 * TUNING.course * np.sqrt(wide.sigma * thin.sigma) + scene.pitch
    sizes = np.abs([wide.response, thin.response])
    weaker = sizes.min(axis=0)
    # Otherwise a clear curve would run on into any chain of noise beyond its tip.
    allowed &= sizes.max(axis=0) <= TUNING.ratio * weaker
    # Stubs do not carry a long bridge. Nor are a stub's own ends, which lie close, a ring's.
    chain = ends[pairs] // 2
    carried = chains.lengths[chain].sum(axis=0)
    allowed &= carried >= np.where(chain[0] == chain[1], 4 * (span + slack), span)

    rows = np.flatnonzero(allowed)
    rows = rows[scene.goes_on(wide.position[rows], thin.position[rows], weaker[rows])]
    cost = (span + 2 * astray) / wide.sigma + 2 * np.log(wide.sigma / thin.sigma) - 4 * facing
    return chains.joined(ends[pairs[:, rows[matching(pairs[:, rows], cost[rows])]]])[0]


def free_ends(chains: Chains) -> tuple[np.ndarray, Points, np.ndarray]:
    """The ends of the open chains, their points, and the directions in which they point."""
    ends = np.flatnonzero(np.repeat(~chains.closed, 2))
    tips = chains.points.take(chains.tips[ends])
    # The very last points narrow, and curl towards whatever stopped the chain.
    usual = chains.total(chains.points.sigma) / chains.counts
    tips = tips._replace(sigma=np.maximum(tips.sigma, usual[ends // 2]))
    inside = chains.points.take(chains.inward(ends, tips.sigma))
    sense = np.sign(inner(tips.position - inside.position, inside.tangent))
    return ends, tips, inside.tangent * sense[:, None]


def off_course(gap: np.ndarray, heading: np.ndarray) -> np.ndarray:
    """How far the end of `gap` lies from the ray along `heading`."""
    return length(gap - np.maximum(inner(gap, heading), 0)[:, None] * heading)


def fill_gaps(chains: Chains, scene: Scene) -> Chains:
    """Put points into the long steps, about one for each sample passed."""
    points = chains.points
    gap = points.position.take(chains.following, axis=0) - points.position
    in_samples = functools.reduce(np.maximum, np.abs(gap / scene.spacing).T)
    parts = np.maximum(np.rint(in_samples), 1).astype(int)
    rows = np.repeat(np.arange(len(parts)), parts)
    t = ranges(np.zeros_like(parts), parts) / parts[rows]
    new = np.flatnonzero(t)
    filled, t = points.take(rows), t[new]
    before, after = points.take(rows[new]), points.take(chains.following[rows[new]])
    filled.position[new] += t[:, None] * gap[rows[new]]
    filled.tangent[new] = direction(gap[rows[new]])
    filled.sigma[new] += t * (after.sigma - before.sigma)
    filled.response[new] += t * (after.response - before.response)
    filled.snr[new] = 0
    return Chains(filled, chains.total(parts), chains.closed)
