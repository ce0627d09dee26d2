"""Affine Gaussians: elongated and tilted kernels, smoothing and derivatives.

Give the shape in one of two ways. A `covariance` works in any number of dimensions. It is a
symmetric, positive semi-definite matrix with a row for each filtered axis, in the units of
`spacing` squared. Results have a derivative in it at a round kernel too, so it is the one to learn.

In 2-D, `sigma` and `order` may instead be pairs: along the direction `angle`, and across it. The
angle is in radians and turns from the first filtered axis towards the second; "across" is a quarter
turn further. With the unit vectors u along and v across, and the 1-D Gaussian g, the kernel of
order (a, b) is (u·∇)ᵃ (v·∇)ᵇ g(u·x; σ₁) g(v·x; σ₂).

| `method` | kernel | derivatives | the default with |
|---|---|---|---|
| `"discrete"` | the discrete analogue, whose covariance is exact | differences | `covariance` |
| `"hybrid_sampled"` | the Gaussian's samples, normalised | differences | `sigma` and `angle` |
| `"sampled"` | the Gaussian's samples | sampled too | |

A sampled kernel under about 0.7 samples across falls between the samples, and smooths less than it
should. An oblique discrete kernel has negative taps, the more so the thinner it is.
"""

import math
from collections.abc import Sequence
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._arguments import checks
from jscsp._arguments.checks import AnyArray, Values, is_traced, namespace
from jscsp._arguments.inputs import takes_arrays
from jscsp._arguments.limits import check_bytes
from jscsp._kernels.methods import method_named
from jscsp._runtime import Halo, Static, convolve_by_fft, extend, fft_length, placement_of
from jscsp._scale_space import affine_kernels
from jscsp._scale_space.affine_kernels import Design
from jscsp._scale_space.algebra import eigenvalues
from jscsp._scale_space.grid import (
    SIGMA_SLACK,
    Grid,
    GridOptions,
    Order,
    parse_grid,
    parse_sigma,
    real_dtype,
)
from jscsp._scale_space.jet import Jet, orders_up_to
from jscsp._scale_space.plan import map_parts

__all__ = ["derivative", "jet", "kernel", "smooth"]

_MAX_ORDER = 4
# In samples. The kernel is a square or a cube, whose memory grows with σ² or σ³.
_MAX_SIGMA = 256
_MAX_RADIUS = 10 * _MAX_SIGMA
_RADIUS_STEP = 16  # `kernel` rounds radii up to a multiple of this, so that they share a program
# Rounding in float32 may leave a covariance so far from symmetric or definite, over its trace.
_ROUNDING = 2e-6


@takes_arrays
def kernel(
    sigma: Values | None = None,
    angle: Values | None = None,
    order: Sequence[int] | None = None,
    *,
    covariance: Values | None = None,
    method: str | None = None,
    radius: int | None = None,
    spacing: Values | None = None,
    max_sigma: Values | None = None,
) -> jax.Array:
    """The convolution kernel of an affine Gaussian, or of a derivative of it.

    Args:
        sigma: The standard deviations along and across. Their dtype is the kernel's.
        angle: In radians, from the first axis towards the second.
        order: The orders of the derivative along and across, or with `covariance` along each axis.
            They add up to at most 4, and are 0 by default.
        covariance: In place of `sigma` and `angle`. Its dtype is the kernel's.
        method: `"discrete"`, `"hybrid_sampled"` or `"sampled"`.
        radius: In samples; by default, long enough to lose only a rounding error. A short one
            cuts the kernel off and does not renormalise it.
        spacing: The distance between samples, a scalar or one for each axis.
        max_sigma: A static bound on a traced `sigma`, or on the roots of the diagonal of a traced
            `covariance`.

    Examples:
        >>> print(np.asarray(jscsp.affine.kernel((2.0, 0.7), np.pi / 4, radius=1)).round(3))
        [[0.089 0.064 0.015]
         [0.064 0.114 0.064]
         [0.015 0.064 0.089]]
    """
    _check_one_shape(sigma, angle, covariance)
    options: GridOptions = {"spacing": spacing, "max_sigma": max_sigma}
    options |= {} if method is None else {"method": method}
    if sigma is not None:
        like = np.empty((1, 1), checks.as_floats("sigma", sigma).dtype)
        design, parameters = _parse_pair(
            sigma, angle, (0, 0) if order is None else order, like, options
        )
    else:
        assert covariance is not None
        matrix = checks.as_floats("covariance", covariance)
        like = np.empty((1,) * max((*matrix.shape[:1], 1)), matrix.dtype)
        design, parameters = _parse_covariance(covariance, order, like, options)
        design = design._replace(radii=(max(design.radii),) * like.ndim)
    kept = design.radii
    if radius is not None:
        kept = (checks.whole_number("radius", radius, high=_MAX_RADIUS),) * like.ndim
    step = _RADIUS_STEP if like.ndim <= 3 else 1
    computed = tuple(math.ceil(length / step) * step for length in map(max, design.radii, kept))
    check_bytes("the kernel", [2 * r + 1 for r in computed], like.dtype, "downsample", traced=False)
    whole = affine_kernels.taps(design._replace(radii=computed), parameters)
    corner = [outer - inner for outer, inner in zip(computed, kept, strict=True)]
    return lax.dynamic_slice(whole, corner, [2 * inner + 1 for inner in kept])


@takes_arrays
def smooth(
    x: Values,
    sigma: Values | None = None,
    angle: Values | None = None,
    *,
    covariance: Values | None = None,
    **grid: Unpack[GridOptions],
) -> jax.Array:
    """Smooth `x` with an elongated or tilted Gaussian.

    Args:
        x: A real or complex signal. With `sigma` and more than two axes, `axes` names two.
        sigma: The standard deviations along and across, in the units of `spacing`.
        angle: In radians, from the first filtered axis towards the second.
        covariance: In place of `sigma` and `angle`, as in `jet`.
        **grid: The shared options. A traced `sigma` needs `max_sigma` in every mode.

    Examples:
        >>> impulse = np.pad([[1.0]], 15)
        >>> smoothed = np.asarray(jscsp.affine.smooth(impulse, (2.0, 0.7), np.pi / 4))
        >>> print(smoothed[16, 14:17].round(3))
        [0.015 0.064 0.089]
    """
    _check_one_shape(sigma, angle, covariance)
    x = checks.as_floats("x", x, allow_complex=True)
    if covariance is None:
        return _filter(x, *_parse_pair(sigma, angle, (0, 0), x, grid))[0]
    return _filter(x, *_parse_covariance(covariance, None, x, grid))[0]


@takes_arrays
def jet(x: Values, covariance: Values, order: int = 2, **grid: Unpack[GridOptions]) -> Jet:
    """All derivatives along the axes up to a total order, of `x` smoothed with a covariance.

    Args:
        x: A real or complex signal of any number of dimensions.
        covariance: Of shape `(D, D)`, in the units of `spacing` squared. One that is not symmetric
            or has a negative eigenvalue is refused, or gives NaN if it is traced.
        order: The highest total order, up to 4.
        **grid: The shared options. A traced `covariance` needs `max_sigma`, a bound on the roots
            of its diagonal, and gives NaN beyond it.

    Examples:
        >>> y, x = np.indices((41, 41)) - 20
        >>> print(f"{jscsp.affine.jet(y * x, [[4, 1.5], [1.5, 1]])[0, 0][20, 20]:.2f}")
        1.50
    """
    x = checks.as_floats("x", x, allow_complex=True)
    ndim = parse_grid(x, grid).ndim
    orders = orders_up_to(checks.whole_number("order", order, high=_MAX_ORDER), ndim)
    found = _filter(x, *_parse_covariance(covariance, orders[-1], x, grid), orders)
    return Jet(dict(zip(orders, found, strict=True)))


@takes_arrays
def derivative(
    x: Values,
    sigma: Values,
    angle: Values,
    order: Sequence[int],
    *,
    gamma: float = 0,
    **grid: Unpack[GridOptions],
) -> jax.Array:
    """A directional derivative of `x` smoothed with an elongated Gaussian.

    Args:
        x: A real or complex image. With more than two axes, `axes` names the two to filter.
        sigma: The standard deviations along and across, in the units of `spacing`.
        angle: In radians, from the first filtered axis towards the second.
        order: The orders along and across, adding up to at most 4.
        gamma: Each order α multiplies the result by σ^(γα), with the σ of its own direction.
        **grid: The shared options. A traced `sigma` needs `max_sigma` in every mode.

    Examples:
        >>> rows = np.indices((41, 41))[0]
        >>> slope = jscsp.affine.derivative(rows, (3.0, 1.0), np.pi / 3, (1, 0))
        >>> print(f"{slope[20, 20]:.3f}")
        0.500
    """
    x = checks.as_floats("x", x, allow_complex=True)
    design, parameters = _parse_pair(sigma, angle, order, x, grid)
    design = design._replace(gamma=checks.real_number("gamma", gamma, low=0))
    return _filter(x, design, parameters)[0]


def _check_one_shape(sigma: object, angle: object, covariance: object) -> None:
    if not (sigma is None) == (angle is None) != (covariance is None):
        raise TypeError("pass either sigma and angle, or covariance=... alone")


def _parse_grid(x: AnyArray, options: GridOptions, default: str) -> Grid:
    """The shared options, with a method that has a form for any covariance."""
    method = method_named(options.get("method", default), lambda m: m.boxes == 0 or m.diffuses)
    return parse_grid(x, {**options, "method": method})


def _parse_pair(
    sigma: Any, angle: Any, order: Sequence[int], x: AnyArray, options: GridOptions
) -> tuple[Design, AnyArray]:
    """The design, with radii that cover the kernel at any angle, and the parameters."""
    grid = _parse_grid(x, options, "hybrid_sampled")
    if grid.ndim != 2:
        raise ValueError(
            f"sigma and angle are for two axes, got axes={grid.axes} for x of shape {x.shape}; "
            "name two with `axes`, or pass a covariance"
        )
    orders = _parse_order(order, 2, "two integers, along and across")
    turn = checks.as_floats("angle", angle).astype(real_dtype(x))
    if turn.ndim:
        raise ValueError(f"angle must be a scalar, got shape {turn.shape}; use jax.vmap")
    if not is_traced(turn):
        checks.real_number("angle", turn)
    scales = checks.as_scales("sigma", sigma, positive=not grid.method.normalised)
    if scales.shape not in ((), (2,)):
        raise ValueError(f"sigma must be two scales, along and across; got shape {scales.shape}")
    widest = np.max(_bounds("sigma", grid) if is_traced(scales) else scales)
    design = _design(grid, orders, True, widest / np.array(grid.spacing))
    values = parse_sigma(scales, x, grid, orders=(1, 1)).astype(real_dtype(x))
    return design, namespace(values, turn).append(values, turn)


def _parse_covariance(
    covariance: Values, order: Sequence[int] | None, x: AnyArray, options: GridOptions
) -> tuple[Design, AnyArray]:
    """The design, and the parameters; these are NaN for a traced matrix that is not allowed."""
    grid, matrix = _parse_grid(x, options, "discrete"), checks.as_numbers("covariance", covariance)
    orders = _parse_order((0,) * grid.ndim if order is None else order, grid.ndim, "one per axis")
    if matrix.shape != (grid.ndim,) * 2 or matrix.dtype.kind in "bc":
        raise ValueError(
            f"covariance must be a real matrix of shape {(grid.ndim,) * 2}, with a row for each "
            f"filtered axis; got {matrix.dtype} of shape {matrix.shape}. `axes` chooses those axes"
        )
    matrix = matrix.astype(real_dtype(x)) if is_traced(matrix) else np.asarray(matrix, np.float64)
    steps = np.array(grid.spacing)
    given = matrix / steps[:, None].astype(matrix.dtype) / steps[None].astype(matrix.dtype)
    parameters = ((given + given.T) / 2)[np.triu_indices(grid.ndim)]
    if is_traced(matrix):
        design = _design(grid, orders, False, _bounds("covariance", grid) / steps)
        is_allowed = jnp.stack(list(_tests(lax.stop_gradient(given), grid).values())).all()
        return design, checks.nan_unless(is_allowed, parameters)
    tests = _tests(given, grid) if np.isfinite(given).all() else {"be finite": False}
    for requirement in (name for name, is_met in tests.items() if not is_met):
        raise ValueError(f"covariance must {requirement}; got {matrix.tolist()}")
    design = _design(grid, orders, False, np.sqrt(np.abs(np.diag(given))))
    return design, parameters.astype(real_dtype(x))


def _tests(matrix: Any, grid: Grid) -> dict[str, Any]:
    """What a covariance in samples must do, with whether it does."""
    xp, slack = namespace(matrix), _ROUNDING * abs(matrix.diagonal()).sum()
    least = np.linalg.eigvalsh(matrix)[0] if xp is np else eigenvalues(list(map(list, matrix)))[0]
    bounds = SIGMA_SLACK * np.divide(grid.max_sigma or math.inf, grid.spacing)
    return {
        "be symmetric": xp.all(abs(matrix - matrix.T) <= slack),
        "have no negative eigenvalue": least >= -slack,
        "have no eigenvalue of 0 with method='sampled'": (least > 0) | grid.method.normalised,
        f"have a diagonal within the square of max_sigma={grid.max_sigma}": xp.all(
            matrix.diagonal() <= (bounds**2).astype(matrix.dtype)
        ),
    }


def _parse_order(order: Sequence[int], count: int, meaning: str) -> Order:
    if not (isinstance(order, Sequence) or np.ndim(order)) or len(order) != count:
        raise ValueError(f"order must be {meaning}; got {order!r}")
    orders = tuple(checks.whole_number("order", each) for each in order)
    checks.whole_number("the sum of order", sum(orders), high=_MAX_ORDER)
    return orders


def _bounds(name: str, grid: Grid) -> np.ndarray:
    if grid.max_sigma is None:
        raise ValueError(f"a traced {name} cannot set an affine kernel's size; pass max_sigma")
    return np.array(grid.max_sigma)


def _design(grid: Grid, order: Order, has_angle: bool, widest: np.ndarray) -> Design:
    """The design for kernels up to these standard deviations along the axes, in samples."""
    if widest.max() > _MAX_SIGMA:
        raise ValueError(
            f"the kernel's σ, or max_sigma, is {widest.max():g} samples, over the limit of "
            f"{_MAX_SIGMA} for affine kernels; check its units, or downsample first"
        )
    design = Design(grid, order, has_angle, ())
    return design._replace(radii=tuple(map(int, design.radii_for(widest))))


def _filter(
    x: AnyArray, design: Design, parameters: AnyArray, orders: tuple[Order, ...] = ()
) -> list[jax.Array]:
    """The derivative of the design's order, or else those of these lower `orders`."""
    grid, orders, placement = design.grid, orders or (design.order,), placement_of(x)
    if placement is None and x.size:
        # The longest kernel that fits the same FFT costs no more, and serves nearby scales too.
        lengths = zip(grid.lengths(x), design.radii, strict=True)
        design = design._replace(radii=tuple((fft_length(n + 2 * r) - n) // 2 for n, r in lengths))
    margins = dict(zip(grid.axes, design.radii, strict=True))
    size = len(orders), *(n + 2 * margins.get(axis, 0) for axis, n in enumerate(x.shape))
    check_bytes("the result", size, x.dtype, "crop x, or downsample", traced=is_traced(x))
    if 0 in x.shape:
        return [jnp.asarray(x)] * len(orders)
    halos = map(Halo, grid.axes, design.radii, grid.modes, [grid.cval] * grid.ndim)
    static = design, orders
    return map_parts(_convolve, x, parameters, static, grid.cval, tuple(halos), placement)


def _convolve(
    static: tuple[Design, tuple[Order, ...]], cval: float, x: jax.Array, parameters: jax.Array
) -> list[jax.Array]:
    design, orders = static
    grid, last = design.grid, range(-design.grid.ndim, 0)
    for axis, radius, mode in zip(grid.axes, design.radii, grid.modes, strict=True):
        x = extend(x, radius, axis, mode, cval)
    kernels = [Static(affine_kernels.spectrum, design._replace(order=order)) for order in orders]
    reach = affine_kernels.reach(design, parameters)
    found = convolve_by_fft(
        jnp.moveaxis(x, grid.axes, last), kernels, parameters, reach, design.radii
    )
    return [jnp.moveaxis(y, last, grid.axes) for y in found]
