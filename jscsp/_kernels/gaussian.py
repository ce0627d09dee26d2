"""The paper's kernels, equations 1 to 9; then the Fourier transform and the reach of each."""

import functools
import math
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # its submodules are slow to import, and load when they are first used

from jscsp._arguments.checks import AnyArray, SameArray, namespace
from jscsp._kernels.bessel import scaled_bessel_up_to

# The floor under σ, which keeps powers of 1/σ from overflowing. At this scale g has underflowed
# half a sample from its centre, so the other taps are those of any finer scale.
FINEST = 0.01
_UNDERFLOW = 40  # standard deviations, beyond which g is 0 even in float64
# A Fourier transform is a sum over aliases from this σ up, and over taps below it. On its own
# side of this σ, either sum is exact to rounding with the terms given here.
_POISSON_FROM = 0.6
_ALIASES = np.arange(-4, 5)
_FINE_RADIUS = 9
_LEAST_VARIANCE = 1e-12  # keeps `discrete_reach` from dividing by 0
_NEWTON_STEPS = 3  # of `discrete_reach`, which is rounded up to whole samples anyway


def derivative(x: AnyArray, sigma: SameArray, order: int) -> SameArray:
    """Equations 1 and 2: the Gaussian g(x) = exp(-x²/2σ²) / (σ√(2π)) and its derivatives g⁽ᵏ⁾.

    With u = x/σ, g⁽ᵏ⁾(x) = hₖ(u) / σᵏ⁺¹, by Hermite's recurrence hₖ₊₁ = -u hₖ - k hₖ₋₁.
    """
    xp = namespace(x, sigma)
    u = xp.clip(x / sigma, -_UNDERFLOW, _UNDERFLOW)
    previous, current = xp.zeros_like(u), xp.exp(-u * u / 2) / math.sqrt(2 * math.pi)
    for k in range(order):
        previous, current = current, -u * current - k * previous
    return current * (1 / sigma) ** (order + 1)


def sampled(n: AnyArray, sigma: SameArray) -> SameArray:
    """Equation 4, the sampled Gaussian kernel: T(n) = g(n)."""
    taps = derivative(n, floored(sigma), order=0)
    return _with_unfloored_centre(taps, n, sigma, order=0)


def normalised_sampled(n: AnyArray, sigma: SameArray) -> SameArray:
    """Equation 5, the normalised sampled Gaussian kernel: T(n) = g(n) / Σₘ g(m), over all m."""
    sigma = floored(sigma)
    return sampled(n, sigma) / _sum_of_samples(sigma)


def integrated(n: AnyArray, sigma: SameArray) -> SameArray:
    """Equation 6, the integrated Gaussian kernel: T(n) = ∫ g(x) dx, from n - ½ to n + ½."""
    sigma = floored(sigma)
    distance = namespace(n, sigma).where(n < 0, -n, n)
    # Far out, two integrals from -∞ (erf) are both near 1 and would cancel; two tails (erfc) don't.
    return _tail(distance - 0.5, sigma) - _tail(distance + 0.5, sigma)


def discrete_analogue(n: AnyArray, sigma: SameArray) -> SameArray:
    """Equation 7, the discrete analogue of the Gaussian: T(n) = exp(-s) Iₙ(s), with s = σ².

    Iₙ is the modified Bessel function. `n` must be 0, 1, 2, and so on, without gaps.
    """
    s = sigma * sigma
    return scaled_bessel_up_to(len(n) - 1, s)


def sampled_derivative(n: AnyArray, sigma: SameArray, order: int) -> SameArray:
    """Equation 8, the sampled Gaussian derivative kernel of order k: T(n) = g⁽ᵏ⁾(n)."""
    taps = derivative(n, floored(sigma), order)
    return _with_unfloored_centre(taps, n, sigma, order)


def integrated_derivative(n: AnyArray, sigma: SameArray, order: int) -> SameArray:
    """Equation 9, the integrated Gaussian derivative kernel of order k ≥ 1.

    T(n) = ∫ g⁽ᵏ⁾(x) dx, from n - ½ to n + ½, which is g⁽ᵏ⁻¹⁾(n + ½) - g⁽ᵏ⁻¹⁾(n - ½).
    """
    sigma = floored(sigma)
    return derivative(n + 0.5, sigma, order - 1) - derivative(n - 0.5, sigma, order - 1)


def linear_integrated(n: AnyArray, sigma: SameArray) -> SameArray:
    """pyscsp's kernel for a linearly interpolated signal: T(n) = ∫ g(x) max(1 - |x - n|, 0) dx.

    T is the second difference of g integrated twice, which is max(x, 0) + `_tail_integral(|x|)`.
    """
    xp = namespace(n, sigma)
    distance = xp.where(n < 0, -n, n)
    before, here, after = (_tail_integral(xp.abs(distance + k), sigma) for k in (-1, 0, 1))
    return xp.maximum(1 - distance, 0) + (before - here) + (after - here)


def profile(x: AnyArray, sigma: SameArray, order: int = 0, *, boxes: int) -> SameArray:
    """The sampled, integrated or linearly integrated kernel at any real `x`, for 0 to 2 `boxes`."""
    if boxes == 0:
        return derivative(x, floored(sigma), order)
    if order:  # as in equation 9, the mean of a derivative over a box is a difference
        after, before = (profile(x + h, sigma, order - 1, boxes=boxes - 1) for h in (0.5, -0.5))
        return after - before
    return integrated(x, sigma) if boxes == 1 else linear_integrated(x, sigma)


def floored(sigma: SameArray, floor: float = FINEST) -> SameArray:
    """`maximum(sigma, floor)`, but with the whole gradient going to `sigma` at a tie."""
    return namespace(sigma).where(sigma < floor, floor, sigma)


def _with_unfloored_centre(taps: SameArray, n: AnyArray, sigma: SameArray, order: int) -> SameArray:
    """Undo the floor under σ at n = 0, the one tap that grows on as 1/σᵏ⁺¹. At σ = 0 it is 1."""
    if order % 2:
        return taps
    xp = namespace(sigma)
    growth = (floored(sigma) / xp.where(sigma == 0, FINEST, sigma)) ** (order + 1)
    return xp.where(n == 0, xp.where(sigma == 0, 1, taps[0] * growth), taps)


def _sum_of_samples(sigma: SameArray) -> SameArray:
    """Σₘ g(m) over all integers, which is the sampled kernel's Fourier transform at ω = 0."""
    return sampled_transfer(namespace(sigma).zeros(1, sigma.dtype), sigma, 0)[0]


def _tail(x: AnyArray, sigma: SameArray) -> SameArray:
    """The integral of g from `x` to infinity."""
    erfc: Any = jax.lax.erfc if namespace(x, sigma) is jnp else scipy.special.erfc
    return erfc(x / (math.sqrt(2) * sigma)) / 2


def _tail_integral(x: AnyArray, sigma: SameArray) -> SameArray:
    """The integral of `_tail` from `x >= 0` to infinity: σ² g(x) - x tail(x)."""
    width = floored(sigma)
    return sigma * width * derivative(x, width, 0) - x * _tail(x, width)


def _averaged_transfer(omega: AnyArray, sigma: SameArray, order: int, *, boxes: int) -> SameArray:
    """The Fourier transform of the taps of g⁽ᵏ⁾ averaged over unit boxes, without its factor iᵏ.

    By Poisson's summation formula it is Σ wᵏ exp(-σ²w²/2) sinc(w/2π)^boxes, over the aliases
    w = ω + 2πj. At fine scales that converges slowly, and Σₙ T(n) exp(-iωn) is summed instead.
    """
    xp = namespace(sigma)
    coarse_sigma = floored(sigma, _POISSON_FROM)
    aliases = omega[:, None] + (2 * np.pi * _ALIASES).astype(omega.dtype)[None]
    terms = aliases**order * xp.exp(-((coarse_sigma * aliases) ** 2) / 2)
    coarse = xp.sum(terms * xp.sinc(aliases / (2 * math.pi)) ** boxes, axis=1)

    # The taps at ±n are equal or opposite, so each pair gives twice a cosine or a sine.
    half = np.arange(_FINE_RADIUS + 1, dtype=omega.dtype)[None]
    wave = xp.sin(omega[:, None] * half) if order % 2 else xp.cos(omega[:, None] * half)
    weight = (np.where(half, 2, 1) * (-1) ** ((order + 1) // 2)).astype(omega.dtype)
    n = xp.arange(_FINE_RADIUS + 1, dtype=sigma.dtype)
    taps = profile(n, sigma, order, boxes=boxes) if boxes else sampled_derivative(n, sigma, order)
    fine = xp.sum(weight * wave * taps[None], axis=1)
    return xp.where(sigma < _POISSON_FROM, fine, coarse)


sampled_transfer = functools.partial(_averaged_transfer, boxes=0)
integrated_transfer = functools.partial(_averaged_transfer, boxes=1)
linear_transfer = functools.partial(_averaged_transfer, boxes=2)


def normalised_transfer(omega: AnyArray, sigma: SameArray, order: int) -> SameArray:
    """The Fourier transform of `normalised_sampled`."""
    sigma = floored(sigma)
    return sampled_transfer(omega, sigma, order) / _sum_of_samples(sigma)


def discrete_transfer(omega: AnyArray, sigma: SameArray, order: int) -> SameArray:
    """The Fourier transform of `discrete_analogue`: exp(-s (1 - cos ω)). `order` is always 0."""
    xp = namespace(sigma)
    return xp.exp(-2 * (sigma * xp.sin(omega / 2)) ** 2)


def reach(sigma: float | AnyArray, depth: float, order: int, xp: ModuleType) -> Any:
    """The reach of the sampled and the integrated kernels: `depth` standard deviations."""
    return depth * sigma


def linear_reach(sigma: float | AnyArray, depth: float, order: int, xp: ModuleType) -> Any:
    """The reach of `linear_integrated`, whose triangle ends half a sample beyond a pixel."""
    return depth * sigma + 0.5


def discrete_reach(sigma: float | AnyArray, depth: float, order: int, xp: ModuleType) -> Any:
    """The reach of `discrete_analogue`, whose tails are heavier than g's, by much at fine scales.

    T falls as exp(-rate(n)), with rate(n) = n asinh(n/s) - hypot(n, s) + s. Newton's method solves
    rate(n) = depth²/2. The rate is convex, so from any guess each step ends on the long side.
    """
    s = xp.maximum(sigma * sigma, _LEAST_VARIANCE)
    n = depth * sigma + depth**2 / 4
    for _ in range(_NEWTON_STEPS):
        excess = n * n / (xp.hypot(n, s) + s)  # hypot(n, s) - s, without cancellation
        n = (depth**2 / 2 + excess) / xp.arcsinh(n / s)
    return n
