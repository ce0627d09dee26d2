"""What is asked of a filter, and the recipe by which an engine gets it: which kernels to apply,
and which central differences to take afterwards."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from jscsp._checks import AnyArray, is_traced, namespace
from jscsp._engines.native.library import is_loaded
from jscsp._kernels.differences import half_width
from jscsp._kernels.methods import Method
from jscsp._kernels.support import tail_depth

# A difference of order α magnifies rounding errors by (2σ)^α. Float32 bears this much, and only up
# to a scale beyond which the top of a blob is flatter than those errors.
_FLOAT32_LIMIT, FLOAT32_SCALE = 4096, 12
_FLOAT64_LIMIT = 1e7
# Float32 samples summed in float64 bear more, since their own errors are far larger anyway.
_WIDE_LIMIT = 1e10
_USUAL_SCALES = 48.0


class Gaussian(NamedTuple):
    """Everything static about the kernels along the filtered axes. Scales are in samples.

    Attributes:
        lengths: Those of the signal. A longer kernel is folded onto them.
        periods: Those of the extended signal, where it has one.
        coarsest: A bound on σ along each axis; infinite if there is none.
        order: The highest total order of derivative that rests on these kernels.
        varies: Whether they may be differentiated in σ.
    """

    method: Method
    modes: tuple[str, ...]
    cval: float
    tolerance: float
    lengths: tuple[int, ...]
    periods: tuple[int | None, ...]
    coarsest: tuple[float, ...]
    order: int
    varies: bool

    @property
    def shapeless(self) -> "Gaussian":
        """Without what depends on the signal, so that signals can share what is made of it."""
        return self._replace(modes=(), cval=0.0, lengths=(), periods=(), coarsest=())

    def radius(self, sigma: Any) -> Any:
        """How far the smoothing reads, as a whole float. Its derivatives in σ read no further."""
        xp, order = namespace(sigma), self.order + 2 * self.varies
        depth = tail_depth(order, self.tolerance)
        if order > 2:  # differences magnify the step where the kernel is cut off
            depth = xp.sqrt(depth**2 + 2 * (order - 2) * xp.log(xp.maximum(sigma / 4, 1)))
        radius = xp.ceil(self.method.reach(sigma, depth, xp) - 0.5) + int(self.varies)
        return xp.maximum(radius, 4 if self.varies else 1)

    def reach(self, sigma: float) -> float:
        """How far any derivative reads at this σ."""
        return sigma if sigma == math.inf else self.radius(sigma) + half_width(self.order)


class Factor(NamedTuple):
    """One axis' kernel: how often it is differentiated in space and in scale.

    For a method that diffuses, scale means σ²/2, in which a derivative is a second difference.
    """

    order: int
    sigma_order: int = 0


Filter: TypeAlias = tuple[Factor, ...]


class Recipe(NamedTuple):
    """Filters, and for each wanted result a filter's number and the difference to take of it."""

    filters: tuple[Filter, ...]
    sources: tuple[tuple[int, tuple[int, ...]], ...]
    by_heat: bool  # derivatives in scale are among those differences

    @property
    def takes_differences(self) -> bool:
        """Whether any result is more than a filter's own."""
        return any(any(order) for _, order in self.sources)


class Bank(NamedTuple):
    """Separable filters of one signal at one scale.

    Attributes:
        wanted: The filters, each a factor for each axis.
        aspect: With this, each result comes with its rate in log σ, as the scales grow together
            in these proportions.
        sees_shape: Whether a function of the results may depend on their shape.
    """

    gaussian: Gaussian
    wanted: tuple[Filter, ...]
    aspect: tuple[float, ...] | None = None
    sees_shape: bool = False

    @property
    def every_filter(self) -> tuple[Filter, ...]:
        """The wanted filters, then for rates the derivatives of each in each axis' scale."""
        axes = range(len(self.aspect or ()))
        return self.wanted + tuple(in_scale(f, axis) for f in self.wanted for axis in axes)

    def recipe(self, dtype: np.dtype, *, wide: bool = False) -> Recipe:
        """As few kernels as rounding allows; `wide` if sums and taps have 64 bits."""
        bounds = zip(self.gaussian.coarsest, self.gaussian.lengths, strict=True)
        # At a scale as long as its axis, a signal has gone flat.
        coarsest = max(length if bound == math.inf else bound for bound, length in bounds)
        bearable = _highest_order(coarsest, dtype, wide=wide)
        return _recipe(self.gaussian.method, self.every_filter, bearable)


class Levels(NamedTuple):
    """The scales of a bank, in samples.

    Attributes:
        sigma: Of shape `(D,)` for one level, or `(D, levels)`.
        taps: The native engine's kernels, if they could be worked out at once; else empty.
    """

    sigma: Any
    taps: Any


class Raw(NamedTuple):
    """One level of a bank, in samples.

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
    """A bound on a concrete σ that many others share, and with it their compiled program."""
    bound = 2.0 ** math.ceil(math.log2(max(sigma, 0.5)) - 1e-6)
    # To the native engine a radius is data, so only a change of recipe needs another program.
    if sigma <= _USUAL_SCALES and order <= _highest_order(_USUAL_SCALES, x.dtype, wide=True):
        return _USUAL_SCALES if _is_for_native(x) else bound
    return bound


def runs_natively() -> bool:
    """Whether that is likely. Lowering decides, so only time and rounding may rest on it."""
    return jax.default_backend() == "cpu" and is_loaded()


def _is_for_native(x: AnyArray) -> bool:
    if is_traced(x) or not runs_natively():
        return False
    return not isinstance(x, jax.Array) or len(x.devices()) == 1


def _highest_order(sigma: float, dtype: np.dtype, *, wide: bool) -> float:
    """Of a difference that may be taken after smoothing."""
    limit = _FLOAT64_LIMIT
    if np.finfo(dtype).bits == 32:
        if not wide and sigma > FLOAT32_SCALE:
            return int(2 * sigma <= _FLOAT32_LIMIT)
        limit = _WIDE_LIMIT if wide else _FLOAT32_LIMIT
    return math.log(limit, 2 * max(sigma, 1)) + 1e-9


@functools.lru_cache(maxsize=1024)
def _recipe(method: Method, wanted: tuple[Filter, ...], bearable: float) -> Recipe:
    order = max(sum(factor.order for factor in factors) for factors in wanted)
    steps = max(sum(factor.sigma_order for factor in factors) for factors in wanted)
    once = method.differences and len(wanted) > 1 and order <= bearable
    by_heat = once and method.diffuses and steps == 1 and order + 2 <= bearable
    filters: dict[Filter, int] = {}
    sources = []
    for factors in wanted:
        kernels = tuple(Factor(0 if once else n, 0 if by_heat else k) for n, k in factors)
        difference = tuple(n * once + 2 * k * by_heat for n, k in factors)
        sources.append((filters.setdefault(kernels, len(filters)), difference))
    return Recipe(tuple(filters), tuple(sources), by_heat)
