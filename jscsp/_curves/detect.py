"""The public `detect_edges` and `detect_ridges`."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._checks import Values, as_floats, choice, flag
from jscsp._curves import geometry
from jscsp._curves.geometry import Structure
from jscsp._curves.marking import mark_centres, mark_crossings
from jscsp._curves.search import Tracker, level_table, strongest_crossings
from jscsp._engines import Levels
from jscsp._filtering.grid import GridOptions, parse_grid
from jscsp._filtering.jet import total_order
from jscsp._filtering.layout import map_signal
from jscsp._filtering.plan import Plan, make_sweep
from jscsp._filtering.scales import parse_sigmas
from jscsp._inputs import checks_units
from jscsp._meshes import on_whole_arrays
from jscsp._selection.thresholds import Threshold, parse_threshold


class Curves(NamedTuple):
    """Edges or ridges, as maps over the signal. Off the curves, `sigma` is NaN and the rest 0.

    Attributes:
        mask: The samples on a curve.
        sigma: The curve's width. One that peaks at or past an end of `sigmas` has exactly that
            end value.
        response: The normalised response, with its sign. It is NaN wherever a NaN in the signal
            or an invalid traced argument kept the detector from looking.
        normal: The unit vector across the curve, of shape `(*x.shape, D)`. An edge's points
            uphill, and a tube's towards its centre line.
        offset: The curve passes through `index * spacing + offset * normal`.
    """

    mask: jax.Array
    sigma: jax.Array
    response: jax.Array
    normal: jax.Array
    offset: jax.Array


@checks_units
@on_whole_arrays
def detect_edges(
    x: Values,
    sigmas: Values,
    *,
    threshold: Values | None = None,
    threshold_rel: Values | None = None,
    include_ends: bool = True,
    **grid: Unpack[GridOptions],
) -> Curves:
    """Edges, each at the scale where its normalised gradient is strongest.

    An edge is where L_vv = 0 and L_vvv < 0, with v along the gradient: a curve in 2-D and a
    surface in 3-D. Its scale is the width of its blur.

    Args:
        x: A real signal of any number of dimensions.
        sigmas: At least three increasing widths, in the units of `spacing`.
        threshold: The least normalised response. A step of height 1 and width σ has 0.28/√σ.
        threshold_rel: The same, as a share of the strongest response; 0.1 if neither is given.
        include_ends: Whether to keep edges that peak at or past an end of `sigmas`.
        **grid: The shared options.

    Examples:
        >>> edges = jscsp.detect_edges(jscsp.models.edge(41, 3.0), [1, 2, 4, 8])
        >>> print(jnp.flatnonzero(edges.mask), edges.sigma[20].round())
        [20] 3.0
    """
    kind = geometry.edges
    return _detect(x, sigmas, kind, None, threshold, threshold_rel, include_ends, grid)


@checks_units
@on_whole_arrays
def detect_ridges(
    x: Values,
    sigmas: Values,
    *,
    polarity: str = "bright",
    threshold: Values | None = None,
    threshold_rel: Values | None = None,
    include_ends: bool = True,
    **grid: Unpack[GridOptions],
) -> Curves:
    """Ridges, each at the scale where its normalised curvature is strongest.

    A ridge is where L_p = 0, with p along the dominant curvature; in 3-D, the centre line of a
    tube. Its scale is the standard deviation of its profile. Round blobs are not ridges.

    Args:
        x: A real signal with one, two or three filtered axes.
        sigmas: At least three increasing widths, in the units of `spacing`.
        polarity: `"bright"`, `"dark"` or `"both"`. Bright ridges have a negative response.
        threshold: The least size of the normalised response. A ridge of height 1 and width σ
            has 0.35/√σ.
        threshold_rel: The same, as a share of the strongest response; 0.1 if neither is given.
        include_ends: Whether to keep ridges that peak at or past an end of `sigmas`.
        **grid: The shared options.

    Examples:
        >>> ridges = jscsp.detect_ridges(jscsp.models.ridge(41, 3.0), [1, 2, 4, 8])
        >>> print(jnp.flatnonzero(ridges.mask), ridges.sigma[20].round(1))
        [20] 3.0
    """
    choice("polarity", polarity, ("bright", "dark", "both"))
    kind = geometry.ridges
    return _detect(x, sigmas, kind, polarity, threshold, threshold_rel, include_ends, grid)


def _detect(
    x: Values,
    sigmas: Values,
    kind: Callable[[int], Structure],
    polarity: str | None,
    threshold: Values | None,
    threshold_rel: Values | None,
    include_ends: bool,
    options: GridOptions,
) -> Curves:
    x = as_floats("x", x)
    given = parse_grid(x, options)
    kept = tuple(given.thick_axes(x))
    grid = given.only(kept)
    structure = kind(grid.ndim)
    tracker = Tracker(structure, polarity, flag("include_ends", include_ends), grid.spacing)
    widths = parse_sigmas(sigmas, x, grid, total_order(structure.orders), selecting=True)
    data = level_table(widths, x.dtype), parse_threshold(threshold, threshold_rel, x)
    plan, levels = make_sweep(
        x,
        grid,
        widths,
        structure.orders,
        structure.gamma,
        stretch=structure.filter_scale,
        rates=True,
    )
    return _assemble(x, levels, data, plan, tracker, kept, given.ndim)


@functools.partial(jax.jit, static_argnums=(3, 4, 5, 6))
def _assemble(
    x: jax.Array,
    levels: Levels,
    data: tuple[jax.Array, Threshold],
    plan: Plan,
    tracker: Tracker,
    kept: tuple[int, ...],
    ndim: int,
) -> Curves:
    curves = map_signal(_trace, x, plan, levels, data, tracker)
    components = dict(zip(kept, curves.normal, strict=True))
    normal = [components.get(axis, jnp.zeros_like(x)) for axis in range(ndim)]
    return curves._replace(normal=jnp.stack(normal, axis=-1))


def _trace(
    x: jax.Array, plan: Plan, levels: Levels, data: tuple[jax.Array, Threshold], tracker: Tracker
) -> Curves:
    table, threshold = data
    widths, structure = table[0], tracker.structure
    best, ceiling = strongest_crossings(x, plan, levels, table, tracker)
    known = jnp.isfinite(ceiling)
    strongest = jnp.max(
        jnp.where(known, ceiling, 0), range(-plan.grid.ndim, 0), keepdims=True, initial=0
    )
    floor = threshold.floor(strongest)
    near = known & (best.response != 0)
    fixed = lax.stop_gradient(best)
    if fixed.slicing is None:
        mask = mark_crossings(near, fixed.offset, fixed.normal, plan.grid)
    else:
        mask = mark_centres(near, *fixed.slicing, plan.grid)
    mask &= jnp.abs(best.response) >= floor
    sigma = jnp.where(mask, best.sigma, widths[-1])
    centred = jnp.maximum(structure.centred_width(sigma, best.offset), widths[0])
    return Curves(
        mask,
        jnp.where(mask, jnp.where(sigma < widths[-1], centred, sigma), np.nan),
        jnp.where(known & ~jnp.isnan(floor), jnp.where(mask, best.response, 0), np.nan),
        [jnp.where(mask, component, 0) for component in best.normal],  # type: ignore[arg-type]
        jnp.where(mask, best.offset, 0),
    )
