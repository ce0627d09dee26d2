"""How rough a signal is at one scale, place by place.

It is read from the Hessian's eigenvalue of least size. That is 0 along a straight line or edge, so
that curves do not count as texture, even where they crowd.
"""

import functools
import itertools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jscsp._checks import AnyArray, held_fixed, numpy_for
from jscsp._filtering.filters import smooth
from jscsp._filtering.grid import Grid
from jscsp._selection.noise import median

# The median size of that eigenvalue in isotropic Gaussian noise, over the deviation of L_xx.
_TYPICAL_EIGENVALUE = {2: 0.416, 3: 0.319}
# A tile is this many samples or this many σ long, whichever is more, and has so many probes.
_TILE_SAMPLES = 64
_TILE_SIGMAS = 16
_PROBES = 200


def texture_contrasts(
    x: AnyArray, valid: AnyArray | None, sigmas: list[float], grid: Grid
) -> list[AnyArray]:
    """The deviation of σ² L_xx in each of the smallest tiles; at least that of the whole signal.

    The two or three filtered axes of `x` and `valid` come last.
    """
    x, axes = jnp.asarray(held_fixed(x)), range(-grid.ndim, 0)
    # All are started before any is read, so that the filters run while NumPy works.
    levels = [
        smooth(x, sigma, axes=axes, spacing=grid.spacing, method=grid.method.name)
        for sigma in sigmas
    ]
    return [_contrast(y, valid, sigma, grid) for y, sigma in zip(levels, sigmas, strict=True)]


def _contrast(smoothed: AnyArray, valid: AnyArray | None, sigma: float, grid: Grid) -> AnyArray:
    ndim = grid.ndim
    batch, lengths, axes = smoothed.shape[:-ndim], smoothed.shape[-ndim:], range(-ndim, 0)
    tiles = _tiles(lengths, _TILE_SIGMAS * sigma / np.array(grid.spacing))
    probes = _probes(lengths, tiles)
    xp = numpy_for((smoothed, valid))
    with np.errstate(all="ignore"):
        hessian = _hessian(xp.asarray(smoothed), probes.ravel(), np.divide(sigma, grid.spacing), xp)
        counted = functools.reduce(xp.logical_and, map(xp.isfinite, hessian.values()))
        size = _least_eigenvalue({key: xp.where(counted, h, 0) for key, h in hessian.items()}, xp)
    if valid is not None:
        counted &= xp.take(xp.asarray(valid).reshape(*batch, -1), probes.ravel(), axis=-1)

    local = median(size.reshape(*batch, *probes.shape), counted.reshape(*batch, *probes.shape), xp)
    typical = xp.maximum(local[..., 0], median(size, counted, xp)).reshape(*batch, *tiles)
    for axis, own, wanted in zip(axes, tiles, _tiles(lengths, np.zeros(ndim)), strict=True):
        typical = xp.take(typical, (2 * np.arange(wanted) + 1) * own // (2 * wanted), axis=axis)
    return typical / _TYPICAL_EIGENVALUE[ndim]


def _tiles(lengths: tuple[int, ...], sides: np.ndarray) -> list[int]:
    return np.maximum(np.rint(lengths / np.maximum(sides, _TILE_SAMPLES)), 1).astype(int).tolist()


def _probes(lengths: tuple[int, ...], tiles: list[int]) -> np.ndarray:
    """The flat indices of a lattice that keeps off the border, with a row for each tile."""
    ndim = len(lengths)
    side = round(_PROBES ** (1 / ndim))
    lines = (np.linspace(1, n - 2, count * side) for n, count in zip(lengths, tiles, strict=True))
    flat = np.ravel_multi_index(np.ix_(*(np.rint(line).astype(int) for line in lines)), lengths)
    blocks = flat.reshape([n for count in tiles for n in (count, side)])
    return blocks.transpose(*range(0, 2 * ndim, 2), *range(1, 2 * ndim, 2)).reshape(-1, side**ndim)


def _hessian(x: Any, probes: np.ndarray, sigma: np.ndarray, xp: Any) -> dict[tuple[int, int], Any]:
    """The upper triangle of the normalised Hessian, given σ in samples along each axis."""
    ndim = len(sigma)
    strides = [math.prod(x.shape[x.ndim - ndim + axis + 1 :]) for axis in range(ndim)]
    flat = x.reshape(*x.shape[:-ndim], -1)
    at = functools.cache(lambda shift: xp.take(flat, probes + shift, axis=-1))
    hessian = {}
    for i, j in itertools.combinations_with_replacement(range(ndim), 2):
        a, b = strides[i], strides[j]
        if i == j:
            difference = (at(a) - at(0)) + (at(-a) - at(0))
        else:
            difference = ((at(a + b) - at(a - b)) - (at(b - a) - at(-a - b))) / 4
        hessian[i, j] = difference * float(sigma[i] * sigma[j])
    return hessian


def _least_eigenvalue(upper: dict[tuple[int, int], Any], xp: Any) -> Any:
    if (2, 2) not in upper:
        a, b, c = upper.values()
        return xp.abs(xp.abs(a + c) / 2 - xp.hypot((a - c) / 2, b))
    rows = [xp.stack([upper[min(i, j), max(i, j)] for j in range(3)], -1) for i in range(3)]
    return xp.abs(xp.linalg.eigvalsh(xp.stack(rows, -1))).min(axis=-1)
