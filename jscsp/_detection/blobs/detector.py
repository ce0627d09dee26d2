"""The options of a blob detector, checked once."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from jscsp._arguments import checks
from jscsp._arguments.checks import AnyArray, Values, is_traced, namespace
from jscsp._arguments.limits import MAX_BLOB_AXES
from jscsp._detection.noise.model import NoiseModel
from jscsp._detection.options import (
    AutomaticThreshold,
    BlobThreshold,
    Threshold,
    is_automatic,
    least_snr,
    parse_threshold,
    search_grid,
)
from jscsp._runtime import Levels, Part
from jscsp._scale_space import features
from jscsp._scale_space.calibration import Calibration, calibration_for
from jscsp._scale_space.estimate import Search
from jscsp._scale_space.features import FeatureLike, degree
from jscsp._scale_space.grid import Grid, GridOptions, parse_grid, parse_sigmas
from jscsp._scale_space.holes import parse_mask
from jscsp._scale_space.plan import Plan, filtered_last, plan_sweep, remembered

Border: TypeAlias = bool | float | Sequence[bool | float]

_WITH_A_MODEL = features.LAPLACIAN, features.DET_HESSIAN  # whose blob is a Gaussian
_MOST_SAMPLES = 2**30  # so that a flat index fits in 32 bits
_OCTAVE_SLACK = 1e-3  # keeps rounding from adding an octave to a range that spans whole ones


class Rules(NamedTuple):
    """What is static about a detection, for signals whose filtered axes come last.

    Attributes:
        given: The grid as the user gave it.
        kept: Which of its axes are searched. The others have length 1.
        shape: The shape of one whole signal, along the axes that are kept.
        degree: The size of a response is its strength to this power: D for a determinant, else 1.
        stretch: The scale at which a blob of unit width responds most.
        widest: A bound on the width of a blob along each axis; None if it is unknown.
        octaves: How many octaves the scales span; None if they are traced.
        against_noise: Whether blobs must stand out of the noise.
        automatic: Whether the detector chooses by how much.
        has_min_snr: Whether the user has said by how much.
        overlap: The share of the smaller of two blobs beyond which the weaker is dropped.
        margins: The least distance of a centre from each axis's ends, in samples; None for the
            blob's radius.
        include_ends: Whether blobs that peak at an end of the scales are kept.
        calibration: What turns the reported widths into true ones, if that is asked.
    """

    given: Grid
    kept: tuple[int, ...]
    shape: tuple[int, ...]
    degree: int
    stretch: float
    widest: tuple[float, ...] | None
    octaves: int | None
    against_noise: bool
    automatic: bool
    has_min_snr: bool
    overlap: float
    margins: tuple[float | None, ...]
    include_ends: bool
    calibration: Calibration | None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sweep:
    """A feature and its polarity, with the plan and the kernels that compute it on each level."""

    search: Search = dataclasses.field(metadata={"static": True})
    plan: Plan = dataclasses.field(metadata={"static": True})
    levels: Levels


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Detector:
    """The options of one detection: its static rules, and the numbers that may be traced.

    Blobs are ranked by their strength. That is the size of the response, or for a determinant its
    D-th root, which is in proportion to the contrast and so cannot overflow.

    Attributes:
        rules: All that is static.
        widths: The width of the blob that responds most on each level.
        threshold: The thresholds that the user stated, in terms of strengths.
        sweep: For finding maxima. Its spacing is divided by the aspect, so blobs are round in it.
        sloped: The same sweep with derivatives in σ, for the windows round the maxima.
        earlier_threshold: An automatic threshold that was chosen from other signals.
        noise: The noise of the signal, once it has been read.
    """

    rules: Rules = dataclasses.field(metadata={"static": True})
    widths: AnyArray
    threshold: Threshold
    sweep: Sweep
    sloped: Sweep
    earlier_threshold: AutomaticThreshold | None
    noise: NoiseModel | None = None

    @property
    def grid(self) -> Grid:
        """The grid of the axes that are searched."""
        return self.sweep.plan.grid

    def offsets(self, position: Sequence[AnyArray]) -> list[AnyArray]:
        """From the nearest samples to positions that are in samples, as a `Calibration` needs."""
        steps = zip(position, self.grid.spacing, strict=True)
        return [step * (index - namespace(index).round(index)) for index, step in steps]

    def least_snr(self) -> AnyArray:
        """A signal-to-noise ratio under which a maximum neither passes nor sways the threshold."""
        stated, earlier = self.threshold.min_snr, self.earlier_threshold
        if self.rules.automatic:
            return least_snr() + 0 * stated  # NaN, the mark of an invalid one, carries over
        return namespace(stated, earlier).maximum(earlier.min_snr, stated) if earlier else stated


@remembered
def parse_detector(
    x: AnyArray,
    sigmas: Values,
    options: GridOptions,
    *,
    feature: FeatureLike,
    polarity: str,
    aspect: Values | None,
    threshold: Values | str | BlobThreshold | None = None,
    min_snr: Values | None = None,
    threshold_rel: Values | None = None,
    overlap: float = 1,
    exclude_border: Border = False,
    include_ends: bool = True,
    calibrate: bool = False,
) -> Detector:
    """Check the arguments of `detect_blobs` against the float array `x`."""
    given = parse_grid(x, options)
    if isinstance(feature, str):
        checks.choice("feature", feature, ("laplacian", "det_hessian"))
    measure = features.parse_feature(feature)
    kept = features.axes_for(measure, x, given)
    grid, _ = search_grid(given, kept, aspect, MAX_BLOB_AXES)
    measure = features.as_it_stands(measure, grid.ndim)
    features.check_pointwise(measure, "detect_blobs")
    # A Gaussian of width σ₀ peaks at σ₀√(2/D). Other features have no model of a blob, and report
    # their own scale.
    stretch = math.sqrt(2 / grid.ndim) if measure in _WITH_A_MODEL else 1.0
    power = degree(measure, grid.ndim)
    widths = _parse_widths(sigmas, x, grid)
    automatic, chosen = is_automatic(threshold), None
    if isinstance(threshold, BlobThreshold):
        chosen, threshold = threshold.as_choice(power, x.dtype), 0
    absolute, relative, least = parse_threshold(threshold, threshold_rel, min_snr, x)
    margins = _parse_margins(exclude_border, given)
    search = Search(measure, features.parse_polarity(polarity, measure), "gradient")
    sweep = Sweep(search, *plan_sweep(x, widths, measure, grid, stretch=stretch))
    sloped = Sweep(search, *plan_sweep(x, widths, measure, grid, stretch=stretch, rates=True))
    octaves = None if is_traced(widths) else math.log2(widths[-1] / widths[0]) - _OCTAVE_SLACK
    if checks.flag("calibrate", calibrate) and (len(widths) == 1 or measure not in _WITH_A_MODEL):
        raise ValueError("calibrate=True needs a grid of sigmas, and 'laplacian' or 'det_hessian'")
    rules = Rules(
        given=given,
        kept=tuple(kept),
        shape=grid.lengths(x),
        degree=power,
        stretch=stretch,
        widest=grid.max_sigma if is_traced(widths) else (float(widths[-1]),) * grid.ndim,
        octaves=None if octaves is None else math.ceil(octaves),
        against_noise=automatic or chosen is not None or min_snr is not None,
        automatic=automatic,
        has_min_snr=min_snr is not None,
        overlap=checks.real_number("overlap", overlap, 0, 1),
        margins=tuple(margins[axis] for axis in kept),
        include_ends=checks.flag("include_ends", include_ends) or len(widths) == 1,
        calibration=calibration_for(measure, grid, taps=3) if calibrate else None,
    )
    if rules.against_noise and measure not in _WITH_A_MODEL:
        raise ValueError(
            "the noise is known for 'laplacian' and 'det_hessian' only; pass a number as threshold"
        )
    roots = Threshold(absolute ** (1 / power), relative ** (1 / power), least)
    return Detector(rules, widths.astype(x.dtype), roots, sweep, sloped, chosen)


def as_signals(
    x: AnyArray, mask: Values | None, detector: Detector
) -> tuple[Part, tuple[int, ...]]:
    """`x` and its mask with the filtered axes last, none of length 1; and the batch's shape."""
    rules = detector.rules
    if mask is not None and rules.widest is None:
        raise ValueError("a mask with traced sigmas needs max_sigma, a static bound on them")
    if math.prod(rules.shape) > _MOST_SAMPLES:
        raise ValueError(f"x has over {_MOST_SAMPLES} samples; use jscsp.chunked.detect_blobs")
    detector.sweep.plan.check_size(x)
    batch = tuple(n for axis, n in enumerate(x.shape) if axis not in rules.given.axes)
    signals = Part(x, None if mask is None else parse_mask(mask, x))
    arranged = jax.tree.map(lambda y: filtered_last(y, rules.given.axes), signals)
    return jax.tree.map(lambda y: y.reshape(batch + rules.shape), arranged), batch


def _parse_widths(sigmas: Values, x: AnyArray, grid: Grid) -> AnyArray:
    """A grid to select from, or one number as a single level."""
    values = checks.as_scales("sigmas", sigmas, positive=True)
    if values.ndim:
        return parse_sigmas(values, x, grid, 2, selecting=True)
    values = checks.nan_unless(values > 0, values) if is_traced(values) else values
    return parse_sigmas(values[None], x, grid, 2, selecting=False)


def _parse_margins(border: Border, grid: Grid) -> list[float | None]:
    """`exclude_border` in samples along each axis, with None for True."""
    is_listed = isinstance(border, tuple | list) or np.ndim(border) > 0
    listed = list(border) if is_listed else [border] * grid.ndim  # type: ignore[arg-type]
    if len(listed) != grid.ndim:
        raise ValueError(
            f"exclude_border must be one value or one per filtered axis ({grid.ndim}), got {border}"
        )
    return [
        None
        if isinstance(value, bool | np.bool_) and value
        else checks.real_number("exclude_border", value, low=0) / step
        for value, step in zip(listed, grid.spacing, strict=True)
    ]
