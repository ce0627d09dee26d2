"""The taps of a user's kernels, and what is measured from them.

Nothing is assumed of such a kernel but its symmetry. How far it reaches, whether it sums to 1 and
how it changes with σ are read from its taps at a range of scales. As with the built-in kernels, a
NumPy σ gives the taps at once and in float64, and a JAX σ gives differentiable ones.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Hashable, Iterator
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jscsp._arguments.checks import AnyArray, default_float, is_traced, namespace, nan_unless
from jscsp._arguments.functions import fingerprint_of, frozen, values_read
from jscsp._arguments.installation import enable_x64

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
# A kernel that changes in steps has no slope in σ. It gets that of a secant between σ (1 ± this).
_SECANT = 0.2


class Formulas(NamedTuple):
    """The fields of a `Method`."""

    smoothing: Callable[..., jax.Array]
    derivative: Callable[..., jax.Array] | None
    name: str | None


class Taps:
    """The kernels of a `Method`, with the values that its variables have now.

    Attributes:
        is_traced: Whether they read a traced array. Nothing can then be measured.
        is_spent: Whether they may differ from the `Method`'s in a way that no key shows.
        secant: `_SECANT` if they change in steps, and else 0.
    """

    def __init__(self, method: Formulas) -> None:
        self.method = Formulas(*frozen((method.smoothing, method.derivative)), method.name)
        self.is_traced, self.is_spent = traces(self.method)[1], False
        self.measure = functools.lru_cache(maxsize=128)(self._measure)
        self.envelope = functools.cache(self._envelope)
        self.has_ideal_sum = functools.cache(self._has_ideal_sum)
        self._has_slopes = functools.cache(self._autodiff_is_finite)
        self._whole = jax.jit(self._traced, static_argnums=(1, 2))
        self._differentiable = jax.custom_jvp(lambda *a: self._whole(*a), nondiff_argnums=(1, 2))
        self._differentiable.defjvp(self._slope)
        # What `frozen` cannot copy, such as a class's attribute, is watched for changes.
        is_watched = not (self.is_traced or values_read(method[:2]))
        self._first_glance = self._glance() if is_watched else None
        self.secant = _SECANT if not self.is_traced and self._changes_in_steps() else 0

    def half(self, bound: float, n: AnyArray, sigma: AnyArray, order: int = 0) -> AnyArray:
        """The taps at n = 0, 1, 2 and so on. A JAX σ gives NaN over its `bound`, or for a fault."""
        if not isinstance(sigma, jax.Array):
            half = self.checked(float(sigma), order)[: len(n)]
            return np.pad(half, (0, len(n) - len(half)))
        radius = max(len(n), int(self.reach(bound, _FLOAT32_DEPTH + 1, order, np)) + 1)
        make = self._whole if self.is_traced else self._differentiable
        whole = make(sigma, order, radius).astype(sigma.dtype)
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
        if self.is_traced:  # there is room for an exponential tail
            return depth**2 / 2 * (sigma + 1)
        lines = self.envelope(min(order, _HIGHEST_MEASURED) if self.method.derivative else 0)
        column = namespace(depth).minimum(depth / _DEPTH_STEP + 1, len(_DEPTHS) - 1).astype(int)
        if isinstance(column, jax.Array):
            slope, offset = jnp.asarray(lines, depth.dtype)[:, column]
        else:
            slope, offset = lines[:, column].tolist()
        # A step may come just after one of `_SCALES`, and a secant reads a wider kernel.
        return (slope * sigma + offset) * (math.sqrt(2) * (1 + self.secant) if self.secant else 1)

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
        if self._first_glance is not None:
            self.is_spent |= order > _HIGHEST_MEASURED  # which the key does not cover
            if self._glance() != self._first_glance:
                self.is_spent = True
                raise ValueError(
                    f"a variable that method {self.method.name!r} reads changed between a call "
                    "and its compilation; make a new Method for each value, as by functools.partial"
                )
        return _whole_kernel(self.method, order, radius, sigma)

    def _glance(self) -> bytes:
        """The smoothing kernel at one scale, computed anew."""
        with _at_once():
            return np.asarray(
                _whole_kernel(self.method, 0, _LONGEST, jnp.asarray(math.e))
            ).tobytes()

    def _slope(
        self, order: int, radius: int, primals: tuple[jax.Array], tangents: tuple[jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        """By autodiff where that serves, and else by a central difference."""
        (sigma,), (change,) = primals, tangents
        if not self.secant and self._has_slopes(order):
            return jax.jvp(lambda sigma: self._whole(sigma, order, radius), primals, tangents)
        step = self.secant or float(np.finfo(sigma.dtype).eps) ** (1 / 3)
        below, here, above = (
            self._differentiable(sigma * (1 + k * step), order, radius) for k in (-1, 0, 1)
        )
        width = jnp.where(sigma == 0, 1, 2 * step * sigma)
        return here, (above - below) * (change / width).astype(here.dtype)

    def _autodiff_is_finite(self, order: int) -> bool:
        """It is not where a formula takes the root of 0, or overflows far out in float32."""

        def is_finite(sigma: jax.Array) -> jax.Array:
            taps, slopes = jax.jvp(lambda s: self._whole(s, order, 2048), (sigma,), (sigma,))
            return jnp.all(jnp.isfinite(slopes)) | ~jnp.all(jnp.isfinite(taps))

        with _at_once():
            return bool(jax.jit(jax.vmap(is_finite))(_SCALES.astype(np.float32)).all())

    def _changes_in_steps(self) -> bool:
        """Whether the taps change over spans of σ four times as much as their slopes would say."""
        jumps = []
        for sigma in 1.037 * _SCALES[(_SCALES >= 0.5) & (_SCALES < 2.5)]:  # off whole numbers
            here, near, far = (self.measure(sigma * (1 + k), 0)[0] for k in (0, 0.001, 0.5))
            with np.errstate(all="ignore"):
                jumps.append(np.abs(far - here).sum() > 2000 * np.abs(near - here).sum() + 0.01)
        return sum(jumps) >= 2

    def _measure(self, sigma: float, order: int) -> tuple[np.ndarray, str | None]:
        """The whole kernel out to twice the longest tail, in float64; and its fault, if any."""
        if self.is_traced:
            raise ValueError(
                f"method {self.method.name!r} reads a traced array, but this call needs its taps "
                "in advance; use it in the filters, selection or metrics, or pass it fixed values"
            )
        longest = _LONGEST * max(sigma, 1)
        radius = 2 * 16 ** math.ceil(math.log2(longest) / 4)  # so that few lengths are compiled
        with _at_once():
            whole = np.asarray(self._whole(np.float64(sigma), order, radius))
        return whole, _first_fault(whole, order, longest, _ENDLESS)

    def _envelope(self, order: int) -> np.ndarray:
        """The slope and the offset of `reach` at each of `_DEPTHS`, for all orders up to this."""
        lower = self.envelope(order - 1) if order else np.zeros((2, len(_DEPTHS)))
        try:
            sound = [sigma for sigma in _SCALES if not self.measure(sigma, order)[1]]
        except ValueError:  # an order that the user has not written is an error only when used
            if order == 0:
                raise
            sound = []
        if not sound or sound[-1] < 1:
            if order == 0:
                self.checked(1.0, order)  # which names the fault
            return lower
        reaches = np.array([_reaches(self.measure(s, order)[0], s, order) for s in sound])
        slope = np.maximum(lower[0], np.max(reaches[-2:] / np.c_[sound[-2:]], axis=0))
        offset = np.max(reaches - np.outer(sound, slope), axis=0)
        return np.stack([slope, np.maximum(lower[1], offset)])


@contextlib.contextmanager
def _at_once() -> Iterator[None]:
    """Compute now, even inside a trace, with float64 on and on the CPU: a TPU has no float64."""
    try:
        host = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX was told to use no CPU
        host = None
    with (
        jax.ensure_compile_time_eval(),
        enable_x64(True),
        jax.default_device(host),
        jax.debug_nans(False),
    ):
        yield


def traces(method: Formulas) -> tuple[Hashable, bool]:
    """A fingerprint of the kernels of the usual orders, and whether they read a traced array."""
    sigma, fingerprints, constants = jax.ShapeDtypeStruct((), default_float()), [], []
    for order in range(_HIGHEST_MEASURED + 1 if method.derivative else 1):
        kernel = functools.partial(_whole_kernel, method, order, _LONGEST)
        with contextlib.suppress(*[ValueError] * (order > 0)):  # an error only when it is used
            trace = jax.make_jaxpr(kernel)(sigma)
            fingerprints.append(fingerprint_of(kernel, sigma, trace))
            constants += trace.consts
    return tuple(fingerprints), is_traced(constants)


def _whole_kernel(method: Formulas, order: int, radius: int, sigma: jax.Array) -> jax.Array:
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


def _subject(method: Formulas, order: int) -> str:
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
