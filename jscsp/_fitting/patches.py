"""The patch round each blob, and the grouping of blobs by patch size. Lengths are in samples."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_SMALLEST_HALF_WIDTH = 6
_SIZE_RATIO = 1.5
# Fitting this many pixels takes about as long as compiling one more program.
_WORTH_COMPILING = 4_000_000


class Patch(NamedTuple):
    """The data of one fit. Patches of one group share a shape, and `windows` trim each to size."""

    values: jax.Array
    mask: jax.Array | None
    windows: tuple[jax.Array, ...]  # True within the half-width, along each axis
    offsets: tuple[jax.Array, ...]  # of the samples from `position`, along each axis
    position: jax.Array
    sigma: jax.Array
    half_width: jax.Array

    @property
    def valid(self) -> jax.Array:
        """True at the samples that take part in the fit."""
        windows = jnp.meshgrid(*self.windows, indexing="ij", sparse=True)
        inside = functools.reduce(jnp.logical_and, windows)
        return inside if self.mask is None else inside & self.mask

    @property
    def size(self) -> jax.Array:
        """How many samples are valid, as a float."""
        return jnp.sum(self.valid.astype(self.values.dtype))


def half_widths(sigma: Any, xp: Any = np) -> Any:
    """Far enough to see the background on both sides of a blob."""
    # The small margin keeps rounding from deciding the size when 4σ is whole.
    return xp.ceil(4 * sigma + 1.999)


def patch_shape(half_width: np.ndarray, image_shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape that holds every patch of at most this half-width."""
    return tuple(int(min(2 * h + 1, n)) for h, n in zip(half_width, image_shape, strict=True))


def groups_by_size(
    sigma: np.ndarray, image_shape: tuple[int, ...]
) -> list[tuple[tuple[int, ...], np.ndarray]]:
    """Patch shapes, each with the rows of `sigma` that it serves; a NaN row counts as small."""
    needed = np.fmax(half_widths(sigma), _SMALLEST_HALF_WIDTH)
    steps = np.ceil(np.log(needed / _SMALLEST_HALF_WIDTH) / math.log(_SIZE_RATIO) - 1e-9)
    rounded = np.ceil(_SMALLEST_HALF_WIDTH * _SIZE_RATIO**steps)
    largest = rounded.max(axis=1)

    def shape_for(rows: np.ndarray) -> tuple[int, ...]:
        return patch_shape(rounded[rows].max(axis=0), image_shape)

    groups: list[np.ndarray] = []
    for size in np.unique(largest)[::-1]:
        rows = np.flatnonzero(largest == size)
        if groups and len(rows) * math.prod(shape_for(groups[-1])) < _WORTH_COMPILING:
            rows = np.concatenate([groups.pop(), rows])
        groups.append(rows)
    return [(shape_for(rows), rows) for rows in groups]


@functools.partial(jax.jit, static_argnames="shape")
def cut_patches(
    x: jax.Array,
    mask: jax.Array | None,
    position: jax.Array,
    sigma: jax.Array,
    shape: tuple[int, ...],
) -> Patch:
    """A batch of patches. One that would cross the border is moved inside, and none is padded."""

    def cut(position: jax.Array, sigma: jax.Array) -> Patch:
        centre = jnp.round(position)
        half_width = half_widths(sigma, jnp)
        corner, windows, offsets = [], [], []
        for axis, size in enumerate(shape):
            first = jnp.clip(jnp.nan_to_num(centre[axis]) - size // 2, 0, x.shape[axis] - size)
            index = first + jnp.arange(size, dtype=x.dtype)
            windows.append(jnp.abs(index - centre[axis]) <= half_width[axis])
            corner.append(first.astype(int))
            offsets.append(index - position[axis])
        usable = None if mask is None else lax.dynamic_slice(mask, corner, shape)
        values = lax.dynamic_slice(x, corner, shape)
        return Patch(values, usable, tuple(windows), tuple(offsets), position, sigma, half_width)

    return jax.vmap(cut)(position, sigma)
