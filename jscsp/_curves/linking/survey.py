"""From the maps of the sweep to a table of the points that stand out from the noise."""

import jax
import numpy as np

from jscsp._curves.linking.chains import Points
from jscsp._curves.linking.evidence import FAINTEST
from jscsp._curves.linking.scene import Scene
from jscsp._curves.noise import clarity, least_deviation
from jscsp._curves.request import Request
from jscsp._curves.search import Nearby, greatest_strength, level_table, marked_crossings
from jscsp._filtering.layout import filtered_last, map_signal

# A sample beside a curve helps to place it, and has at least this share of its strength.
_BESIDE = 0.75


def survey(request: Request) -> tuple[Points, np.ndarray, Scene]:
    """The points, the index of each one's sample, and the scene."""
    x, valid, widths, noise, tracker, plan, levels, *_ = request
    grid, structure = plan.grid, tracker.structure
    lengths, spacing = grid.lengths(x), np.array(grid.spacing)
    # Most peaks over scale are noise, and locating them would be a third of the sweep's work.
    floors = None if noise is None else _BESIDE * FAINTEST * least_deviation(noise, spacing.min())
    table = level_table(widths, x.dtype, floors)
    maps = map_signal(marked_crossings, x, plan, levels, table, tracker)
    marked, best, ceiling = jax.tree.map(
        lambda values: filtered_last(np.asarray(values), grid.axes).reshape(lengths), maps
    )
    if valid is not None:
        valid = np.asarray(valid).reshape(lengths)
        marked = marked & valid

    flat = np.flatnonzero(marked)
    near: Nearby = jax.tree.map(lambda values: values.take(flat), best)
    clear = np.zeros(0)
    if noise is not None:  # an empty signal has none
        shape = (1,) * (x.ndim - grid.ndim) + lengths
        strongest = greatest_strength(np.abs(near.response).max(initial=0), ceiling.max())
        clear = clarity(
            noise, near, np.unravel_index(flat, shape), shape, strongest, tracker
        ).ravel()
    rows = np.flatnonzero(clear > FAINTEST)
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
