"""The values of an affine Gaussian kernel and of its directional derivatives."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jscsp._engines import fft_length
from jscsp._filtering.jet import Order
from jscsp._kernels import gaussian
from jscsp._kernels.differences import difference_transfer, differences, half_width
from jscsp._kernels.methods import Method

# Differences of a kernel this long cancel, so it comes from its spectrum. That needs few aliases
# unless the kernel is thinner than this, in samples, and then its differences are large.
_LONGEST_DIRECT = 16
_THINNEST = 0.4
_ALIASES = 2 * np.pi * (np.indices((5, 5)).reshape(2, -1).T - 2)


def taps(
    method: Method,
    sigma: jax.Array,
    angle: jax.Array,
    order: Order,
    steps: tuple[float, ...],
    radii: tuple[int, ...],
) -> jax.Array:
    """The convolution kernel. `radii` must cover it, and the shorter of `steps` must be 1."""
    margin = half_width(sum(order)) * method.differences
    first, second = (
        (step * np.arange(-radius - margin, radius + margin + 1)).astype(sigma.dtype)
        for step, radius in zip(steps, radii, strict=True)
    )
    if method.normalised:
        sigma = gaussian.at_least(sigma, gaussian.FINEST)
    directions = _directions(angle)
    values = jnp.asarray(math.prod(steps), sigma.dtype)
    for direction, scale, count in zip(directions, sigma, order, strict=True):
        distance = direction[0] * first[:, None] + direction[1] * second[None]
        values *= gaussian.derivative(distance, scale, 0 if method.differences else count)
    if method.normalised:
        values /= jnp.sum(values)
    if not method.differences:
        return values
    weights = _axis_weights(directions / np.array([steps], sigma.dtype), order)
    terms = [
        weight * differences(values, (sum(order) - k, k), (margin, margin), (0, 1))
        for k, weight in enumerate(weights)
    ]
    direct = sum(terms[1:], terms[0])
    if sum(order) < 2 or max(radii) <= _LONGEST_DIRECT:
        return direct
    shape = sigma[:, None] * directions / np.array([steps], sigma.dtype)
    thick = jnp.min(sigma) >= _THINNEST * max(steps)
    return jnp.where(thick, _from_spectrum(shape, weights, radii), direct)


def spread_along_axes(sigma: jax.Array, angle: jax.Array) -> jax.Array:
    """The standard deviation of the Gaussian's shadow on each axis."""
    return jnp.sqrt(jnp.sum((sigma[:, None] * _directions(angle)) ** 2, axis=0))


def _from_spectrum(shape: jax.Array, weights: jax.Array, radii: tuple[int, ...]) -> jax.Array:
    """Weighted differences of a Gaussian whose axes, in samples, are the rows of `shape`."""
    sizes, order = [fft_length(2 * radius + 1) for radius in radii], len(weights) - 1
    first = jnp.asarray(2 * np.pi * np.fft.fftfreq(sizes[0])[:, None], shape.dtype)
    second = jnp.asarray(2 * np.pi * np.fft.rfftfreq(sizes[1])[None], shape.dtype)

    def add_alias(total: jax.Array, alias: Any) -> tuple[jax.Array, None]:
        along, across = (
            row[0] * (first + alias[0]) + row[1] * (second + alias[1]) for row in shape
        )
        return total + jnp.exp(-(along**2 + across**2) / 2), None

    zeros = jnp.zeros_like(first * second * shape[0, 0])
    smoothing, _ = jax.lax.scan(add_alias, zeros, _ALIASES.astype(shape.dtype))
    stencil = sum(
        weight * difference_transfer(first, order - k) * difference_transfer(second, k)
        for k, weight in enumerate(weights)
    )
    spectrum = (stencil * smoothing / smoothing[0, 0]).astype(np.result_type(shape.dtype, "c8"))
    kernel = jnp.roll(jnp.fft.irfft2(1j**order * spectrum, sizes), radii, (0, 1))
    return kernel[: 2 * radii[0] + 1, : 2 * radii[1] + 1]


def _directions(angle: jax.Array) -> jax.Array:
    """The unit vectors along and across, as rows."""
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    return jnp.array([[cos, sin], [-sin, cos]])


def _axis_weights(directions: jax.Array, order: Order) -> jax.Array:
    """Multiply out (u·∇)^a (v·∇)^b; entry k weighs the term of order k along the second axis."""
    weights = jnp.ones(1, directions.dtype)
    for direction, count in zip(directions, order, strict=True):
        for _ in range(count):
            first, second = jnp.pad(weights, (0, 1)), jnp.pad(weights, (1, 0))
            weights = direction[0] * first + direction[1] * second
    return weights
