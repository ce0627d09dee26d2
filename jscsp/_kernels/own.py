"""A user's own discretisation: the public `Method`, and the `Discretisation` that it becomes."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, TypeAlias

import jax

from jscsp._arguments.functions import identity_of, values_read
from jscsp._kernels.methods import Discretisation, method_named
from jscsp._kernels.own_taps import Formulas, Taps, traces

UNBOUNDED = 256  # in samples: a traced σ without `max_sigma` gets kernels that suit so much


@dataclasses.dataclass(frozen=True, eq=False)
class Method:
    """A discretisation of your own, to pass wherever a method's name goes.

    Write both functions in `jax.numpy`, with σ in samples. `n` is an array of whole offsets from
    -r to r that covers the kernel's tail, so dividing by the sum of the taps normalises them. It
    holds floats, or integers if the function refuses floats. The taps are used as they are, and cut
    off where their own tail falls under the `tolerance`. σ = 0 means no smoothing.

    Results are differentiable in σ; a kernel that changes in steps, such as a box, gets the slope
    of a secant. Filters, selection and metrics are also differentiable in the arrays that the
    functions read. A new value of a variable that they read compiles anew, unless it is traced.

    A kernel that is not finite or not symmetric, or whose tail is longer than 64σ, is refused.
    Under tracing it may give NaN instead, as does a σ over 256 samples without `max_sigma`.

    Attributes:
        smoothing: From `(n, sigma)` to the taps of the smoothing kernel, which must be even.
        derivative: From `(n, sigma, order)` to the taps of a convolution kernel, such as g′(n) for
            order 1. It must be odd or even as its order is. With None, central differences follow
            the smoothing.
        name: For messages and plots; by default the name of `smoothing`.

    Examples:
        >>> def triangle(n, sigma):
        ...     taps = jnp.maximum(sigma - abs(n), 0)
        ...     return taps / taps.sum()
        >>> print(jscsp.smooth([0, 0, 4, 0, 0], 2.0, method=jscsp.Method(triangle)))
        [0. 1. 2. 1. 0.]
    """

    smoothing: Callable[[jax.Array, jax.Array], jax.Array]
    derivative: Callable[[jax.Array, jax.Array, int], jax.Array] | None = None
    name: str | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if not callable(self.smoothing):
            raise TypeError(f"smoothing must be a function of (n, sigma), got {self.smoothing!r}")
        if not (self.derivative is None or callable(self.derivative)):
            raise TypeError(
                f"derivative must be None or a function of (n, sigma, order), got "
                f"{self.derivative!r}; pass a name as name=..."
            )
        if self.name is None:
            object.__setattr__(self, "name", getattr(self.smoothing, "__name__", "own"))


MethodLike: TypeAlias = str | Method | Discretisation  # the last is one that was parsed before


def parse_method(method: MethodLike) -> Discretisation:
    """The discretisation of this name, or that of a `Method` as its functions stand now."""
    if isinstance(method, Discretisation):
        return method
    if callable(method):
        raise ValueError("method must be a name or a Method; pass jscsp.Method(function)")
    if not isinstance(method, Method):
        return method_named(method)
    formulas = Formulas(method.smoothing, method.derivative, method.name)
    key = values_read(formulas[:2]) or (*map(identity_of, formulas[:2]), traces(formulas)[0])
    version = _Version(formulas, (method.name, key))
    if not (known := _measured(version)).taps.is_spent:
        return known
    _measured.cache_clear()
    return _measured(version)


@dataclasses.dataclass(frozen=True)
class _Version:
    """A `Method`, with a `key` that changes whenever its taps may."""

    formulas: Formulas = dataclasses.field(compare=False)
    key: Hashable


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class _Own(Discretisation):
    taps: Taps

    def has_ideal_sum(self, order: int) -> bool:
        return super().has_ideal_sum(order) or self.taps.has_ideal_sum(order)

    def up_to(self, sigma: float) -> Discretisation:
        # Rounded up to half an octave, so that nearby scales share their programs.
        bound = UNBOUNDED if sigma == math.inf else 2 ** (math.ceil(2 * math.log2(sigma + 1)) / 2)
        return _bounded(self.taps, bound)

    def check(self, sigma: float, order: int) -> None:
        super().check(sigma, order)
        if not self.is_traced:
            _check(self.taps, sigma, 0 if self.differences else order)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (self.taps.method, self.bound)


@functools.lru_cache(maxsize=64)
def _measured(version: _Version) -> _Own:
    return _bounded(Taps(version.formulas), UNBOUNDED)


@functools.lru_cache(maxsize=256)
def _bounded(taps: Taps, bound: float) -> _Own:
    half = functools.partial(taps.half, bound)
    return _Own(
        str(taps.method.name),
        smoothing=half,
        derivative=half if taps.method.derivative else None,
        transfer=None,
        reach=taps.reach,
        normalised=False,
        is_traced=taps.is_traced,
        secant=taps.secant,
        taps=taps,
        bound=bound,
    )


def _unpickled(formulas: Formulas, bound: float) -> Discretisation:
    return parse_method(Method(*formulas[:2], name=formulas.name)).up_to(bound - 1)


@functools.lru_cache(maxsize=4096)
def _check(taps: Taps, sigma: float, order: int) -> None:
    for each in {0, order}:
        taps.checked(sigma, each)
