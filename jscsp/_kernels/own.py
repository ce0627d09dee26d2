"""A user's own discretisation: `Method`, and the `Discretisation` that is measured from its taps.

Nothing is assumed of such a kernel but its symmetry. How far it reaches and whether it sums to 1
are read from its taps at a range of scales. As with the built-in kernels, a NumPy σ gives the taps
at once and in float64, and a JAX σ gives differentiable ones.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Hashable
from types import ModuleType
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jscsp._arguments.checks import AnyArray, default_float, is_traced, namespace, nan_unless
from jscsp._arguments.functions import fingerprint_of, frozen, identity_of, values_read
from jscsp._arguments.installation import enable_x64
from jscsp._kernels.methods import Discretisation, method_named

UNBOUNDED = 256  # in samples: a traced σ without `max_sigma` gets kernels that suit so much
_SCALES = 2 ** np.arange(-7, 6.1, 0.5)  # at which a kernel is measured
_DEPTH_STEP = 0.125
_DEPTHS = np.arange(0, 13, _DEPTH_STEP)  # in deviations of a Gaussian; see `Discretisation.reach`
_HIGHEST_MEASURED = 4  # order; higher ones are taken to reach as much further as a Gaussian's do
_LONGEST = 64  # times σ, or in samples if σ is under 1: the furthest that a tail may go
_FLOAT32_DEPTH = 5  # beyond it lies less than float32's default tolerance
_ENDLESS = 1e-6  # a tail has not ended if more than this share of the kernel lies past the longest
_OUTGROWN = 1e-4  # with more than this past the radius of `reach`, the measurements do not hold
_SUM_ERROR = 64  # what rounding may add to the sum of a long kernel, in units of epsilon
_ASYMMETRY = 1e-4  # of the largest tap; rounding errors in float32 stay under this


@dataclasses.dataclass(frozen=True, eq=False)
class Method:
    """A discretisation of your own, to pass wherever a method's name goes.

    Write both functions in `jax.numpy`, with σ in samples. `n` is an array of whole offsets from
    -r to r that covers the kernel's tail, so dividing by the sum of the taps normalises them. It
    holds floats, or integers if the function refuses floats. The taps are used as they are, and cut
    off where their own tail falls under the `tolerance`. σ = 0 means no smoothing.

    Results are differentiable in σ. Those of filters, selection and metrics are also differentiable
    in any arrays that the functions read. A new value of a variable that they read compiles anew,
    unless that value is traced. A kernel that is not finite or not symmetric, or that has over a
    millionth of its mass beyond 64σ, is refused; under tracing it may give NaN instead. So does a
    traced σ over 256 samples, unless `max_sigma` allows it.

    Attributes:
        smoothing: From `(n, sigma)` to the taps of the smoothing kernel, which must be even.
        derivative: From `(n, sigma, order)` to the taps of a convolution kernel, such as g′(n) for
            order 1. It must be odd or even as its order is. With None, central differences follow
            the smoothing.
        name: For messages and plots; by default the name of `smoothing`.

    Examples:
        >>> triangle = jscsp.Method(lambda n, sigma: jnp.maximum(1 - abs(n) / sigma, 0) / sigma)
        >>> print(jscsp.smooth([0, 0, 4, 0, 0], 2.0, method=triangle))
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
        raise TypeError("method must be a name or a Method; pass jscsp.Method(function)")
    if not isinstance(method, Method):
        return method_named(method)
    functions = method.smoothing, method.derivative
    key = values_read(functions) or (*map(identity_of, functions), _traces(method)[0])
    return _measured(_Version(method, (method.name, key)))


@dataclasses.dataclass(frozen=True)
class _Version:
    """A `Method`, with a `key` that changes whenever its taps may."""

    method: Method = dataclasses.field(compare=False)
    key: Hashable


class _Taps:
    """The kernels of one version of a `Method`, and how far they reach."""

    def __init__(self, method: Method) -> None:
        self.method = Method(*frozen((method.smoothing, method.derivative)), name=method.name)
        self.is_traced = _traces(self.method)[1]
        self._whole = jax.jit(self._traced, static_argnums=(1, 2))
        self.measure = functools.lru_cache(maxsize=128)(self._measure)
        self.envelope = functools.cache(self._envelope)
        self.has_ideal_sum = functools.cache(self._has_ideal_sum)

    def half(self, bound: float, n: AnyArray, sigma: AnyArray, order: int = 0) -> AnyArray:
        """The taps at n = 0, 1, 2 and so on. A JAX σ gives NaN over its `bound`, or for a fault."""
        if not isinstance(sigma, jax.Array):
            half = self.checked(float(sigma), order)[: len(n)]
            return np.pad(half, (0, len(n) - len(half)))
        radius = max(len(n), int(self.reach(bound, _FLOAT32_DEPTH + 1, order, np)) + 1)
        whole = self._whole(sigma, order, radius).astype(sigma.dtype)
        reach = self.reach(jax.lax.stop_gradient(sigma), _FLOAT32_DEPTH, order, jnp)
        is_sound = jnp.stack(list(_tests(whole, order, reach, _OUTGROWN).values())).all()
        return nan_unless(is_sound & (sigma <= bound), whole[radius : radius + len(n)])

    def checked(self, sigma: float, order: int) -> np.ndarray:
        """The taps from 0 outwards at a concrete σ, unless they have a fault."""
        whole, fault = self.measure(sigma, order)
        reach = 0 if fault else self.reach(sigma, _FLOAT32_DEPTH, order, np)
        if fault := fault or _first_fault(whole, order, reach, _OUTGROWN):
            raise ValueError(f"{_subject(self.method, order)} {fault}, at σ = {sigma:g} samples")
        return whole[len(whole) // 2 :].astype(float)

    def reach(self, sigma: float | AnyArray, depth: Any, order: int, xp: ModuleType) -> Any:
        """As `Discretisation.reach`: a line in σ that lies over the reach at all of `_SCALES`."""
        if self.is_traced:  # its taps are unknown, so there is room for an exponential tail
            return depth**2 / 2 * (sigma + 1)
        lines = self.envelope(min(order, _HIGHEST_MEASURED) if self.method.derivative else 0)
        column = namespace(depth).minimum(depth / _DEPTH_STEP + 1, len(_DEPTHS) - 1).astype(int)
        if isinstance(column, jax.Array):
            slope, offset = jnp.asarray(lines, depth.dtype)[:, column]
        else:
            slope, offset = lines[:, column].tolist()
        return slope * sigma + offset

    def _has_ideal_sum(self, order: int) -> bool:
        """Whether the kernel sums to 1, or for a derivative to 0, at all of `_SCALES`."""
        found = [] if self.is_traced else [self.measure(sigma, order) for sigma in _SCALES]
        sound = [whole for whole, fault in found if not fault]
        return bool(sound) and all(
            abs(y.sum() - (order == 0)) <= _SUM_ERROR * np.finfo(y.dtype).eps * np.abs(y).sum()
            for y in sound
        )

    def _traced(self, sigma: jax.Array, order: int, radius: int) -> jax.Array:
        """The taps from -radius to radius."""
        if order > _HIGHEST_MEASURED and not values_read(self.method.derivative):
            _measured.cache_clear()  # the key does not cover this order, so it must not be reused
        return _whole_kernel(self.method, order, radius, sigma)

    def _measure(self, sigma: float, order: int) -> tuple[np.ndarray, str | None]:
        """The whole kernel out to twice the longest tail, in float64; and its fault, if any."""
        if self.is_traced:
            raise ValueError(
                f"method {self.method.name!r} reads a traced array, but this call needs its taps "
                "in advance; use it in the filters, selection or metrics, or pass it fixed values"
            )
        longest = _LONGEST * max(sigma, 1)
        radius = 2 * 16 ** math.ceil(math.log2(longest) / 4)  # so that few lengths are compiled
        with contextlib.ExitStack() as settings:
            with contextlib.suppress(RuntimeError):  # a TPU has no float64, but its host has
                settings.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
            for setting in (
                jax.ensure_compile_time_eval(),
                enable_x64(True),
                jax.debug_nans(False),
            ):
                settings.enter_context(setting)
            whole = np.asarray(self._whole(np.float64(sigma), order, radius))
        return whole, _first_fault(whole, order, longest, _ENDLESS)

    def _envelope(self, order: int) -> np.ndarray:
        """The slope and the offset of `reach` at each of `_DEPTHS`, for all orders up to this."""
        lower = self.envelope(order - 1) if order else np.zeros((2, len(_DEPTHS)))
        try:
            sound = [sigma for sigma in _SCALES if not self.measure(sigma, order)[1]]
        except ValueError:  # an order that the user has not written is an error only when used
            sound = []
        if not sound or sound[-1] < 1:
            if order == 0:
                self.checked(1.0, order)
            return lower
        reaches = np.array([_reaches(self.measure(s, order)[0], s, order) for s in sound])
        slope = np.maximum(lower[0], reaches[-1] / sound[-1])
        offset = np.max(reaches - np.outer(sound, slope), axis=0)
        return np.stack([slope, np.maximum(lower[1], offset)])


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class _Own(Discretisation):
    taps: _Taps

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
def _measured(version: _Version) -> Discretisation:
    return _bounded(_Taps(version.method), UNBOUNDED)


@functools.lru_cache(maxsize=256)
def _bounded(taps: _Taps, bound: float) -> Discretisation:
    half = functools.partial(taps.half, bound)
    return _Own(
        str(taps.method.name),
        smoothing=half,
        derivative=half if taps.method.derivative else None,
        transfer=None,
        reach=taps.reach,
        normalised=False,
        is_traced=taps.is_traced,
        taps=taps,
        bound=bound,
    )


def _unpickled(method: Method, bound: float) -> Discretisation:
    return parse_method(method).up_to(bound - 1)


@functools.lru_cache(maxsize=4096)
def _check(taps: _Taps, sigma: float, order: int) -> None:
    for each in {0, order}:
        taps.checked(sigma, each)


def _traces(method: Method) -> tuple[Hashable, bool]:
    """A fingerprint of the kernels of the usual orders, and whether they read a traced array."""
    sigma, fingerprints, constants = jax.ShapeDtypeStruct((), default_float()), [], []
    for order in range(_HIGHEST_MEASURED + 1 if method.derivative else 1):
        kernel = functools.partial(_whole_kernel, method, order, _LONGEST)
        with contextlib.suppress(*[ValueError] * (order > 0)):  # an error only when it is used
            trace = jax.make_jaxpr(kernel)(sigma)
            fingerprints.append(fingerprint_of(kernel, sigma, trace))
            constants += trace.consts
    return tuple(fingerprints), is_traced(constants)


def _whole_kernel(method: Method, order: int, radius: int, sigma: jax.Array) -> jax.Array:
    """The user's taps from -radius to radius."""
    n, positive = jnp.arange(-radius, radius + 1), jnp.where(sigma == 0, 1, sigma)

    def call(n: jax.Array) -> jax.Array:
        if order and method.derivative:
            return jnp.asarray(method.derivative(n, positive, order))
        return jnp.asarray(method.smoothing(n, positive))

    try:
        with jax.numpy_dtype_promotion("standard"):
            try:
                taps = call(n.astype(sigma.dtype))
            except (TypeError, IndexError):  # as `ive` and indexing raise for floats
                taps = call(n)
    except Exception as error:
        raise ValueError(
            f"{_subject(method, order)} failed; it must take arrays, and be written in jax.numpy. "
            f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        ) from error
    if taps.shape != n.shape or jnp.iscomplexobj(taps):
        raise ValueError(
            f"{_subject(method, order)} must have one real tap for each offset n, got "
            f"{taps.dtype} of shape {taps.shape} for {len(n)} offsets"
        )
    taps = taps if jnp.issubdtype(taps.dtype, jnp.floating) else taps.astype(sigma.dtype)
    return jnp.where(sigma == 0, (n == 0).astype(taps.dtype), taps)


def _subject(method: Method, order: int) -> str:
    kind = f"derivative kernel of order {order}" if order else "smoothing kernel"
    return f"the {kind} of method {method.name!r}"


def _tests(whole: AnyArray, order: int, reach: float | AnyArray, share: float) -> dict[str, Any]:
    """Each fault that a kernel may have, with whether it is free of it."""
    xp = namespace(whole)
    size, n = xp.abs(whole), xp.abs(xp.arange(len(whole), dtype=whole.dtype) - len(whole) // 2)
    asymmetry = xp.max(xp.abs(whole - (-1) ** order * whole[::-1]))
    return {
        "is not finite": xp.all(xp.isfinite(whole)),
        "sums to 0": xp.logical_or(order > 0, xp.sum(whole) != 0),
        f"is not symmetric: it must be {'odd' if order % 2 else 'even'} in n": (
            asymmetry <= _ASYMMETRY * xp.max(size)
        ),
        "has a tail that never ends, or that grows faster than σ": (
            xp.sum(xp.where(n > reach + 0.5, size, 0)) <= share * xp.sum(size)
        ),
    }


@np.errstate(all="ignore")
def _first_fault(whole: np.ndarray, order: int, reach: float, share: float) -> str | None:
    tests = _tests(whole, order, reach, share)
    return next((fault for fault, is_free in tests.items() if not is_free), None)


def _reaches(whole: np.ndarray, sigma: float, order: int) -> np.ndarray:
    """For each of `_DEPTHS`, the distance beyond which the kernel has no more of its mass than the
    Gaussian's derivative has beyond that depth."""
    size = np.abs(whole[len(whole) // 2 :]).astype(float)
    size[size < np.finfo(whole.dtype).eps * size.max()] = 0  # which may be rounding errors
    beyond = 2 * np.cumsum(size[:0:-1])[::-1]
    shares = [math.erfc(depth / math.sqrt(2)) * max(depth, 1) ** order for depth in _DEPTHS]
    radii = np.searchsorted(-beyond, -np.multiply(shares, size[0] + beyond[0]))
    return np.minimum(radii, _LONGEST * max(sigma, 1)) + 0.5
