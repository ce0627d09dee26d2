"""Maps over the lattice of probes, with a leading axis for the scales."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._checks import AnyArray, namespace
from jscsp._noise.probes import Probes, lattice
from jscsp._noise.tuning import TUNING

_LEAST_WINDOW = 3  # distances between probes
# No weight is under exp(-this), so that a place with no valid probe near it gets the mean of the
# others. It is as low as float32 allows, or a bright structure would raise the noise everywhere.
_FLOOR_DEPTH = 54

# From values and their weights to the mean round each probe.
Mean = Callable[[AnyArray, AnyArray], AnyArray]


def map_of(probes: Probes, shape: tuple[int, ...], column: AnyArray) -> AnyArray:
    """A field of the probes over their lattice, with the scales first, and 0 at invalid probes."""
    order = np.argsort(probes.number) if isinstance(probes.number, np.ndarray) else slice(None)
    rows = column.reshape(len(column), -1)
    rows = namespace(*probes).where(probes.valid[:, None], rows, column.dtype.type(0))
    return rows[order].T.reshape(-1, *map(len, lattice(shape)))


def _windows(
    axes: list[np.ndarray], scales: AnyArray, spacing: tuple[float, ...]
) -> list[AnyArray]:
    """For each axis, the Gaussian weight of every probe for every other, at each scale."""
    xp, windows = namespace(scales), []
    for index, step in zip(axes, spacing, strict=True):
        least = _LEAST_WINDOW * float(np.diff(index).max(initial=1))
        width = xp.maximum(TUNING.window * scales / step, least)[:, None, None]
        distance = (index[:, None] - index).astype(scales.dtype)[None]
        depth = _FLOOR_DEPTH / max(len(axes), 2)
        windows.append(xp.exp(-xp.minimum((distance / width) ** 2 / 2, depth)))
    return windows


def local_mean(shape: tuple[int, ...], scales: AnyArray, spacing: tuple[float, ...]) -> Mean:
    """For a signal of this shape, in a window that grows with the scale."""
    windows = _windows(lattice(shape), scales, spacing)

    def total(y: AnyArray) -> AnyArray:
        xp = namespace(y, scales)
        product = (
            np.matmul
            if xp is np
            else functools.partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST)
        )
        for window in windows:
            rows = y.reshape(len(y), y.shape[1], -1).swapaxes(1, 2)
            rows = np.ascontiguousarray(rows) if xp is np else rows
            y = product(rows, window.astype(y.dtype)).reshape(-1, *y.shape[2:], y.shape[1])
        return y

    def mean(values: AnyArray, weight: AnyArray) -> AnyArray:
        tiny = float(np.finfo(weight.dtype).tiny)
        return total(values * weight) / (total(weight) + tiny)

    return mean


def local_maximum(values: AnyArray, shape: tuple[int, ...], radii: np.ndarray) -> AnyArray:
    """Of one scale's map, within these distances in samples, and at least the next probes."""
    pitches = [float(np.diff(index).max(initial=1)) for index in lattice(shape)]
    steps = zip(radii, pitches, values.shape, strict=True)
    size = [2 * min(math.ceil(radius / pitch), count) + 1 for radius, pitch, count in steps]
    if isinstance(values, np.ndarray):
        from scipy import ndimage  # slow to import

        return ndimage.maximum_filter(values, size, mode="nearest")
    for axis, length in enumerate(size):
        window = [length if other == axis else 1 for other in range(len(size))]
        values = lax.reduce_window(values, -np.inf, lax.max, window, [1] * len(size), "SAME")
    return values


def range_without_outliers(values: AnyArray, valid: AnyArray) -> AnyArray:
    """The highest less the lowest, without the few probes that one hot pixel can spoil."""
    xp = namespace(values, valid)
    skipped = min(2 ** (values.ndim - 1), (values.size - 1) // 4)

    def highest(signed: AnyArray) -> AnyArray:
        listed = xp.where(valid, signed, -np.inf).ravel()
        if xp is np:
            return np.partition(listed, -1 - skipped)[-1 - skipped]
        return lax.top_k(listed, skipped + 1)[0][-1]

    return xp.maximum(highest(values) + highest(-values), 0)
