"""The values of an affine Gaussian kernel and of its directional derivatives."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jscsp._filtering.jet import Order
from jscsp._kernels import gaussian
from jscsp._kernels.differences import differences, half_width
from jscsp._kernels.methods import Method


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
        weight * differences(values, (sum(order) - k, k), (margin, margin))
        for k, weight in enumerate(weights)
    ]
    return sum(terms[1:], terms[0])


def spread_along_axes(sigma: jax.Array, angle: jax.Array) -> jax.Array:
    """The standard deviation of the Gaussian's shadow on each axis."""
    return jnp.sqrt(jnp.sum((sigma[:, None] * _directions(angle)) ** 2, axis=0))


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
