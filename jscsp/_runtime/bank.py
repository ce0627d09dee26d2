"""What an engine is asked to filter, and the recipe by which it does so. Scales are in samples.

A *filter* is separable: along each axis it has one *factor*, the Gaussian or a derivative of it.
A *bank* is several filters of one signal, and a *level* is one scale at which a bank is applied.
A *recipe* gets a bank from fewer convolutions, by taking central differences after smoothing.

Rounding limits that saving. A difference of order α is about (2σ)^α times smaller than the values
that it is taken of, so it magnifies their rounding errors by that much. It is worse if the signal
lies on a *pedestal*: a mean level that is high against its contrast.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from jscsp._arguments.checks import AnyArray, SameArray, is_traced, namespace
from jscsp._kernels.differences import half_width
from jscsp._kernels.kernel import tail_depth
from jscsp._kernels.methods import Discretisation
from jscsp._runtime.devices import likely_device, runs_natively

# The largest magnification (2σ)^α that a recipe may have. More saves filters and costs digits.
_FLOAT32_LIMIT = 4096  # half of the 24 bits
_FLOAT64_LIMIT = 1e7  # about half of the 16 digits
_WIDE_LIMIT = 1e10  # for float32 samples summed in float64, whose own errors are far larger
_RATE_LIMIT = 2**20  # for float32 rates beside their values: they only interpolate between levels
FLOAT32_SCALE = 12  # past this σ, the top of a peak is flatter than the rounding errors of float32
_STAGED_SCALE = 2 * FLOAT32_SCALE  # past this σ, portable recipes count on the stages of taps.py
_USUAL_SCALES = 48.0  # every σ up to this shares one native program, whose tables have room for it
_FINEST_BAND = 2  # all σ up to this share one band; a narrower one would save less than a launch


class Gaussian(NamedTuple):
    """Everything static about the kernels. Each tuple has an item for each filtered axis.

    Attributes:
        lengths: The signal's lengths. A kernel that is longer than its axis is folded onto it.
        periods: The periods of the extended signal, or None where it does not repeat.
        coarsest: An upper bound on σ; infinite if there is none.
        order: The highest total order of the derivatives that are made with these kernels.
        varies: Whether the kernels may be differentiated in σ.
        has_pedestal: False if the signal is itself made of differences, or is a cotangent.
        is_within_octave: Whether each σ is known to be over half its bound.
        may_stage: False if coarse kernels must be applied whole, and not in the stages of taps.py.
        band: Each σ is known to be under this share of its bound, so its kernels may be shorter.
    """

    method: Discretisation
    modes: tuple[str, ...]
    cval: float
    tolerance: float
    lengths: tuple[int, ...]
    periods: tuple[int | None, ...]
    coarsest: tuple[float, ...]
    order: int
    varies: bool
    has_pedestal: bool = True
    is_within_octave: bool = False
    may_stage: bool = True
    band: float = 1

    @property
    def shapeless(self) -> "Gaussian":
        """A copy without what depends on the signal, as a key for caches that signals share."""
        return Gaussian(self.method, (), 0.0, self.tolerance, (), (), (), self.order, self.varies)

    @property
    def is_bounded(self) -> bool:
        """Whether σ has a bound along every axis, so that the kernels have static radii."""
        return math.inf not in self.coarsest

    def radius(self, sigma: SameArray) -> SameArray:
        """The radius of the smoothing kernel and of its derivatives in σ, as a whole float."""
        xp, order = namespace(sigma), self.order + 2 * self.varies
        depth = tail_depth(order, self.tolerance)
        if order > 2:  # differences magnify the step at the cut, so it must be (σ/4)^(α-2) lower
            depth = xp.sqrt(depth**2 + 2 * (order - 2) * xp.log(xp.maximum(sigma / 4, 1)))
        radius = xp.ceil(self.method.reach(sigma, depth, order, xp) - 0.5) + int(self.varies)
        # Near σ = 0 the kernel is a single tap, but its derivatives in σ are wider.
        return xp.maximum(radius, 4 if self.varies else 1)

    def reach(self, sigma: float) -> float:
        """How far from a sample any of the derivatives reads at this σ."""
        return sigma if sigma == math.inf else self.radius(sigma) + half_width(self.order)


class Factor(NamedTuple):
    """A filter's kernel along one axis: ∂^order/∂x^order ∂^sigma_order/∂t^sigma_order g.

    The scale t is σ²/2 for a method that diffuses, so that ∂/∂t = δxx. For the others it is σ.
    """

    order: int
    sigma_order: int = 0


Filter: TypeAlias = tuple[Factor, ...]


class Recipe(NamedTuple):
    """The convolutions to run, and the differences that turn them into a bank's results.

    Attributes:
        filters: The filters to convolve with. The result of one is called a field.
        sources: For each result, the number of a field and the orders of the difference to take.
        by_heat: Whether derivatives in scale are among those differences, by the heat equation.
        step_axes: If not empty, each filter smooths the steps x[i + 1] - x[i] along this axis.
    """

    filters: tuple[Filter, ...]
    sources: tuple[tuple[int, tuple[int, ...]], ...]
    by_heat: bool
    step_axes: tuple[int, ...] = ()

    @property
    def takes_differences(self) -> bool:
        """Whether any result is a difference of a field, and not the field itself."""
        return any(any(order) for _, order in self.sources)

    @property
    def halo(self) -> list[int]:
        """How far the differences read along each axis."""
        orders = (order for _, order in self.sources)
        return [half_width(max(along)) for along in zip(*orders, strict=True)]

    def cancels_pedestal(self, gaussian: Gaussian) -> bool:
        """Whether a derivative kernel meets a pedestal, whose rounding could swamp its result."""
        return gaussian.has_pedestal and any(any(factor) for f in self.filters for factor in f)


class Bank(NamedTuple):
    """Separable filters of one signal, which are all applied at the same scales.

    Attributes:
        wanted: The filters whose results the caller wants.
        aspect: If given, each result comes with its rate: its derivative in log σ, as the scales
            along the axes grow together in these proportions.
        is_foreign: Whether the results go to a user's function, which may read their shape or
            overflow.
        bands: The `Gaussian.band` of each level of a sweep, if they are known.
    """

    gaussian: Gaussian
    wanted: tuple[Filter, ...]
    aspect: tuple[float, ...] | None = None
    is_foreign: bool = False
    bands: tuple[float, ...] = ()

    @property
    def every_filter(self) -> tuple[Filter, ...]:
        """The wanted filters, then for rates the derivatives of each in each axis' scale."""
        axes = range(len(self.aspect or ()))
        return self.wanted + tuple(in_scale(f, axis) for f in self.wanted for axis in axes)

    def recipe(self, dtype: np.dtype, *, wide: bool = False) -> Recipe:
        """The recipe with as few filters as rounding allows; `wide` if sums have 64 bits."""
        highest = _highest_order(self._coarsest, dtype, wide=wide)
        return _recipe(self.gaussian.method, self.every_filter, highest)

    def portable_recipe(self, dtype: np.dtype) -> Recipe:
        """The recipe of the portable engine, whose sums have no more digits than the signal."""
        gaussian, wanted, sigma = self.gaussian, self.every_filter, self._coarsest
        method, plain = gaussian.method, self.recipe(dtype)
        if not method.differences:
            return plain
        # Each result gets a filter of its own if stages make that cheap, or if even a first
        # difference of float32 would have only three digits left.
        is_staged = sigma > _STAGED_SCALE and gaussian.is_bounded
        is_rounded = sigma > FLOAT32_SCALE and np.finfo(dtype).bits == 32
        if is_staged or (is_rounded and plain.takes_differences):
            return _recipe(method, wanted, highest=-1)
        if sigma > _STAGED_SCALE:
            return plain
        if not gaussian.has_pedestal:  # with no pedestal to round, second differences are safe
            return min(plain, _recipe(method, wanted, highest=2), key=lambda r: len(r.filters))
        # Smoothing the signal's steps takes one difference beforehand, where it loses no digits.
        orders = [sum(factor.order for factor in factors) for factors in wanted]
        highest = 1 + _order_within(_FLOAT32_LIMIT, sigma)
        if min(orders) == 0 or max(orders) > highest or not gaussian.is_bounded:
            return plain
        if any(not any(factor.sigma_order for factor in factors) for factors in wanted):
            highest = 1 + _order_within(_RATE_LIMIT, sigma)
        stepped = _on_steps(_recipe(method, wanted, highest))
        return stepped if len(stepped.filters) < len(plain.filters) else plain

    @property
    def _coarsest(self) -> float:
        bounds = zip(self.gaussian.coarsest, self.gaussian.lengths, strict=True)
        # At a scale as long as its axis, a signal has gone flat.
        return max(length if bound == math.inf else bound for bound, length in bounds)


class Levels(NamedTuple):
    """The scales at which a bank is applied. They are data, so new ones compile nothing.

    Attributes:
        sigma: Of shape `(D,)` for one level, or `(D, levels)`.
        taps: The table of kernels that taps.py describes; empty if the engine is to make it.
    """

    sigma: AnyArray
    taps: AnyArray

    @property
    def is_wide(self) -> bool:
        """Whether the taps have the digits for sums of 64 bits."""
        return self.taps.size > 0 and self.taps.shape[-2] > 1


class Raw(NamedTuple):
    """A bank's results at one level, per sample and not yet normalised by any power of σ.

    Attributes:
        values: The result of each wanted filter.
        rates: Their derivatives in log σ, if the bank has an `aspect`.
        sigma: The scale along each axis.
        parameters: The caller's own numbers for this level.
    """

    values: Sequence[jax.Array]
    rates: Sequence[jax.Array]
    sigma: Sequence[jax.Array]
    parameters: Sequence[jax.Array]


def in_scale(factors: Filter, axis: int) -> Filter:
    """The filter, differentiated once more in this axis' scale."""
    order, sigma_order = factors[axis]
    return (*factors[:axis], Factor(order, sigma_order + 1), *factors[axis + 1 :])


def scale_class(sigma: float, order: int, x: AnyArray) -> float:
    """A bound on a concrete σ. All scales with the same bound share one compiled program."""
    # To the native engine a radius is data, so only a change of recipe needs another program.
    if sigma <= _USUAL_SCALES and order <= _highest_order(_USUAL_SCALES, x.dtype, wide=True):
        is_local = not is_traced(x) and (not isinstance(x, jax.Array) or len(x.devices()) == 1)
        if is_local and runs_natively():
            return _USUAL_SCALES
    return _octave(max(sigma, 0.5))


def level_bands(sigma: AnyArray, gaussian: Gaussian, x: AnyArray) -> tuple[float, ...]:
    """`Bank.bands` for levels `(D, levels)`. A CPU has no use for them, and so shares programs."""
    if is_traced(sigma) or (likely_device() == "cpu" and not is_traced(x)):
        return ()
    shares = np.maximum(sigma, _FINEST_BAND) / np.array(gaussian.coarsest)[:, None]
    return tuple(min(_octave(share), 1) for share in shares.max(axis=0))


def _octave(value: float) -> float:
    """The least power of two that is not under this value."""
    return 2.0 ** math.ceil(math.log2(value) - 1e-6)


def _highest_order(sigma: float, dtype: np.dtype, *, wide: bool) -> float:
    """The highest order of a difference that rounding allows after smoothing at this σ."""
    if np.finfo(dtype).bits != 32:
        return _order_within(_FLOAT64_LIMIT, sigma)
    if not wide and sigma > FLOAT32_SCALE:
        return int(2 * sigma <= _FLOAT32_LIMIT)
    return _order_within(_WIDE_LIMIT if wide else _FLOAT32_LIMIT, sigma)


def _order_within(limit: float, sigma: float) -> float:
    """The α at which (2σ)^α is `limit`, raised a little so that a whole α is not rounded down."""
    return math.log(limit, 2 * max(sigma, 1)) + 1e-9


@functools.lru_cache(maxsize=1024)
def _recipe(method: Discretisation, wanted: tuple[Filter, ...], highest: float) -> Recipe:
    """Smooth once if differences up to the order `highest` give all that is wanted."""
    order = max(sum(factor.order for factor in factors) for factors in wanted)
    sigma_order = max(sum(factor.sigma_order for factor in factors) for factors in wanted)
    once = method.differences and len(wanted) > 1 and order <= highest
    by_heat = once and method.diffuses and sigma_order == 1 and order + 2 <= highest
    filters: dict[Filter, int] = {}
    sources = []
    for factors in wanted:
        kernels = tuple(Factor(0 if once else n, 0 if by_heat else k) for n, k in factors)
        difference = tuple(n * once + 2 * k * by_heat for n, k in factors)
        sources.append((filters.setdefault(kernels, len(filters)), difference))
    return Recipe(tuple(filters), tuple(sources), by_heat)


def _on_steps(recipe: Recipe) -> Recipe:
    """The recipe with each result made from the steps along the first axis of its difference."""
    if not all(any(order) for _, order in recipe.sources):
        return recipe
    filters: dict[tuple[Filter, int], int] = {}
    sources = []
    for number, order in recipe.sources:
        key = recipe.filters[number], int(np.flatnonzero(order)[0])
        sources.append((filters.setdefault(key, len(filters)), order))
    kernels, axes = zip(*filters, strict=True)
    return Recipe(kernels, tuple(sources), recipe.by_heat, axes)
