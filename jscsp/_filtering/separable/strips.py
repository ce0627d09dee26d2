"""The separable pass on the CPU: in strips that stay in cache, one fenced stage at a time."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._checks import AnyArray
from jscsp._filtering.boundary import extend, source_index
from jscsp._filtering.separable.fence import fence
from jscsp._filtering.separable.slices import Kernel, tap_sum
from jscsp._kernels.differences import trim

# Larger temporaries fall out of cache, and are page-faulted afresh on every call.
STRIP_SAMPLES = 1_500_000


class Radii(NamedTuple):
    """The radii that a kernel may be cut to, up to its own, and the index of the one to use."""

    choices: tuple[int, ...]
    chosen: jax.Array | int


class _Span(NamedTuple):
    """Consecutive positions along an axis of the extended signal."""

    start: jax.Array | int
    size: int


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

    def filtered(item: jax.Array, row: jax.Array) -> jax.Array:
        spans = [
            _Span(row - widths[0], rows + 2 * kernels[0].radius),
            *(_Span(-w, n + 2 * w) for n, w in zip(lengths[1:-1], widths[1:-1], strict=True)),
        ]
        strip, last = x, len(kernels) - 1
        for axis, (kernel, cuts) in enumerate(zip(kernels, radii, strict=True)):
            if axis == 0 or axis < last:
                wanted = {1: spans[axis]} | ({0: _Span(item, items)} if axis == 0 else {})
                # One copy serves the last two axes. Padded rows also alias less in the cache.
                strip = _turned_copy(strip, wanted, widths[last] * (axis == last - 1), mode)
            strip = _shortest_sum(strip, kernel, cuts, -2 if axis < last else -1)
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


def _turned_copy(x: jax.Array, spans: dict[int, _Span], width: int, mode: str) -> jax.Array:
    """These spans of the extended `x`, with `width` more samples at both ends of each row.

    Axis 1 is moved to be the second last: a sum along an axis further out reads whole planes, and
    falls out of cache. After one turn for each filtered axis but the last, they are in order again.
    """
    # Whole rows are quicker to gather than samples, unless they are shorter than their borders.
    order = [0, *range(2, x.ndim - 1), 1]
    if width >= x.shape[-1]:
        order.append(x.ndim - 1)
        spans, width = spans | {x.ndim - 1: _Span(-width, x.shape[-1] + 2 * width)}, 0
    lengths = x.shape[: len(order)]
    positions: list[AnyArray] = [np.arange(length, dtype=np.int32) for length in lengths]
    for axis, (start, size) in spans.items():
        positions[axis] = start + np.arange(size, dtype=np.int32)
    sources = [source_index(p, length, mode) for p, length in zip(positions, lengths, strict=True)]

    def copy(x: jax.Array, sources: list[jax.Array], positions: list[jax.Array]) -> jax.Array:
        def spread(values: jax.Array, axis: int) -> jax.Array:
            return values.reshape([-1 if other == axis else 1 for other in order])

        indices = tuple(spread(source, axis) for axis, source in enumerate(sources))
        rows = x.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
        if mode == "constant":
            for axis in spans:
                inside = sources[axis] == positions[axis]
                rows = jnp.where(
                    lax.broadcast_in_dim(inside, rows.shape, [order.index(axis)]), rows, 0
                )
        return extend(rows, width, -1, mode)

    return fence(copy, x, sources, positions)


def _shortest_sum(strip: jax.Array, kernel: Kernel, radii: Radii, axis: int) -> jax.Array:
    def cut_to(radius: int, strip: jax.Array, kernel: Kernel) -> jax.Array:
        short = kernel._replace(half=kernel.half[: radius + 1])
        return tap_sum(trim(strip, kernel.radius - radius, axis), short, axis)

    sums = [functools.partial(cut_to, radius) for radius in radii.choices]
    if len(sums) == 1:
        return fence(sums[0], strip, kernel)
    return lax.switch(radii.chosen, sums, strip, kernel)
