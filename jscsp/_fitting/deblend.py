"""`deblend`: overlapping point sources, told apart by one fit of the whole frame.

The search for them is rounds of merging, dropping, splitting and adding sources. It runs in NumPy,
between the compiled fits of `frame`, which states the model. Lengths are in samples, and a table of
sources has a row for each: its flux, then its position.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import scipy  # its submodules are slow to import, and load when they are first used

from jscsp._arguments.checks import AnyArray, Values, as_floats, flag, real_number, static_lengths
from jscsp._arguments.inputs import takes_arrays
from jscsp._arguments.limits import check_limit
from jscsp._arguments.meshes import on_whole_arrays
from jscsp._arguments.results import unless_in_order
from jscsp._detection.noise.clutter import clutter_cut
from jscsp._detection.noise.model import fit_noise
from jscsp._detection.noise.probes import read_probes
from jscsp._detection.noise.tuning import TUNING
from jscsp._fitting.frame import (
    WING_WIDTH,
    FrameLayout,
    FrameModel,
    SourceStatistics,
    blurred,
    fit_frame,
    source_statistics,
)
from jscsp._runtime import Part, is_transformed, resized, rows_of, stacked
from jscsp._scale_space.grid import Grid, parse_grid
from jscsp._scale_space.holes import fill_holes, parse_mask
from jscsp._scale_space.plan import filtered_last

_REACH = 4.5  # σ: a source is drawn this far, where a Gaussian has 4e-5 of its height
_LARGEST_PATCH = 2**16  # samples round one source; it bounds the memory of a fit
_SATURATED = 3  # so many samples at exactly the greatest value are no accident

# Of at most ten rounds, the first two split nothing, since sources that are still missing would
# mislead. The last two add nothing, so that every source is judged after it has been fitted.
_ROUNDS, _ROUNDS_WITH_SPLITS, _ROUNDS_WITH_NEW_SOURCES = 10, range(2, 8), range(8)
_FIRST_LEVEL = 0.25  # the quantile at which the background starts; low, as sources only add light
# In σ, the distance between the background's knots, without and with texture. A supple background
# keeps haze from passing for sources, but adds to the errors of all of them.
_SMOOTH_KNOTS, _TEXTURED_KNOTS = 16, 4
_TEXTURE_POWER = 2  # times that of white noise; lower, and more frames are searched twice
_SPLIT_GAIN = 10  # in χ², for two sources to be better than one; it splits 0.2% of lone spots
_HALF_SEPARATION = 0.4, 1  # σ: new halves start far enough apart to be fitted, and still overlap
_MERGE_REACH = 3  # σ: sources further apart make two maxima, and are never merged
_OUTSIDE = 2  # samples: a source this far beyond the frame is dropped, as little of it is seen
_NEAR_THE_NOISE = 1.5  # times `least_snr`: weaker sources count as noise in the rule for clutter
_CLUTTER_PAIR = 2  # times the flux of clutter: a pair must explain as much as such a source would
# The errors of a source allow for so many neighbours within so many σ. More would cost time.
_NEIGHBOURS, _NEIGHBOUR_REACH = 3, 4
_FEWEST_ROWS, _ROWS_RATIO = 512, 4  # tables are padded to 512 · 4ᵏ rows, so that few shapes compile

_MODEL_ERROR = 0.01  # the share of a source's light that no Gaussian with wings explains
_CLASSES, _SMALLEST_CLASS = 8, 16  # of brightness; fewer samples give too rough a median
_MEDIAN_SQUARE = 0.455  # of a standard normal variable
# Floors that keep the weights finite where there is no noise: the deviation of white noise over
# the frame's range, and the variance of a class over that of the white noise.
_LEAST_NOISE, _LEAST_CLASS_VARIANCE = 1e-4, 1 / 16


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Spots:
    """Point sources, brightest first. Batch axes lead each field, and spare rows hold NaN.

    Attributes:
        position: Their centres, of shape `(N, D)`, in the units of `spacing`.
        flux: The sum of each one's light over all samples.
        position_error: The standard error of `position`.
        flux_error: The standard error of `flux`.
        valid: Which rows are sources.
        count: How many are.
        sigma: Their common width.
        background: The smooth rest of the signal, in the shape of `x`.
        filtered_axes: The `axes` that were given, if they were not in array order.
    """

    position: jax.Array
    flux: jax.Array
    position_error: jax.Array
    flux_error: jax.Array
    valid: jax.Array
    count: jax.Array
    sigma: jax.Array
    background: jax.Array
    filtered_axes: tuple[int, ...] | None = dataclasses.field(
        default=None, metadata={"static": True}
    )


class _FrameData(NamedTuple):
    """A frame that is scaled to a range of 1, and what is known of its noise before any fit."""

    x: np.ndarray  # 0 where it is not valid
    valid: np.ndarray
    gain: float | None
    layout: FrameLayout
    white: float  # the variance of its white noise
    least_snr: float  # that a source must have


class _FrameFit(NamedTuple):
    """A fitted model, its mean μ, the sources' share of μ, and the weights of the fit."""

    model: FrameModel
    mean: np.ndarray
    light: np.ndarray
    weight: np.ndarray


class _DeblendedFrame(NamedTuple):
    sources: np.ndarray  # brightest first: the flux, then the position in samples
    errors: np.ndarray  # laid out like `sources`
    growth: np.ndarray  # the logarithm of the fitted width over the given one
    background: np.ndarray


@takes_arrays
@on_whole_arrays
def deblend(
    x: Values,
    sigma: float,
    *,
    fit_sigma: bool = True,
    gain: float | None = None,
    mask: Values | None = None,
    aspect: Values | None = None,
    axes: int | Sequence[int] | None = None,
    spacing: Values = 1.0,
) -> Spots:
    """Find bright point sources of one width, even where they overlap, by one fit of them all.

    It needs no threshold. The size of its result depends on the data, so it needs a plain call.

    Args:
        x: An image or volume. A flat top at its greatest value is left out as saturated.
        sigma: The sources' width to within about 20%, in the units of `spacing`.
        fit_sigma: Whether to fit that width, in each frame.
        gain: The value of one photon in `x`, whose zero must then mean no light. Without it, the
            noise is read from the residuals.
        mask: True at the samples to use; it broadcasts to `x`.
        aspect: One factor for each axis, along which a source is that many `sigma` wide.
        axes: The axes of a frame; the others are a batch.
        spacing: The distance between samples, a scalar or one for each axis.

    Examples:
        >>> y, x = np.indices((32, 32))
        >>> pair = sum(200 * np.exp(-((y - 16) ** 2 + (x - c) ** 2) / 4.5) for c in (15, 18))
        >>> spots = jscsp.deblend(np.random.default_rng(0).poisson(10 + pair), 1.5, fit_sigma=False)
        >>> print(np.sort(spots.position[:, 1]).round())
        [15. 18.]
    """
    x = as_floats("x", x)
    if is_transformed(x, sigma, mask):
        raise TypeError("deblend works in a plain call only; call it outside jit, vmap or grad")
    grid = parse_grid(x, {"axes": axes, "spacing": spacing})
    check_limit("the number of axes", grid.ndim, 3, "pass `axes`")
    if 0 in x.shape:
        raise ValueError(f"x has no samples to fit, got shape {x.shape}")
    (sigma,) = static_lengths("sigma", sigma, 1)
    if gain is not None and real_number("gain", gain, low=0) == 0:
        raise ValueError("gain must be > 0, the value of one photon in x; got 0")
    factors = static_lengths("aspect", 1 if aspect is None else aspect, grid.ndim)
    widths, shape = sigma * np.divide(factors, grid.spacing), grid.lengths(x)
    radius = tuple(min(math.ceil(_REACH * w) + 1, n) for w, n in zip(widths, shape, strict=True))
    layout = FrameLayout(shape, tuple(widths.tolist()), radius, flag("fit_sigma", fit_sigma))
    patch = math.prod(2 * r + 1 for r in radius)
    check_limit(
        "the number of samples round a source", patch, _LARGEST_PATCH, "bin x, or lower sigma"
    )
    valid = np.asarray(parse_mask(True if mask is None else mask, x))
    if unknown := np.sum(valid & ~np.isfinite(x)):
        raise ValueError(f"x is not finite at {unknown} samples; pass mask=np.isfinite(x)")

    frames, masks = (np.asarray(filtered_last(y, grid.axes)) for y in (np.asarray(x), valid))
    batch = frames.shape[: -grid.ndim]
    results = [_deblend_frame(frames[k], masks[k], gain, layout) for k in np.ndindex(batch)]
    return _as_spots(results, batch, sigma, grid)


def _deblend_frame(
    x: np.ndarray, valid: np.ndarray, gain: float | None, layout: FrameLayout
) -> _DeblendedFrame:
    """The algorithm of `deblend`, for one frame."""
    if not valid.any() or np.ptp(x[valid]) == 0:
        none, level = np.zeros((0, 1 + x.ndim), x.dtype), x[valid][0] if valid.any() else np.nan
        return _DeblendedFrame(none, none, np.zeros((), x.dtype), np.full_like(x, level))
    span = np.ptp(x[valid])
    low, photon = (x[valid].min(), None) if gain is None else (0, gain / span)
    is_top = valid & (x == x[valid].max())
    if _SATURATED <= is_top.sum() < valid.sum() / 2:
        valid = valid & ~is_top
    frame = _with_noise(np.where(valid, (x - low) / span, 0), valid, photon, layout)

    fit = _search(frame, has_texture=False)
    has_texture = _shows_texture(frame, fit)
    if has_texture:
        fit = _search(frame, has_texture=True)
    # The errors are those of the noise alone, without the allowance for the model's error.
    model, statistics = fit.model, _statistics(frame, fit, _weights(frame, fit.mean, 0 * fit.light))
    if has_texture:
        model, statistics = _without_clutter(frame, model, statistics)

    units = np.array([span * (1 + model.wing), *[1] * x.ndim], x.dtype)  # flux includes the wing
    order = np.argsort(-model.sources[:, 0])
    table, errors = (np.asarray(y)[order] * units for y in (model.sources, statistics.error))
    background = low + span * (fit.mean - fit.light)
    return _DeblendedFrame(table, errors, np.asarray(model.growth), background)


def _with_noise(
    x: np.ndarray, valid: np.ndarray, gain: float | None, layout: FrameLayout
) -> _FrameData:
    """The frame with its white noise, as the detectors read it, and the least SNR of a source.

    A frame has about n = area / Π 2σ independent places, and noise passes an SNR of t at about
    n exp(-t²/2) of them. The least SNR is the t at which that is `TUNING.false_positives`.
    """
    grid, scales = parse_grid(x, {}), np.array([min(layout.sigma)], x.dtype)
    filled = x if valid.all() else np.asarray(fill_holes(x, valid, float(scales[0]), grid))
    probes = read_probes(Part(filled, valid), scales, grid, x.shape)
    noise = fit_noise(probes, scales, grid, x.shape, TUNING.crowding)
    deviation = max(float(np.nan_to_num(np.median(noise.deviation()))), _LEAST_NOISE)
    places = max(valid.sum() / np.prod(2 * np.array(layout.sigma)), 1)
    least_snr = math.sqrt(2 * math.log(places / TUNING.false_positives))
    return _FrameData(x, valid, gain, layout, deviation**2, least_snr)


def _search(frame: _FrameData, has_texture: bool) -> _FrameFit:
    """From a background alone, change the sources and fit again until a round changes none."""
    x, layout = frame.x, frame.layout
    apart = (_TEXTURED_KNOTS if has_texture else _SMOOTH_KNOTS) * np.maximum(layout.sigma, 1)
    knots = 2 + np.ceil(x.shape / apart).astype(int)
    level, zero = np.quantile(x[frame.valid], _FIRST_LEVEL).astype(x.dtype), x.dtype.type(0)
    empty = FrameModel(np.zeros((0, 1 + x.ndim), x.dtype), np.full(knots, level), zero, zero)
    fit = _fitted(frame, empty, (frame.valid / frame.white).astype(x.dtype))
    for turn in range(_ROUNDS):
        weight = _weights(frame, fit.mean, fit.light)
        statistics = _statistics(frame, fit, weight)
        sources, unchanged = _merged_and_dropped(fit.model, statistics, frame.least_snr, layout)
        if turn in _ROUNDS_WITH_SPLITS:
            sources = _split(sources, unchanged, statistics, layout)
        if turn in _ROUNDS_WITH_NEW_SOURCES:
            sources = np.concatenate([sources, _peaks(frame, fit, weight)])
        changed = not unchanged.all() or len(sources) > len(unchanged)
        kept = sources[sources[:, 0] > 0].astype(x.dtype)
        fit = _fitted(frame, fit.model._replace(sources=kept), weight)
        if not changed and (turn > _ROUNDS_WITH_SPLITS.start or not len(sources)):
            break
    return fit


def _shows_texture(frame: _FrameData, fit: _FrameFit) -> bool:
    """Whether the residuals, smoothed by 2σ, are much stronger than white noise would be.

    Smoothing by s divides the variance of white noise by Π 2√π s.
    """
    standardised = (frame.x - fit.mean) * np.sqrt(fit.weight)
    smoothed = np.asarray(blurred(standardised, 2, frame.layout))[fit.weight > 0]
    samples = np.prod(np.maximum(4 * math.sqrt(math.pi) * np.array(frame.layout.sigma), 1))
    return bool(np.median(smoothed**2) / _MEDIAN_SQUARE * samples > _TEXTURE_POWER)


def _without_clutter(
    frame: _FrameData, model: FrameModel, statistics: SourceStatistics
) -> tuple[FrameModel, SourceStatistics]:
    """Leave out the faint sources that fit a texture, by the detectors' rule for clutter.

    Texture also draws spots out, so pairs that explain little more than clutter are merged. That
    is done twice, since one pass merges each source only once.
    """
    flux = model.sources[:, 0]
    cut = clutter_cut(flux, statistics.snr / (_NEAR_THE_NOISE * frame.least_snr))
    sources, statistics = rows_of((model.sources, statistics), flux >= cut)
    for _ in range(2 if cut else 0):
        model = model._replace(sources=sources)
        sources, _ = _merged_and_dropped(model, statistics, 0, frame.layout, _CLUTTER_PAIR * cut)
        sources, statistics = rows_of((sources.astype(flux.dtype), statistics), sources[:, 0] > 0)
    return model._replace(sources=sources), statistics


def _fitted(frame: _FrameData, start: FrameModel, weight: np.ndarray) -> _FrameFit:
    model, mean, light = jax.device_get(fit_frame(_padded(start), frame.x, weight, frame.layout))
    model = model._replace(sources=model.sources[: len(start.sources)])
    return _FrameFit(model, mean, light, weight)


def _statistics(frame: _FrameData, fit: _FrameFit, weight: np.ndarray) -> SourceStatistics:
    place, padded = fit.model.sources[:, 1:] / np.array(frame.layout.sigma), _padded(fit.model)
    count, rows = len(place), len(padded.sources)
    tree = scipy.spatial.KDTree(place)
    _, groups = tree.query(place, 1 + _NEIGHBOURS, distance_upper_bound=_NEIGHBOUR_REACH)
    groups = resized(np.where(groups < count, groups, rows).astype(np.int32), rows)
    statistics = source_statistics(padded, groups, frame.x - fit.mean, weight, frame.layout)
    return resized(jax.device_get(statistics), count)


def _padded(model: FrameModel) -> FrameModel:
    power = math.ceil(math.log(max(len(model.sources) / _FEWEST_ROWS, 1), _ROWS_RATIO))
    return model._replace(sources=resized(model.sources, _FEWEST_ROWS * _ROWS_RATIO**power))


def _weights(frame: _FrameData, mean: np.ndarray, light: np.ndarray) -> np.ndarray:
    """1 / (the variance of the noise + the square of the model's error), and 0 where not valid.

    With a gain, the variance is gain · μ, but at least that of one photon. The model's error is a
    share of the sources' light and of its wings, so that a profile which is not quite Gaussian
    gains no false companions.
    """
    gain = frame.gain
    variance = _residual_variance(frame, mean) if gain is None else gain * np.maximum(mean, gain)
    wings = WING_WIDTH * np.asarray(blurred(light, WING_WIDTH, frame.layout))
    return (frame.valid / (variance + (_MODEL_ERROR * (light + wings)) ** 2)).astype(frame.x.dtype)


def _residual_variance(frame: _FrameData, mean: np.ndarray) -> np.ndarray:
    """The variance of each sample, as a rising line in μ: photon noise plus a constant.

    The samples are sorted by μ into classes, of a half of them, a quarter and so on, since the
    sources lie in the few brightest. The median squared residual gives each class a variance, and
    the line minimises its relative errors at those.
    """
    order = np.argsort(mean[frame.valid])
    levels, squares = mean[frame.valid][order], ((frame.x - mean)[frame.valid] ** 2)[order]
    cuts = np.unique((len(order) * (1 - 0.5 ** np.arange(1, _CLASSES))).astype(int))
    smallest = min(_SMALLEST_CLASS, len(order) // 2)
    classes = [rows for rows in np.split(np.arange(len(order)), cuts) if len(rows) >= smallest]
    level = np.array([np.median(levels[rows]) for rows in classes])
    variance = np.array([np.median(squares[rows]) for rows in classes]) / _MEDIAN_SQUARE
    variance = np.maximum(variance, _LEAST_CLASS_VARIANCE * frame.white)
    terms = np.stack([np.ones_like(level), level - level[0]], axis=1) / variance[:, None]
    (base, slope), _ = scipy.optimize.nnls(terms, np.ones_like(level))
    return max(base, min(frame.white, variance[0])) + slope * np.maximum(mean - level[0], 0)


def _peaks(frame: _FrameData, fit: _FrameFit, weight: np.ndarray) -> np.ndarray:
    """A new source wherever the matched filter of the residual has a significant maximum.

    A source g at a sample would have the flux Σ weight · residual · g / E and the SNR flux · √E,
    where E = Σ weight · g². The square g² is a Gaussian of width σ/√2, divided by Π 2√π σ.
    """
    layout, residual = frame.layout, frame.x - fit.mean
    area = np.prod(2 * math.sqrt(math.pi) * np.array(layout.sigma))
    energy = np.asarray(blurred(weight, math.sqrt(0.5), layout)) / area
    energy = np.maximum(energy, 1e-6 * energy.max())  # it is 0 deep inside a masked region
    flux = np.asarray(blurred(weight * residual, 1, layout)) / energy
    snr = flux * np.sqrt(energy)
    window = 1 + 2 * np.ceil(layout.sigma).astype(int)
    is_peak = (snr > frame.least_snr) & (snr == scipy.ndimage.maximum_filter(snr, window))
    return np.column_stack([flux[is_peak], np.argwhere(is_peak)])


def _merged_and_dropped(
    model: FrameModel,
    statistics: SourceStatistics,
    least_snr: float,
    layout: FrameLayout,
    clutter: AnyArray | float = 0,
) -> tuple[np.ndarray, np.ndarray]:
    """The sources, with a flux of 0 for those merged away or too faint; and which are unchanged.

    One source in place of two with the fluxes f and f', d widths apart, raises χ² by about
    (m/2)² · bend_weight, where m = d² f f' / (f + f'). Pairs are merged, cheapest first, if that
    is under `_SPLIT_GAIN`, or under the χ² that a source with the flux `clutter` explains.
    """
    sources, bend_weight = np.array(model.sources, float), statistics.bend_weight
    flux = sources[:, 0].copy()
    place = sources[:, 1:] / (np.array(layout.sigma) * np.exp(model.growth))
    one, other = scipy.spatial.KDTree(place).query_pairs(_MERGE_REACH, output_type="ndarray").T
    squared_distance = np.sum((place[one] - place[other]) ** 2, axis=1)
    moment = flux[one] * flux[other] / (flux[one] + flux[other]) * squared_distance
    cost = (moment / 2) ** 2 * np.minimum(bend_weight[one], bend_weight[other])
    cost /= np.maximum(_SPLIT_GAIN, (clutter * statistics.snr / flux)[one] ** 2)
    unmerged = np.ones(len(flux), bool)
    for pair in np.argsort(cost)[: np.sum(cost < 1)]:
        both = [one[pair], other[pair]]
        if unmerged[both].all():
            sources[both[0]] = [flux[both].sum(), *np.average(sources[both, 1:], 0, flux[both])]
            sources[both[1], 0], unmerged[both] = 0, False
    position, last = sources[:, 1:], np.subtract(layout.shape, 1)
    is_inside = np.all((position > -_OUTSIDE) & (position < last + _OUTSIDE), axis=1)
    is_sound = (statistics.snr >= least_snr) & is_inside
    sources[unmerged & ~is_sound, 0] = 0
    return sources, unmerged & is_sound


def _split(
    sources: np.ndarray, may_split: np.ndarray, statistics: SourceStatistics, layout: FrameLayout
) -> np.ndarray:
    """Halve each source that is longer, in some direction, than noise would make it.

    Its stretch s is the greatest eigenvalue of `bend`, less any widening in all directions. Two
    halves of the flux f, at ±h widths along that eigenvector, lower χ² by s² / bend_weight if
    h² = 2 s / (f · bend_weight).
    """
    values, vectors = np.linalg.eigh(np.nan_to_num(statistics.bend))
    stretch = values[:, -1] - (np.maximum(values[:, 0], 0) if values.shape[1] > 1 else 0)
    is_long = (stretch > 0) & (stretch**2 > _SPLIT_GAIN * statistics.bend_weight)
    rows = np.flatnonzero(may_split & is_long)
    half = np.sqrt(2 * stretch[rows] / (statistics.bend_weight[rows] * sources[rows, 0]))
    shift = np.clip(half, *_HALF_SEPARATION)[:, None] * vectors[rows, :, -1] * layout.sigma
    sources[rows, 0] /= 2
    twins = sources[rows]
    sources[rows, 1:] += shift
    twins[:, 1:] -= shift
    return np.concatenate([sources, twins])


def _as_spots(
    frames: list[_DeblendedFrame], batch: tuple[int, ...], sigma: float, grid: Grid
) -> Spots:
    """The results of all frames, in the units of the spacing and with one number of rows."""
    count = np.array([len(frame.sources) for frame in frames], np.int32).reshape(batch)
    valid = np.arange(count.max()) < count[..., None]
    tables = stacked([resized((f.sources, f.errors), count.max()) for f in frames], batch)
    sources, errors = (np.where(valid[..., None], table, np.nan) for table in tables)
    growth, background = stacked([(frame.growth, frame.background) for frame in frames], batch)
    steps = np.array(grid.spacing, sources.dtype)
    fields = {
        "position": sources[..., 1:] * steps,
        "flux": sources[..., 0],
        "position_error": errors[..., 1:] * steps,
        "flux_error": errors[..., 0],
        "valid": valid,
        "count": count,
        "sigma": sigma * np.exp(growth),
        "background": np.moveaxis(background, range(-grid.ndim, 0), grid.axes),
    }
    return Spots(**jax.device_put(fields), filtered_axes=unless_in_order(grid.axes))
