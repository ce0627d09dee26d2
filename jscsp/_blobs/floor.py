"""The strength that noise alone hardly ever reaches, at each scale and place."""

import math
from typing import Any, NamedTuple

import numpy as np

from jscsp._blobs.detector import Detector
from jscsp._blobs.surroundings import Signal, background, variance_factor
from jscsp._checks import namespace
from jscsp._engines import Sites
from jscsp._selection.noise import noise_gain
from jscsp._selection.noise_curve import NoiseCurve, block_corners, noise_curve, read_blocks

FALSE_BLOBS = 0.03  # how many maxima of noise are expected over the floor, in a whole signal

# Near 5 deviations, a Laplacian of white noise has about this many times exp(-z²/2) maxima above z
# in a cell of one σ a side (Rice's formula), and never more than the second number in a sample.
_MAXIMA_PER_CELL = 0.6
_MAXIMA_PER_SAMPLE = 0.1
# The sum of the cubes of the Laplacian's taps, over the square of the sum of their squares.
_SKEW = 1.2
# A maximum on the coarsest level has not peaked there, and most are bends in the background.
_UNPEAKED = 2


class Floor(NamedTuple):
    """The noise of a signal, and for each level what it makes of it."""

    noise: NoiseCurve
    deviations: Any  # how many of them the floor is
    per_noise: Any  # the floor for noise of deviation 1
    skew: Any  # what the long tail of photon noise adds

    @property
    def typical(self) -> Any:
        """The floor at each level, on the median background and far from the border."""
        return self.per_noise * self.noise.typical + self.skew

    @property
    def least(self) -> Any:
        """The same on the quietest background."""
        return self.per_noise * self.noise.least + self.skew

    def margins(self, signal: Signal, sites: Sites, detector: Detector) -> Any:
        """Each site's strength over the floor at its own place."""
        xp, level = namespace(signal.x, *sites), background(signal, sites, detector)
        factor, limits = variance_factor(signal, sites, detector), np.finfo(level.dtype)
        with np.errstate(all="ignore"):
            noise = xp.maximum(self.noise.at(level), float(limits.eps) * xp.abs(level))
            floor = self.per_noise[sites.level] * noise * xp.sqrt(factor)
            floor += self.skew[sites.level] * factor
            margin = sites.strength / xp.maximum(floor, float(limits.tiny))
        return xp.where(margin > 0, xp.minimum(margin, 1e6), 0)


def measure_noise(signal: Signal) -> NoiseCurve:
    """The noise of a whole signal."""
    return noise_curve(read_blocks(signal.x, signal.valid, block_corners(signal.x.shape)))


def noise_floor(noise: NoiseCurve, detector: Detector) -> Floor:
    """The floor for this noise."""
    xp, grid, polarity = namespace(*noise, detector.widths), detector.grid, detector.search.polarity
    orders = [tuple(2 * (axis == k) for axis in range(grid.ndim)) for k in range(grid.ndim)]
    gain = noise_gain(detector.stretch * detector.widths, orders, 1, grid).astype(noise.level.dtype)
    deviations = xp.sqrt(2 * xp.log(_chances(detector) / FALSE_BLOBS))
    photon = {"bright": noise.photon, "dark": -noise.photon, "both": xp.abs(noise.photon)}[polarity]
    # The first term of Cornish and Fisher's expansion.
    skew = (deviations**2 - 1) / 6 * _SKEW * gain**2 * xp.maximum(photon, 0)
    # The root of a definite Hessian's determinant is at most the mean of its eigenvalues.
    share = np.full(len(gain), 1 / detector.degree, gain.dtype)
    share[-1] *= _UNPEAKED if len(gain) > 1 else 1
    return Floor(noise, *map(xp.asarray, (deviations, share * deviations * gain, share * skew)))


def _chances(detector: Detector) -> Any:
    """How many independent chances noise has to make a blob, were every level like each."""
    widths, xp = detector.widths_in_samples, namespace(detector.widths)
    density = _MAXIMA_PER_CELL / xp.prod(xp.maximum(widths, 1), axis=1)
    places = math.prod(detector.shape) * 1.0 * xp.minimum(density, _MAXIMA_PER_SAMPLE)
    scales = xp.minimum(1 + 2 * xp.log(widths[-1, 0] / widths[0, 0]), len(widths))
    return xp.maximum(places, 1) * scales * (2 if detector.search.polarity == "both" else 1)
