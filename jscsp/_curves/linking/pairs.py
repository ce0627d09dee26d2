"""Finding pairs of points that are close, and choosing among them."""

import numpy as np
from scipy.spatial import KDTree


def close_pairs(
    centres: np.ndarray, reach: np.ndarray, others: KDTree
) -> tuple[np.ndarray, np.ndarray]:
    """The rows of each centre and of each other point within that centre's reach."""
    octave = np.floor(np.log2(reach))
    found = [np.zeros((2, 0), int)]
    # A search has one radius, so that it can return arrays. Like reaches share one.
    for number in np.unique(octave):
        rows = np.flatnonzero(octave == number)
        near = tree_of(centres.take(rows, axis=0)).sparse_distance_matrix(
            others, reach[rows].max(), output_type="ndarray"
        )
        centre = rows[near["i"]]
        within = np.flatnonzero(near["v"] <= reach[centre])
        found.append(np.stack([centre[within], near["j"][within]]))
    centre, other = np.hstack(found)
    return centre, other


def cheapest(slots: np.ndarray, cost: np.ndarray) -> np.ndarray:
    """Which candidates are the cheapest in every slot that they ask for.

    `slots` has a column for each candidate. Of equals, one is taken.
    """
    size = slots.max(initial=-1) + 1
    least, winner = np.full(size, np.inf), np.full(size, -1)
    for row in slots:
        np.minimum.at(least, row, cost)
    for row in slots:
        tied = np.flatnonzero(cost == least[row])
        winner[row[tied]] = tied
    return np.all(winner[slots] == np.arange(len(cost)), axis=0)


def matching(slots: np.ndarray, cost: np.ndarray) -> np.ndarray:
    """The numbers of cheap pairs that share no slot. Those who lose get a second choice."""
    first = np.flatnonzero(cheapest(slots, cost))
    taken = np.zeros(slots.max(initial=-1) + 1, bool)
    taken[slots[:, first]] = True
    rest = np.flatnonzero(~(taken[slots[0]] | taken[slots[1]]))
    return np.concatenate([first, rest[cheapest(slots[:, rest], cost[rest])]])


def tree_of(points: np.ndarray) -> KDTree:
    """A search tree that is quick to build."""
    return KDTree(points, balanced_tree=False, compact_nodes=False)
