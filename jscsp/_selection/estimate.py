"""What scale selection asks, and what it answers."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._features.feature import Feature, Side, degree, sides
from jscsp._filtering.jet import Jet


class ScaleEstimate(NamedTuple):
    """The strongest extremum over scale that lies inside the grid of scales.

    Attributes:
        sigma: Its scale, in the units of `spacing`; NaN where there is none.
        response: The normalised response there, with its sign; NaN where there is none.
        found: Whether there is one.
    """

    sigma: jax.Array
    response: jax.Array
    found: jax.Array


class Search(NamedTuple):
    """What to look for."""

    feature: Feature
    polarity: str
    refine: str | None

    def sides(self, jet: Jet, unit: jax.Array | None) -> list[Side]:
        """The strengths to maximise, with intensity counted in `unit`."""
        return sides(self.feature, in_unit(jet, unit), self.polarity)


def intensity_unit(x: jax.Array, feature: Feature, ndim: int) -> jax.Array | None:
    """A power of two near each signal's size, if the feature could overflow without one."""
    if degree(feature, ndim) == 1:
        return None
    sizes = jnp.where(jnp.isfinite(x), jnp.abs(lax.stop_gradient(x)), 0)
    largest = jnp.max(sizes, axis=tuple(range(-ndim, 0)))
    return jnp.ldexp(jnp.ones_like(largest), jnp.frexp(largest)[1] - 1)


def in_unit(jet: Jet, unit: jax.Array | None) -> Jet:
    """The jet with intensity counted in `unit`."""
    if unit is None:
        return jet
    return jax.tree.map(lambda value: value * _against(1 / unit, value), jet)


def from_unit(response: jax.Array, unit: jax.Array | None, ndim: int) -> jax.Array:
    """A response in the signal's own intensity."""
    if unit is not None:
        for _ in range(ndim):
            response *= _against(unit, response)
    return response


def make_estimate(sigma: jax.Array, response: jax.Array, found: jax.Array) -> ScaleEstimate:
    """The estimate, with NaN and zero gradients where nothing is found."""
    return ScaleEstimate(jnp.where(found, sigma, np.nan), jnp.where(found, response, np.nan), found)


def _against(per_signal: jax.Array, values: jax.Array) -> jax.Array:
    return jnp.expand_dims(per_signal, range(per_signal.ndim, values.ndim))
