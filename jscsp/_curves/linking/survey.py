"""From the maps of the sweep to a table of the points that stand out from the noise."""

import jax
import numpy as np

from jscsp._curves.linking.chains import Points
from jscsp._curves.linking.scene import Scene
from jscsp._curves.noise import least_deviation, signal_to_noise
from jscsp._curves.request import Request
from jscsp._curves.search import Nearby, level_table, marked_crossings
from jscsp._curves.tuning import TUNING
from jscsp._filtering.layout import filtered_last, map_signal

# A sample beside a curve helps to place it, and has at least this share of its strength.
_BESIDE = 0.75


def survey(request: Request, min_snr: float) -> tuple[Points, np.ndarray, Scene]:
    """The points, the index of each one's sample, and the scene."""
    x, _, widths, noise, tracker, plan, *_ = request
    grid, structure = plan.grid, tracker.structure
    lengths, spacing = grid.lengths(x), np.array(grid.spacing)
    marked, best, ceiling, valid = _maps(request)
    flat = np.flatnonzero(marked)
    near: Nearby = jax.tree.map(lambda values: values.take(flat), best)
    clear = np.zeros(0)
    if noise is not None:  # an empty signal has none
        shape = (1,) * (x.ndim - grid.ndim) + lengths
        clear = signal_to_noise(noise, near, np.unravel_index(flat, shape), shape, tracker).ravel()
    rows = np.flatnonzero((clear > TUNING.faintest) & (clear >= min_snr))
    near, clear = jax.tree.map(lambda values: values[rows].astype(float), (near, clear))
    index = np.stack(np.unravel_index(flat[rows], lengths), axis=1)
    normal = np.stack(near.normal, axis=1)
    centred = np.maximum(structure.centred_width(near.sigma, near.offset), widths[0])
    points = Points(
        index * spacing + near.offset[:, None] * normal,
        np.stack(near.tangent or [-near.normal[1], near.normal[0]], axis=1),
        np.where(near.sigma < widths[-1], centred, near.sigma),
        near.response,
        clear,
    )
    return points, index, Scene(ceiling, spacing, structure, valid)


def greatest_strengths(request: Request, box: tuple[slice, ...]) -> np.ndarray:
    """Within a box: on the curves, and anywhere."""
    marked, best, ceiling, _ = _maps(request)
    on_curves = np.abs(best.response[box]).max(where=marked[box], initial=0)
    return np.array([on_curves, np.fmax.reduce(ceiling[box], axis=None, initial=0)])


def _maps(request: Request) -> tuple[np.ndarray, Nearby, np.ndarray, np.ndarray | None]:
    """The results of `marked_crossings` within the mask, and that mask, with the filtered axes."""
    x, valid, widths, noise, tracker, plan, levels, *_ = request
    grid, floors = plan.grid, None
    if noise is not None:
        # Most peaks over scale are noise, and locating them would be a third of the sweep's work.
        floors = _BESIDE * TUNING.faintest * least_deviation(noise, min(grid.spacing))
    maps = map_signal(
        marked_crossings, x, plan, levels, level_table(widths, x.dtype, floors), tracker
    )
    marked, best, ceiling = jax.tree.map(
        lambda values: filtered_last(np.asarray(values), grid.axes).reshape(grid.lengths(x)), maps
    )
    if valid is None:
        return marked, best, ceiling, None
    valid = np.asarray(valid).reshape(marked.shape)
    return marked & valid, best, ceiling, valid
