"""The sweep over scale behind edges and ridges: each sample keeps its strongest nearby curve."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._curves.geometry import Structure
from jscsp._curves.marking import slice_miss, step_across
from jscsp._features.algebra import Vector
from jscsp._features.geometry import laplacian
from jscsp._filtering.derivatives import split_pedestal
from jscsp._filtering.plan import Plan
from jscsp._filtering.separable.fence import fence_on_cpu
from jscsp._filtering.sweep import Level, Reader
from jscsp._selection.peaks import Peak, Sample, hermite_peak

# Samples on both sides of a curve must know of it, so that the nearer can be chosen.
_STEPS_AWAY = 1.5


class Nearby(NamedTuple):
    """A curve near each sample; `response` is 0 where there is none."""

    response: jax.Array
    sigma: jax.Array
    offset: jax.Array
    normal: Vector
    slicing: tuple[jax.Array, jax.Array] | None  # for tubes, from `slice_miss`


class _State(NamedTuple):
    best: Nearby
    ceiling: jax.Array
    strength: jax.Array  # at the level before
    slope: jax.Array


def strongest_crossings(
    x: jax.Array,
    widths: jax.Array,
    plan: Plan,
    structure: Structure,
    polarity: str | None,
    include_ends: bool,
) -> tuple[Nearby, jax.Array]:
    """Each sample's strongest nearby curve, and its greatest strength at any level."""
    grid = plan.grid
    strength_and_slope = functools.partial(jax.jvp, structure.strength)

    # Without its fences, XLA would solve for the eigenvalues anew for each field of the state.
    def update(state: _State, level: Level) -> _State:
        # Every structure is made a bright one. Its dominant curvature has the Laplacian's sign.
        sign: jax.Array | int = -1 if polarity == "dark" else 1
        if polarity == "both":
            sign = jnp.where(laplacian(level.jet) > 0, -1, 1).astype(x.dtype)
        jet, rate = jax.tree.map(lambda value: sign * value, (level.jet, level.rate))
        width = widths[level.number]
        here = Sample(width, *fence_on_cpu(strength_and_slope, (jet,), (rate,)))
        below = Sample(widths[jnp.maximum(level.number - 1, 0)], state.strength, state.slope)
        peak = hermite_peak(below, here)
        if include_ends:
            beyond = level.number == jnp.where(here.slope > 0, len(widths) - 1, 0)
            peak = Peak(*(jnp.where(beyond, *pair) for pair in zip(here[:2], peak, strict=True)))

        shift = jnp.log(peak.sigma / width)
        at_peak = jax.tree.map(lambda value, change: value + shift * change, jet, rate)
        plausible, offset, normal, tangent = structure.locate(
            at_peak, peak.sigma * structure.filter_scale
        )
        if tangent is None:
            slicing, near = None, jnp.abs(offset) <= _STEPS_AWAY * step_across(normal, grid)
        else:
            slicing = slice_miss(*lax.stop_gradient((offset, normal, tangent)), grid)
            near = slicing[1] <= _STEPS_AWAY
        response = peak.strength if polarity is None else -sign * peak.strength
        better = plausible & near & (peak.strength > jnp.abs(state.best.response))
        new = Nearby(response, peak.sigma, offset, list(normal), slicing)
        best = fence_on_cpu(_replace_where, better, new, state.best)
        ceiling = jnp.maximum(
            state.ceiling, lax.stop_gradient(jnp.maximum(here.strength, peak.strength))
        )
        return _State(best, ceiling, here.strength, here.slope)

    zeros = jnp.zeros_like(x)
    slicing = (zeros.astype(np.int8), zeros) if structure.is_tube else None
    start = _State(Nearby(zeros, zeros, zeros, [zeros] * grid.ndim, slicing), zeros, zeros, zeros)
    reader = Reader(split_pedestal(x, plan), structure.orders, structure.gamma, plan)
    end = reader.sweep(widths * structure.filter_scale, update, start)
    return end.best, end.ceiling


def _replace_where(better: jax.Array, new: Nearby, old: Nearby) -> Nearby:
    return jax.tree.map(functools.partial(jnp.where, better), new, old)
