"""Paths as rooted trees, the form in which neurons are stored."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from jscsp._curves.linking.somas import Soma, tip_rows
from jscsp._curves.paths import Paths


class Trees(NamedTuple):
    """A row for each node. Each comes after its parent, whose row is -1 at a root."""

    position: np.ndarray
    radius: np.ndarray
    is_soma: np.ndarray
    parent: np.ndarray


def trees_of(paths: Paths, somas: Sequence[Soma]) -> Trees:
    """Each connected piece, rooted in its soma or else at its widest free end.

    A loop is cut open, and so is a fibre between two somas.
    """
    path, ends, tips = np.asarray(paths.path), np.asarray(paths.ends), tip_rows(paths)
    count, points = len(path) + len(somas), np.arange(len(path))
    position = np.vstack([paths.position, *(soma.centre for soma in somas)])
    # That of a solid tube which seems so wide.
    radius = np.append(math.sqrt(2) * np.asarray(paths.sigma), [soma.radius for soma in somas])

    # The tips that meet at a junction are one node, and so are the points inside a soma.
    node, met = points.copy(), ends >= 0
    node[tips[met]] = tips[met][np.unique(ends[met], return_index=True)[1]][ends[met]]
    steps = points[:-1][np.diff(path) == 0]
    links = [(steps, steps + 1)]
    for number, soma in enumerate(somas, len(path)):
        node[np.isin(node, node[soma.inside])] = number
        links.append((soma.attached, np.full(len(soma.attached), number)))
    node = np.append(node, np.arange(len(path), count))
    one, other = node[np.concatenate(links, axis=1)]
    graph = sparse.csr_array((np.ones(len(one)), (one, other)), (count, count))
    piece = connected_components(graph, directed=False)[1]

    free = node[tips[~met]]
    candidates = np.concatenate([free[np.argsort(-radius[free], kind="stable")], node[tips[:, 0]]])
    candidates = candidates[~np.isin(piece[candidates], piece[len(path) :])]
    roots = [*node[len(path) :], *candidates[np.unique(piece[candidates], return_index=True)[1]]]
    # One search from a further node above all the roots, so that two somas share out a fibre.
    edges = np.append(one, [count] * len(roots)), np.append(other, roots)
    forest = sparse.csr_array((np.ones(len(edges[0])), np.array(edges, int)), (count + 1,) * 2)
    order, parent = breadth_first_order(forest, count, directed=False)
    tree = np.zeros(count + 1, int)
    tree[roots] = np.arange(len(roots))
    for own in order[1 + len(roots) :]:
        tree[own] = tree[parent[own]]
    order = order[1:][np.argsort(tree[order[1:]], kind="stable")]
    row = np.full(count + 1, -1)
    row[order] = np.arange(len(order))
    return Trees(position[order], radius[order], order >= len(path), row[parent[order]])
