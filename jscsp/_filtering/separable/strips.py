"""The separable pass on the CPU: in strips that stay in cache, one fenced stage at a time."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._filtering.boundary import extend, take
from jscsp._filtering.separable.fence import fence
from jscsp._filtering.separable.slices import Kernel, tap_sum
from jscsp._kernels.differences import trim

# Larger temporaries fall out of cache, and are page-faulted afresh on every call.
STRIP_SAMPLES = 1_500_000


class Radii(NamedTuple):
    """The radii that a kernel may be cut to, up to its own, and the index of the one to use."""

    choices: tuple[int, ...]
    chosen: jax.Array | int


def convolve(
    x: jax.Array,
    kernels: Sequence[Kernel],
    radii: Sequence[Radii],
    margins: Sequence[int],
    mode: str,
) -> jax.Array:
    """Convolve the last axes of the extended signal, out to `margins` beyond its ends."""
    batch, lengths = x.shape[: -len(kernels)], x.shape[-len(kernels) :]
    x = x.reshape(-1, *lengths)
    widths = [kernel.radius + margin for kernel, margin in zip(kernels, margins, strict=True)]
    shape = (len(x), *(n + 2 * margin for n, margin in zip(lengths, margins, strict=True)))
    items = even_share(shape[0], STRIP_SAMPLES // math.prod(shape[1:]))
    rows = even_share(shape[1], max(STRIP_SAMPLES // math.prod(shape[2:]), widths[0] + 4))
    groups, strips = -(-shape[0] // items), -(-shape[1] // rows)

    def cut(x: jax.Array, item: jax.Array, row: jax.Array) -> jax.Array:
        x = lax.dynamic_slice_in_dim(x, item, items, allow_negative_indices=False)
        positions = row - widths[0] + np.arange(rows + 2 * kernels[0].radius, dtype=row.dtype)
        return take(x, positions, 1, mode)

    def padded(strip: jax.Array, axis: int) -> jax.Array:
        return fence(functools.partial(extend, width=widths[axis - 1], axis=axis, mode=mode), strip)

    def filtered(item: jax.Array, row: jax.Array) -> jax.Array:
        strip = fence(cut, x, item, row)
        last = len(kernels)
        # The last axis is padded before the first sum: rows of 2^k floats alias in the cache.
        strip = padded(strip, last) if last > 1 else strip
        for axis, (kernel, cuts) in enumerate(zip(kernels, radii, strict=True), 1):
            strip = _shortest_sum(
                padded(strip, axis) if 1 < axis < last else strip, kernel, cuts, axis
            )
        return strip

    def write_strip(step: jax.Array, result: jax.Array) -> jax.Array:
        # The last strip overlaps the one before, so that all have one shape.
        item = jnp.minimum(lax.div(step, np.int32(strips)) * items, shape[0] - items)
        row = jnp.minimum(lax.rem(step, np.int32(strips)) * rows, shape[1] - rows)
        corner = (item, row, *[jnp.int32(0)] * (len(shape) - 2))
        strip = filtered(item, row)
        return lax.dynamic_update_slice(result, strip, corner, allow_negative_indices=False)

    if groups * strips == 1:
        result = filtered(jnp.int32(0), jnp.int32(0))
    else:
        steps = np.int32(0), np.int32(groups * strips)
        result = lax.fori_loop(*steps, write_strip, lax.empty(shape, x.dtype))
    return result.reshape(*batch, *shape[1:])


def even_share(total: int, most: int) -> int:
    """The size of the fewest equal parts, none over `most`, that cover `total`."""
    parts = -(-total // max(most, 1))
    return -(-total // parts)


def _shortest_sum(strip: jax.Array, kernel: Kernel, radii: Radii, axis: int) -> jax.Array:
    def cut_to(radius: int, strip: jax.Array, kernel: Kernel) -> jax.Array:
        short = kernel._replace(half=kernel.half[: radius + 1])
        return tap_sum(trim(strip, kernel.radius - radius, axis), short, axis)

    sums = [functools.partial(cut_to, radius) for radius in radii.choices]
    if len(sums) == 1:
        return fence(sums[0], strip, kernel)
    return lax.switch(radii.chosen, sums, strip, kernel)
