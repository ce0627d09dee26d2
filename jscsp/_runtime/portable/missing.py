"""Samples that are not finite, which a product or a transform would spread along a whole axis.

They are set to zero first, and the outputs that read them to NaN afterwards.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._arguments.checks import AnyArray
from jscsp._runtime.boundary import source_index
from jscsp._runtime.portable import Pass


def is_usable(x: jax.Array, order: int) -> jax.Array:
    """False where a sample is not finite, or so large that a derivative of it may not be."""
    return jnp.abs(x) <= float(np.finfo(x.dtype).max) / 2.0 ** (order + x.ndim)


def within_reach(marked: jax.Array, passes: list[Pass], step_axis: int | None = None) -> jax.Array:
    """Where these passes read a marked sample, from a summed-area table that levels share."""
    counts = _summed_area(marked, {along.axis: along.mode for along in passes})
    for along in passes:
        length, distance = marked.shape[along.axis], np.arange(along.radius + 1, dtype=np.int32)
        if along.taps.size:
            radius = jnp.max(jnp.where(along.taps != 0, distance, 0))
        else:
            radius = jnp.minimum(along.kernel.radius(along.sigma), length).astype(np.int32)
        place = np.arange(-along.margin, length + along.margin, dtype=np.int32)
        ends = np.stack([place, place + (along.axis == step_axis)])
        if along.mode == "wrap":  # in the middle one of three copies
            ends += length - place + place % length
        elif along.mode != "constant":  # a mirror image lies further off than what it repeats
            ends = np.sort(source_index(ends, length, along.mode), axis=0)
        read = functools.partial(jnp.take, counts, axis=along.axis, mode="clip")
        counts = read(ends[1] + radius + 1) - read(ends[0] - radius)
    return counts != 0


def any_in_boxes(
    marked: jax.Array, centre: jax.Array, reach: AnyArray, modes: tuple[str, ...]
) -> jax.Array:
    """Whether the extended signal has a marked sample within `reach` of each row of `centre`."""
    counts, total = _summed_area(marked, dict(enumerate(modes))), 0
    centre += np.array([marked.shape], np.int32) * np.equal([modes], "wrap")
    for is_low in itertools.product((False, True), repeat=marked.ndim):
        corner = jnp.maximum(jnp.where(np.array([is_low]), centre - reach, centre + reach + 1), 0)
        total += (-1) ** sum(is_low) * counts.at[tuple(corner.T)].get(mode="clip")
    return jnp.not_equal(total, 0)


def _summed_area(marked: jax.Array, modes: dict[int, str]) -> jax.Array:
    """The marks before each index along these axes. An axis that wraps is there three times."""
    counts = marked.astype(np.int32)
    for axis, mode in sorted(modes.items()):
        counts = jnp.concatenate([counts] * (3 if mode == "wrap" else 1), axis)
        counts = jnp.pad(counts, [(int(other == axis), 0) for other in range(counts.ndim)])
        counts = _running_sum(counts, axis)
    return counts


def _running_sum(counts: jax.Array, axis: int) -> jax.Array:
    """In place of `cumsum`, which JAX 0.12 would export as a loop."""
    window = [n if a == axis else 1 for a, n in enumerate(counts.shape)]
    padding = [(n - 1, 0) for n in window]
    return lax.reduce_window(counts, np.int32(0), lax.add, window, [1] * counts.ndim, padding)
