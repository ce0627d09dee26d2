"""The model signals of Lindeberg (2025): a blob, an edge and a ridge, centred on `shape // 2`.

As in that paper's appendix, each is a sharp signal smoothed by a method's own kernel, which stands
for the Gaussian g of standard deviation `sigma` in the formulas below.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp

from jscsp._arguments.checks import Values, default_float, whole_numbers
from jscsp._arguments.limits import check_bytes
from jscsp._kernels.kernel import kernel
from jscsp._kernels.own import MethodLike

__all__ = ["blob", "edge", "ridge"]


def blob(
    shape: int | Sequence[int], sigma: Values, *, method: MethodLike = "discrete"
) -> jax.Array:
    """Equation 25, the Gaussian blob f(x, y) = g(x) g(y): an impulse, smoothed along every axis.

    Args:
        shape: The shape of the result, in any number of dimensions.
        sigma: The blob's width in samples; it may be traced.
        method: The discretisation whose smoothing kernel stands for g.

    Examples:
        >>> print(jscsp.models.blob(3, 0.5).round(3))
        [0.098 0.791 0.098]
    """
    profiles = [_profile(length, sigma, method) for length in _parse_shape(shape)]
    return functools.reduce(jnp.multiply, jnp.meshgrid(*profiles, indexing="ij", sparse=True))


def ridge(
    shape: int | Sequence[int], sigma: Values, *, method: MethodLike = "discrete"
) -> jax.Array:
    """Equation 34, the Gaussian ridge f(x, y) = g(x), with x the last axis. Arguments as in `blob`.

    Examples:
        >>> print(jscsp.models.ridge((2, 3), 0.5).round(3))
        [[0.098 0.791 0.098]
         [0.098 0.791 0.098]]
    """
    shape = _parse_shape(shape)
    return jnp.broadcast_to(_profile(shape[-1], sigma, method), shape)


def edge(
    shape: int | Sequence[int], sigma: Values, *, method: MethodLike = "discrete"
) -> jax.Array:
    """Equation 30, the diffuse edge f(x, y) = ∫ g(u) du from -∞ to x, less ½.

    It is the step -½, 0, +½ along the last axis, x, smoothed. Arguments as in `blob`.

    Examples:
        >>> print(jscsp.models.edge(3, 0.5).round(2))
        [-0.44  0.    0.44]
    """
    shape = _parse_shape(shape)
    centre = shape[-1] // 2
    half = kernel(sigma, method=method, radius=centre)[centre:]
    # The step is odd and the kernel even, so taps beyond ±n cancel, and those at ±n count half.
    rising = jnp.cumsum(half) - (half + half[0]) / 2
    return jnp.broadcast_to(jnp.concatenate([-rising[:0:-1], rising])[: shape[-1]], shape)


def _profile(length: int, sigma: Values, method: MethodLike) -> jax.Array:
    return kernel(sigma, method=method, radius=length // 2)[:length]


def _parse_shape(shape: int | Sequence[int]) -> tuple[int, ...]:
    lengths = whole_numbers("shape", shape)
    if not lengths:
        raise ValueError("shape must have at least one axis")
    check_bytes("the result", lengths, default_float(), "pass a smaller shape")
    return lengths
