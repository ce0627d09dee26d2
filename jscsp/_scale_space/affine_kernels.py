"""Gaussian kernels of any covariance C, which are not separable, as taps and as spectra.

A kernel has a static `Design` and a vector of parameters: σ along, σ across and the angle in 2-D,
or else the upper triangle of C in samples squared.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._arguments.checks import AnyArray, nan_unless
from jscsp._kernels import gaussian
from jscsp._kernels.differences import difference_transfer, differences, half_width
from jscsp._kernels.kernel import support_radius
from jscsp._runtime import Periods, Spectrum, fft_length, jit
from jscsp._scale_space.algebra import determinant, safe_divide
from jscsp._scale_space.features import along_vectors
from jscsp._scale_space.grid import Grid, Order
from jscsp._scale_space.jet import Jet, orders_up_to, unit_of

# Central differences of a sampled kernel of a longer radius than this lose digits to cancellation,
# so they are taken in its spectrum, summed over five aliases along each axis. Those are too few for
# a σ under `_THINNEST` samples, but the differences of a thin kernel are large and do not cancel.
_LONGEST_DIRECT = 16
_THINNEST = 0.4
_ALIASES = 2 * np.pi * np.arange(-2, 3)
_NARROW = 0.5  # a discrete kernel whose variances add up to less is mostly its central tap
_product = functools.partial(jnp.dot, precision=lax.Precision.HIGHEST)


class Design(NamedTuple):
    """Everything static about a kernel.

    Attributes:
        order: Of the derivative: along and across if it `has_angle`, or else along each axis.
        has_angle: Whether the parameters are two scales and an angle.
    """

    grid: Grid
    order: Order
    has_angle: bool
    radii: tuple[int, ...]
    gamma: float = 0

    def radii_for(self, sigma: AnyArray, xp: Any = np) -> Any:
        """The radii that cover a kernel with these standard deviations along the axes."""
        method, order, tolerance = self.grid.method, sum(self.order), self.grid.tolerance
        if not method.diffuses:
            return support_radius(method, sigma, order, tolerance, xp)
        # A variance weighs the tails by n², as a derivative two orders higher does; but it takes no
        # further difference.
        return support_radius(method, sigma, order + 2, tolerance, xp) - 1


class _Shape(NamedTuple):
    """A kernel's geometry, with all lengths in samples.

    Attributes:
        whitening: W, for which W C Wᵀ = I. A sampled kernel is the round Gaussian of W n.
        semi_axes: A, for which AᵀA = C.
        directions: As rows, those in which derivatives are taken; None for the axes.
        unit: The factor that brings the derivative into the user's units.
    """

    covariance: jax.Array
    whitening: jax.Array
    semi_axes: jax.Array
    directions: jax.Array | None
    unit: jax.Array | float


def reach(design: Design, parameters: jax.Array) -> jax.Array:
    """The radius along each axis that this kernel needs, where the design's suit any kernel."""
    variances = jnp.diag(_shape(design, lax.stop_gradient(parameters)).covariance)
    return design.radii_for(jnp.sqrt(variances), jnp)


def spectrum(design: Design, periods: Periods, parameters: jax.Array) -> Spectrum:
    """The kernel on a periodic grid."""
    shape, dtype, is_smoothing = _shape(design, parameters), parameters.dtype, not any(design.order)
    total = nan_unless(jnp.all(jnp.isfinite(parameters)), jnp.asarray(is_smoothing, dtype))
    if design.grid.method.diffuses:
        omega = periods.frequencies(dtype)
        exponent = _discrete_exponent(shape.covariance, omega)
        if not is_smoothing:
            gain = _differenced(jnp.exp(exponent), omega, shape, design.order)
            return Spectrum(gain, jnp.zeros((), dtype), total)
        is_narrow = jnp.trace(shape.covariance) < _NARROW
        gain = jnp.where(is_narrow, jnp.expm1(exponent), jnp.exp(exponent))
        return Spectrum(gain, is_narrow.astype(dtype), total)
    weights = _sampled(design, shape)
    if not design.grid.method.has_ideal_sum(sum(design.order)):
        total = jnp.sum(weights)
    padded = jnp.pad(
        weights, [(0, n - m) for n, m in zip(periods.sizes, weights.shape, strict=True)]
    )
    centred = jnp.roll(padded, [-radius for radius in design.radii], range(weights.ndim))
    return Spectrum(periods.forward(centred), jnp.zeros((), dtype), total)


@jit(0)
def taps(design: Design, parameters: jax.Array) -> jax.Array:
    """The convolution kernel, out to the design's radii."""
    if not design.grid.method.diffuses:
        return _sampled(design, _shape(design, parameters))
    gain, bypass, _ = spectrum(design, _periods(design.radii), parameters)
    weights = _centred(gain, design.radii).at[design.radii].add(bypass)
    # Further out there are only rounding errors, which would spoil the kernel's moments.
    for n, limit in zip(_offsets(design.radii), reach(design, parameters), strict=True):
        weights = jnp.where(np.abs(n).astype(limit.dtype) > limit, 0, weights)
    return weights


def as_matrix(parameters: jax.Array, ndim: int) -> jax.Array:
    """The symmetric matrix with this upper triangle."""
    number = np.zeros((ndim, ndim), int)
    number[np.triu_indices(ndim)] = range(len(parameters))
    return parameters[np.maximum(number, number.T)]


def _shape(design: Design, parameters: jax.Array) -> _Shape:
    grid, order = design.grid, design.order
    if not design.has_angle:
        covariance = as_matrix(parameters, grid.ndim)
        rows: list[jax.Array] = []
        for axis, row in enumerate(jnp.eye(grid.ndim, dtype=parameters.dtype)):  # Gram and Schmidt
            row -= sum(_product(other, covariance[axis]) * other for other in rows)
            variance = _product(row, _product(covariance, row))
            rows.append(row * lax.rsqrt(gaussian.floored(variance, gaussian.FINEST**2)))
        whitening, unit = jnp.stack(rows), unit_of(order, parameters, 0, grid.spacing)
        return _Shape(covariance, whitening, _product(whitening, covariance), None, unit)
    finest, cos, sin = min(grid.spacing), jnp.cos(parameters[2]), jnp.sin(parameters[2])
    steps = np.divide([grid.spacing], finest).astype(parameters.dtype)
    sigma, directions = parameters[:2, None] / finest, jnp.array([[cos, sin], [-sin, cos]])
    unit = unit_of(order, sigma[:, 0], design.gamma, (finest, finest))
    semi_axes = sigma * directions / steps
    whitening = directions * steps / (gaussian.floored(sigma) if grid.method.normalised else sigma)
    return _Shape(_product(semi_axes.T, semi_axes), whitening, semi_axes, directions / steps, unit)


def _discrete_exponent(covariance: jax.Array, omega: Sequence[jax.Array]) -> jax.Array:
    """The logarithm of the discrete analogue's transfer function. With aᵢ = 1 - cos ωᵢ, it is

        - Σᵢ Cᵢᵢ aᵢ - Σᵢ<ⱼ (Cᵢⱼ sin ωᵢ sin ωⱼ - cᵢⱼ aᵢ aⱼ)

    The kernel's covariance is C for any c. In 2-D, c = 2 C₁₂² / (C₁₁ + C₂₂) leaves few negative
    taps and is smooth in C. With more axes, cᵢⱼ is divided by 1 + Σₖ (ρᵢₖ² + ρⱼₖ²), over the other
    axes k, where ρ is the correlation. Without that, a thin kernel would amplify a chequerboard.
    """
    axes, variances = range(len(omega)), jnp.diag(covariance)
    squares = safe_divide(covariance**2, jnp.outer(variances, variances))
    a = [2 * jnp.sin(w / 2) ** 2 for w in omega]
    exponent = -sum(variances[i] * a[i] for i in axes)
    for i, j in itertools.combinations(axes, 2):
        others = sum(squares[i, k] + squares[j, k] for k in axes if k not in (i, j))
        c = safe_divide(2 * covariance[i, j] ** 2, (variances[i] + variances[j]) * (1 + others))
        exponent += (c * a[i]) * a[j] - (covariance[i, j] * jnp.sin(omega[i])) * jnp.sin(omega[j])
    return jnp.asarray(exponent)


def _sampled(design: Design, shape: _Shape) -> jax.Array:
    """The taps of `"sampled"` or `"hybrid_sampled"`."""
    order, radii, method = design.order, design.radii, design.grid.method
    margins, dtype = (
        [half_width(sum(order)) * method.differences] * len(radii),
        shape.whitening.dtype,
    )
    offsets = [n.astype(dtype) for n in _offsets(np.add(radii, margins).tolist())]
    u: list[Any] = [sum(map(jnp.multiply, row, offsets)) for row in shape.whitening]

    def round_gaussian(order: Order) -> Any:
        one: Any = np.ones((), dtype)
        return math.prod(gaussian.derivative(t, one, k) for t, k in zip(u, order, strict=True))

    if not method.differences:
        directions = np.eye(len(u), dtype=dtype) if shape.directions is None else shape.directions
        density = jnp.abs(determinant([list(row) for row in shape.whitening]))
        whitened = _product(directions, shape.whitening.T)
        return shape.unit * density * _along(round_gaussian, whitened, order)
    values = round_gaussian((0,) * len(u))
    values /= jnp.sum(values)
    of_order = functools.partial(differences, values, margins=margins, axes=range(len(u)))
    direct = shape.unit * _along(of_order, shape.directions, order)
    if sum(order) < 2 or max(radii) <= _LONGEST_DIRECT:
        return direct
    omega = _periods(radii).frequencies(dtype)
    gain = _differenced(_sampled_transfer(shape.semi_axes, omega), omega, shape, order)
    is_thick = jnp.max(jnp.sum(shape.whitening**2, axis=1)) <= _THINNEST**-2
    return jnp.where(is_thick, _centred(gain, radii), direct)


def _sampled_transfer(semi_axes: jax.Array, omega: Sequence[jax.Array]) -> jax.Array:
    """The normalised sampled kernel's transform. By Poisson's summation formula, it is in
    proportion to Σ exp(-|A w|² / 2), over the aliases w = ω + 2π(i, j, ...)."""

    def add_alias(total: jax.Array, alias: AnyArray) -> tuple[jax.Array, None]:
        w = list(map(jnp.add, omega, alias))
        return total + jnp.exp(-sum(sum(map(jnp.multiply, a, w)) ** 2 for a in semi_axes) / 2), None

    aliases = np.array(list(itertools.product(_ALIASES, repeat=len(omega))), semi_axes.dtype)
    total, _ = lax.scan(add_alias, jnp.zeros_like(math.prod(omega) * semi_axes[0, 0]), aliases)
    return total / total[(0,) * total.ndim]


def _differenced(
    gain: jax.Array, omega: Sequence[jax.Array], shape: _Shape, order: Order
) -> jax.Array:
    """The spectrum of a smoothing kernel's central differences, in the user's units."""
    stencil = _along(
        lambda n: math.prod(map(difference_transfer, omega, n)), shape.directions, order
    )
    return 1j ** sum(order) * (shape.unit * stencil * gain).astype(np.result_type(gain.dtype, "c8"))


def _along(
    of_order: Callable[[Order], Any], directions: AnyArray | None, order: Order
) -> jax.Array:
    """(u·∇)ᵃ (v·∇)ᵇ ..., for directions u, v, ..., from the derivatives along the axes."""
    if directions is None:
        return of_order(order)
    vectors = [
        list(row) for row, count in zip(directions, order, strict=True) for _ in range(count)
    ]
    orders = orders_up_to(len(vectors), len(order), lowest=len(vectors))
    return along_vectors(Jet({each: of_order(each) for each in orders}), vectors)


def _periods(radii: tuple[int, ...]) -> Periods:
    return Periods(tuple(fft_length(2 * radius + 1) for radius in radii))


def _centred(gain: jax.Array, radii: tuple[int, ...]) -> jax.Array:
    """The taps out to these radii, from their spectrum on a grid of `_periods`."""
    periodic = _periods(radii).inverse(gain.astype(np.result_type(gain.dtype, "c8")))
    return jnp.roll(periodic, radii, range(len(radii)))[tuple(slice(2 * r + 1) for r in radii)]


def _offsets(radii: Sequence[int]) -> tuple[np.ndarray, ...]:
    return np.ix_(*(np.arange(-radius, radius + 1) for radius in radii))
