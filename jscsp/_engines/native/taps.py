"""The table of taps that the native engine takes: `(levels, filters, axes, 2, capacity)`.

Each tap is the sum of two numbers, so that float32 can carry the digits of a float64.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jscsp._checks import AnyArray, is_traced
from jscsp._engines.bank import Bank, Levels, Recipe
from jscsp._engines.native.library import is_loaded
from jscsp._engines.taps import Kernel, half_taps, kernels_of, traced_taps


def make_levels(bank: Bank, sigma: AnyArray, dtype: np.dtype) -> Levels:
    """Levels at these scales, with the kernels of concrete ones worked out in NumPy.

    They are then data, and nothing is compiled for them.
    """
    if is_traced(sigma) or 0 in bank.gaussian.lengths or not is_loaded():
        return Levels(sigma.astype(dtype), np.zeros(0, dtype))
    scales = tuple(map(tuple, np.reshape(sigma, (len(sigma), -1)).T.tolist()))
    return Levels(sigma.astype(dtype), _exact_table(bank, scales, dtype))


def recipe_and_table(bank: Bank, levels: Levels) -> tuple[Recipe, AnyArray]:
    """The table that came with the levels, or else one built while tracing, and its recipe."""
    recipe = bank.recipe(levels.sigma.dtype, wide=levels.taps.size > 0)
    if levels.taps.size:
        return recipe, levels.taps
    kernels = kernels_of(bank.gaussian, recipe)
    capacity = _capacity(bank, kernels)

    def level(sigma: jax.Array) -> jax.Array:
        def row(kernel: Kernel, axis: int) -> jax.Array:
            taps = traced_taps(kernel, sigma[axis], bank.gaussian.coarsest[axis])
            return jnp.pad(taps[None], [(0, 1), (0, capacity - len(taps))])

        return jnp.array([list(map(row, each, range(len(sigma)))) for each in kernels])

    return recipe, jax.vmap(level, 1)(levels.sigma.reshape(len(levels.sigma), -1))


def _capacity(bank: Bank, kernels: list[list[Kernel]]) -> int:
    bounds = bank.gaussian.coarsest
    return 1 + max(max(map(Kernel.capacity, each, bounds)) for each in kernels)


@functools.lru_cache(maxsize=32)
def _exact_table(bank: Bank, scales: tuple[tuple[float, ...], ...], dtype: np.dtype) -> np.ndarray:
    kernels = kernels_of(bank.gaussian, bank.recipe(dtype, wide=True))
    shape = len(scales), len(kernels), len(scales[0]), 2, _capacity(bank, kernels)
    table = np.zeros(shape, dtype)
    for level, number, axis in np.ndindex(table.shape[:3]):
        taps = _exact_taps(kernels[number][axis], scales[level][axis])
        high, low = table[level, number, axis, :, : len(taps)]
        high[:] = taps
        low[:] = taps - high
    return table


def _exact_taps(kernel: Kernel, sigma: float) -> np.ndarray:
    # A kernel that fits its axis is the same for every length.
    radius = int(kernel.radius(sigma))
    if radius < kernel.longest:
        kernel = kernel._replace(period=None, longest=radius)
    return _cached_taps(kernel, sigma)


@functools.lru_cache(maxsize=4096)
def _cached_taps(kernel: Kernel, sigma: float) -> np.ndarray:
    with np.errstate(all="ignore"):  # the branch that `where` drops may overflow
        return np.asarray(half_taps(kernel, np.asarray(sigma), sigma))
