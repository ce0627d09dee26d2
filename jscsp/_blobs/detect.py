"""The public `detect_blobs`."""

from typing import Unpack

import jax.numpy as jnp
import numpy as np

from jscsp._blobs.candidates import filter_scale
from jscsp._blobs.rows import Blobs
from jscsp._blobs.search import Detector, detect_batch
from jscsp._blobs.survivors import Rules
from jscsp._checks import AnyArray, Values, as_floats, choice, flag, real_number, whole_number
from jscsp._features.feature import parse_feature, parse_polarity
from jscsp._filtering.grid import Grid, GridOptions, parse_grid
from jscsp._filtering.layout import filtered_last
from jscsp._filtering.plan import make_plan
from jscsp._filtering.scales import parse_sigmas
from jscsp._filtering.sharding import unsharded
from jscsp._selection.estimate import Search
from jscsp._selection.thresholds import parse_threshold

_MOST_SAMPLES = 2**30  # flat indices are 32-bit


def detect_blobs(
    x: Values,
    sigmas: Values,
    *,
    feature: str = "laplacian",
    polarity: str = "bright",
    threshold: Values | None = None,
    threshold_rel: Values | None = None,
    overlap: float = 0.5,
    exclude_border: bool | float = False,
    include_ends: bool = True,
    max_count: int | None = None,
    **grid: Unpack[GridOptions],
) -> Blobs:
    """Blobs as extrema over space and scale, with sub-pixel positions and continuous widths.

    Positions, widths and responses are differentiable in `x`.

    Args:
        x: A real signal. Axes left out of `axes` are a batch, and lead each field of the result.
        sigmas: At least three increasing blob widths, in the units of `spacing`.
        feature: `"laplacian"`, or `"det_hessian"`, which responds less to edges and ridges.
        polarity: `"bright"`, `"dark"` or `"both"`.
        threshold: The least size of the normalised response. A Gaussian of height 1 has a
            Laplacian of 0.5 in 2-D.
        threshold_rel: The same, as a share of the strongest response; 0.1 if neither is given.
        overlap: Blobs are balls of radius σ√D. One is dropped if it shares more than this of the
            smaller ball with a stronger one; 1 keeps all.
        exclude_border: True drops blobs whose ball crosses the border, and a distance drops those
            whose centre is nearer to it than that.
        include_ends: Whether to keep blobs that peak at or past an end of `sigmas`.
        max_count: A fixed number of rows, which `jit` and `vmap` need. The strongest are kept.
        **grid: The shared options.

    Examples:
        >>> image = jscsp.models.blob((41, 41), 3.0)
        >>> blobs = jscsp.detect_blobs(image, [1, 2, 4, 8])
        >>> print(blobs.position, blobs.sigma.round(1))
        [[20. 20.]] [3.]
    """
    x = unsharded(as_floats("x", x))
    options = parse_grid(x, grid)
    widths, detector = parse_detector(
        x, sigmas, options, feature, polarity, overlap, exclude_border, include_ends
    )
    bounds = parse_threshold(threshold, threshold_rel, x)
    if max_count is not None:
        max_count = whole_number("max_count", max_count, high=_MOST_SAMPLES)
    if np.prod(options.lengths(x), dtype=float) > _MOST_SAMPLES:
        raise ValueError(f"x has over {_MOST_SAMPLES} samples; use jscsp.chunked.detect_blobs")
    if options.axes != tuple(range(x.ndim)):
        x = filtered_last(jnp.asarray(x), options.axes)
    return detect_batch(x, widths, bounds, detector, max_count)


def parse_detector(
    x: AnyArray,
    sigmas: Values,
    grid: Grid,
    feature: str,
    polarity: str,
    overlap: float,
    exclude_border: bool | float,
    include_ends: bool,
) -> tuple[AnyArray, Detector]:
    """The checked widths and the static options."""
    measure = parse_feature(choice("feature", feature, ("laplacian", "det_hessian")))
    search = Search(measure, parse_polarity(polarity, measure), "gradient")
    by_radius = isinstance(exclude_border, bool | np.bool_)
    rules = Rules(
        real_number("overlap", overlap, 0, 1),
        by_radius and bool(exclude_border),
        0.0 if by_radius else real_number("exclude_border", exclude_border, low=0),
        flag("include_ends", include_ends),
        tuple(np.multiply(grid.lengths(x), grid.spacing).tolist()) if grid.mode == "wrap" else None,
    )
    scales = parse_sigmas(sigmas, x, grid, 2, selecting=True)
    plan = make_plan(x, grid, scales.times(filter_scale(grid.ndim)), 2)
    return scales.values, Detector(plan, search, rules)
