"""The public `orientation`: the direction of least change, from the structure tensor."""

import dataclasses
from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._arguments import checks
from jscsp._arguments.checks import Values
from jscsp._arguments.inputs import takes_arrays
from jscsp._kernels.differences import difference, trim
from jscsp._runtime import Halo, extend, jit, placement_of
from jscsp._scale_space.algebra import Matrix, eigenvalues, eigenvectors, safe_divide
from jscsp._scale_space.filters import derivative
from jscsp._scale_space.grid import Grid, GridOptions, parse_grid
from jscsp._scale_space.plan import map_parts
from jscsp._scale_space.stacks import windowed_products, without_holes

# A central difference turns a wave's ω into sin ω, which bends the gradient of a fine pattern. The
# Padé approximant  ∂ ≈ δx Q(δxx) / P(δxx)  is within 0.1% down to a period of 4 samples. Every
# component of the gradient is multiplied by P along every axis, which turns none and leaves no
# division. These are the coefficients of δxx and δxx² in Q and in P.
_ALONG, _ACROSS = (5 / 42, 0), (2 / 7, 1 / 70)
_LARGEST_SLOPE = 2.0**20  # gradients are scaled to this, so their squares keep float32's range


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Orientation:
    """The local orientation at each sample.

    Attributes:
        direction: The unit vector of least change, of shape `(*x.shape, D)`: along stripes and
            fibres, or anywhere within a sheet. Its largest component is positive.
        coherence: (λ₁ - λ₀) / (λ₁ + λ₀), for the least and the greatest eigenvalue of the structure
            tensor. It is 1 if nothing changes along `direction`, and 0 if no direction stands out.
    """

    direction: jax.Array
    coherence: jax.Array


@takes_arrays
def orientation(
    x: Values,
    sigma: Values,
    window: Values,
    *,
    mask: Values | None = None,
    **grid: Unpack[GridOptions],
) -> Orientation:
    """The direction along which `x` changes least, and how clearly it does so.

    Unlike the eigenvectors of `structure_tensor`, it is not drawn towards the diagonals by patterns
    with a period of a few samples, and does not depend on the unit of `x`.

    Args:
        x: A real signal.
        sigma: The scale of the gradient, in the units of `spacing`.
        window: The σ of the Gaussian over which directions are pooled.
        mask: True at the samples to use. The others are continued from those.
        **grid: The shared options.

    Examples:
        >>> y, x = np.indices((41, 41))
        >>> found = jscsp.orientation(np.sin(1.2 * y - 0.9 * x), 0.5, 3.0)
        >>> print(np.asarray(found.direction[20, 20]).round(2))
        [0.6 0.8]
    """
    x = checks.as_floats("x", x)
    options = parse_grid(x, grid)
    signals = [without_holes(x, mask, (sigma, window), options)] * options.ndim
    if options.method.differences and x.size:
        halos = tuple(
            Halo(a, 2, mode, options.cval)
            for a, mode in zip(options.axes, options.modes, strict=True)
        )
        signals = map_parts(
            _corrected, signals[0], (), options, options.cval, halos, placement_of(x)
        )
    orders = np.eye(options.ndim, dtype=int).tolist()
    slopes = [derivative(y, sigma, order, **grid) for y, order in zip(signals, orders, strict=True)]
    return _from_tensor(windowed_products(_rescaled(slopes, options.axes), window, grid))


def _corrected(grid: Grid, cval: float, x: jax.Array, _: object) -> list[jax.Array]:
    """For each axis, the signal whose central difference along it is that part of the gradient."""

    def filtered(y: jax.Array, k: int, weights: tuple[float, float]) -> jax.Array:
        axis = grid.axes[k]
        second = difference(extend(y, 2, axis, grid.modes[k], cval), 2, axis)
        return y + (weights[0] * trim(second, 1, axis) + weights[1] * difference(second, 2, axis))

    signals = [x] * grid.ndim
    for k in range(grid.ndim):
        signals = [filtered(y, k, _ALONG if j == k else _ACROSS) for j, y in enumerate(signals)]
    return signals


@jit(1)
def _rescaled(slopes: list[jax.Array], axes: tuple[int, ...]) -> list[jax.Array]:
    sizes = [
        jnp.max(jnp.abs(y), axes, keepdims=True, initial=0, where=jnp.isfinite(y)) for y in slopes
    ]
    largest = lax.stop_gradient(jnp.max(jnp.stack(sizes), axis=0))
    return [safe_divide(y, largest) * _LARGEST_SLOPE for y in slopes]


@jit()
def _from_tensor(tensor: Matrix) -> Orientation:
    size = lax.stop_gradient(sum(row[k] for k, row in enumerate(tensor)))
    tensor = [[safe_divide(entry, size) for entry in row] for row in tensor]
    values = eigenvalues(tensor)
    coherence = safe_divide(values[-1] - values[0], values[-1] + values[0])
    return Orientation(jnp.stack(eigenvectors(tensor)[0], axis=-1), jnp.clip(coherence, 0, 1))
