"""What scale selection maximises, how far rounding can move that, and the result it returns."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._arguments.installation import full_like
from jscsp._runtime import FLOAT32_SCALE
from jscsp._scale_space import algebra
from jscsp._scale_space.algebra import dot, largest_size
from jscsp._scale_space.calibration import Calibration
from jscsp._scale_space.features import Feature, degree, gradient, gradient_magnitude, sides
from jscsp._scale_space.grid import Order
from jscsp._scale_space.jet import Jet, along, unit_of

# Samples are rounded by up to eps / 2, and the taps (1, −2, 1) can add that up to this many eps.
_SAMPLE_ERROR = 2
# A filter's own sums are allowed this many times as much. With more, faint peaks would be lost;
# with less, peaks would be found in the rounding errors of flat regions.
_SUM_ERROR = 4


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
    """The feature, polarity and refinement of a search over scale.

    A determinant is a power of the intensity and could overflow. So its jet is first divided by a
    `unit` of intensity near the Hessian's own size. Any other feature's unit is 1.
    """

    feature: Feature
    polarity: str
    refine: str | None
    calibration: Calibration | None = None

    def unit(self, values: Iterable[jax.Array], ndim: int) -> Any:
        """A unit of intensity in which none of these values is above about 1."""
        if degree(self.feature, ndim) == 1:
            return 1.0
        largest = largest_size(values)
        # Within these bounds, 1 / unit neither overflows nor vanishes.
        tiny = float(np.finfo(largest.dtype).tiny)
        return jnp.minimum(jnp.maximum(largest, tiny), 1 / tiny)

    def strengths(self, jet: Jet, unit: jax.Array | float) -> tuple[list[jax.Array], list[Any]]:
        """For each `Side` of the feature: the strength to maximise, and its response's sign."""
        found = sides(self.feature, jax.tree.map(lambda y: y * (1 / unit), jet), self.polarity)
        return [side.strength for side in found], [side.sign for side in found]

    def rounding(self, jet: Jet, unit: jax.Array | float, errors: Jet) -> list[jax.Array]:
        """How far errors in the derivatives move each strength: Σ |∂strength/∂L_α| error_α."""
        jet, unit, errors = lax.stop_gradient((jet, unit, errors))
        # A feature may have no slope where the Hessian is singular. So the slope is taken a little
        # away, with the errors added to the unmixed derivatives.
        is_pure = {order: max(order) == sum(order) for order in jet.derivatives}
        jet = Jet({o: jet[o] + errors[o] if pure else jet[o] for o, pure in is_pure.items()})

        def bound(side: int) -> jax.Array:
            strength, pull_back = jax.vjp(lambda jet: self.strengths(jet, unit)[0][side], jet)
            (slopes,) = pull_back(full_like(strength, 1))
            return dot([jnp.abs(y) for y in jax.tree.leaves(slopes)], jax.tree.leaves(errors))

        return list(map(bound, range(self.side_count)))

    def shares(self, jet: Jet) -> list[jax.Array]:
        """The squared components of a curve's normal, up to a factor, for a calibration."""
        if self.calibration is None or self.calibration.is_blob:
            return []
        if self.calibration.order == 1:
            return [component**2 for component in algebra.unit(gradient(jet))]
        return [jnp.abs(along(jet, axis, axis)) for axis in range(jet.ndim)]

    @property
    def side_count(self) -> int:
        """How many strengths are maximised: 2 if bright and dark are told apart and both wanted."""
        has_polarity = self.feature.function is not gradient_magnitude
        return 2 if has_polarity and self.polarity == "both" else 1


def rounding_errors(
    sigma: Sequence[jax.Array],
    jet: Jet,
    gamma: float,
    spacing: tuple[float, ...],
    size: jax.Array,
    step: jax.Array | None = None,
) -> Jet:
    """The rounding error to expect in each normalised derivative, at a σ in samples.

    It has two parts. The samples' own error is in proportion to their `size`, and smoothing damps
    it by σ^α. The error of a filter's sums is in proportion to the `step` between neighbours. It is
    damped only beyond `FLOAT32_SCALE`, where differences are no longer taken after smoothing.
    """
    error = _SAMPLE_ERROR * float(np.finfo(size.dtype).eps)

    def damping(order: Order, start: float) -> Any:
        return math.prod(jnp.maximum(s / start, 1) ** n for s, n in zip(sigma, order, strict=True))

    def error_of(order: Order) -> jax.Array:
        gain = error * unit_of(order, sigma, gamma, spacing)
        of_samples = size * (gain / damping(order, 1))
        if step is None:
            return of_samples
        return of_samples + step * (_SUM_ERROR * gain / damping(order, FLOAT32_SCALE))

    return Jet({order: error_of(order) for order in jet.derivatives})


def size_and_step(x: jax.Array, ndim: int) -> tuple[jax.Array, jax.Array]:
    """Maps for `rounding_errors`, from each sample and the one before it along each last axis."""
    x = lax.stop_gradient(x)
    size, step = jnp.abs(x), jnp.zeros_like(x)
    for axis in range(x.ndim - ndim, x.ndim):
        shift = [(int(other == axis), -int(other == axis), 0) for other in range(x.ndim)]
        is_first = lax.broadcasted_iota(np.int32, x.shape, axis) == 0
        before = jnp.where(is_first, x, lax.pad(x, np.zeros((), x.dtype), shift))
        size, step = jnp.maximum(size, jnp.abs(before)), jnp.maximum(step, jnp.abs(x - before))
    return size, step


def from_unit(response: jax.Array, unit: jax.Array | float, degree: int) -> Any:
    """response · unit^degree, one factor at a time, since the power alone may overflow."""
    return math.prod([unit] * degree, start=response) if degree > 1 else response


def make_estimate(sigma: jax.Array, response: jax.Array, found: jax.Array) -> ScaleEstimate:
    """The estimate, with NaN and zero gradients where nothing is found."""
    return ScaleEstimate(jnp.where(found, sigma, np.nan), jnp.where(found, response, np.nan), found)
