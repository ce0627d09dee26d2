"""The options of a blob detector, checked once."""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jscsp._checks import (
    AnyArray,
    Values,
    as_scales,
    choice,
    flag,
    is_traced,
    nan_unless,
    real_number,
    static_lengths,
)
from jscsp._engines import Levels
from jscsp._features.feature import degree, parse_feature, parse_polarity
from jscsp._features.responses import plan_sweep
from jscsp._filtering.grid import Grid, GridOptions, parse_grid
from jscsp._filtering.plan import Plan
from jscsp._filtering.scales import parse_sigmas
from jscsp._limits import MAX_BLOB_AXES, check_limit
from jscsp._selection.estimate import Search
from jscsp._selection.thresholds import Threshold, parse_threshold

Border: TypeAlias = bool | float | Sequence[bool | float]


class Detector(NamedTuple):
    """One detection, for signals whose filtered axes come last and are longer than 1.

    A strength is the size of a response, or for a determinant its root, which cannot overflow.

    Attributes:
        given: The grid as the user gave it, and `kept` which of its axes `grid` has.
            The spacing of `grid` is divided by the aspect, so that blobs are round in it.
        shape: That of one whole signal.
        threshold: On strengths. An `automatic` one comes on top of it.
        sweep: For the search, and `sloped` for the windows around what it finds.
        overlap: The share of the smaller of two blobs beyond which the weaker is dropped.
        margins: The least distance of a centre from each axis's ends, in samples; None for the
            blob's radius.
    """

    given: Grid
    kept: list[int]
    shape: tuple[int, ...]
    search: Search
    widths: AnyArray
    threshold: Threshold
    automatic: bool
    sweep: tuple[Plan, Levels]
    sloped: tuple[Plan, Levels]
    overlap: float
    margins: tuple[float | None, ...]
    include_ends: bool

    @property
    def grid(self) -> Grid:
        """The filtered axes that count."""
        return self.sweep[0].grid

    @property
    def degree(self) -> int:
        """The power of a strength that is the size of a response."""
        return degree(self.search.feature, self.grid.ndim)

    @property
    def stretch(self) -> float:
        """The scale at which a blob of unit width responds most."""
        return _stretch(self.grid)

    @property
    def widths_in_samples(self) -> AnyArray:
        """Of each level, along each axis."""
        return self.widths[:, None] / np.array([self.grid.spacing], self.widths.dtype)


def parse_detector(
    x: AnyArray,
    sigmas: Values,
    options: GridOptions,
    *,
    feature: str,
    polarity: str,
    threshold: Values | str | None,
    aspect: Values | None,
    threshold_rel: Values | None = None,
    overlap: float = 1,
    exclude_border: Border = False,
    include_ends: bool = True,
) -> Detector:
    """Check the arguments of `detect_blobs` against the float array `x`."""
    given = parse_grid(x, options)
    kept = given.thick_axes(x)
    check_limit("the number of filtered axes", len(kept), MAX_BLOB_AXES, "pass `axes`")
    factors = static_lengths("aspect", 1 if aspect is None else aspect, given.ndim)
    grid = given._replace(spacing=tuple(np.divide(given.spacing, factors).tolist())).only(kept)
    measure = parse_feature(choice("feature", feature, ("laplacian", "det_hessian")))
    widths = _parse_widths(sigmas, x, grid)
    if isinstance(threshold, str) and threshold != "auto":
        raise ValueError(f"threshold must be a number or 'auto', got {threshold!r}")
    automatic = isinstance(threshold, str)
    bounds = parse_threshold(0 if automatic else threshold, threshold_rel, x)
    margins = _parse_margins(exclude_border, given)
    return Detector(
        given,
        kept,
        grid.lengths(x),
        Search(measure, parse_polarity(polarity, measure), "gradient"),
        widths.astype(x.dtype),
        Threshold(*(bound ** (1 / degree(measure, grid.ndim)) for bound in bounds)),
        automatic,
        plan_sweep(x, widths, measure, grid, stretch=_stretch(grid)),
        plan_sweep(x, widths, measure, grid, stretch=_stretch(grid), rates=True),
        real_number("overlap", overlap, 0, 1),
        tuple(margins[axis] for axis in kept),
        flag("include_ends", include_ends) or len(widths) == 1,
    )


def _stretch(grid: Grid) -> float:
    return math.sqrt(2 / grid.ndim)


def _parse_widths(sigmas: Values, x: AnyArray, grid: Grid) -> AnyArray:
    """A grid to select from, or one number as a single level."""
    values = as_scales("sigmas", sigmas, positive=True)
    if values.ndim:
        return parse_sigmas(values, x, grid, 2, selecting=True)
    values = nan_unless(values > 0, values) if is_traced(values) else values
    return parse_sigmas(values[None], x, grid, 2, selecting=False)


def _parse_margins(border: Border, grid: Grid) -> list[float | None]:
    is_listed = isinstance(border, tuple | list) or np.ndim(border) > 0
    listed = list(border) if is_listed else [border] * grid.ndim  # type: ignore[arg-type]
    if len(listed) != grid.ndim:
        raise ValueError(
            f"exclude_border must be one value or one per filtered axis ({grid.ndim}), got {border}"
        )
    return [
        None
        if isinstance(value, bool | np.bool_) and value
        else real_number("exclude_border", value, low=0) / step
        for value, step in zip(listed, grid.spacing, strict=True)
    ]
