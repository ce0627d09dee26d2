"""The maximum between the samples and levels of a window, in NumPy or under a transformation."""

from typing import Any, NamedTuple

from jscsp._blobs.search import Windows
from jscsp._checks import held_fixed, namespace
from jscsp._features.algebra import safe_divide
from jscsp._selection.peaks import Sample, hermite_peak

# Interpolation raises a response by less than this, so weaker samples need no visit.
_MOST_GAIN = 2
_ASCENT_STEPS = 4


class Maximum(NamedTuple):
    """Maxima between the samples and levels."""

    offset: Any  # (N, D), in samples
    sigma: Any
    strength: Any
    sign: Any


def most_gain(degree: int) -> float:
    """The most that interpolation raises a strength, which is this root of a response."""
    return _MOST_GAIN ** (1 / degree)


def refine(windows: Windows, sigmas: Any, degree: int) -> Maximum:
    """Climb the quadratic in space, then the cubic in scale through the exact slopes.

    `sigmas` are the three levels' scales. At an end of the grid the missing level repeats the
    middle one, and a maximum beyond the end stays on it.
    """
    xp, ndim = namespace(*windows, sigmas), windows.size.ndim - 2
    middle = (1,) * (ndim + 1)
    sizes, slopes, unit = windows.size, windows.slope, held_fixed(windows.unit[middle])
    if degree > 1:
        common = xp.broadcast_to(unit, sizes.shape)
        ratio = held_fixed(safe_divide(windows.unit, common)) ** degree
        sizes, slopes = sizes * ratio, slopes * ratio

    offset = [xp.zeros_like(unit)] * ndim
    for _ in range(_ASCENT_STEPS if ndim > 1 else 1):
        offset = [_vertex(*_interpolate(sizes[1], offset, keep=axis)) for axis in range(ndim)]
    below, here, above = map(Sample, sigmas, *(_interpolate(y, offset) for y in (sizes, slopes)))

    def upper_if_rising(upper: Sample, lower: Sample) -> Sample:
        return Sample(*(xp.where(here.slope > 0, *pair) for pair in zip(upper, lower, strict=True)))

    peak = hermite_peak(upper_if_rising(here, below), upper_if_rising(above, here))
    between = peak.strength > 0
    size = xp.minimum(xp.where(between, peak.strength, here.strength), _MOST_GAIN * sizes[middle])
    real = (size > 0) & xp.isfinite(size + here.slope)
    strength = xp.where(real, unit * xp.where(real, size, 1) ** (1 / degree), 0)
    sigma = xp.where(between, peak.sigma, here.sigma)
    return Maximum(xp.stack(offset, axis=-1), sigma, strength, windows.sign[middle])


def _interpolate(window: Any, offset: list[Any], keep: int | None = None) -> Any:
    """The product of parabolas at `offset`, along every axis of space but `keep`."""
    xp, first = namespace(window), window.ndim - 1 - len(offset)
    for axis in reversed(range(len(offset))):
        if axis != keep:
            before, here, after = xp.moveaxis(window, first + axis, 0)
            t = xp.broadcast_to(offset[axis], here.shape)
            window = here + t / 2 * ((after - before) + t * ((before - here) + (after - here)))
    return window


def _vertex(before: Any, here: Any, after: Any) -> Any:
    xp, bend = namespace(here), (here - before) + (here - after)
    return xp.where(bend > 0, xp.clip(safe_divide(after - before, 2 * bend), -1, 1), 0)
