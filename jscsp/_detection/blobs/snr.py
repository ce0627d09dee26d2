"""How far a blob stands out of the noise at its own scale and place.

Positions are in samples of the whole signal, also where `part` is a tile of it.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np

from jscsp._arguments.checks import AnyArray, namespace
from jscsp._detection.blobs.detector import Detector
from jscsp._detection.blobs.maxima import Candidates, Space, most_gain
from jscsp._detection.noise.model import fit_noise, laplacian_gain
from jscsp._detection.noise.probes import Probes, read_probes
from jscsp._detection.noise.tuning import TUNING
from jscsp._runtime import Part

# Near 5 deviations, a Laplacian of white noise has about this many times exp(-z²/2) maxima above z
# in a cell of one σ a side (Rice's formula), and never more than the second number in a sample.
_MAXIMA_PER_CELL = 0.6
_MAXIMA_PER_SAMPLE = 0.1
# Turns the skewness of a sample's noise into that of its Laplacian: the sum of the cubes of the
# filter's taps, over the square of the sum of their squares.
_SKEW = 1.2
# A blob's flanks are sought so many σ from its centre: inside its steepest ring, and outside it.
_FLANKS_AT = (0.75, 1.5)
_MOST_STRETCH = 1.5  # a bound on √(2/D), which is greatest in one dimension
_MOST_TRACED_SCALES = 4  # at which the noise is read if their range is unknown, to bound the work


def noise_probes(part: Part, detector: Detector) -> Probes:
    """What a signal, or one tile of it, shows of the noise at the detector's scales."""
    widest = detector.rules.widest
    grid = detector.grid._replace(max_sigma=widest and tuple(_MOST_STRETCH * w for w in widest))
    return read_probes(part, _noise_scales(detector), grid, detector.rules.shape)


def with_noise(detector: Detector, probes: Probes) -> Detector:
    """The detector, with a model of the noise that is fitted to the probes of a whole signal."""
    scales, shape = _noise_scales(detector), detector.rules.shape
    noise = fit_noise(probes, scales, detector.grid, shape, TUNING.crowding)
    return dataclasses.replace(detector, noise=noise)


def _noise_scales(detector: Detector) -> AnyArray:
    """A geometric grid over the scales of the detector's filters, about an octave apart."""
    sigmas, octaves = detector.rules.stretch * detector.widths, detector.rules.octaves
    count = min(len(sigmas), _MOST_TRACED_SCALES) if octaves is None else 1 + octaves
    steps = namespace(sigmas).linspace(0, 1, count, dtype=sigmas.dtype)
    return sigmas[0] * (sigmas[-1] / sigmas[0]) ** steps


def _gain(detector: Detector, sigma: AnyArray) -> AnyArray:
    """The deviation of the Laplacian of white noise, at the scales of blobs of these widths."""
    xp, widths = namespace(sigma, detector.widths), detector.widths
    gains = laplacian_gain(detector.rules.stretch * widths, detector.grid)
    return xp.exp(xp.interp(xp.log(sigma), xp.log(widths), xp.log(gains))).astype(sigma.dtype)


def drop_if_masked(space: Space, maxima: Candidates, detector: Detector) -> Candidates:
    """Keep a maximum if the mask shows its centre, or else two of its flanks that lie opposite."""
    part, position, sigma = space.part, maxima.rough_position, maxima.sigma
    assert part.valid is not None
    rings = (_ring(part.valid, part, position, far * sigma, detector) for far in (0, *_FLANKS_AT))
    opposite = namespace(sigma).concatenate([ring & ring[:, ::-1] for ring in rings], 1)
    return maxima._replace(valid=maxima.valid & opposite.any(axis=1))


def drop_if_noise(space: Space, maxima: Candidates, detector: Detector) -> Candidates:
    """Keep a maximum if refinement could raise it out of the noise. This reads no samples."""
    assert detector.noise is not None
    xp, noise, rules = namespace(maxima.strength), detector.noise, detector.rules
    scale = rules.stretch * xp.asarray(detector.widths)[maxima.level]
    white = noise.reader(maxima.rough_position, scale, rules.shape)(noise.deviation())
    gain = xp.asarray(_gain(detector, detector.widths))[maxima.level]
    most = maxima.strength * rules.degree / (white * gain) * most_gain(detector)
    return maxima._replace(valid=maxima.valid & (most >= detector.least_snr()))


def weigh_against_noise(space: Space, blobs: Candidates, detector: Detector) -> Candidates:
    """Fill in each blob's `snr` and `significance`."""
    position = blobs.position if detector.rules.has_min_snr else blobs.rough_position
    ratio, significance = signal_to_noise(
        space.part, detector, position, blobs.sigma, blobs.strength, blobs.sign
    )
    return blobs._replace(snr=ratio, significance=significance)


def signal_to_noise(
    part: Part,
    detector: Detector,
    position: Sequence[AnyArray],
    sigma: AnyArray,
    strength: AnyArray,
    sign: AnyArray,
) -> tuple[AnyArray, AnyArray]:
    """Each blob's strength in deviations of the noise, and its significance.

    The significance is the number of deviations that Gaussian noise would reach as rarely. It is
    lower where photons are few, since their noise has a long tail on the bright side.
    """
    assert detector.noise is not None
    xp, shape, grid = namespace(sigma, detector.noise.white), detector.rules.shape, detector.grid
    scale = detector.rules.stretch * sigma
    noise = detector.noise.at(position, scale, shape)
    white = noise.deviation(_background(part, position, sigma, detector))
    passed = _gain(detector, sigma) * xp.sqrt(_variance_factor(part, position, sigma, detector))
    deviation = white * passed
    # Reflecting a slope at the border folds it into a ridge, whose response counts as noise.
    for along, length, step, mode, slope in zip(
        position, shape, grid.spacing, grid.modes, noise.slope, strict=True
    ):
        if mode != "wrap":
            room = xp.minimum(along, length - 1 - along) * step / scale
            deviation = xp.hypot(deviation, slope * xp.exp(-(room**2) / 4) / math.sqrt(math.tau))
    # The root of a definite Hessian's determinant is at most the mean of its eigenvalues.
    resolution = float(np.finfo(strength.dtype).eps) * strength
    snr = strength * detector.rules.degree / xp.maximum(deviation, resolution)
    is_dark = detector.sweep.search.polarity == "dark"
    towards = -sign if detector.rules.degree % 2 else 1 - 2 * is_dark
    skewness = _SKEW * passed * xp.maximum(towards * noise.photon / white, 0) / noise.excess**2
    # Inverts z + skewness (z² - 1) / 6, the first term of Cornish and Fisher's expansion.
    lifted = snr + skewness / 6
    return snr, 2 * lifted / (1 + xp.sqrt(1 + 2 / 3 * skewness * lifted))


def noise_trials(detector: Detector) -> AnyArray:
    """The N for which noise alone makes about N exp(-z²/2) blobs of a significance above z."""
    assert detector.noise is not None
    xp = namespace(detector.widths, detector.noise.coverage)
    widths = detector.widths[:, None] / np.array([detector.grid.spacing], detector.widths.dtype)
    density = xp.minimum(
        _MAXIMA_PER_CELL / xp.prod(xp.maximum(widths, 1), axis=1), _MAXIMA_PER_SAMPLE
    )
    places = float(math.prod(detector.rules.shape)) * detector.noise.coverage * density.max()
    # Levels count as independent if they lie half a unit of log σ apart.
    scales = xp.minimum(1 + 2 * xp.log(widths[-1, 0] / widths[0, 0]), len(widths))
    return xp.maximum(places, 1) * scales * (2 if detector.sweep.search.polarity == "both" else 1)


def level_deviations(detector: Detector, over_places: Callable[..., AnyArray]) -> AnyArray:
    """The deviation of a strength on each level. `over_places` reduces an axis, as `min` does."""
    assert detector.noise is not None
    noise, xp = detector.noise, namespace(detector.noise.white)
    white = over_places(noise.deviation().reshape(len(noise.white), -1), axis=1)
    log_scales = xp.log(detector.rules.stretch * detector.widths)
    at_levels = xp.interp(log_scales, noise.log_scales, white).astype(white.dtype)
    return at_levels * _gain(detector, detector.widths) / detector.rules.degree


def _background(
    part: Part, position: Sequence[AnyArray], sigma: AnyArray, detector: Detector
) -> AnyArray:
    """The level of the signal round each blob: the median of a ring of samples."""
    values = _ring(part.x, part, position, TUNING.background_radius * sigma, detector)
    ordered, middle = namespace(values).sort(values, axis=1), values.shape[1] // 2
    return ordered[:, middle - 1] / 2 + ordered[:, middle] / 2


def _variance_factor(
    part: Part, position: Sequence[AnyArray], sigma: AnyArray, detector: Detector
) -> AnyArray:
    """How much noisier a response can be by a border or a hole, where samples count twice."""
    xp, grid, factor = namespace(sigma), detector.grid, 1 + 0 * sigma
    for along, length, step, mode in zip(
        position, detector.rules.shape, grid.spacing, grid.modes, strict=True
    ):
        # "nearest" counts the last sample about 2σ times.
        repeats = {"nearest": 1 + 2 * sigma / step, "wrap": 0}.get(mode, 1)
        room = xp.minimum(along, length - 1 - along) * step / sigma
        factor = factor * (1 + repeats * xp.exp(-(room**2)))
    if part.valid is None:
        return factor
    hidden = ~_ring(part.valid, part, position, _FLANKS_AT[-1] * sigma, detector)
    return factor * xp.minimum(1 + 2 * xp.mean(hidden.astype(factor.dtype), axis=1), 2)


def _ring(
    array: AnyArray, part: Part, position: Sequence[AnyArray], radius: AnyArray, detector: Detector
) -> AnyArray:
    """The 3^D - 1 samples at this distance from each blob, along and between the axes.

    Reversing a row pairs each sample with the one opposite.
    """
    xp, grid, steps = namespace(radius), detector.grid, np.array([[-1], [0], [1]], np.int32)
    # The blobs run along the last axis, which keeps NumPy's inner loops long.
    flat = xp.zeros((1, len(radius)), np.int32)
    for axis, (length, mode) in enumerate(zip(array.shape, grid.modes, strict=True)):
        index = xp.rint(position[axis]).astype(np.int32)
        if part.start is not None:
            index = (index - int(part.start[axis])) % detector.rules.shape[axis]
        place = index[None] + steps * xp.ceil(radius / grid.spacing[axis]).astype(np.int32)[None]
        place = place % length if mode == "wrap" else xp.clip(place, 0, length - 1)
        flat = (length * flat[:, None] + place[None]).reshape(3 * len(flat), len(radius))
    middle = len(flat) // 2
    return xp.asarray(array).reshape(-1)[xp.concatenate([flat[:middle], flat[middle + 1 :]])].T
