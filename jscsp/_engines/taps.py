"""A bank's kernels in the form that both engines apply: halves, cut off at their own radius, and
never longer than their axis needs."""

import enum
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jscsp._checks import SameArray, held_fixed, namespace
from jscsp._engines.bank import Factor, Gaussian, Recipe
from jscsp._kernels.differences import half_width
from jscsp._kernels.taps import half_kernels, kernel_sum, sigma_derivative, wrapped_kernel

_WIDEST_MARGIN = 24  # how far past the signal's ends a result may be asked for


class Symmetry(enum.IntEnum):
    """How a kernel's half continues.

    A balanced kernel is even, weighs differences from the centre, and holds its whole sum in the
    first tap: a pedestal then leaves no rounding error in a derivative.
    """

    EVEN = 0
    ODD = 1
    BALANCED = 2


class Kernel(NamedTuple):
    """One factor of a filter, along one axis of a signal."""

    gaussian: Gaussian
    factor: Factor
    overhang: int  # how much further than the Gaussian's radius it goes
    period: int | None
    longest: int  # past this radius, every sample is one that was read before

    @property
    def symmetry(self) -> Symmetry:
        """That of its taps."""
        if self.factor.order % 2:
            return Symmetry.ODD
        return Symmetry.BALANCED if any(self.factor) else Symmetry.EVEN

    def radius(self, sigma: Any) -> Any:
        """At this σ, before any folding."""
        return self.gaussian.radius(sigma) + self.overhang

    def capacity(self, bound: float) -> int:
        """The radius that holds it at every σ up to this bound."""
        return self.longest if bound == math.inf else min(int(self.radius(bound)), self.longest)

    def total(self, sigma: SameArray) -> SameArray:
        """Its response to a constant 1."""
        return self.of_sigma(lambda s, order: kernel_sum(self.gaussian.method, s, order), sigma)

    def with_exact_sum(self, half: SameArray, sigma: SameArray, order: int) -> SameArray:
        """These taps, with the response to a constant that they had before they were cut."""
        xp, total = namespace(half), kernel_sum(self.gaussian.method, sigma, order)
        if order == 0:
            half = half * (total / (half[0] + 2 * xp.sum(half[1:])))
        if self.symmetry != Symmetry.EVEN:  # the first tap of an odd kernel is its sum too: 0
            half = xp.where(np.arange(len(half)) == 0, total, half)
        return half

    def of_sigma(self, function: Any, sigma: SameArray) -> SameArray:
        """`function(sigma, order)` of a kernel, for this factor's orders in space and scale."""
        order, sigma_order = self.factor
        if self.gaussian.method.diffuses:
            return function(sigma, order + 2 * sigma_order)
        return sigma_derivative(lambda sigma: function(sigma, order), sigma_order)(sigma)


def kernels_of(gaussian: Gaussian, recipe: Recipe) -> list[list[Kernel]]:
    """For each of the recipe's filters, its kernel along each axis."""

    def kernel(factor: Factor, length: int, period: int | None) -> Kernel:
        # Differences in scale read one sample further, which the smoothing makes up for.
        overhang = half_width(factor.order) * gaussian.method.differences - recipe.by_heat
        longest = length + _WIDEST_MARGIN if period is None else period // 2
        return Kernel(gaussian.shapeless, factor, overhang, period, longest)

    return [list(map(kernel, f, gaussian.lengths, gaussian.periods)) for f in recipe.filters]


def half_taps(kernel: Kernel, sigma: SameArray, bound: float) -> SameArray:
    """The taps from 0 to `kernel.capacity(bound)`, with zeros past the radius of this σ."""
    xp, method = namespace(sigma), kernel.gaussian.method
    radius, capacity = kernel.radius(held_fixed(sigma)), kernel.capacity(bound)
    wraps = kernel.period is not None and (bound == math.inf or kernel.radius(bound) > capacity)
    n = xp.arange(capacity + 1 if wraps else int(kernel.radius(bound)) + 1, dtype=sigma.dtype)

    def taps(sigma: SameArray, order: int) -> SameArray:
        if kernel.period is not None and wraps:
            half = wrapped_kernel(method, sigma, order, kernel.period)[: capacity + 1]
            half = xp.where(2 * n == kernel.period, half / 2, half)  # its own mirror image
        else:
            half = half_kernels(method, sigma, [order], len(n) - 1)[0]
        half = kernel.with_exact_sum(xp.where(n > radius, 0, half), sigma, order)
        if len(n) > capacity + 1:  # one tap stands for the tail
            half = xp.concatenate([half[:capacity], xp.sum(half[capacity:], keepdims=True)])
        return half

    return kernel.of_sigma(taps, sigma)


# Traced once for all the axes, levels and programs that share a kernel.
traced_taps = jax.jit(half_taps, static_argnums=(0, 2))
