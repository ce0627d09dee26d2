"""The maxima of a scale space: found at the samples and levels, and then refined between them.

The engine gives the sampled maxima, and small windows round each. A refined maximum is the peak of
the polynomial that interpolates its window.
"""

import functools
from typing import NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp import _runtime
from jscsp._arguments.checks import AnyArray, held_fixed, is_traced, namespace
from jscsp._arguments.installation import full_like
from jscsp._detection.blobs.detector import Detector, Sweep
from jscsp._runtime import Held, Part, Sites, Static, jit
from jscsp._scale_space.algebra import safe_divide, total
from jscsp._scale_space.estimate import Search
from jscsp._scale_space.features import LAPLACIAN, degree
from jscsp._scale_space.holes import fill_holes
from jscsp._scale_space.jet import Jet
from jscsp._scale_space.peaks import Sample, hermite_peak
from jscsp._scale_space.sweep import Level, of_level, prepared

# The widest window that is read round a maximum reaches so many samples along each axis.
REACH = 4
# The fewest windows that are read at once. It is a little over 2¹², since rows that lie a power of
# two apart collide in the cache.
_WINDOWS_AT_ONCE = 4224
# A refined response is held to this many times its sample's, so that an interpolant that overshoots
# cannot make a blob.
_MOST_GAIN = 2
# Bounds on what interpolating the Laplacian adds along the first axis, and along each further one.
# The worst case is a bright block of 2 × 2 × … samples.
_GAIN_FIRST_AXIS, _GAIN_FURTHER_AXIS = 1.25, 1.18
# A blob narrower than the first width, in samples, has detail that the samples alias. Its window is
# smoothed, by as much as the filter (1, 2, 1)/4 at the second width, which removes the finest wave.
_ALIASED, _FULLY_SMOOTHED = 1.15, 0.98
# Newton's method converges in so many steps from a nearby start, and one more from a sample.
_NEWTON_STEPS = 3


Rows: TypeAlias = tuple[Sites, jax.Array]  # sites, and which of them are valid
# A polynomial, a place on it, and whether it has curved downwards at every step so far.
_Climb: TypeAlias = tuple[AnyArray, list[AnyArray], AnyArray]


class Space(Protocol):
    """The levels in which maxima are sought. Each has the shape and the dtype of `source`."""

    @property
    def part(self) -> Part: ...
    @property
    def source(self) -> AnyArray: ...

    def maxima(
        self, detector: Detector, floor: AnyArray, rows: int
    ) -> tuple[Sites, jax.Array, jax.Array]:
        """So many rows of the maxima from `floor` up, their strengths, and how many there are."""

    def windows(self, detector: Detector, rows: Rows) -> "Windows":
        """The feature next to each site."""

    def responses(self, detector: Detector, rows: Rows) -> jax.Array:
        """The signed responses within `REACH` of each site, up to a factor for each window."""


class ScaleSpace(NamedTuple):
    """The `Space` of a signal or a tile, whose levels are computed as they are read.

    Attributes:
        part: The signal, with its masked samples filled in.
        source: What the filters are applied to: that signal, or its Laplacian.
        held: The filtered levels, where the portable engine can keep them between reads.
    """

    part: Part
    source: AnyArray
    held: Held

    def maxima(
        self, detector: Detector, floor: AnyArray, rows: int
    ) -> tuple[Sites, jax.Array, jax.Array]:
        return _maxima(self.source, self.held, detector.sweep, floor, rows)

    def windows(self, detector: Detector, rows: Rows) -> "Windows":
        return _windows(self.source, self.held, detector.sloped, rows)

    def responses(self, detector: Detector, rows: Rows) -> jax.Array:
        return _responses(self.source, self.held, detector.sweep, rows)


class Settled:
    """A `Space` for blobs whose sites are known. It reads their three levels in one go, since the
    gradient of each read is a whole sweep."""

    def __init__(self, space: Space, detector: Detector, blobs: "Candidates") -> None:
        self.part, self.source, self._level = space.part, space.source, blobs.level
        self.maxima, self.responses = space.maxima, space.responses
        level = jnp.concatenate([blobs.level + step for step in (-1, 0, 1)])
        rows = Sites(level, jnp.tile(blobs.sample, 3)), jnp.tile(blobs.valid, 3)
        self._windows = space.windows(detector, rows)

    def windows(self, detector: Detector, rows: Rows) -> "Windows":
        def pick(windows: jax.Array) -> jax.Array:
            finer, own, coarser = jnp.split(windows, 3, axis=-1)
            step = jnp.broadcast_to(rows[0].level - self._level, own.shape)
            return jnp.where(step == 0, own, jnp.where(step < 0, finer, coarser))

        return jax.tree.map(pick, self._windows)


class Candidates(NamedTuple):
    """A table of maxima on their way to being blobs. Positions are in samples of the whole signal.

    Attributes:
        valid: Which rows are still candidates.
        level: The level on which each maximum was found.
        sample: The flat index of its sample, in the signal or the tile that was searched.
        strength: Its strength there; once refined, at its peak between samples and levels.
        rough_position: That peak along each axis. The border and overlaps are judged by it.
        position: The finer estimate that is reported.
        sigma: The blob's width.
        sign: The sign of its response.
        snr: Its strength in deviations of the noise.
        significance: The `snr` that would be as improbable if the noise were Gaussian.
    """

    valid: AnyArray
    level: AnyArray
    sample: AnyArray
    strength: AnyArray
    rough_position: tuple[AnyArray, ...]
    position: tuple[AnyArray, ...]
    sigma: AnyArray
    sign: AnyArray
    snr: AnyArray
    significance: AnyArray


class Windows(NamedTuple):
    """The feature at the samples next to each site. Each field has the shape `(3, …, 3, sites)`.

    Attributes:
        size: The size of the response, over `unit**degree`.
        slope: The derivative of `size` in log σ.
        sign: The sign of the response.
        unit: The unit of intensity that keeps a determinant from overflowing, or else 1.
    """

    size: AnyArray
    slope: AnyArray
    sign: AnyArray
    unit: AnyArray


def scale_space_of(part: Part, detector: Detector) -> ScaleSpace:
    """Prepare a signal for the detector's filters. It is continued under its mask."""
    rules, plan = detector.rules, detector.sweep.plan
    if part.valid is not None and rules.widest is not None:
        grid = detector.grid._replace(axes=tuple(range(part.x.ndim)))
        widest = np.multiply(rules.stretch, rules.widest).tolist()
        part = part._replace(x=fill_holes(part.x, part.valid, widest, grid))
    source = _prepared(part.x, plan) if plan.laplacian_first else part.x
    if not is_traced(source):
        return ScaleSpace(part, source, Held())
    held = _runtime.hold_levels(source, detector.sloped.levels, detector.sloped.plan.bank, REACH)
    return ScaleSpace(part, source, held)


def sampled_maxima(
    space: Space, detector: Detector, floor: AnyArray, rows: int
) -> tuple[tuple[Sites, AnyArray], AnyArray]:
    """`Space.maxima` in the form that `list_sites` takes, and in NumPy unless it is traced."""
    found = space.maxima(detector, floor, rows)
    if not is_traced(found):
        found = jax.device_get(
            _runtime.interruptible(found, space.source.size * len(detector.widths))
        )
    sites, strength, count = found
    return (sites, strength), count


def most_gain(detector: Detector) -> AnyArray | float:
    """The most that refinement multiplies a strength by. Weaker samples need not be refined."""
    if detector.sweep.search.feature != LAPLACIAN:
        return _MOST_GAIN ** (1 / detector.rules.degree)
    xp, widths = namespace(detector.widths), held_fixed(detector.widths)
    in_space = _GAIN_FIRST_AXIS * _GAIN_FURTHER_AXIS ** (detector.grid.ndim - 1)
    # A distance Δ in log σ from its peak, a Gaussian's Laplacian is cosh²Δ times weaker in 2-D. The
    # third power leaves room for other shapes, and Δ is at most half the step between levels.
    in_scale = xp.cosh(xp.max(xp.diff(xp.log(widths)), initial=0) / 2) ** 3
    return xp.minimum(in_space * in_scale, _MOST_GAIN)


def refine_peak(space: Space, maxima: Candidates, detector: Detector) -> Candidates:
    """Move each sampled maximum to the peak over space and scale near it.

    In space that is the peak of the quadratic through the 3 × 3 × … samples. In log σ it is that of
    the cubic through the values and exact slopes there, on this level and the next one uphill. A
    maximum that rises beyond an end of the levels stays on that end.
    """
    xp, power, middle = namespace(maxima.level), detector.rules.degree, (1,) * detector.grid.ndim
    widths = xp.asarray(detector.widths)
    read = functools.partial(space.windows, detector)
    own = _runtime.on_engine(
        read, (Sites(maxima.level, maxima.sample), maxima.valid), _WINDOWS_AT_ONCE
    )
    unit = held_fixed(own.unit[middle])

    def polynomials(windows: Windows) -> tuple[AnyArray, AnyArray]:
        size, slope = windows.size, windows.slope
        if power > 1:  # bring the window into the unit of its middle sample
            ratio = held_fixed(safe_divide(windows.unit, xp.broadcast_to(unit, windows.unit.shape)))
            size, slope = size * ratio**power, slope * ratio**power
        return _interpolant(size), _interpolant(slope)

    sizes, slopes = polynomials(own)
    at_sample = [full_like(unit, 0)] * len(middle)
    offset = _climb(sizes, at_sample, _NEWTON_STEPS + 1)
    here = Sample(widths[maxima.level], _value(sizes, offset), _value(slopes, offset))

    rising = here.slope > 0
    uphill = Sites(maxima.level + xp.where(rising, 1, -1).astype(np.int32), maxima.sample)
    sizes, slopes = polynomials(_runtime.on_engine(read, (uphill, maxima.valid), _WINDOWS_AT_ONCE))
    sigma = widths[xp.clip(uphill.level, 0, len(widths) - 1)]  # past an end, its own level's
    beside = Sample(sigma, _value(sizes, offset), _value(slopes, offset))

    def either(condition: AnyArray, one: Sample, other: Sample) -> Sample:
        return Sample(*(xp.where(condition, *pair) for pair in zip(one, other, strict=True)))

    beside = either(beside.sigma == here.sigma, here, beside)
    peak = hermite_peak(either(rising, here, beside), either(rising, beside, here))
    between = peak.strength > 0

    most = most_gain(detector) ** power * own.size[middle]
    size = xp.minimum(xp.where(between, peak.strength, here.strength), most)
    real = (size > 0) & xp.isfinite(size + here.slope)
    strength = xp.where(real, unit * xp.where(real, size, 1) ** (1 / power), 0)
    return maxima._replace(
        valid=maxima.valid & (strength > 0),
        strength=strength,
        rough_position=_moved(sample_position(space, detector, maxima.sample), offset, detector),
        sigma=xp.where(between, peak.sigma, here.sigma),
        sign=own.sign[middle],
    )


def refine_centre(space: Space, blobs: Candidates, detector: Detector) -> Candidates:
    """Find each blob's `position`: the peak near the rough one, in a window of 9 samples a side.

    A quadratic through three samples would draw a blob towards the middle of its pixel. A
    polynomial through seven does not, once the detail that the samples alias is smoothed away.
    """
    read = functools.partial(space.responses, detector)
    # These windows are three to four times as wide along each axis, so fewer are read at once.
    at_once = max(_WINDOWS_AT_ONCE // 4**detector.grid.ndim, 1)
    window = _runtime.on_engine(read, (Sites(blobs.level, blobs.sample), blobs.valid), at_once)
    xp = namespace(window)
    size = held_fixed(blobs.sign * xp.max(xp.abs(window), axis=tuple(range(window.ndim - 1))))
    usable = xp.isfinite(size) & (size != 0)
    size = xp.broadcast_to(xp.where(usable, size, 1), window.shape)
    window = xp.where(xp.broadcast_to(usable, window.shape), window, 0) / size

    for axis, step in enumerate(detector.grid.spacing):
        width = blobs.sigma / step
        smoothing = xp.clip((width - _ALIASED) / (_FULLY_SMOOTHED - _ALIASED), 0, 1) / 4
        inner = window[(slice(None),) * axis + (slice(1, -1),)]
        window = inner + xp.broadcast_to(smoothing, inner.shape) * xp.diff(window, 2, axis)
    start = sample_position(space, detector, blobs.sample)
    rough = [along - sample for along, sample in zip(blobs.rough_position, start, strict=True)]
    offset = _climb(_interpolant(window), rough, _NEWTON_STEPS)
    return blobs._replace(position=_moved(start, offset, detector))


def sample_position(space: Space, detector: Detector, sample: AnyArray) -> tuple[AnyArray, ...]:
    """The position in the whole signal of flat indices into a part of it."""
    xp, start = namespace(sample), space.part.start
    index = xp.stack(xp.unravel_index(sample, space.source.shape)).astype(np.int32)
    if start is not None:
        index = index.astype(start.dtype) + start[:, None]
        index %= np.array(detector.rules.shape, start.dtype)[:, None]
    return tuple(index.astype(space.source.dtype))


def _moved(
    start: tuple[AnyArray, ...], offset: list[AnyArray], detector: Detector
) -> tuple[AnyArray, ...]:
    """`start + offset`, held inside the signal: its mirror image draws a blob over the border."""
    xp, moved = namespace(offset), []
    for sample, step, length, mode in zip(
        start, offset, detector.rules.shape, detector.grid.modes, strict=True
    ):
        place = sample + step
        if mode != "wrap":
            place = xp.where(place < 0, 0, xp.where(place > length - 1, length - 1, place))
        moved.append(place)
    return tuple(moved)


_prepared = jit(1)(prepared)


@jit(4)
def _maxima(
    x: jax.Array, held: Held, sweep: Sweep, floor: jax.Array, rows: int
) -> tuple[Sites, jax.Array, jax.Array]:
    strength = of_level(Static(_strength, sweep.search), sweep.plan)
    return _runtime.find_maxima(x, sweep.levels, sweep.plan.bank, strength, floor, rows, held)


@jit()
def _windows(x: jax.Array, held: Held, sweep: Sweep, rows: Rows) -> Windows:
    function, sites = of_level(Static(_with_slope, sweep.search), sweep.plan), _valid_sites(*rows)
    return Windows(
        *_runtime.read_windows(x, sweep.levels, sweep.plan.bank, function, sites, 1, held)
    )


@jit()
def _responses(x: jax.Array, held: Held, sweep: Sweep, rows: Rows) -> jax.Array:
    function, sites = of_level(Static(_response, sweep.search), sweep.plan), _valid_sites(*rows)
    response, *units = _runtime.read_windows(
        x, sweep.levels, sweep.plan.bank, function, sites, REACH, held
    )
    for unit in lax.stop_gradient(units):  # bring each window into the unit of its middle
        common = jnp.broadcast_to(unit[(REACH,) * x.ndim], unit.shape)
        response *= safe_divide(unit, common) ** degree(sweep.search.feature, x.ndim)
    return response


def _valid_sites(sites: Sites, valid: jax.Array) -> Sites:
    """Move the other sites to no level, so that the engine skips them."""
    return sites._replace(level=jnp.where(valid, sites.level, -1))


def _response(search: Search, level: Level) -> list[jax.Array]:
    """The feature; and for a determinant, the unit of intensity that it is given in."""
    if degree(search.feature, level.jet.ndim) == 1:
        return [search.feature.function(level.jet)]
    unit = search.unit(jax.tree.leaves(level.jet), level.jet.ndim)
    return [search.feature.function(jax.tree.map(lambda y: y * (1 / unit), level.jet)), unit]


def _strength(search: Search, level: Level) -> jax.Array:
    """What is maximised: the root of the feature that is in proportion to the contrast."""
    unit = search.unit(jax.tree.leaves(level.jet), level.jet.ndim)
    size, _ = _stronger_side(search, unit, level.jet)
    power = degree(search.feature, level.jet.ndim)
    if power == 1:
        return size
    root = jnp.sqrt(jnp.abs(size)) if power == 2 else jnp.exp(jnp.log(jnp.abs(size)) / power)
    return unit * jnp.sign(size) * root


def _with_slope(search: Search, level: Level) -> Windows:
    unit = search.unit(jax.tree.leaves(level.jet), level.jet.ndim)
    measure = functools.partial(_stronger_side, search, unit)
    size, slope, sign = jax.jvp(measure, (level.jet,), (level.rate,), has_aux=True)
    return Windows(size, slope, sign, unit * jnp.ones_like(size))


def _stronger_side(
    search: Search, unit: jax.Array | float, jet: Jet
) -> tuple[jax.Array, jax.Array]:
    """The size and sign of the response, read as bright or as dark, whichever is stronger."""
    sizes, signs = search.strengths(jet, unit)
    is_first = sizes[0] >= sizes[-1]
    sign = jnp.where(is_first, signs[0] * jnp.ones_like(sizes[0]), signs[-1])
    return jnp.where(is_first, sizes[0], sizes[-1]), sign


def _interpolant(window: AnyArray) -> AnyArray:
    """The coefficients of the polynomial through a window's samples, about its middle."""
    xp, half = namespace(window), len(window) // 2
    matrix = _interpolation(len(window)).astype(window.dtype)
    for axis in range(window.ndim - 1):
        samples = _unstacked(window, axis)
        # From differences, which keep their digits on the flat top of a wide blob.
        steps = {k: y - samples[half] for k, y in enumerate(samples) if k != half}
        higher = (total(row[k] * step for k, step in steps.items()) for row in matrix[1:])
        window = xp.stack([samples[half], *higher], axis)
    return window


@functools.cache
def _interpolation(samples: int) -> np.ndarray:
    """Row k holds the weights of the samples in the coefficient of t^k."""
    return np.linalg.inv(np.vander(np.arange(samples) - samples // 2, increasing=True))


def _climb(polynomial: AnyArray, start: list[AnyArray], steps: int) -> list[AnyArray]:
    """Newton's method along each axis, within one sample; `start` if there is no peak to climb."""
    xp = namespace(polynomial)

    def step(state: _Climb) -> _Climb:
        (polynomial, offset, has_peak), moved = state, []
        for axis, t in enumerate(offset):
            line = _unstacked(_value(polynomial, offset, keep=axis), 0)
            slopes = [k * line[k] for k in range(1, len(line))]
            bend = _horner([k * slopes[k] for k in range(1, len(slopes))], t)
            moved.append(xp.clip(t - safe_divide(_horner(slopes, t), bend), -1, 1))
            has_peak = has_peak & (bend < 0)
        return polynomial, moved, has_peak

    _, offset, has_peak = _runtime.repeated(step, steps, (polynomial, start, xp.isfinite(start[0])))
    return [xp.where(has_peak, *pair) for pair in zip(offset, start, strict=True)]


def _value(polynomial: AnyArray, offset: list[AnyArray], keep: int | None = None) -> AnyArray:
    """The polynomial at `offset`, along every axis but `keep`."""
    for axis in reversed(range(len(offset))):
        if axis != keep:
            polynomial = _horner(_unstacked(polynomial, axis), offset[axis])
    return polynomial


def _unstacked(y: AnyArray, axis: int) -> list[AnyArray]:
    """The slices along an axis. Taken one by one, each would have a padded copy as its gradient."""
    if isinstance(y, np.ndarray):
        return [y[(slice(None),) * axis + (k,)] for k in range(y.shape[axis])]
    return list(jnp.unstack(y, axis=axis))


def _horner(coefficients: list[AnyArray], t: AnyArray) -> AnyArray:
    """Σ coefficients[k] t^k, with one t for each site."""
    t = t.reshape((1,) * (coefficients[0].ndim - 1) + t.shape)
    return functools.reduce(lambda value, c: value * t + c, reversed(coefficients))
