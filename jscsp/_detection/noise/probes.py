"""Probes: the blocks of 3 × 3 × … samples, on a coarse lattice, from which the noise is read.

They are read as a table, so that tiles can each add their rows. `as_maps` lays the whole table out
over the lattice, where local means and maxima are taken.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._arguments.checks import AnyArray, is_traced, namespace
from jscsp._detection.noise.tuning import TUNING
from jscsp._runtime import Part
from jscsp._scale_space.filters import smooth
from jscsp._scale_space.grid import Grid

# These two bound the work, whatever the size of the signal.
_MOST_SAMPLES = 2**18  # in all the blocks together
_MOST_PROBES_PER_AXIS = 256
# A value within this factor of overflow can only stand for a missing one, and would spoil sums.
_HEADROOM = 2.0**16
_LEAST_WINDOW = 3  # in distances between probes, so that a local mean always has several
# No weight in a window is under exp(-this), so a place with no valid probe near it gets the mean of
# the others. It is as low as float32 allows, or a bright structure would raise the noise far away.
_WINDOW_DEPTH = 54

# From maps of values and of their weights to the weighted mean round each probe.
Mean = Callable[[AnyArray, AnyArray], AnyArray]


class Probes(NamedTuple):
    """A row for each probe. `laplacian`, `curvature` and `slope` have a column for each scale."""

    number: AnyArray  # the probe's flat index in the lattice
    valid: AnyArray  # whether the block's centre is unmasked, and its values are sound
    clean: AnyArray  # whether the whole block is valid
    level: AnyArray  # the block's mean
    step: AnyArray  # the least non-zero difference from its centre; infinity if it is constant
    residual: AnyArray  # its finest difference, which for white noise has the noise's deviation
    laplacian: AnyArray  # σ² ∇²L
    curvature: AnyArray  # a norm of σ² times the Hessian; for Gaussian noise a χ variable
    slope: tuple[AnyArray, ...]  # σ times the derivative along each axis
    ties: AnyArray  # the share of the block's other samples that equal its centre


def read_probes(part: Part, scales: AnyArray, grid: Grid, shape: tuple[int, ...]) -> Probes:
    """The probes that lie in a part of a signal of this shape. Its holes must have been filled."""
    number, samples = _blocks_in(part, shape)
    centre = len(samples) // 2

    def blocks(y: AnyArray) -> AnyArray:
        return (y if is_traced(y) else np.asarray(y)).reshape(-1)[samples]

    modes = ["wrap" if mode == "wrap" else "reflect" for mode in grid.modes]
    blur = functools.partial(smooth, part.x, spacing=grid.spacing, mode=modes, method=grid.method)
    bound = grid.max_sigma if is_traced(scales) else None
    levels = [blur(sigma, max_sigma=bound) for sigma in scales]
    with np.errstate(all="ignore"):
        per_scale = [
            _derivatives(blocks(level), sigma, grid.spacing)
            for level, sigma in zip(levels, scales, strict=True)
        ]
        values = blocks(part.x)
        xp = namespace(values, per_scale)
        laplacian, curvature, slope = jax.tree.map(lambda *ys: xp.stack(ys, 1), *per_scale)
        steps = values - values[centre][None]
        unmasked = np.ones(samples.shape, bool) if part.valid is None else blocks(part.valid)
        largest = float(np.finfo(values.dtype).max) / _HEADROOM
        is_sound = (curvature < largest).all(axis=1) & (xp.abs(values) < largest).all(axis=0)
        valid = unmasked[centre] & is_sound
        return Probes(
            number=number,
            valid=valid,
            clean=valid & unmasked.all(axis=0),
            level=values[centre] + steps.mean(axis=0),
            step=xp.where(steps != 0, xp.abs(steps), np.inf).min(axis=0),
            residual=_high_pass(steps),
            laplacian=laplacian,
            curvature=curvature,
            slope=slope,
            ties=((steps == 0).astype(steps.dtype).sum(axis=0) - 1) / (len(samples) - 1),
        )


def lattice(shape: tuple[int, ...]) -> list[np.ndarray]:
    """The probes' indices along each axis. Flipping the signal maps them onto one another."""

    def along(length: int, stride: int) -> np.ndarray:
        stride = max(stride, -(-length // _MOST_PROBES_PER_AXIS))
        lower = np.arange((length - 1 - stride) // 2, 0, -stride)[::-1]
        if not lower.size:
            return np.array([length // 2])
        return np.concatenate([lower, length - 1 - lower[::-1]])

    lattices = ([along(n, 2**power) for n in shape] for power in itertools.count(1))
    return next(a for a in lattices if math.prod(3 * len(i) for i in a) <= _MOST_SAMPLES)


def hessian_entries(ndim: int) -> float:
    """D(D + 1)/2: the degrees of freedom of `Probes.curvature` in Gaussian noise."""
    return ndim * (ndim + 1) / 2


def _blocks_in(part: Part, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of a part's own probes, and for each a column of its block's flat indices."""
    axes, origin = lattice(shape), np.zeros(len(shape), int)
    first, end = (origin, shape) if part.own is None else part.own
    start = origin if part.start is None else part.start
    numbers, centres = [], []
    for index, low, high, offset in zip(axes, first, end, start, strict=True):
        numbers.append(np.flatnonzero((index >= low) & (index < high)))
        centres.append(index[numbers[-1]] - offset)
    places = np.ix_(*centres)
    samples = [
        np.ravel_multi_index(tuple(map(np.add, places, shift)), part.x.shape, "clip").ravel()
        for shift in itertools.product((-1, 0, 1), repeat=len(shape))
    ]
    number = np.ravel_multi_index(np.ix_(*numbers), [len(index) for index in axes]).ravel()
    return number, np.stack(samples).astype(np.int32)


def _high_pass(block: AnyArray) -> AnyArray:
    """The mask (1, -2, 1)/√6 along each axis in turn, which keeps the variance of white noise."""
    while len(block) > 1:
        block = ((block[::3] - block[1::3]) + (block[2::3] - block[1::3])) / math.sqrt(6)
    return block[0]


def _derivatives(
    block: AnyArray, sigma: AnyArray, spacing: tuple[float, ...]
) -> tuple[AnyArray, AnyArray, tuple[AnyArray, ...]]:
    """The normalised Laplacian, norm of the Hessian H and gradient at the centres of blocks.

    The norm is √(tr² H + D(D + 2)/2 · |H - I tr H / D|²). In isotropic Gaussian noise its square
    is a sum of D(D + 1)/2 independent squares, each with the variance of the trace.
    """
    xp, ndim = namespace(block, sigma), len(spacing)
    strides, widths = 3 ** np.arange(ndim)[::-1], [sigma / step for step in spacing]

    def at(shift: int) -> AnyArray:
        return block[len(block) // 2 + shift] - block[len(block) // 2]

    axes = list(zip(strides.tolist(), widths, strict=True))
    diagonal = [(at(a) + at(-a)) * w**2 for a, w in axes]
    mixed = [
        (at(a + b) + at(-a - b) - at(a - b) - at(b - a)) * (v * w * math.sqrt(2) / 4)
        for (a, v), (b, w) in itertools.combinations(axes, 2)
    ]
    trace = functools.reduce(xp.add, diagonal)
    traceless = xp.stack([part - trace / ndim for part in diagonal] + mixed)
    parts = xp.concatenate([trace[None], math.sqrt(ndim * (ndim + 2) / 2) * traceless])
    unit = xp.maximum(xp.abs(parts).max(axis=0), float(np.finfo(parts.dtype).tiny))
    norm = unit * xp.sqrt(((parts / unit[None]) ** 2).sum(axis=0))
    return trace, norm, tuple((at(a) - at(-a)) * (w / 2) for a, w in axes)


def as_maps(probes: Probes, shape: tuple[int, ...]) -> Probes:
    """All of a signal's probes as maps of shape `(scales or 1, *lattice)`; 0 where invalid."""
    xp, counts = namespace(probes), [len(index) for index in lattice(shape)]
    order = np.argsort(probes.number) if isinstance(probes.number, np.ndarray) else slice(None)

    def as_map(column: AnyArray) -> AnyArray:
        rows = column.reshape(len(column), -1)
        rows = xp.where(probes.valid[:, None], rows, column.dtype.type(0))
        return rows[order].T.reshape(-1, *counts)

    return jax.tree.map(as_map, probes)


def local_mean(shape: tuple[int, ...], scales: AnyArray, spacing: tuple[float, ...]) -> Mean:
    """The mean over maps of a signal of this shape, in Gaussian windows that grow with scale."""
    xp, windows = namespace(scales), []
    for index, step in zip(lattice(shape), spacing, strict=True):
        width = xp.maximum(TUNING.window * scales / step, _LEAST_WINDOW * _pitch(index))
        distance = (index[:, None] - index).astype(scales.dtype)[None]
        exponent = (distance / width[:, None, None]) ** 2 / 2
        windows.append(xp.exp(-xp.minimum(exponent, _WINDOW_DEPTH / max(len(shape), 2))))

    def total(y: AnyArray) -> AnyArray:
        for window in windows:  # each product sums the first axis of the lattice, and puts it last
            rows = y.reshape(len(y), y.shape[1], -1).swapaxes(1, 2)
            y = _matmul(rows, window.astype(y.dtype)).reshape(-1, *y.shape[2:], y.shape[1])
        return y

    def mean(values: AnyArray, weight: AnyArray) -> AnyArray:
        tiny = float(np.finfo(weight.dtype).tiny)
        return total(values * weight) / (total(weight) + tiny)

    return mean


def local_maximum(values: AnyArray, shape: tuple[int, ...], radii: np.ndarray) -> AnyArray:
    """The maximum of one scale's map within these radii in samples, rounded up to whole probes."""
    axes = zip(radii, lattice(shape), strict=True)
    size = [2 * min(math.ceil(radius / _pitch(index)), len(index)) + 1 for radius, index in axes]
    if isinstance(values, np.ndarray):
        from scipy import ndimage  # slow to import

        return ndimage.maximum_filter(values, size, mode="nearest")
    for axis, length in enumerate(size):
        window = [length if other == axis else 1 for other in range(len(size))]
        values = lax.reduce_window(values, -np.inf, lax.max, window, [1] * len(size), "SAME")
    return values


def range_without_outliers(values: AnyArray, valid: AnyArray) -> AnyArray:
    """A map's highest value less its lowest, skipping the 2^D probes that a hot pixel can spoil."""
    xp = namespace(values, valid)
    skipped = min(2 ** (values.ndim - 1), (values.size - 1) // 4)

    def highest(signed: AnyArray) -> AnyArray:
        listed = xp.where(valid, signed, -np.inf).ravel()
        if xp is np:
            return np.partition(listed, -1 - skipped)[-1 - skipped]
        return lax.top_k(listed, skipped + 1)[0][-1]

    return xp.maximum(highest(values) + highest(-values), 0)


def _pitch(index: np.ndarray) -> float:
    """The longest distance between neighbouring probes along an axis, in samples."""
    return float(np.diff(index).max(initial=1))


def _matmul(a: AnyArray, b: AnyArray) -> AnyArray:
    if namespace(a, b) is np:
        return np.matmul(np.ascontiguousarray(a), b)
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
