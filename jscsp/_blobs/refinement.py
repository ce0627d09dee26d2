"""The maximum between the samples and levels of a window, in NumPy or under a transformation."""

from collections.abc import Callable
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


def refine(
    own: Windows, read_beside: Callable[[Any], Windows], sigmas: Any, degree: int
) -> Maximum:
    """Climb the quadratic in space, then the cubic in scale through the exact slopes.

    Args:
        own: The windows on each site's level.
        read_beside: Those on the level above where it is given True, and else on the one below.
        sigmas: The scales of the three levels. At an end of the grid the missing one repeats the
            middle one, and a maximum beyond the end stays on it.
    """
    xp, ndim = namespace(*own, sigmas), own.size.ndim - 1
    middle = (1,) * ndim
    unit = held_fixed(own.unit[middle])

    def in_one_unit(windows: Windows) -> tuple[Any, Any]:
        if degree == 1:
            return windows.size, windows.slope
        common = xp.broadcast_to(unit, windows.unit.shape)
        ratio = held_fixed(safe_divide(windows.unit, common)) ** degree
        return windows.size * ratio, windows.slope * ratio

    sizes, slopes = in_one_unit(own)
    offset = [xp.zeros_like(unit)] * ndim
    for _ in range(_ASCENT_STEPS if ndim > 1 else 1):
        offset = [_vertex(*_interpolate(sizes, offset, keep=axis)) for axis in range(ndim)]
    here = Sample(sigmas[1], _interpolate(sizes, offset), _interpolate(slopes, offset))
    rising = here.slope > 0
    values = (_interpolate(y, offset) for y in in_one_unit(read_beside(rising)))
    beside = Sample(xp.where(rising, sigmas[2], sigmas[0]), *values)

    def either(condition: Any, one: Sample, other: Sample) -> Sample:
        return Sample(*(xp.where(condition, *pair) for pair in zip(one, other, strict=True)))

    beside = either(beside.sigma == here.sigma, here, beside)
    peak = hermite_peak(either(rising, here, beside), either(rising, beside, here))
    between = peak.strength > 0
    size = xp.minimum(xp.where(between, peak.strength, here.strength), _MOST_GAIN * sizes[middle])
    real = (size > 0) & xp.isfinite(size + here.slope)
    strength = xp.where(real, unit * xp.where(real, size, 1) ** (1 / degree), 0)
    sigma = xp.where(between, peak.sigma, here.sigma)
    return Maximum(xp.stack(offset, axis=-1), sigma, strength, own.sign[middle])


def _interpolate(window: Any, offset: list[Any], keep: int | None = None) -> Any:
    """The product of parabolas at `offset`, along every axis of space but `keep`."""
    xp = namespace(window)
    for axis in reversed(range(len(offset))):
        if axis != keep:
            before, here, after = xp.moveaxis(window, axis, 0)
            t = xp.broadcast_to(offset[axis], here.shape)
            window = here + t / 2 * ((after - before) + t * ((before - here) + (after - here)))
    return window


def _vertex(before: Any, here: Any, after: Any) -> Any:
    xp, bend = namespace(here), (here - before) + (here - after)
    return xp.where(bend > 0, xp.clip(safe_divide(after - before, 2 * bend), -1, 1), 0)
