"""From points to the `Paths` that a user gets."""

import dataclasses

import jax
import numpy as np

from jscsp._curves.linking.chains import Chains, Points
from jscsp._curves.linking.evidence import saliency
from jscsp._curves.linking.fibres import components, fibres
from jscsp._curves.linking.link import link
from jscsp._curves.linking.scene import Scene
from jscsp._curves.paths import Paths
from jscsp._curves.request import Request
from jscsp._filtering.carried_axes import unless_in_order

# The variances of the blur in a box one sample wide, and in a central difference of each order.
_BOX = 1 / 12
_DIFFERENCE = {1: 4 * _BOX, 2: 2 * _BOX}


def paths_of(
    points: Points, index: np.ndarray, scene: Scene, min_saliency: float | None, request: Request
) -> Paths:
    """The linked points: most salient first, with the junctions numbered as they come."""
    chains, junction = link(points, index, scene, min_saliency)
    order = np.argsort(-saliency(chains), kind="stable")
    chains, junction = chains.select(order), junction.reshape(-1, 2)[order].ravel()
    sigma = _true_width(chains, request)
    stretched = chains.points.position * np.take(request.aspect, request.kept)
    salient, chains = (
        saliency(chains),
        dataclasses.replace(chains, points=chains.points._replace(position=stretched)),
    )
    position = np.zeros((len(chains.chain), len(request.aspect)))
    position[:, request.kept] = chains.points.position

    met = np.flatnonzero(junction >= 0)
    _, first, number = np.unique(junction[met], return_index=True, return_inverse=True)
    junction[met] = np.argsort(np.argsort(first))[number]
    ends = junction.reshape(-1, 2).astype(np.int32)
    fibre, fibre_length = fibres(chains, ends)
    measures = {
        "fibre_length": fibre_length,
        "position": position,
        "sigma": sigma,
        "response": chains.points.response,
        "saliency": salient,
        "length": chains.lengths,
        "mean_sigma": np.bincount(chains.chain, sigma) / chains.counts,
        "junctions": position[chains.tips[met[np.sort(first)]]],
    }
    paths = {name: values.astype(request.x.dtype) for name, values in measures.items()}
    paths |= {"path": chains.chain.astype(np.int32), "closed": chains.closed}
    return Paths(
        **jax.device_put({**paths, "ends": ends, "component": components(ends), "fibre": fibre}),
        filtered_axes=unless_in_order(request.axes),
    )


def _true_width(chains: Chains, request: Request) -> np.ndarray:
    """Without the blur that the discrete derivative adds. The ends of `sigmas` stay as they are."""
    grid, points = request.plan.grid, chains.points
    structure, across = request.tracker.structure, (1 - points.tangent**2) / (grid.ndim - 1)
    # A difference blurs only its own component of the gradient, so a diagonal edge gets half.
    differenced = across**2 if structure.is_edge else across
    blur = _DIFFERENCE[structure.order] * grid.method.differences * differenced
    blur += _BOX * (grid.method.boxes or 0) * across
    width = np.sqrt(np.maximum(points.sigma**2 - blur @ np.square(grid.spacing), 0))
    low, high = request.widths[[0, -1]]
    return np.where(points.sigma > 0.9999 * high, high, np.maximum(width, low))
