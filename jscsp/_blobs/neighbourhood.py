"""The 3 × 3 × … samples around candidates in space and scale, and the maximum among them.

Windows have the shape (3 levels, 3, …, 3, N): the candidates come last, which vectorises.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._features.algebra import safe_divide
from jscsp._selection.peaks import Sample, hermite_peak

# Interpolation raises a sample's strength by less than this, so weaker samples need no visit.
MOST_GAIN = 2
_ASCENT_STEPS = 4


class Maximum(NamedTuple):
    """Maxima between the samples and levels."""

    offset: jax.Array  # (N, D), in samples
    sigma: jax.Array
    strength: jax.Array


def neighbours(index: jax.Array, shape: tuple[int, ...], mode: str) -> tuple[jax.Array, jax.Array]:
    """Around each flat `index`: flat indices into a field with a halo, and which are samples."""
    flat, exists = jnp.zeros((), index.dtype), jnp.array(True)
    steps = np.array([-1, 0, 1], index.dtype)
    for axis, (centre, length) in enumerate(zip(unravel(index, shape), shape, strict=True)):
        step = steps.reshape([3 if other == axis else 1 for other in range(len(shape) + 1)])
        position = jnp.expand_dims(centre, range(len(shape))) + step
        flat = flat * (length + 2) + position + 1
        exists &= ((position >= 0) & (position < length)) | (mode == "wrap" and length > 2)
    return flat, exists


def unravel(index: jax.Array, shape: tuple[int, ...]) -> list[jax.Array]:
    """`jnp.unravel_index` for indices known to be in range, which compiles to far less."""
    coordinates = []
    for length in reversed(shape[1:]):
        quotient = lax.div(index, np.int32(length))
        coordinates.append(index - quotient * length)
        index = quotient
    return [index, *reversed(coordinates)]


def is_maximum(window: jax.Array, exists: jax.Array) -> jax.Array:
    """Whether the centre is the highest. Among equals the first wins, so a plateau has one."""
    values = window.reshape(-1, window.shape[-1])
    exists = jnp.broadcast_to(exists, window.shape).reshape(values.shape)
    middle, third = len(values) // 2, len(values) // 3
    centre = values[middle][None]
    earlier = np.arange(len(values))[:, None] < middle
    beaten = jnp.where(earlier, values < centre, values <= centre)
    slopes_away = jnp.any((exists & (values < centre))[third:-third], axis=0)
    return jnp.all(beaten | ~exists, axis=0) & slopes_away


def refine(strengths: jax.Array, slopes: jax.Array, sigmas: jax.Array) -> Maximum:
    """Climb the quadratic in space, then the cubic in scale through the exact slopes.

    `sigmas` are the three levels' scales. At an end of the grid the missing level repeats the
    middle one, and a maximum beyond the end stays on it.
    """
    ndim = strengths.ndim - 2

    def ascend(_: int, offset: list[jax.Array]) -> list[jax.Array]:
        return [_vertex(_interpolate(strengths[1], offset, keep=axis)) for axis in range(ndim)]

    start = [jnp.zeros_like(strengths[(1,) * (ndim + 1)])] * ndim
    offset = lax.fori_loop(0, _ASCENT_STEPS if ndim > 1 else 1, ascend, start)
    levels = _interpolate(jnp.stack([strengths, slopes]), offset)
    below, here, above = (Sample(sigmas[k], *levels[:, k]) for k in range(3))
    pick = functools.partial(jax.tree.map, functools.partial(jnp.where, here.slope > 0))
    peak = hermite_peak(pick(here, below), pick(above, here))
    between = peak.strength > 0
    sampled = strengths[(1,) * (ndim + 1)]
    strength = jnp.where(between, peak.strength, here.strength)
    return Maximum(
        jnp.stack(offset, axis=-1),
        jnp.where(between, peak.sigma, here.sigma),
        jnp.where(strength > MOST_GAIN * sampled, MOST_GAIN * sampled, strength),
    )


def _interpolate(window: jax.Array, offset: list[jax.Array], keep: int | None = None) -> jax.Array:
    """The product of parabolas at `offset`, along every axis of space but `keep`."""
    first = window.ndim - 1 - len(offset)
    for axis in reversed(range(len(offset))):
        if axis != keep:
            before, here, after = jnp.unstack(window, axis=first + axis)
            t = jnp.broadcast_to(offset[axis], here.shape)
            window = here + t / 2 * ((after - before) + t * ((before - here) + (after - here)))
    return window


def _vertex(line: jax.Array) -> jax.Array:
    before, here, after = line
    bend = (here - before) + (here - after)
    return jnp.where(bend > 0, jnp.clip(safe_divide(after - before, 2 * bend), -1, 1), 0)
