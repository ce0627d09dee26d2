"""Averaging along a path. Jitter would add to its length, and one point's width is noisy."""

import numpy as np

from jscsp._curves.linking.chains import Chains
from jscsp._curves.linking.scene import Scene

# Widths are averaged over this many widths and this many points to either side.
_WIDTHS = 2
_POINTS = 9


def polished(chains: Chains, scene: Scene) -> Chains:
    """The chains with even positions and widths. Their ends stay where they are."""
    points = chains.points
    step = (chains.lengths / np.maximum(chains.counts - 1, 1))[chains.chain]
    step = np.maximum(step, scene.spacing.min() / 2)
    rows = np.arange(len(step))
    room = np.minimum(rows - chains.first[chains.chain], chains.last[chains.chain] - rows)
    room = np.where(chains.closed[chains.chain], (chains.counts[chains.chain] - 1) // 2, room)

    reach = np.minimum(np.rint(_WIDTHS * points.sigma / step).astype(int), room) + _POINTS
    sigma = _even_widths(chains, reach)

    # Smoothing with variance v draws a curve towards its centre by half its curvature times v.
    # The filter has done so, and the mean does. A second mean shows by how much.
    scale = scene.structure.filter_scale * sigma / step
    wanted = np.ceil(1.5 * scale).astype(int)
    radius = np.minimum(wanted, room)
    once = _window_sums(chains, points.position, rows, radius) / (2 * radius[:, None] + 1)
    twice = _window_sums(chains, once, rows, radius) / (2 * radius[:, None] + 1)
    gain = 1 + scale**2 / (wanted * (wanted + 1) / 3)
    position = np.where(radius[:, None] > 0, once + gain[:, None] * (once - twice), points.position)
    points = points._replace(position=np.clip(position, 0, scene.extent), sigma=sigma)
    return Chains(points, chains.counts, chains.closed)


def _even_widths(chains: Chains, reach: np.ndarray) -> np.ndarray:
    """The mean of the widths that were measured near each point."""
    sigma, rows = chains.points.sigma, np.arange(len(reach))
    seen = np.where(chains.points.snr > 0, 1, 1e-3)
    first, last, closed = (a[chains.chain] for a in (chains.first, chains.last, chains.closed))
    # Near an end the window moves inwards. Cut short, it would let more noise through.
    inward = np.maximum(first + reach - rows, 0) - np.maximum(rows + reach - last, 0)
    centre = np.where(closed, rows, np.clip(rows + inward, first, last))
    sums = _window_sums(chains, np.stack([seen, seen * sigma, seen * rows], axis=1), centre, reach)
    mean, middle = sums[:, 1] / sums[:, 0], sums[:, 2] / sums[:, 0]

    # Its mean is carried back to the point along the trend.
    back, ahead = np.maximum(centre - 2 * reach, first), np.minimum(centre + 2 * reach, last)
    trend = (mean[ahead] - mean[back]) / np.maximum(middle[ahead] - middle[back], reach)
    return np.clip(mean + np.where(closed, 0, trend * (rows - middle)), mean / 2, 2 * mean)


def _window_sums(
    chains: Chains, values: np.ndarray, middle: np.ndarray, radius: np.ndarray
) -> np.ndarray:
    """Over this many points to either side of a row: round a ring, or up to a chain's ends."""
    first, count, closed = (a[chains.chain] for a in (chains.first, chains.counts, chains.closed))
    running = np.zeros((len(values) + 1, values.shape[1]))
    np.cumsum(values, axis=0, out=running[1:])
    ring, stop = np.flatnonzero(closed), first + count
    whole = running[stop[ring]] - running[first[ring]]

    def up_to(rows: np.ndarray) -> np.ndarray:
        total = running.take(np.minimum(np.maximum(rows, first), stop), axis=0)
        turns, place = np.divmod(rows[ring] - first[ring], count[ring])
        total[ring] = running[first[ring] + place] + turns[:, None] * whole
        return total

    return up_to(middle + radius + 1) - up_to(middle - radius)
