"""Finding pairs of points that are close, and choosing among them."""

import numpy as np

from jscsp._curves.linking.arrays import length, ranges, sorting


def close_pairs(
    centres: np.ndarray, reach: np.ndarray, others: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rows of each centre and of each other point within that centre's reach.

    The others are sorted into cells, so that those of a line of cells lie together. For reaches of
    a few samples that is several times quicker than a tree.
    """
    if not (len(centres) and len(others)):
        return np.zeros(0, int), np.zeros(0, int)
    low = np.array([column.min() for column in others.T])
    extent = np.array([column.max() for column in others.T]) - low + reach.min()
    # About one cell for each point.
    side = max(np.exp((np.log(extent).sum() - np.log(len(others))) / len(low)), reach.min())
    shape = (extent / side).astype(int) + 1

    def cell_along(axis: int, coordinate: np.ndarray) -> np.ndarray:
        return np.clip(((coordinate - low[axis]) / side).astype(int), 0, shape[axis] - 1)

    cell = np.zeros(len(others), int)
    for axis, coordinate in enumerate(others.T):
        cell = cell * shape[axis] + cell_along(axis, coordinate)
    begin = np.concatenate([[0], np.cumsum(np.bincount(cell, minlength=shape.prod()))])

    # Axis by axis, each centre's box is split into lines of cells, and these into their points.
    centre, place = np.arange(len(centres)), np.zeros(len(centres), int)
    for axis, coordinate in enumerate(centres.T):
        first = place * shape[axis] + cell_along(axis, coordinate - reach)[centre]
        stop = place * shape[axis] + cell_along(axis, coordinate + reach)[centre] + 1
        if axis == len(shape) - 1:
            first, stop = begin[first], begin[stop]
        centre, place = np.repeat(centre, stop - first), ranges(first, stop - first)
    other = sorting(cell)[place]
    gap = others.take(other, axis=0) - centres.take(centre, axis=0)
    within = np.flatnonzero(length(gap) <= reach[centre])
    return centre[within], other[within]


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
