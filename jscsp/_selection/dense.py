"""A map of selected scales, in one pass over the levels."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jscsp._features.responses import feature_reader
from jscsp._filtering.jet import Jet
from jscsp._filtering.plan import Plan
from jscsp._filtering.sweep import Level
from jscsp._selection.estimate import (
    ScaleEstimate,
    Search,
    from_unit,
    intensity_unit,
    make_estimate,
)
from jscsp._selection.peaks import REFINERS, Sample


class _State(NamedTuple):
    sigma: jax.Array
    response: jax.Array  # 0 while nothing is found, NaN once a level was not finite
    memory: list[tuple[jax.Array, jax.Array]]  # for each side, two numbers from earlier levels


def select_everywhere(x: jax.Array, sigmas: jax.Array, plan: Plan, search: Search) -> ScaleEstimate:
    """The strongest interior extremum over scale at every sample."""
    ndim = plan.grid.ndim
    reader = feature_reader(x, search.feature, plan)
    unit = intensity_unit(reader.signal.rest, search.feature, ndim)
    span, find_peak = REFINERS[search.refine]
    uses_slopes = span == 2

    def strengths_of(jet: Jet) -> tuple[list[jax.Array], list[jax.Array | int]]:
        sides = search.sides(jet, unit)
        return [side.strength for side in sides], [side.sign for side in sides]

    def update(state: _State, level: Level) -> _State:
        strengths, slopes, signs = jax.jvp(strengths_of, (level.jet,), (level.rate,), has_aux=True)
        two_back, one_back = (sigmas[jnp.maximum(level.number - k, 0)] for k in (2, 1))
        sigma, response, memory = state.sigma, state.response, []
        for strength, slope, sign, (last, other) in zip(
            strengths, slopes, signs, state.memory, strict=True
        ):
            here = Sample(level.sigma, strength, slope)
            if uses_slopes:
                peak = find_peak(Sample(one_back, last, other), here)
            else:
                peak = find_peak(
                    Sample(two_back, other, slope), Sample(one_back, last, slope), here
                )
            memory.append((strength, slope if uses_slopes else last))
            better = (peak.strength > jnp.abs(response)) & (level.number >= span - 1)
            sigma = jnp.where(better, peak.sigma, sigma)
            response = jnp.where(better, sign * peak.strength, response)
            response = jnp.where(jnp.isfinite(strength), response, np.nan)
        return _State(sigma, response, memory)

    zeros = jnp.zeros_like(x)
    count = len(jax.eval_shape(strengths_of, Jet(dict.fromkeys(reader.orders, zeros)))[0])
    start = _State(zeros, zeros, [(zeros, zeros)] * count)
    end = reader.sweep(sigmas, update, start, rates=uses_slopes)
    return make_estimate(end.sigma, from_unit(end.response, unit, ndim), jnp.abs(end.response) > 0)
