"""The separable pass on the CPU: in strips that stay in cache, one fenced stage at a time."""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax

from jscsp._filtering.boundary import extend, take
from jscsp._filtering.separable.fence import fence
from jscsp._filtering.separable.slices import Kernel, tap_sum

# Larger temporaries fall out of cache, and are page-faulted afresh on every call.
STRIP_SAMPLES = 400_000


def convolve(
    x: jax.Array, kernels: Sequence[Kernel], margins: Sequence[int], mode: str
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
        x = lax.dynamic_slice_in_dim(x, item, items)
        if strips == 1:
            return extend(x, widths[0], 1, mode)
        positions = row - widths[0] + jnp.arange(rows + 2 * kernels[0].radius, dtype=row.dtype)
        return take(x, positions, 1, mode)

    def filtered(item: jax.Array, row: jax.Array) -> jax.Array:
        strip = fence(cut, x, item, row)
        # Every axis is padded before the first sum: rows of 2^k floats alias in the cache.
        for axis, width in enumerate(widths[1:], 2):
            strip = fence(functools.partial(extend, width=width, axis=axis, mode=mode), strip)
        for axis, kernel in enumerate(kernels, 1):
            strip = fence(functools.partial(tap_sum, axis=axis), strip, kernel)
        return strip

    def write_strip(step: jax.Array, result: jax.Array) -> jax.Array:
        # The last strip overlaps the one before, so that all have one shape.
        item = jnp.minimum(step // strips * items, shape[0] - items)
        row = jnp.minimum(step % strips * rows, shape[1] - rows)
        corner = (item, row, *[jnp.zeros_like(row)] * (len(shape) - 2))
        return lax.dynamic_update_slice(result, filtered(item, row), corner)

    if groups * strips == 1:
        result = filtered(jnp.int32(0), jnp.int32(0))
    else:
        result = lax.fori_loop(0, groups * strips, write_strip, lax.empty(shape, x.dtype))
    return result.reshape(*batch, *shape[1:])


def even_share(total: int, most: int) -> int:
    """The size of the fewest equal parts, none over `most`, that cover `total`."""
    parts = -(-total // max(most, 1))
    return -(-total // parts)
