"""Levels from which a filter's result is interpolated at every σ between them.

That result is an analytic function of σ. So a few levels, at Chebyshev's nodes, give it with its
slope. Each octave of σ is interpolated on its own, so that no σ reads a much coarser level.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # its submodules are slow to import, and load when they are first used
from jax import lax

from jscsp._kernels.kernel import half_kernels, support_radius
from jscsp._scale_space import chebyshev
from jscsp._scale_space.grid import Grid

# Under this σ in samples, a kernel made from the continuous Gaussian has only its centre left.
_FINEST = 0.09
# The degree of polynomial that an octave needs for an error of about `_FLOAT32_ERROR`, by whether
# the kernel diffuses. A lower tolerance raises it in proportion to the digits.
_DEGREE = {True: 6, False: 9}
_FLOAT32_ERROR = 1e-6
_PANEL_SLACK = 0.01  # of an octave: a range that is so little too long gets no further panel
# A user's kernel may be less smooth in σ, so these degrees are tried too. The first to come within
# so many tolerances is taken; failing that the last, unless it is over the worst error.
_HIGHER_DEGREES, _ENOUGH, _WORST_ERROR = (14, 24), 16, 1e-3


class Panels(NamedTuple):
    """The range of σ, cut into panels in which results are polynomials of log(σ² + offset).

    A panel is about an octave, and neighbours share the level between them. The offset lets the
    range start at σ = 0. The place of a σ is its distance from `low`, counted in panels. If
    the kernel `is_settled`, it no longer changes under `low`, which then stands for any finer σ.
    """

    low: float
    high: float
    offset: float
    number: int  # of panels
    degree: int
    is_settled: bool

    def clamped(self, sigma: jax.Array) -> jax.Array:
        """σ, or `low` for a finer one. At a tie, σ keeps its whole gradient."""
        return jnp.where(sigma < self.low, self.low, sigma)

    def locate(self, sigma: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The place of each σ, from 0 at `low` to `number` at `high`, and its panel's number."""
        sigma = self.clamped(sigma)
        growth = (sigma - self.low) * (sigma + self.low) / (self.low**2 + self.offset)
        place = jnp.log1p(growth) * (self.number / self._span)
        return place, jnp.minimum(jnp.floor(lax.stop_gradient(place)), self.number - 1)

    def nodes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The place, the barycentric weight and the σ of each level.

        In each panel they are Chebyshev's points of the second kind, whose weights alternate in
        sign and are halved at the ends.
        """
        level = np.arange(self.number * self.degree + 1)
        panel, within = np.divmod(level, self.degree)
        places = panel + (1 + chebyshev.nodes(self.degree + 1)[within]) / 2
        weights = (-1.0) ** level * np.where(within == 0, 0.5, 1)
        return places, weights, self.scales(places)

    def scales(self, places: np.ndarray) -> np.ndarray:
        """The σ at each place."""
        growth = np.expm1(places * (self._span / self.number))
        return np.sqrt(self.low**2 + growth * (self.low**2 + self.offset))

    @property
    def _span(self) -> float:
        return math.log((self.high**2 + self.offset) / (self.low**2 + self.offset))


def plan_panels(grid: Grid, high: float, order: int) -> Panels:
    """Panels up to `high` for one of the built-in methods."""
    diffuses = grid.method.diffuses
    return _panels(grid, high, order, _DEGREE[diffuses], from_zero=diffuses)


def _panels(grid: Grid, high: float, order: int, degree: int, *, from_zero: bool) -> Panels:
    """Panels up to `high`. The degree is for float32 and order 2, and is raised beyond those."""
    method, step = grid.method, min(grid.spacing)
    low, offset = (0, step**2 / 4) if from_zero else (_FINEST * step, 0)
    high = max(high, 2 * low)
    count = math.ceil(math.log((high**2 + offset) / (low**2 + offset), 4) - _PANEL_SLACK)
    digits = max(math.log(grid.tolerance) / math.log(_FLOAT32_ERROR), 1)
    degree = math.ceil(digits * (degree + max(order - 2, 0)))
    is_settled = method.differences or (method.normalised and not order)
    return Panels(low, high, offset, max(count, 1), degree, is_settled)


@functools.lru_cache(maxsize=64)
def measured_panels(grid: Grid, high: float, order: int) -> Panels:
    """The cheapest panels that interpolate a user's kernel, judged by its taps."""
    method, step = grid.method, min(grid.spacing)
    radius = int(support_radius(method, high / step, order, grid.tolerance))

    def taps(sigmas: np.ndarray, offset: float = 0) -> np.ndarray:
        """The kernels that `local.jet` interpolates, a row for each σ."""
        rows = np.array([half_kernels(method, s / step, [0, order], radius) for s in sigmas])
        rows[:, 1] *= (((sigmas**2 + offset) / step**2) ** (order / 2))[:, None]
        return rows.reshape(len(sigmas), -1)

    def error_of(panels: Panels) -> float:
        """The greatest error half-way between two levels, over the largest kernel's size."""
        places, _, sigmas = panels.nodes()
        between = (places[1:] + places[:-1]) / 2
        known, wanted = (taps(s, panels.offset) for s in (sigmas, panels.scales(between)))
        size, degree = np.abs(known).sum(axis=1).max(), panels.degree
        for k in range(0, len(between), degree):
            curve = scipy.interpolate.BarycentricInterpolator(
                *(y[k : k + degree + 1] for y in (places, known))
            )
            wanted[k : k + degree] -= curve(between[k : k + degree])
        return np.abs(wanted).sum(axis=1).max() / size

    may_be_zero = method.differences or not order
    trials = [(_DEGREE[True], True)] * may_be_zero
    for degree, from_zero in trials + [(n, False) for n in (_DEGREE[False], *_HIGHER_DEGREES)]:
        panels = _panels(grid, high, order, degree, from_zero=from_zero)
        if (error := error_of(panels)) <= _ENOUGH * grid.tolerance:
            break
    if error > max(_WORST_ERROR, _ENOUGH * grid.tolerance):
        raise ValueError(
            f"method {method.name!r} changes too abruptly with σ for a map, whose error would be "
            f"{error:.1g}; raise `tolerance` to accept that, or use jet_at"
        )
    low, lower = taps(np.array([1, 0.1]) * panels.low, step**2)[:, : radius + 1]
    is_still = np.abs(low - lower).sum() <= _ENOUGH * grid.tolerance
    return panels._replace(is_settled=may_be_zero and bool(is_still))
