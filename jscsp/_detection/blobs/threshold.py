"""The public `blob_threshold` and `blob_snr`."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from jscsp import _runtime
from jscsp._arguments import checks
from jscsp._arguments.checks import AnyArray, Values, is_traced, namespace
from jscsp._arguments.inputs import takes_arrays
from jscsp._arguments.meshes import on_whole_arrays
from jscsp._detection.blobs import snr
from jscsp._detection.blobs.detect import Blobs, find_candidates, measure_maxima, table_capacity
from jscsp._detection.blobs.detector import Detector, as_signals, parse_detector
from jscsp._detection.blobs.maxima import Candidates, scale_space_of
from jscsp._detection.noise.padding import warn_of_padding
from jscsp._detection.options import BlobThreshold, choose_threshold
from jscsp._runtime import Part
from jscsp._scale_space.grid import GridOptions

# `blob_snr` takes the options of a detection as they are, but these have no bearing on the noise.
_OTHER_OPTIONS = (
    "threshold",
    "threshold_rel",
    "min_snr",
    "calibrate",
    "overlap",
    "exclude_border",
    "include_ends",
    "max_count",
)


class Evidence(NamedTuple):
    """All that the automatic threshold needs to know of one signal.

    Attributes:
        maxima: Its maxima, weighed against the noise.
        trials: The result of `noise_trials`.
        noise: The median deviation of its samples' white noise.
        deviations: The median deviation of a strength on each level.
        degree: The power of a strength that is the size of a response.
    """

    maxima: Candidates
    trials: AnyArray
    noise: AnyArray
    deviations: AnyArray
    degree: int


@takes_arrays
@on_whole_arrays
def blob_threshold(
    x: Values,
    sigmas: Values,
    *,
    feature: str = "laplacian",
    polarity: str = "bright",
    mask: Values | None = None,
    aspect: Values | None = None,
    pooled: bool = False,
    **grid: Unpack[GridOptions],
) -> BlobThreshold:
    """The cut that `detect_blobs` makes with `threshold="auto"` and the same arguments.

    With `pooled`, it makes one choice for the whole batch, so that the counts of a movie's frames
    can be compared. The number of maxima depends on the data, so it works in a plain call only.

    Examples:
        >>> noise = np.random.default_rng(0).normal(0, 0.004, (128, 128))
        >>> chosen = jscsp.blob_threshold(jscsp.models.blob((128, 128), 2.0) + noise, 2.0)
        >>> print(f"{chosen.noise:.3f} {chosen.floor[0]:.3f}", chosen.accepted.sum())
        0.004 0.004 1
    """
    each, batch = gather(
        x, sigmas, feature=feature, polarity=polarity, mask=mask, aspect=aspect, **grid
    )
    if checks.flag("pooled", pooled):
        return jax.device_put(judge(each))
    rows = max(len(evidence.maxima.valid) for evidence in each)
    return jax.device_put(_runtime.stacked([judge([evidence], rows) for evidence in each], batch))


def gather(
    x: Values,
    sigmas: Values,
    *,
    feature: str,
    polarity: str,
    mask: Values | None,
    aspect: Values | None,
    **grid: Unpack[GridOptions],
) -> tuple[list[Evidence], tuple[int, ...]]:
    """The evidence of each signal, and the shape of the batch."""
    x = checks.as_floats("x", x)
    detector = parse_detector(
        x, sigmas, grid, feature=feature, polarity=polarity, aspect=aspect, threshold="auto"
    )
    if 0 in x.shape:
        raise ValueError(f"x has no samples to choose a threshold from, got shape {x.shape}")
    signals, batch = as_signals(x, mask, detector)
    if _runtime.is_transformed(signals, detector):
        raise TypeError("blob_threshold works in a plain call only; call it outside jit or grad")
    if mask is None:
        warn_of_padding(x, detector.rules.given.axes)
    return _runtime.run_each(functools.partial(_evidence, detector), signals, batch), batch


def _evidence(detector: Detector, signal: Part) -> Evidence:
    space = scale_space_of(signal, detector)
    detector = snr.with_noise(detector, snr.noise_probes(space.part, detector))
    maxima, _ = find_candidates(space, detector, table_capacity(detector.rules.shape))
    assert detector.noise is not None
    return Evidence(
        measure_maxima(space, maxima, detector),
        snr.noise_trials(detector),
        np.median(detector.noise.white[0]),
        snr.level_deviations(detector, np.median),
        detector.rules.degree,
    )


@np.errstate(all="ignore")
def judge(each: Sequence[Evidence], rows: int | None = None) -> BlobThreshold:
    """One threshold for all these signals, with so many rows of maxima."""
    # Files may differ in their number of axes, and with their voxel size in their number of levels.
    maxima = _runtime.strongest(
        _runtime.joined([e.maxima._replace(rough_position=(), position=()) for e in each]), None
    )
    deviations = [e.deviations for e in each if len(e.deviations) == len(each[0].deviations)]
    trials, noise = np.array([e.trials for e in each]), np.array([e.noise for e in each])
    chosen = choose_threshold(maxima.strength, maxima.significance, trials.sum(), len(each))
    strengths = chosen.min_snr * np.median(deviations, axis=0), chosen.cut, maxima.strength
    floor, cut, responses = (strength ** each[0].degree for strength in strengths)
    accepted = chosen.accepts(maxima.strength, maxima.significance)
    lists = _runtime.resized((responses, accepted), rows or len(responses))
    is_clear = chosen.is_clear & np.isfinite(noise).all()
    fields: Any = np.median(noise), floor, cut, *lists, is_clear, chosen.min_snr
    return BlobThreshold(*fields)


@takes_arrays
@on_whole_arrays
def blob_snr(
    x: Values,
    blobs: Blobs,
    sigmas: Values | None = None,
    *,
    feature: str = "laplacian",
    polarity: str = "bright",
    mask: Values | None = None,
    aspect: Values | None = None,
    calibrate: bool = False,
    **grid: Any,
) -> jax.Array:
    """Each blob's response in deviations of the noise at its own scale and place.

    This is the number that `min_snr` bounds. It is NaN in rows that are not valid, and where the
    noise cannot be read. It carries no gradient.

    Args:
        x: The signal in which the blobs were found.
        blobs: The result of `detect_blobs`.
        sigmas: Those of the detection, which `jit` needs. Without them the range of the blobs'
            own widths is taken, which gives nearly the same values.
        feature: As in the detection, like `polarity`, `mask`, `aspect` and `**grid`.
        polarity: See `feature`.
        mask: See `feature`.
        aspect: See `feature`.
        calibrate: Whether the blobs' widths are calibrated. `sigmas` is then needed.
        **grid: The shared options.

    Examples:
        >>> noise = np.random.default_rng(0).normal(0, 0.001, (128, 128))
        >>> image = jscsp.models.blob((128, 128), 2.0) + noise
        >>> blobs = jscsp.detect_blobs(image, 2.0, min_snr=6)
        >>> print(blobs.count, jscsp.blob_snr(image, blobs) > 50)
        1 [ True]
    """
    x = checks.as_floats("x", x)
    options: Any = {name: value for name, value in grid.items() if name not in _OTHER_OPTIONS}
    if calibrate and sigmas is None:
        raise ValueError("with calibrate=True, blob_snr needs the sigmas of the detection")
    sigmas = _range_of(blobs.sigma) if sigmas is None else sigmas
    detector = parse_detector(
        x,
        sigmas,
        options,
        feature=feature,
        polarity=polarity,
        min_snr=0,
        aspect=aspect,
        calibrate=calibrate,
    )
    signals, batch = as_signals(x, mask, detector)
    if np.shape(blobs.position) != (*batch, np.shape(blobs.sigma)[-1], detector.rules.given.ndim):
        raise ValueError(
            f"blobs with positions of shape {np.shape(blobs.position)} were not found in x of "
            f"shape {x.shape}; pass the same axes"
        )
    if not np.size(blobs.sigma):
        return jnp.zeros(np.shape(blobs.sigma), x.dtype)
    given = checks.held_fixed((signals, Blobs(*blobs)[:3]))
    return _runtime.map_signals(functools.partial(_snr, checks.held_fixed(detector)), given, batch)


def _snr(detector: Detector, given: tuple[Part, tuple[AnyArray, ...]]) -> AnyArray:
    (part, (position, sigma, response)), rules = given, detector.rules
    part = scale_space_of(part, detector).part
    detector = snr.with_noise(detector, snr.noise_probes(part, detector))
    place = [position[:, axis] / rules.given.spacing[axis] for axis in rules.kept]
    xp = namespace(response)
    strength, sign = xp.abs(response) ** (1 / rules.degree), xp.sign(response)
    if rules.calibration is not None:
        selected = rules.calibration.blob_scale(sigma, detector.offsets(place)) / rules.stretch
        sigma = xp.minimum(selected, detector.widths[-1])
    with np.errstate(all="ignore"):
        return snr.signal_to_noise(part, detector, place, sigma, strength, sign)[0]


def _range_of(sigma: AnyArray) -> np.ndarray | float:
    """Scales that span these widths, four to an octave; or one, if they are within 1% of it."""
    if is_traced(sigma):
        raise ValueError("under jit, vmap or grad, blob_snr needs the sigmas of the detection")
    widths = np.asarray(sigma)[np.isfinite(sigma)].tolist() or [1.0]
    low, high = min(widths), max(widths)
    return low if high < 1.01 * low else np.geomspace(low, high, 3 + int(4 * np.log2(high / low)))
