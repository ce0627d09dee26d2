"""What the noise is read from: differences of the signal on a coarse lattice of probes."""

import functools
import itertools
import math
from typing import NamedTuple

import jax
import numpy as np

from jscsp._checks import AnyArray, is_traced, namespace
from jscsp._filtering.filters import smooth
from jscsp._filtering.grid import Grid
from jscsp._sites import Part

# These bound the work, whatever the size of the signal.
_MOST_SAMPLES = 2**18
_MOST_ALONG_AN_AXIS = 256
_MOST_TRACED_SCALES = 4
_HEADROOM = 2.0**16


class Probes(NamedTuple):
    """A row for each probe. `laplacian`, `curvature` and `slope` have a column for each scale."""

    number: AnyArray  # its flat index in the lattice
    valid: AnyArray
    clean: AnyArray  # whether its whole block of 3 × 3 × … samples is valid
    level: AnyArray  # the block's mean
    step: AnyArray  # the least difference from its centre that is not 0, or infinity
    residual: AnyArray  # what smooth structure does not explain, with the deviation of white noise
    laplacian: AnyArray
    curvature: AnyArray  # the Hessian's size; for Gaussian noise a χ variable
    slope: AnyArray  # σ times the gradient, along a further axis
    ties: AnyArray  # the share of the block's other samples that equal its centre


def lattice(shape: tuple[int, ...]) -> list[np.ndarray]:
    """The probes' indices along each axis. Flipping the signal maps them onto one another."""

    def along(length: int, stride: int) -> np.ndarray:
        stride = max(stride, -(-length // _MOST_ALONG_AN_AXIS))
        lower = np.arange((length - 1 - stride) // 2, 0, -stride)[::-1]
        return (
            np.concatenate([lower, length - 1 - lower[::-1]])
            if lower.size
            else np.array([length // 2])
        )

    lattices = ([along(n, 2**power) for n in shape] for power in itertools.count(1))
    return next(a for a in lattices if math.prod(3 * len(i) for i in a) <= _MOST_SAMPLES)


def octave_scales(sigmas: AnyArray, octaves: int | None) -> AnyArray:
    """Scales from the first of these to the last, which lie so many `octaves` apart, if known."""
    xp = namespace(sigmas)
    count = min(len(sigmas), _MOST_TRACED_SCALES) if octaves is None else 1 + octaves
    return sigmas[0] * (sigmas[-1] / sigmas[0]) ** xp.linspace(0, 1, count, dtype=sigmas.dtype)


def read_probes(part: Part, scales: AnyArray, grid: Grid, shape: tuple[int, ...]) -> Probes:
    """The probes that lie in a part of a signal of this shape. Its holes must have been filled."""
    axes, numbers, start = lattice(shape), [], np.zeros(len(shape), int)
    counts = [len(index) for index in axes]
    first, end = (start, shape) if part.own is None else part.own
    start = start if part.start is None else part.start
    for index, low, high in zip(axes, first, end, strict=True):
        numbers.append(np.flatnonzero((index >= low) & (index < high)))
    places = np.ix_(*(index[own] - s for index, own, s in zip(axes, numbers, start, strict=True)))
    flat = np.stack(
        [
            np.ravel_multi_index(tuple(map(np.add, places, shift)), part.x.shape, "clip").ravel()
            for shift in itertools.product((-1, 0, 1), repeat=len(shape))
        ]
    ).astype(np.int32)

    def blocks(y: AnyArray) -> AnyArray:
        return (y if is_traced(y) else np.asarray(y)).reshape(-1)[flat]

    modes = ["wrap" if mode == "wrap" else "reflect" for mode in grid.modes]
    blur = functools.partial(
        smooth, part.x, spacing=grid.spacing, mode=modes, method=grid.method.name
    )
    bound = grid.max_sigma if is_traced(scales) else None
    levels = [blur(sigma, max_sigma=bound) for sigma in scales]
    with np.errstate(all="ignore"):
        shapes = [_shape(blocks(y), s, grid.spacing) for y, s in zip(levels, scales, strict=True)]
        values = blocks(part.x)
        xp = namespace(values, shapes[0][0])
        laplacian, curvature, slope = jax.tree.map(lambda *ys: xp.stack(ys, 1), *shapes)
        steps = values - values[len(flat) // 2][None]
        residual = _high_pass(steps)
        usable = np.ones(flat.shape, bool) if part.valid is None else blocks(part.valid)
        # A value so near overflow can only stand for a missing one, and would spoil every sum.
        largest = float(np.finfo(values.dtype).max) / _HEADROOM
        is_sound = (curvature < largest).all(axis=1) & (xp.abs(values) < largest).all(axis=0)
        valid = usable[len(flat) // 2] & is_sound
        return Probes(
            np.ravel_multi_index(np.ix_(*numbers), counts).ravel(),
            valid,
            valid & usable.all(axis=0),
            values[len(flat) // 2] + steps.mean(axis=0),
            xp.where(steps != 0, xp.abs(steps), np.inf).min(axis=0),
            residual,
            laplacian,
            curvature,
            slope,
            ((steps == 0).astype(steps.dtype).sum(axis=0) - 1) / (len(flat) - 1),
        )


def _high_pass(block: AnyArray) -> AnyArray:
    """A second difference along each axis in turn, scaled to keep the variance of white noise."""
    while len(block) > 1:
        block = ((block[::3] - block[1::3]) + (block[2::3] - block[1::3])) / math.sqrt(6)
    return block[0]


def _shape(
    block: AnyArray, sigma: AnyArray, spacing: tuple[float, ...]
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The normalised Laplacian, size of the Hessian and gradient at the centres of blocks.

    In isotropic Gaussian noise the Hessian has D(D + 1)/2 independent parts: its trace, and those
    without a trace. The size weighs each so that it has the variance of the trace.
    """
    xp, ndim = namespace(block, sigma), len(spacing)
    strides, widths = 3 ** np.arange(ndim)[::-1], [sigma / step for step in spacing]

    def at(shift: int) -> AnyArray:
        return block[len(block) // 2 + shift] - block[len(block) // 2]

    axes = list(zip(strides.tolist(), widths, strict=True))
    pure = [(at(a) + at(-a)) * w**2 for a, w in axes]
    mixed = [
        (at(a + b) + at(-a - b) - at(a - b) - at(b - a)) * (v * w * math.sqrt(2) / 4)
        for (a, v), (b, w) in itertools.combinations(axes, 2)
    ]
    trace = functools.reduce(xp.add, pure)
    rest = xp.stack([part - trace / ndim for part in pure] + mixed)
    parts = xp.concatenate([trace[None], math.sqrt(ndim * (ndim + 2) / 2) * rest])
    unit = xp.maximum(xp.abs(parts).max(axis=0), float(np.finfo(parts.dtype).tiny))
    size = unit * xp.sqrt(((parts / unit[None]) ** 2).sum(axis=0))
    return trace, size, xp.stack([(at(a) - at(-a)) * (w / 2) for a, w in axes], axis=-1)
