"""The public `kernel`."""

import functools

import jax
import numpy as np

from jscsp._checks import (
    AnyArray,
    Values,
    as_floats,
    as_scales,
    check_sigma_limit,
    is_traced,
    nan_unless,
    whole_number,
)
from jscsp._kernels.methods import Method, method_named
from jscsp._kernels.support import default_tolerance, support_radius
from jscsp._kernels.taps import half_kernels, whole_kernel
from jscsp._limits import MAX_ORDER, MAX_SIGMA

MAX_RADIUS = 100 * MAX_SIGMA


def kernel(
    sigma: Values, order: int = 0, *, method: str = "discrete", radius: int | None = None
) -> jax.Array:
    """The convolution kernel of a Gaussian derivative, on `-radius..radius`.

    For a method that takes central differences this is the equivalent kernel: the difference
    of the smoothing kernel. A short `radius` cuts the kernel off and does not renormalise it.

    Args:
        sigma: One standard deviation, in samples. Its dtype is the kernel's.
        order: The order of the derivative, from 0 to 16.
        method: The discretisation.
        radius: By default, long enough to lose only a rounding error. A traced `sigma` needs it.

    Examples:
        >>> print(jscsp.kernel(0.5, radius=2).round(4))
        [0.0061 0.0981 0.791  0.0981 0.0061]
        >>> print(jscsp.kernel(0.0, 2))
        [ 0.  1. -2.  1.  0.]
    """
    discretisation = method_named(method)
    order = whole_number("order", order, high=MAX_ORDER)
    scale = one_scale(sigma, discretisation, order)
    if radius is not None:
        radius = whole_number("radius", radius, high=MAX_RADIUS)
    elif is_traced(scale):
        raise ValueError("a traced sigma cannot set the kernel's length; pass radius")
    else:
        tolerance = default_tolerance(scale.dtype)
        radius = int(support_radius(discretisation, float(scale), order, tolerance))
    # Sharing one program among nearby radii saves compiling each.
    computed = max(32, 1 << radius.bit_length())
    whole = _kernel(scale, order, discretisation, computed)
    return jax.lax.dynamic_slice_in_dim(whole, computed - radius, 2 * radius + 1)


def one_scale(sigma: Values, method: Method, order: int) -> AnyArray:
    """A scalar σ in samples, checked if concrete, in the dtype to compute in."""
    scale = as_scales("sigma", sigma)
    if scale.ndim:
        raise ValueError(f"sigma must be a scalar, got shape {scale.shape}; use jax.vmap")
    if isinstance(scale, np.ndarray):
        check_sigma_limit("sigma", float(scale))
        check_smoothed(method, float(scale), order)
    return as_floats("sigma", sigma)


def check_smoothed(method: Method, sigma: float, order: int) -> None:
    """Refuse a derivative kernel of zero width."""
    if sigma == 0 and order and not method.differences:
        raise ValueError(
            f"sigma must be > 0 for a derivative with method={method.name!r}; "
            "a method that takes central differences, such as 'discrete', allows 0"
        )


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _kernel(sigma: jax.Array, order: int, method: Method, radius: int) -> jax.Array:
    allowed = sigma > 0 if order and not method.differences else sigma >= 0
    half = half_kernels(method, sigma, [order], radius)[0]
    return nan_unless(allowed & (sigma <= MAX_SIGMA), whole_kernel(half, order))
