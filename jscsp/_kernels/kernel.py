"""The kernel of any method and order: its taps, its Fourier transform and its radius."""

import functools
import math
from collections.abc import Callable, Sequence
from statistics import NormalDist
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jscsp._arguments import checks
from jscsp._arguments.checks import AnyArray, SameArray, Values, is_traced, namespace
from jscsp._arguments.limits import MAX_ORDER, MAX_SIGMA
from jscsp._kernels.differences import difference_of_even, difference_transfer, half_width
from jscsp._kernels.methods import Discretisation
from jscsp._kernels.own import MethodLike, parse_method

_MAX_RADIUS = 100 * MAX_SIGMA  # far more than the widest kernel needs
_SHORTEST_PROGRAM = 32  # `kernel` computes at least this radius, so fine scales share a program
_ROUNDINGS_IN_A_SUM = 8  # about the error of a sum of taps, in units of the dtype's epsilon
_DEPTH_ITERATIONS = 8  # of `tail_depth`; a radius is rounded up to whole samples anyway
# Subtractions may magnify a kernel's rounding errors by this factor, which costs it 6 bits.
_HARMLESS_CANCELLATION = 64
# The inverse transform is a trapezoid rule with this many steps up to this frequency, in units
# of 1/σ. Its period is then 28σ, and the spectrum at its end is below 1e-28 at every order.
_STEPS = 64
_TOP_FREQUENCY = 14
# With this share of σ as its step, a difference of sixth order is a derivative to about 1e-13.
_SIGMA_STEP = 2e-3


def kernel(
    sigma: Values, order: int = 0, *, method: MethodLike = "discrete", radius: int | None = None
) -> jax.Array:
    """The convolution kernel of a Gaussian derivative, on `-radius..radius`.

    | `method` | equations in Lindeberg (2025) | choose it for |
    |---|---|---|
    | `"discrete"` | 7 and 10 | most work, and any below σ = 1: its variance is exactly σ² |
    | `"sampled"` | 4 and 8 | the best selected scales above σ = 1; avoid it below 0.8 |
    | `"integrated"` | 6 and 9 | the blur of a lens, seen by pixels that collect light |
    | `"hybrid_sampled"` | 5 and 16 | the smoothing of SciPy and OpenCV |
    | `"hybrid_integrated"` | 6 and 17 | the blur of `"integrated"`, with cheaper derivatives |
    | `"linear_integrated"` | | pyscsp's `"linintgauss"` |

    All but `"sampled"` and `"integrated"` smooth once and then take central differences. For them
    the result is the equivalent kernel: the difference of the smoothing kernel.

    Args:
        sigma: One standard deviation, in samples. Its dtype is the kernel's.
        order: The order of the derivative, from 0 to 16.
        method: One of these names, or a `Method`. From σ = 2 up, the names hardly differ.
        radius: By default, long enough to lose only a rounding error. A traced `sigma` needs it.
            A short one cuts the kernel off and does not renormalise it.

    Examples:
        >>> print(jscsp.kernel(0.5, radius=2).round(4))
        [0.0061 0.0981 0.791  0.0981 0.0061]
        >>> print(jscsp.kernel(0.0, 2))
        [ 0.  1. -2.  1.  0.]
    """
    discretisation = parse_method(method)
    order = checks.whole_number("order", order, high=MAX_ORDER)
    checked = checks.as_scales("sigma", sigma)
    if checked.ndim:
        raise ValueError(f"sigma must be a scalar, got shape {checked.shape}; use jax.vmap")
    if isinstance(checked, np.ndarray):
        checks.check_sigma_limit("sigma", float(checked))
        discretisation.check(float(checked), order)
        discretisation = discretisation.up_to(float(checked))
    scale = checks.as_floats("sigma", sigma)
    if radius is not None:
        radius = checks.whole_number("radius", radius, high=_MAX_RADIUS)
    elif is_traced(scale):
        raise ValueError("a traced sigma cannot set the kernel's length; pass radius")
    else:
        tolerance = default_tolerance(scale.dtype)
        radius = int(support_radius(discretisation, float(scale), order, tolerance))
    # All radii below the same power of 2 share one program, which saves compiling each.
    computed = max(_SHORTEST_PROGRAM, 1 << radius.bit_length())
    whole = _kernel(scale, order, discretisation, computed)
    return jax.lax.dynamic_slice_in_dim(whole, computed - radius, 2 * radius + 1)


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _kernel(sigma: jax.Array, order: int, method: Discretisation, radius: int) -> jax.Array:
    allowed = sigma > 0 if order and not method.differences else sigma >= 0
    half = half_kernels(method, sigma, [order], radius)[0]
    return checks.nan_unless(allowed & (sigma <= MAX_SIGMA), whole_kernel(half, order))


def half_kernels(
    method: Discretisation,
    sigma: SameArray,
    orders: Sequence[int],
    radius: int,
    *,
    sigma_order: int = 0,
) -> SameArray:
    """Convolution kernels on 0..radius, a row for each order, at one σ in samples.

    Each subtraction of neighbouring values magnifies their rounding errors about σ times, so
    coarse kernels that take several come from their spectra. `sigma_order` says how often the
    caller will differentiate in σ: each time is a second difference, for a kernel that diffuses.
    """
    xp = namespace(sigma)
    rows = _by_definition(method, sigma, orders, radius)
    for row, order in enumerate(orders):
        subtractions = order * method.differences + (method.boxes or 0)
        subtractions += 2 * sigma_order * method.diffuses
        threshold = _HARMLESS_CANCELLATION ** (1 / max(subtractions, 1))
        # A shorter radius belongs to a fine scale, whose program is spared the transform.
        if subtractions > 1 and radius > 2 * threshold and not method.is_own:
            coarse = sigma > threshold
            spectral = _from_spectrum(method, xp.where(coarse, sigma, 1), order, radius)
            rows[row] = xp.where(coarse, spectral, rows[row])
    return xp.stack(rows)


def _by_definition(
    method: Discretisation, sigma: SameArray, orders: Sequence[int], radius: int
) -> list[SameArray]:
    """The kernels of these orders on 0..radius, as the paper defines them."""
    xp = namespace(sigma)
    if method.derivative is None:
        # Equations 10, 16 and 17: the kernel of order k is δᵏ T, where T is the smoothing kernel.
        n = xp.arange(radius + half_width(max(orders)) + 1, dtype=sigma.dtype)
        smoothing = method.smoothing(n, sigma)
        return [difference_of_even(smoothing, order)[: radius + 1] for order in orders]
    n = xp.arange(radius + 1, dtype=sigma.dtype)
    return [method.derivative(n, sigma, k) if k else method.smoothing(n, sigma) for k in orders]


def _from_spectrum(method: Discretisation, sigma: SameArray, order: int, radius: int) -> SameArray:
    """The kernel on 0..radius as T(n) = ∫ iᵏ H(ω) exp(iωn) dω / 2π, where H is `transfer`."""
    xp = namespace(sigma)
    step = checks.held_fixed(xp.minimum(math.pi, _TOP_FREQUENCY / sigma)) / _STEPS
    omega = step * xp.arange(_STEPS + 1, dtype=sigma.dtype)
    weights = np.r_[0.5, np.ones(_STEPS - 1), 0.5].astype(sigma.dtype)
    spectrum = weights * transfer(method, omega, sigma, order)
    n = xp.arange(radius + 1, dtype=sigma.dtype)
    wave = (xp.sin if order % 2 else xp.cos)(n[:, None] * omega[None])
    values = (-1) ** half_width(order) * step / math.pi * xp.sum(wave * spectrum[None], axis=1)
    return xp.where(n * step < math.pi, values, 0)  # past half its period, the sum repeats


def whole_kernel(half: SameArray, order: int) -> SameArray:
    """The kernel on -radius..radius, along the last axis, from its half on 0..radius."""
    return namespace(half).concatenate([(-1) ** order * half[..., :0:-1], half], axis=-1)


def transfer(method: Discretisation, omega: AnyArray, sigma: SameArray, order: int) -> SameArray:
    """The kernel's Fourier transform Σₙ T(n) exp(-iωn), divided by i^order so that it is real."""
    assert method.transfer is not None
    if method.differences:
        return method.transfer(omega, sigma, 0) * difference_transfer(omega, order)
    return method.transfer(omega, sigma, order)


def periodic_spectrum(method: Discretisation, sigma: SameArray, order: int, period: int) -> Any:
    """The kernel's Fourier transform at the frequencies of a real signal of this period."""
    xp = namespace(sigma)
    if method.is_own:
        return xp.fft.rfft(wrapped_kernel(method, sigma, order, period))
    omega = xp.asarray(2 * np.pi * np.fft.rfftfreq(period), sigma.dtype)
    gains = transfer(method, omega, sigma, order)
    return 1j**order * gains.astype(np.result_type(gains.dtype, "c8"))


def all_taps(method: Discretisation, sigma: SameArray, order: int) -> SameArray:
    """A user's kernel out to its rounding error, or for a JAX σ that of the method's `bound`."""
    widest = method.bound if isinstance(sigma, jax.Array) else float(sigma)
    radius = int(support_radius(method, widest, order, default_tolerance(sigma.dtype)))
    return whole_kernel(half_kernels(method, sigma, [order], radius)[0], order)


def wrapped_kernel(method: Discretisation, sigma: SameArray, order: int, period: int) -> SameArray:
    """The untruncated kernel wrapped onto one period: Σⱼ T(n + j period), on 0..period - 1."""
    xp = namespace(sigma)
    if not method.is_own:
        return xp.fft.irfft(periodic_spectrum(method, sigma, order, period), period)
    taps = all_taps(method, sigma, order)
    before = -(len(taps) // 2) % period
    return xp.pad(taps, (before, -(before + len(taps)) % period)).reshape(-1, period).sum(axis=0)


def kernel_sum(method: Discretisation, sigma: SameArray, order: int) -> SameArray:
    """The exact sum of the untruncated kernel: its response to a constant 1."""
    xp = namespace(sigma)
    if method.has_ideal_sum(order):
        return xp.asarray(order == 0, sigma.dtype)
    if method.is_own:
        return xp.sum(all_taps(method, sigma, order))
    return (-1) ** (order // 2) * transfer(method, xp.zeros(1, sigma.dtype), sigma, order)[0]


def sigma_derivative(
    function: Callable[[Any], Any], times: int, secant: float = 0
) -> Callable[[Any], Any]:
    """`function` of a scalar σ, differentiated so many times.

    A JAX σ gets autodiff. A NumPy σ, which must be a positive float64, gets the difference
    (45 d₁ - 9 d₂ + d₃) / 60h, where dₖ = f(σ + kh) - f(σ - kh); or that of a `secant`.
    """
    if times == 0:
        return function
    lower = sigma_derivative(function, times - 1, secant)

    def slope(sigma: AnyArray) -> AnyArray:
        if isinstance(sigma, jax.Array):
            return jax.jvp(lower, (sigma,), (jnp.ones_like(sigma),))[1]
        if secant:
            return (lower(sigma * (1 + secant)) - lower(sigma * (1 - secant))) / (
                2 * secant * sigma
            )
        step = _SIGMA_STEP * sigma
        changes = (lower(sigma + k * step) - lower(sigma - k * step) for k in (1, 2, 3))
        return sum(map(np.multiply, (45, -9, 1), changes)) / (60 * step)

    return slope


def support_radius(
    method: Discretisation,
    sigma: float | AnyArray,
    order: int,
    tolerance: float,
    xp: ModuleType = np,
) -> Any:
    """The radius, as a whole float, outside which less than `tolerance` of the kernel lies."""
    reach = method.reach(sigma, tail_depth(order, tolerance), order, xp)
    # Each tap stands for the tail out to half a sample beyond it.
    radius = xp.maximum(xp.ceil(reach - 0.5), 1)
    return radius + half_width(order) * method.differences


@functools.cache
def tail_depth(order: int, tolerance: float) -> float:
    """The number d of standard deviations beyond which `tolerance` of a derivative's mass lies.

    Far out, the derivative of order k is about dᵏ times g, so this solves 2 dᵏ Φ(-d) = tolerance
    by fixed-point iteration. Φ is the normal distribution function.
    """
    depth = 1.0
    for _ in range(_DEPTH_ITERATIONS):
        depth = max(1.0, -NormalDist().inv_cdf(tolerance / depth**order / 2))
    return depth


def default_tolerance(dtype: DTypeLike) -> float:
    """The share of a kernel that truncation may lose: 1e-6 in float32 and 2e-15 in float64."""
    return _ROUNDINGS_IN_A_SUM * float(np.finfo(dtype).eps)
