"""The three steps of tracing: find the points of curves, link them, and measure the paths."""

import dataclasses
import itertools
import math

import jax
import numpy as np

from jscsp._arguments.checks import AnyArray
from jscsp._arguments.results import unless_in_order
from jscsp._detection.curves.noise import CurveNoise, least_deviation, signal_to_noise
from jscsp._detection.curves.search import (
    CurveRequest,
    NearbyCurve,
    level_table,
    search_curves,
    true_width,
)
from jscsp._detection.paths import joining, trimming
from jscsp._detection.paths.chains import BEND, LEAST_SNR, REACH, Chains, Points, StrengthMap
from jscsp._detection.paths.graphs import components, direction
from jscsp._detection.paths.result import Paths
from jscsp._scale_space.plan import filtered_last

_BESIDE = 0.75  # a sample beside a curve helps to place it, and has this share of its strength
_FIBRE_COURSE = 8  # in widths: a path's direction at a junction is taken over this length


def find_points(
    request: CurveRequest, noise: CurveNoise | None, min_snr: float
) -> tuple[Points, np.ndarray, StrengthMap]:
    """The points of curves that stand out of the noise, their samples, and the map of strength."""
    marked, curve, strength = search_in_numpy(request, noise)
    flat = np.flatnonzero(marked)
    curve = jax.tree.map(lambda values: values.take(flat), curve)
    snr: AnyArray = np.zeros(0)
    if noise is not None:  # an empty signal has none
        shape = (1,) * (request.x.ndim - marked.ndim) + marked.shape
        snr = signal_to_noise(noise, curve, np.unravel_index(flat, shape), shape, request.search)
    rows = np.flatnonzero((snr > LEAST_SNR) & (snr >= min_snr))
    kept, kept_snr = jax.tree.map(lambda values: values[rows].astype(float), (curve, snr))
    index = np.stack(np.unravel_index(flat[rows], marked.shape), axis=1)
    sigma = strength.structure.width_on_curve(kept.sigma, kept.offset, request.widths)
    points = Points(
        position=index * strength.spacing + kept.offset[:, None] * np.stack(kept.normal, axis=1),
        tangent=np.stack(kept.tangent or [-kept.normal[1], kept.normal[0]], axis=1),
        sigma=np.asarray(sigma),
        response=kept.response,
        snr=kept_snr,
    )
    return points, index, strength


def link_points(
    points: Points, index: np.ndarray, strength: StrengthMap, min_saliency: float | None
) -> tuple[Chains, np.ndarray]:
    """Chains, and the junction at each end or -1. Without `min_saliency`, the noise decides."""
    chains = joining.link_neighbours(points, index, strength)
    chains = trimming.without_fragments(chains)
    chains = trimming.without_weaker_parallels(chains, strength)
    chains = joining.bridge_gaps(chains, strength)
    chains = joining.fill_gaps(chains, strength)
    chains = trimming.without_tails(chains)
    if min_saliency is None:
        wanted = trimming.is_significant(chains)
    else:  # only half, since a chain may yet grow at its ends
        wanted = chains.saliency >= min_saliency / 2
    chains = chains.select(np.flatnonzero(wanted & trimming.is_long(chains, strength)))
    chains = trimming.without_texture(chains, strength)

    chains, junction = joining.meet_at_junctions(chains, strength)
    chains = trimming.run_to_border(chains, junction, strength)
    chains = trimming.end_at_tips(chains, junction, strength)
    chains = joining.fill_gaps(chains, strength)
    chains = trimming.smoothed(chains, strength)
    chains = trimming.without_masked_points(chains, strength)
    # In single precision, so that a reported saliency, passed as the bound, keeps its own path.
    salient = chains.saliency.astype(np.float32) >= np.float32(min_saliency or 0)
    kept = np.flatnonzero(salient & (chains.counts > 2))
    return joining.without_false_junctions(chains.select(kept), joining.ends_of(junction, kept))


def measure_paths(chains: Chains, junction: np.ndarray, request: CurveRequest) -> Paths:
    """The chains as `Paths`: most salient first, with the junctions numbered as they come."""
    order = np.argsort(-chains.saliency, kind="stable")
    chains, junction = chains.select(order), joining.ends_of(junction, order)
    width, shares, saliency = chains.points.sigma, 1 - chains.points.tangent.T**2, chains.saliency
    sigma = true_width(request.search, width, list(shares), 0 * width, request.widths)
    sigma = np.maximum(sigma, request.widths[0])
    stretched = chains.points.position * np.take(request.search.aspect, request.search.kept)
    chains = dataclasses.replace(chains, points=chains.points._replace(position=stretched))
    position = np.zeros((len(stretched), len(request.search.aspect)))
    position[:, request.search.kept] = stretched

    met = np.flatnonzero(junction >= 0)
    _, first, number = np.unique(junction[met], return_index=True, return_inverse=True)
    junction[met] = np.argsort(np.argsort(first))[number]
    ends = junction.reshape(-1, 2).astype(np.int32)
    # The connected pieces of a graph whose nodes are the paths, and then the junctions.
    links = np.stack([met // 2, len(ends) + junction[met]])
    component = components(len(ends) + len(first), links)[1][: len(ends)]
    fibre, fibre_length = _fibres(chains, ends)
    measures = {
        "fibre_length": fibre_length,
        "position": position,
        "sigma": sigma,
        "response": chains.points.response,
        "saliency": saliency,
        "length": chains.lengths,
        "mean_sigma": np.bincount(chains.chain, sigma) / chains.counts,
        "junctions": position[chains.tips[met[np.sort(first)]]],
    }
    numbers = {"path": chains.chain, "ends": ends, "component": component, "fibre": fibre}
    fields = {name: values.astype(request.x.dtype) for name, values in measures.items()}
    fields |= {name: values.astype(np.int32) for name, values in numbers.items()}
    fields["closed"] = chains.closed
    return Paths(**jax.device_put(fields), filtered_axes=unless_in_order(request.search.axes))


def search_in_numpy(
    request: CurveRequest, noise: CurveNoise | None
) -> tuple[np.ndarray, NearbyCurve, StrengthMap]:
    """`search_curves` of one signal and within its mask, as NumPy maps over the filtered axes."""
    x, grid = request.x, request.plan.grid
    if noise is not None:
        # Most peaks over scale are noise, and locating them would be a third of the sweep's work.
        floors = _BESIDE * LEAST_SNR * least_deviation(noise, min(grid.spacing))
        request = dataclasses.replace(request, table=level_table(request.widths, x.dtype, floors))
    marked, curve, max_strength, valid = jax.tree.map(
        lambda values: filtered_last(np.asarray(values), grid.axes).reshape(grid.lengths(x)),
        (*search_curves(request), request.valid),
    )
    strength = StrengthMap(max_strength, np.array(grid.spacing), request.search.structure, valid)
    return marked if valid is None else marked & valid, curve, strength


def _fibres(chains: Chains, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The number of each path's fibre, and the length of each fibre.

    Fibres go straight through junctions. Two that cross at a small angle share a short path between
    two forks. Both then count its length, and the straighter one gets its points.
    """
    junction, count = ends.ravel(), ends.max(initial=-1) + 1
    width = np.bincount(chains.chain, chains.points.sigma) / chains.counts
    is_fork = np.append(np.bincount(junction[junction >= 0], minlength=count) == 3, False)
    is_shared = is_fork[ends].all(axis=1) & (chains.lengths < REACH * width)
    is_shared &= ends[:, 0] != ends[:, 1]
    tip, heading = chains.points.position[chains.tips], _leaving_directions(chains, width)
    arms: list[list[int]] = [[] for _ in range(count)]  # the ends that meet at each junction
    for end in np.flatnonzero(junction >= 0):
        arms[junction[end]].append(int(end))

    links: list[tuple[int, int]] = []
    length = chains.lengths.copy()
    for path in np.flatnonzero(is_shared)[np.argsort(chains.lengths[is_shared])]:
        outer = [end for fork in ends[path] for end in arms[fork] if end // 2 != path]
        through = [(a, b) for a, b in _straight_pairs(outer, heading) if junction[a] != junction[b]]
        if len(through) == 2:
            straighter, other = through
            arms[ends[path, 0]] = arms[ends[path, 1]] = []
            links += [straighter, other, (straighter[0], 2 * path)]
            length[other[0] // 2] += np.linalg.norm(tip[other[0]] - tip[other[1]])
    for group in arms:
        links += _straight_pairs(group, heading)
    fibre = components(len(ends), np.array(links, int).reshape(-1, 2).T // 2)[1]
    return fibre, np.bincount(fibre, length)


def _straight_pairs(ends: list[int], heading: np.ndarray) -> list[tuple[int, int]]:
    """Disjoint pairs of these ends that turn by less than `BEND`, the straightest first."""
    options = [(heading[a] @ heading[b], a, b) for a, b in itertools.combinations(ends, 2)]
    pairs: list[tuple[int, int]] = []
    for cosine, a, b in sorted(options):
        is_free = not any(a in pair or b in pair for pair in pairs)
        if is_free and -cosine > math.cos(math.radians(BEND)):
            pairs.append((a, b))
    return pairs


def _leaving_directions(chains: Chains, width: np.ndarray) -> np.ndarray:
    """For each end, the unit vector along which its path leaves it."""
    position, reach = chains.points.position, np.repeat(_FIBRE_COURSE * width, 2)
    inward = np.tile([1, -1], len(width))
    first, last = np.repeat(chains.first, 2), np.repeat(chains.last, 2)

    def point_at(distance: np.ndarray) -> np.ndarray:
        rows = np.searchsorted(chains.arc, chains.arc[chains.tips] + inward * distance)
        return position[np.clip(rows, first, last)]

    # Next to a junction a path bends towards it, so the first quarter is left out.
    skipped = np.minimum(reach, np.repeat(chains.lengths, 2)) / 4
    return direction(point_at(reach) - point_at(skipped))
