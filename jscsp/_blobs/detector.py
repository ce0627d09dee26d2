"""The options of a blob detector, checked once."""

import math
from typing import NamedTuple

import numpy as np

from jscsp._checks import AnyArray, Values, choice, flag, real_number
from jscsp._engines import Levels
from jscsp._features.feature import degree, parse_feature, parse_polarity
from jscsp._features.responses import plan_sweep
from jscsp._filtering.grid import Grid, GridOptions, parse_grid
from jscsp._filtering.plan import Plan
from jscsp._filtering.scales import parse_sigmas
from jscsp._selection.estimate import Search
from jscsp._selection.thresholds import Threshold, parse_threshold


class Detector(NamedTuple):
    """One detection, for signals whose filtered axes come last and are longer than 1.

    A strength is the size of a response, or for a determinant its root, which cannot overflow.

    Attributes:
        given: The grid as the user gave it, and `kept` which of its axes `grid` has.
        shape: That of one whole signal.
        threshold: On strengths.
        sweep: For the search, and `sloped` for the windows around what it finds.
        overlap: The share of the smaller of two blobs beyond which the weaker is dropped.
        margin: The least distance of a centre from the signal's ends; None for the blob's radius.
    """

    given: Grid
    kept: list[int]
    shape: tuple[int, ...]
    search: Search
    widths: AnyArray
    threshold: Threshold
    sweep: tuple[Plan, Levels]
    sloped: tuple[Plan, Levels]
    overlap: float
    margin: float | None
    include_ends: bool

    @property
    def grid(self) -> Grid:
        """The filtered axes that count."""
        return self.sweep[0].grid

    @property
    def degree(self) -> int:
        """The power of a strength that is the size of a response."""
        return degree(self.search.feature, self.grid.ndim)


def parse_detector(
    x: AnyArray,
    sigmas: Values,
    options: GridOptions,
    *,
    feature: str,
    polarity: str,
    threshold: Values | None,
    threshold_rel: Values | None,
    overlap: float,
    exclude_border: bool | float,
    include_ends: bool,
) -> Detector:
    """Check the arguments of `detect_blobs` against the float array `x`."""
    given = parse_grid(x, options)
    kept = given.thick_axes(x)
    grid = given.only(kept)
    measure = parse_feature(choice("feature", feature, ("laplacian", "det_hessian")))
    widths = parse_sigmas(sigmas, x, grid, 2, selecting=True)
    bounds = parse_threshold(threshold, threshold_rel, x)
    # A blob of unit width responds most at this scale.
    stretch = math.sqrt(2 / grid.ndim)
    margin: float | None = None
    if not (isinstance(exclude_border, bool | np.bool_) and exclude_border):
        margin = real_number("exclude_border", exclude_border, low=0)
    return Detector(
        given,
        kept,
        grid.lengths(x),
        Search(measure, parse_polarity(polarity, measure), "gradient"),
        widths.astype(x.dtype),
        Threshold(*(bound ** (1 / degree(measure, grid.ndim)) for bound in bounds)),
        plan_sweep(x, widths, measure, grid, stretch=stretch),
        plan_sweep(x, widths, measure, grid, stretch=stretch, rates=True),
        real_number("overlap", overlap, 0, 1),
        margin,
        flag("include_ends", include_ends),
    )
