"""The public `structure_tensor`."""

import itertools
from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np

from jscsp._checks import AnyArray, Values, as_floats, held_fixed, is_traced
from jscsp._features.algebra import Matrix, Vector
from jscsp._features.geometry import gradient
from jscsp._filtering.filters import jet, smooth
from jscsp._filtering.grid import Grid, GridOptions, parse_grid
from jscsp._inputs import checks_units
from jscsp._programs import jit
from jscsp._selection.holes import fill_holes, parse_mask


@checks_units
def structure_tensor(
    x: Values,
    sigma: Values,
    window: Values,
    *,
    gamma: float = 0,
    mask: Values | None = None,
    **grid: Unpack[GridOptions],
) -> jax.Array:
    """The local mean of the gradient's outer product with itself, of shape `(*x.shape, D, D)`.

    The eigenvector of its greatest eigenvalue points across stripes, and that of its least along
    fibres.

    Args:
        x: A real signal.
        sigma: The scale of the gradient, in the units of `spacing`.
        window: The σ of the Gaussian that takes the mean.
        gamma: The gradient is multiplied by σ^γ.
        mask: True at the samples to use. The others are continued from those.
        **grid: The shared options.

    Examples:
        >>> ramp = np.add.outer(np.arange(40.0), 2 * np.arange(40.0))
        >>> print(jscsp.structure_tensor(ramp, 1.0, 2.0)[20, 20].round(2))
        [[1. 2.]
         [2. 4.]]
    """
    x = as_floats("x", x)
    x = without_holes(x, mask, (sigma, window), parse_grid(x, grid))
    return _as_array(
        windowed_products(gradient(jet(x, sigma, 1, gamma=gamma, **grid)), window, grid)
    )


def windowed_products(vector: Vector, window: Values, grid: GridOptions) -> Matrix:
    """The smoothed products of the components. Outside a constant border the gradient is 0."""
    options: GridOptions = {**grid, "cval": 0}
    pairs = itertools.combinations_with_replacement(range(len(vector)), 2)
    upper = {(i, j): smooth(vector[i] * vector[j], window, **options) for i, j in pairs}
    return [[upper[min(i, j), max(i, j)] for j in range(len(vector))] for i in range(len(vector))]


def without_holes(
    x: AnyArray, mask: Values | None, scales: tuple[Values, ...], grid: Grid
) -> AnyArray:
    """`x`, continued under its mask for filters of these scales."""
    if mask is None:
        return x
    known = held_fixed(scales)
    widest = grid.max_sigma if is_traced(known) else max(float(np.max(scale)) for scale in known)
    if widest is None:
        raise ValueError("a mask with traced scales needs max_sigma, a static bound on them")
    return fill_holes(x, parse_mask(mask, x), widest, grid)


@jit()
def _as_array(matrix: Matrix) -> jax.Array:
    return jnp.stack([jnp.stack(row, -1) for row in matrix], -2)
