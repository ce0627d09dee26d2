"""Which paths hang together, and which of them continue one another through junctions."""

import itertools
import math

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jscsp._curves.linking.chains import Chains
from jscsp._curves.tuning import TUNING

_COURSE = 8  # widths: a path's course at a junction is taken over this length


def components(ends: np.ndarray) -> np.ndarray:
    """For each path, the number of its connected piece, given the junctions at its ends."""
    path, side = np.nonzero(ends >= 0)
    nodes = len(ends) + ends.max(initial=-1) + 1
    return _groups(path, len(ends) + ends[path, side], nodes)[: len(ends)]


def fibres(chains: Chains, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The number of each path's fibre, and the length of each fibre.

    At each crossing the straightest pairs of ends are joined first.
    """
    junction, count = ends.ravel(), ends.max(initial=-1) + 1
    width = np.bincount(chains.chain, chains.points.sigma) / chains.counts
    forks = np.append(np.bincount(junction[junction >= 0], minlength=count) == 3, False)
    is_shared = forks[ends].all(axis=1) & (chains.lengths < TUNING.reach * width)
    is_shared &= ends[:, 0] != ends[:, 1]
    tip, course = _courses(chains, width)
    members: list[list[int]] = [[] for _ in range(count)]
    for end in np.flatnonzero(junction >= 0):
        members[junction[end]].append(int(end))

    def pairs_among(group: list[int]) -> list[tuple[int, int]]:
        options = [(course[a] @ course[b], a, b) for a, b in itertools.combinations(group, 2)]
        taken: list[tuple[int, int]] = []
        for cosine, a, b in sorted(options):
            if -cosine > math.cos(math.radians(TUNING.bend)) and not any(
                a in pair or b in pair for pair in taken
            ):
                taken.append((a, b))
        return taken

    links: list[tuple[int, int]] = []
    length = chains.lengths.copy()
    for path in np.flatnonzero(is_shared)[np.argsort(chains.lengths[is_shared])]:
        one, other = ([end for end in members[j] if end // 2 != path] for j in ends[path])
        through = [(a, b) for a, b in pairs_among(one + other) if junction[a] != junction[b]]
        if len(through) == 2:  # both fibres have its length, and the straighter one its points
            members[ends[path, 0]] = members[ends[path, 1]] = []
            links += [*through, (through[0][0], 2 * path)]
            length[through[1][0] // 2] += np.linalg.norm(tip[through[1][0]] - tip[through[1][1]])
    links += [pair for group in members for pair in pairs_among(group)]
    paths = np.array(links, int).reshape(-1, 2) // 2
    fibre = _groups(paths[:, 0], paths[:, 1], len(ends))
    return fibre, np.bincount(fibre, length)


def _courses(chains: Chains, width: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The position of each end, and the unit vector along which its path leaves it."""
    position, reach = chains.points.position, np.repeat(_COURSE * width, 2)
    inward = np.tile([1, -1], len(width))
    first, last = np.repeat(chains.first, 2), np.repeat(chains.last, 2)

    def point_at(distance: np.ndarray) -> np.ndarray:
        rows = np.searchsorted(chains.arc, chains.arc[chains.tips] + inward * distance)
        return position[np.clip(rows, first, last)]

    # Next to a junction a path bends towards it, so that stretch is left out.
    course = point_at(reach) - point_at(np.minimum(reach, np.repeat(chains.lengths, 2)) / 4)
    size = np.linalg.norm(course, axis=1, keepdims=True)
    return position[chains.tips], course / np.where(size > 0, size, 1)


def _groups(one: np.ndarray, other: np.ndarray, nodes: int) -> np.ndarray:
    graph = sparse.coo_array((np.ones(len(one)), (one, other)), (nodes, nodes))
    return connected_components(graph, directed=False)[1].astype(np.int32)
