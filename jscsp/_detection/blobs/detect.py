"""The public `detect_blobs`, and the steps that it takes.

A blob is a maximum of the strength of a scale-normalised feature over both space and scale, as in
the paper's equations 26 and 27. The steps work on a table of `Candidates`. `_runtime/tables.py`
explains how they run in a batch and under `jit`, and `chunked/_blobs.py` calls them tile by tile.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from jscsp import _runtime
from jscsp._arguments.checks import AnyArray, Values, as_floats, is_traced, namespace, whole_number
from jscsp._arguments.inputs import takes_arrays
from jscsp._arguments.limits import MAX_ROWS, check_bytes
from jscsp._arguments.meshes import on_whole_arrays
from jscsp._arguments.results import unless_in_order, with_axes
from jscsp._detection.blobs import snr
from jscsp._detection.blobs.detector import Border, Detector, as_signals, parse_detector
from jscsp._detection.blobs.maxima import (
    REACH,
    Candidates,
    Settled,
    Space,
    most_gain,
    refine_centre,
    refine_peak,
    sample_position,
    sampled_maxima,
    scale_space_of,
)
from jscsp._detection.noise.padding import warn_of_padding
from jscsp._detection.options import BlobThreshold, choose_threshold
from jscsp._runtime import Part
from jscsp._scale_space.features import FeatureLike
from jscsp._scale_space.grid import GridOptions

# Rows that a table has besides those for the signal's size, so that a small signal never lacks any.
_SPARE_ROWS = 4224
# The fewest balls that the pruning is compiled for: more than most signals have blobs.
_PRUNED_AT_ONCE = 8192


class Blobs(NamedTuple):
    """Blobs, strongest first. Rows that are not `valid` hold NaN and a response of 0.

    Attributes:
        position: Their centres, of shape `(N, D)`, in the units of `spacing`.
        sigma: Their widths, as the standard deviation of a Gaussian. A blob that peaks at or past
            an end of `sigmas` has exactly that end value.
        response: The normalised response at each centre, with its sign.
        valid: Which rows are blobs.
        count: How many blobs there were, even if `max_count` left some out. Under `jit` it is -1
            if a traced argument was invalid, or the maxima were too dense to hold.
    """

    position: jax.Array
    sigma: jax.Array
    response: jax.Array
    valid: jax.Array
    count: jax.Array  # type: ignore[assignment]


@takes_arrays
@on_whole_arrays
def detect_blobs(
    x: Values,
    sigmas: Values,
    *,
    feature: FeatureLike = "laplacian",
    polarity: str = "bright",
    threshold: Values | str | BlobThreshold | None = None,
    threshold_rel: Values | None = None,
    min_snr: Values | None = None,
    mask: Values | None = None,
    aspect: Values | None = None,
    overlap: float = 0.5,
    exclude_border: Border = False,
    include_ends: bool = True,
    max_count: int | None = None,
    calibrate: bool = False,
    **grid: Unpack[GridOptions],
) -> Blobs:
    """Blobs as extrema over space and scale, with sub-pixel positions and continuous widths.

    Positions, widths and responses are differentiable in `x`.

    Args:
        x: A real signal. Axes left out of `axes` are a batch, and lead each field of the result.
        sigmas: At least three increasing blob widths, in the units of `spacing`; or one number,
            which every blob then has.
        feature: `"laplacian"`, or `"det_hessian"`, which responds less to edges and ridges. Or any
            `Feature`, whose extrema over space and scale are then found, each with its own scale.
        polarity: `"bright"`, `"dark"` or `"both"`.
        threshold: `"auto"` to choose a cut for each signal, which `blob_threshold` reports. Or
            such a report, to make its cut here. Or the least size of the normalised response: a
            Gaussian of height 1 has a Laplacian of 0.5 in 2-D.
        threshold_rel: The same, as a share of the strongest blob that is reported; 0.1 if no other
            threshold is given.
        min_snr: The least response, in deviations of the noise at the blob's own scale and place.
        mask: True at the samples to use; it broadcasts to `x`. The others have no effect.
        aspect: One factor for each filtered axis, along which a blob is that many `sigma` wide.
        overlap: Blobs are balls of radius σ√D. One is dropped if it shares more than this of the
            smaller ball with a stronger one that is kept; 1 keeps all.
        exclude_border: True drops blobs whose ball crosses the border, and a distance drops those
            whose centre is nearer to it than that. One value, or one for each filtered axis.
        include_ends: Whether to keep blobs that peak at or past an end of `sigmas`.
        max_count: A fixed number of rows, which `jit` and `vmap` need. The strongest are kept.
        calibrate: Whether to report the width that the blob had before the pixels averaged it,
            in place of the selected one. It is 0 for what is sharper than any.
        **grid: The shared options.

    Examples:
        >>> image = jscsp.models.blob((41, 41), 3.0)
        >>> blobs = jscsp.detect_blobs(image, [1, 2, 4, 8], threshold="auto")
        >>> print(blobs.position, blobs.sigma.round(1))
        [[20. 20.]] [3.]
    """
    x = as_floats("x", x)
    detector = parse_detector(
        x,
        sigmas,
        grid,
        feature=feature,
        polarity=polarity,
        threshold=threshold,
        threshold_rel=threshold_rel,
        min_snr=min_snr,
        aspect=aspect,
        overlap=overlap,
        exclude_border=exclude_border,
        include_ends=include_ends,
        calibrate=calibrate,
    )
    if detector.rules.against_noise and mask is None:
        warn_of_padding(x, detector.rules.given.axes)
    signals, batch = as_signals(x, mask, detector)

    # The algorithm for one signal. It uses only its arguments, so its program can be reused.
    def search(
        signal: Part, detector: Detector, capacity: int, rows: int | None
    ) -> tuple[Candidates, AnyArray]:
        space = scale_space_of(signal, detector)
        if detector.rules.against_noise:
            detector = snr.with_noise(detector, snr.noise_probes(space.part, detector))
        maxima, is_complete = find_candidates(space, detector, capacity)
        blobs = measure_maxima(space, maxima, detector)
        blobs = accept_blobs(blobs, detector)
        blobs = suppress_overlaps(blobs, detector)
        count = _runtime.count_rows(blobs, is_complete)
        return refine_position(space, _runtime.strongest(blobs, rows), detector), count

    blobs = search_signals(search, measure_in_signal, signals, detector, max_count, batch)
    return with_axes(blobs, unless_in_order(detector.rules.given.axes))


def search_signals(
    search: Callable[[Part, Detector, int, int | None], tuple[Candidates, AnyArray]],
    again: Callable[[Part, Detector, Candidates], Candidates],
    signals: Part,
    detector: Detector,
    max_count: int | None,
    batch: tuple[int, ...] = (),
) -> Blobs:
    """Check `max_count`, and report what `_runtime.run_search` finds with these two functions."""
    rows = None if max_count is None else whole_number("max_count", max_count, high=MAX_ROWS)
    size, x = (*batch, rows or 0, detector.rules.given.ndim + 3), signals.x
    check_bytes("the result", size, x.dtype, "lower max_count", traced=is_traced(x))
    if 0 in x.shape:
        return _no_blobs(batch, rows or 0, detector)
    capacity = table_capacity(detector.rules.shape)
    return _runtime.run_search(search, again, report, signals, detector, batch, capacity, rows)


def table_capacity(shape: tuple[int, ...]) -> int:
    """Rows for a bright and a dark maximum in every block of 2 × 2 × … samples."""
    return 2 * math.prod(shape) // 2 ** len(shape) + _SPARE_ROWS


def find_candidates(space: Space, detector: Detector, capacity: int) -> tuple[Candidates, AnyArray]:
    """The samples that are stronger than their neighbours in space and scale, and whether the
    table holds them all. Those that no refinement could raise to the threshold are left out."""
    floor = detector.threshold.absolute / most_gain(detector)
    if detector.noise is not None:
        xp = namespace(detector.noise)
        quietest = xp.min(snr.level_deviations(detector, xp.min))
        floor = xp.maximum(floor, detector.least_snr() * quietest / most_gain(detector))
    find = functools.partial(sampled_maxima, space, detector, floor.astype(space.source.dtype))
    (sites, strength), is_complete = _runtime.list_sites(find, capacity, space.source)
    xp = namespace(strength)
    position, zeros = sample_position(space, detector, sites.sample), xp.zeros_like(strength)
    maxima = Candidates(
        valid=(strength > 0) & is_complete,
        level=sites.level,
        sample=sites.sample,
        strength=strength,
        rough_position=position,
        position=position,
        sigma=xp.asarray(detector.widths)[sites.level],
        sign=zeros,
        snr=zeros,
        significance=zeros,
    )
    return _runtime.keep_rows(maxima, maxima.valid), is_complete


def measure_maxima(space: Space, maxima: Candidates, detector: Detector) -> Candidates:
    """Refine each maximum's scale and strength, and weigh it against the noise if that is asked.

    Most maxima are far too weak to be blobs, so cheap tests drop those first.
    """
    rules, ring = detector.rules, 3**detector.grid.ndim
    if space.part.valid is not None:
        maxima = _each(snr.drop_if_masked, space, maxima, detector, cost=3 * ring)
    if rules.against_noise:
        maxima = _each(snr.drop_if_noise, space, maxima, detector, cost=4 * ring)
    else:
        maxima = _runtime.keep_rows(maxima, _may_reach_threshold(maxima, detector))
    blobs = _each(refine_peak, space, maxima, detector, cost=2 * 5**detector.grid.ndim)
    if rules.has_min_snr:  # it must hold at the centre that is reported, so that is found first
        blobs = _each(refine_centre, space, blobs, detector, _centre_cost(detector))
    if rules.against_noise:
        blobs = _each(snr.weigh_against_noise, space, blobs, detector, cost=4 * ring)
    return blobs


@np.errstate(all="ignore")
def accept_blobs(blobs: Candidates, detector: Detector) -> Candidates:
    """The blobs that stand out of the noise, lie where they may, and are strong enough."""
    xp, rules, widths = namespace(blobs.strength), detector.rules, detector.widths
    if rules.against_noise:
        passes, automatic = blobs.snr >= detector.threshold.min_snr, detector.earlier_threshold
        if rules.automatic:
            significance = xp.where(blobs.valid, blobs.significance, 0)
            automatic = choose_threshold(blobs.strength, significance, snr.noise_trials(detector))
        if automatic is not None:
            passes &= automatic.accepts(blobs.strength, blobs.significance)
        blobs = _runtime.keep_rows(blobs, passes)
    allowed = blobs.valid & _clears_border(blobs.rough_position, blobs.sigma, detector)
    if not rules.include_ends:
        allowed &= (blobs.sigma > widths[0]) & (blobs.sigma < widths[-1])
    greatest = xp.max(xp.where(allowed, blobs.strength, 0), initial=0)
    return _runtime.keep_rows(
        blobs, allowed & (blobs.strength >= detector.threshold.floor(greatest))
    )


def suppress_overlaps(blobs: Candidates, detector: Detector) -> Candidates:
    """Non-maximum suppression: a blob is dropped if it overlaps a stronger one that is kept."""
    xp, grid, rules = namespace(blobs.sigma), detector.grid, detector.rules
    if rules.overlap == 1:
        return blobs
    periods = np.multiply(rules.shape, grid.spacing) * np.equal(grid.modes, "wrap")
    centres = [along * step for along, step in zip(blobs.rough_position, grid.spacing, strict=True)]
    radii = xp.where(blobs.valid, _radius(blobs.sigma, grid.ndim), 0)

    def pack(balls: tuple[AnyArray, AnyArray, AnyArray]) -> jax.Array:
        return _runtime.pack_balls(*balls, periods.astype(radii.dtype), rules.overlap)

    balls = xp.stack(centres, axis=1), radii, blobs.strength
    return _runtime.keep_rows(blobs, _runtime.on_engine(pack, balls, _PRUNED_AT_ONCE))


def refine_position(space: Space, blobs: Candidates, detector: Detector) -> Candidates:
    """Find each blob's `position`. That reads a wide window, so it waits for the final rows."""
    if detector.rules.has_min_snr:  # `measure_maxima` has done it
        return blobs
    return _each(refine_centre, space, blobs, detector, _centre_cost(detector))


def report(detector: Detector, blobs: Candidates, count: AnyArray) -> Blobs:
    """The table as `Blobs`: in the units of `spacing`, and with every axis that the user gave."""
    xp, rules = namespace(blobs.sigma), detector.rules
    # A traced argument cannot be refused, so one that is invalid has been turned into NaN.
    is_invalid = xp.isnan(sum(detector.threshold) + detector.widths[0])
    count = xp.where(is_invalid, -1, count).astype(np.int32)
    valid = blobs.valid & (count >= 0)
    along, zero = dict(zip(rules.kept, blobs.position, strict=True)), xp.zeros_like(blobs.sigma)
    position = [step * along.get(axis, zero) for axis, step in enumerate(rules.given.spacing)]
    sigma = blobs.sigma
    if rules.calibration is not None:
        width = rules.calibration.width(rules.stretch * sigma, [], detector.offsets(blobs.position))
        sigma = xp.where(sigma < detector.widths[-1], width, sigma)  # which is only a bound
    with np.errstate(over="ignore"):
        response = blobs.sign * blobs.strength**rules.degree
    return Blobs(
        xp.where(valid[:, None], xp.stack(position, axis=-1), np.nan),
        xp.where(valid, sigma, np.nan),
        xp.where(valid, response, 0),
        valid,
        count,
    )


def measure_in_signal(signal: Part, detector: Detector, blobs: Candidates) -> Candidates:
    """`measure_again`, in the scale space of a signal."""
    return measure_again(scale_space_of(signal, detector), detector, blobs)


def measure_again(space: Space, detector: Detector, blobs: Candidates) -> Candidates:
    """The blobs as a differentiable function of the signal, with their samples and levels fixed."""
    measured = refine_peak(Settled(space, detector, blobs), blobs, detector)._replace(
        valid=blobs.valid
    )
    return refine_centre(space, measured, detector)


def _each(
    step: Callable[[Space, Candidates, Detector], Candidates],
    space: Space,
    table: Candidates,
    detector: Detector,
    cost: int,
) -> Candidates:
    """Take a step in batches of rows. `cost`, a rough count of the values that the step holds for
    each row, only sets the size of a batch."""
    return _runtime.map_rows(lambda rows: step(space, rows, detector), table, cost, space.source)


@np.errstate(all="ignore")
def _may_reach_threshold(maxima: Candidates, detector: Detector) -> AnyArray:
    """Which maxima refinement could raise to the threshold.

    `threshold_rel` refers to the strongest blob that is reported, which is not yet known. It is at
    least as strong as any maximum that neither the border nor the ends of the scales can remove.
    """
    xp, last = namespace(maxima.strength), len(detector.widths) - 1
    is_inner = detector.rules.include_ends | ((maxima.level > 0) & (maxima.level < last))
    widest = xp.asarray(detector.widths)[xp.minimum(maxima.level + 1, last)]
    stays = (
        maxima.valid & is_inner & _clears_border(maxima.rough_position, widest, detector, spare=1)
    )
    greatest = xp.max(xp.where(stays, maxima.strength, 0), initial=0)
    return most_gain(detector) * maxima.strength >= detector.threshold.floor(greatest)


def _centre_cost(detector: Detector) -> int:
    """The samples in a window of `REACH`, with the rim that its differences read."""
    return (2 * REACH + 3) ** detector.grid.ndim


def _radius(sigma: AnyArray, ndim: int) -> AnyArray:
    """The radius σ√D of the ball that stands for a blob, where its Laplacian changes sign."""
    return sigma * math.sqrt(ndim)


def _clears_border(
    position: tuple[AnyArray, ...], sigma: AnyArray, detector: Detector, spare: int = 0
) -> AnyArray | bool:
    """Whether blobs keep the distance that `exclude_border` asks for, with samples to `spare`."""
    xp, rules, clears = namespace(sigma), detector.rules, True
    for along, length, step, margin in zip(
        position, rules.shape, detector.grid.spacing, rules.margins, strict=True
    ):
        if margin != 0:
            needed = _radius(sigma, len(position)) / step if margin is None else margin
            clears &= xp.minimum(along, length - 1 - along) >= needed + spare
    return clears


def _no_blobs(batch: tuple[int, ...], rows: int, detector: Detector) -> Blobs:
    """The result for signals without samples."""
    zeros = jnp.zeros((*batch, rows), detector.widths.dtype)
    position = jnp.full((*zeros.shape, detector.rules.given.ndim), np.nan, zeros.dtype)
    return Blobs(position, zeros + np.nan, zeros, zeros > 0, jnp.zeros(batch, np.int32))
