"""Locating a maximum of a strength between the levels of a grid of scales.

Curves and slopes are in log σ. A `Refiner` interpolates between levels. Where the strength can be
evaluated at any σ, `falling_root` goes on to the exact zero of its slope.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._arguments.checks import PyTree, held_fixed, namespace
from jscsp._arguments.installation import varying_alike
from jscsp._runtime import Static, with_derivative
from jscsp._scale_space.algebra import safe_divide, safe_sqrt

_Function: TypeAlias = Callable[[jax.Array, PyTree], jax.Array]  # of a point and of data

# In Hermite's cubic a slope has the weight t(1 − t)², which is at most 4/27, a little under this.
_SLOPE_WEIGHT = 0.15
_MOST_STEPS = 60  # of Newton's iteration: enough for bisection alone to reach float64's digits
# It stops after a step under eps to this power. The error left is that step squared, so under eps.
_LAST_STEP_POWER = 0.6


class Sample(NamedTuple):
    """A strength and its slope in log σ at one level, as NumPy or JAX arrays."""

    sigma: Any
    strength: Any
    slope: Any


class Peak(NamedTuple):
    """A maximum over scale; `strength` is 0 if there is none."""

    sigma: jax.Array
    strength: jax.Array


def slope_falls(below: Sample, above: Sample) -> jax.Array:
    """Whether the slopes of two levels hold a maximum between them."""
    return (below.slope > 0) & (above.slope <= 0)


def is_highest(below: Sample, here: Sample, above: Sample) -> jax.Array:
    """Whether the middle one of three levels is a maximum."""
    return (here.strength > below.strength) & (here.strength >= above.strength)


def hermite_peak(below: Sample, above: Sample) -> Peak:
    """The maximum of the cubic that has both levels' strengths and slopes.

    With t from 0 to 1 between the levels, the cubic is p(0) + a t + b t² + c t³, where a = p′(0),
    b = 3Δp − 2p′(0) − p′(1) and c = p′(0) + p′(1) − 2Δp. It peaks at t = a / (√(b² − 3ac) − b).
    """
    xp = namespace(*below, *above)
    # Where a feature is cut off at 0, the cubic would overshoot as it rises to that plateau.
    levels_off = (below.strength < 0) & (above.strength == 0) & (above.slope == 0)
    found = slope_falls(below, above) & ~levels_off
    width = xp.log(above.sigma / below.sigma)
    # The coefficients are divided by p′(0) − p′(1), so that no square overflows.
    fall = held_fixed(xp.where(found, width * (below.slope - above.slope), 0))
    inverse = safe_divide(xp.ones_like(fall), fall)
    start, end = width * below.slope * inverse, width * above.slope * inverse
    rise = (above.strength - below.strength) * inverse
    cubic, square = start + end - 2 * rise, 3 * rise - 2 * start - end
    root = safe_sqrt(square * square - 3 * cubic * start)
    t = xp.clip(safe_divide(start, root - square), 0, 1)
    strength = below.strength + fall * t * (start + t * (square + t * cubic))
    return Peak(below.sigma * xp.exp(t * width), xp.where(found, strength, 0))


def hermite_bound(below: Sample, above: Sample) -> jax.Array:
    """An upper bound on the strength of `hermite_peak`, which is cheaper to compute."""
    lift = _SLOPE_WEIGHT * jnp.log(above.sigma / below.sigma) * (below.slope - above.slope)
    return jnp.maximum(below.strength, above.strength) + lift


def grid_peak(below: Sample, here: Sample, above: Sample) -> Peak:
    """The middle level itself, if it is the highest."""
    found = is_highest(below, here, above)
    return Peak(here.sigma + jnp.zeros_like(here.strength), jnp.where(found, here.strength, 0))


def parabolic_peak(below: Sample, here: Sample, above: Sample) -> Peak:
    """The top of the parabola through three levels, if the middle one is the highest."""
    found = grid_peak(below, here, above).strength > 0
    back, ahead = jnp.log(here.sigma / below.sigma), jnp.log(above.sigma / here.sigma)
    rising = safe_divide(here.strength - below.strength, back)
    falling = safe_divide(above.strength - here.strength, ahead)
    slope = safe_divide(rising * ahead + falling * back, back + ahead)
    shift = jnp.where(found, (back + ahead) / 2 * safe_divide(slope, rising - falling), 0)
    return Peak(here.sigma * jnp.exp(shift), jnp.where(found, here.strength + slope * shift / 2, 0))


class Refiner(NamedTuple):
    """One way to locate a peak, as functions of the `Sample`s of consecutive levels."""

    span: int  # how many levels they take
    brackets: Callable[..., jax.Array]  # whether those levels hold a peak
    bound: Callable[..., jax.Array | float]  # a cheap upper bound on the peak's strength
    peak: Callable[..., Peak]
    uses_slopes: bool = False


REFINERS: dict[str | None, Refiner] = {
    "gradient": Refiner(2, slope_falls, hermite_bound, hermite_peak, uses_slopes=True),
    "parabolic": Refiner(3, is_highest, lambda *_: math.inf, parabolic_peak),
    None: Refiner(3, is_highest, lambda _, here, __: here.strength, grid_peak),
}


def strongest_peak(
    levels: Sample, refiner: Refiner, floors: jax.Array | float = 0
) -> tuple[Peak, jax.Array, jax.Array]:
    """The strongest peak over its floor, with the first level of its run and its side.

    The fields of `levels` have the shape `(levels, sides, ...)`. A run is as many consecutive
    levels as the refiner takes, and has a floor for each side.
    """
    runs = len(levels.strength) - refiner.span + 1
    peaks = refiner.peak(*(Sample(*(y[k : k + runs] for y in levels)) for k in range(refiner.span)))
    heights = lax.collapse(jnp.where(peaks.strength > floors, peaks.strength, 0), 0, 2)
    best = jnp.argmax(heights, axis=0, keepdims=True)
    both = lax.collapse(peaks.sigma, 0, 2), heights
    peak = Peak(*(jnp.take_along_axis(y, best, 0)[0] for y in both))
    return peak, *jnp.divmod(best[0], levels.strength.shape[1])


class _Iterate(NamedTuple):
    point: jax.Array
    low: jax.Array
    high: jax.Array
    step: jax.Array
    taken: int


def falling_root(
    function: Callable[[jax.Array], jax.Array], start: jax.Array, low: jax.Array, high: jax.Array
) -> jax.Array:
    """Where a function f that is positive at `low`, and not at `high`, crosses zero.

    This is Newton's iteration, with bisection wherever a step would leave the bracket. The root is
    differentiable in the data that f closes over: d root = −(∂f/∂data) / f′, or 0 where f is flat.
    """
    # A rule for the derivative must be given that data as an argument, so a trace collects it.
    trace = jax.make_jaxpr(function)(start)
    data = trace.consts

    def slope(point: jax.Array, data: PyTree) -> jax.Array:
        return jax.core.eval_jaxpr(trace.jaxpr, data, point)[0]

    fixed = lax.stop_gradient(data)
    small = float(np.finfo(start.dtype).eps) ** _LAST_STEP_POWER

    def improve(at: _Iterate) -> _Iterate:
        value, curvature = _with_curvature(slope, at.point, fixed)
        low = jnp.where(value > 0, at.point, at.low)
        high = jnp.where(value > 0, at.high, at.point)
        newton = at.point - value / curvature
        trusted = (curvature < 0) & (low <= newton) & (newton <= high)
        point = jnp.where(trusted, newton, (low + high) / 2)
        return _Iterate(point, low, high, jnp.abs(point - at.point), at.taken + 1)

    first = varying_alike(_Iterate(start, low, high, high - low, 0), data)
    last = lax.while_loop(lambda at: (at.step > small) & (at.taken < _MOST_STEPS), improve, first)
    return with_derivative(Static(_implicit_rule, slope), last.point, data)


def _implicit_rule(
    slope: _Function, root: jax.Array, data: PyTree, along: Callable[..., jax.Array]
) -> jax.Array:
    change = along(functools.partial(slope, root))
    return safe_divide(change, -_with_curvature(slope, root, data)[1])


def _with_curvature(
    slope: _Function, point: jax.Array, data: PyTree
) -> tuple[jax.Array, jax.Array]:
    return jax.jvp(lambda point: slope(point, data), (point,), (jnp.ones_like(point),))
