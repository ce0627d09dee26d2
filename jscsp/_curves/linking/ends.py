"""The free ends of curves: on the border of the signal, or at a tip."""

import functools

import numpy as np
from scipy import ndimage

from jscsp._curves.linking.arrays import direction, inner, length
from jscsp._curves.linking.chains import Chains
from jscsp._curves.linking.scene import Scene
from jscsp._curves.tuning import TUNING

# All in widths: the zone that the reflection disturbs, and the farthest that a curve is continued.
_ZONE = 2.5
_FARTHEST = 12
# A tip is looked for at these distances from a point well inside. A ridge's strength has fallen to
# `_FALLEN` at `_OVERSHOOT` past the centre of a round tip.
_INSIDE = 2.5
_PROBES = np.linspace(0, 5, 11)
_FALLEN = 0.7
_OVERSHOOT = 0.62


def run_to_border(chains: Chains, junction: np.ndarray, scene: Scene) -> Chains:
    """Near the border a curve bends towards its reflection. Let it run straight there instead."""
    points, extent = chains.points, scene.extent
    depth = _depth(points.position, scene)
    clear = np.flatnonzero(depth > _ZONE * points.sigma + scene.pitch / 2)
    near = depth[chains.tips] <= _ZONE * points.sigma[chains.tips] + scene.pitch
    ends = np.flatnonzero(near & (junction < 0) & np.repeat(~chains.closed, 2))

    # The first clear point from each end, and one further in.
    tips, backward = chains.tips[ends], ends % 2
    clear = np.concatenate([[-1], clear, [len(depth)]])
    anchor = clear[np.searchsorted(clear, tips + backward) - backward]
    inside = (anchor >= chains.first[ends // 2]) & (anchor <= chains.last[ends // 2])
    ends, tips, anchor = ends[inside], tips[inside], anchor[inside]
    start, sigma = points.position[anchor], points.sigma[anchor]
    cut = np.abs(chains.arc[anchor] - chains.arc[tips])
    course = start - points.position[chains.inward(ends, cut + TUNING.course * sigma)]

    heading = direction(course)
    with np.errstate(divide="ignore"):
        run = (np.where(heading > 0, extent - start, start) / np.abs(heading)).min(axis=1)
    straight = (np.maximum(run, cut) <= _FARTHEST * sigma) & (length(course) >= sigma)
    ends, tips, anchor, start = (a[straight] for a in (ends, tips, anchor, start))
    stop = start + run[straight, None] * heading[straight]
    reaches = scene.goes_on(start, stop, points.response[anchor])
    return chains.shortened(ends[reaches], anchor[reaches]).extended(ends[reaches], stop[reaches])


def end_at_tips(chains: Chains, junction: np.ndarray, scene: Scene) -> Chains:
    """Where a ridge stops abruptly, let it end at the centre of its tip, between the samples."""
    if scene.structure.is_edge:
        return chains
    points, tips = chains.points, chains.points.take(chains.tips)
    free = (junction < 0) & (_depth(tips.position, scene) > scene.pitch)
    room = np.repeat(np.where(chains.closed, 0, chains.lengths), 2) / 2 - 2 * scene.pitch
    ends = np.flatnonzero(free & (room > _INSIDE * tips.sigma))
    anchor = chains.inward(ends, _INSIDE * tips.sigma[ends])
    start, sigma = points.position[anchor], points.sigma[anchor]
    tangent = points.tangent[anchor]
    stride = (sigma * np.sign(inner(tips.position[ends] - start, tangent)))[:, None] * tangent

    probes = (start + _PROBES[:, None, None] * stride) / scene.spacing
    strength = ndimage.map_coordinates(scene.strength, probes.T, order=1, mode="nearest")
    excess = strength - _FALLEN * np.abs(points.response[anchor, None])
    after = np.argmax(excess < 0, axis=1)
    falls = np.flatnonzero(after > 0)
    above, below = excess[falls, after[falls] - 1], excess[falls, after[falls]]
    run = _PROBES[after[falls]] + _PROBES[1] * below / (above - below) - _OVERSHOOT
    stop = start[falls] + np.maximum(run, 0.1)[:, None] * stride[falls]
    return chains.shortened(ends[falls], anchor[falls]).extended(ends[falls], stop)


def _depth(position: np.ndarray, scene: Scene) -> np.ndarray:
    """The distance from the border."""
    return functools.reduce(np.minimum, np.minimum(position, scene.extent - position).T)
