"""Filters as products with banded matrices, which suit an accelerator.

A pass is y = M x with M[i, i - n] = w[n]. It takes the same few launches for any radius, and under
`vmap` for any number of levels. Far samples are multiplied by zero, which is exact only if they are
finite: see missing.py.

Along an image's rows, whose neighbours share a line of the cache, a GPU sums slices instead. The
one product that is left can then have short blocks, since no later product reads their overlap.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._kernels.differences import trim
from jscsp._runtime.boundary import source_index, take
from jscsp._runtime.devices import Device
from jscsp._runtime.portable import Pass, Weighing
from jscsp._runtime.portable.slices import is_written_out, sum_slices
from jscsp._runtime.taps import Symmetry

# A long axis is cut into blocks of about this length, which overlap by the kernel. Longer blocks
# would multiply more zeros, and shorter ones would repeat more samples.
_BLOCK, _SOLE_BLOCK = 256, 24
_EXACT = lax.Precision.HIGHEST


class _Cut(NamedTuple):
    """How an axis is cut into blocks."""

    length: int  # the outputs along the whole axis
    block: int  # the outputs of one block
    reach: int  # how far a block reads past its outputs
    places: np.ndarray  # for each block, the positions of the extended signal that it reads

    @property
    def is_whole(self) -> bool:
        return len(self.places) == 1


class Blocks:
    """A signal in overlapping blocks, which every level shares.

    Its first axes count the blocks. Each product moves its own axis before them.
    """

    def __init__(self, x: jax.Array, widest: list[Pass], cval: float, device: Device) -> None:
        last = max(widest, key=lambda along: along.axis)
        sums = device != "tpu" and len(widest) <= 2 and last.axis == x.ndim - 1
        sums &= is_written_out(last.radius, device)
        self.summed_axis, self._device = last.axis if sums else None, device
        self._cuts = {along.axis: _cut(along, x, self.summed_axis) for along in widest}
        if sums:
            x = take(x, self._cuts[last.axis].places[0], last.axis, last.mode, cval)
        self._long = [along for along in widest if not self._cuts[along.axis].is_whole]
        for done, along in enumerate(self._long):
            places, axis = self._cuts[along.axis].places, along.axis + done
            values = take(x, places.ravel(), axis, along.mode, cval)
            x = values.reshape(*x.shape[:axis], *places.shape, *x.shape[axis + 1 :])
            x = jnp.moveaxis(x, axis, done)
        self.signal = x

    def convolve(self, along: Pass, x: jax.Array, cval: float, weighs: Weighing) -> jax.Array:
        """One pass over the blocks, or over the result of the passes before it."""
        cut, axis = self._cuts[along.axis], self._position(along)
        spare, is_step = cut.reach - along.radius, weighs is Weighing.STEPS
        if along.axis == self.summed_axis:
            # Without the barriers, XLA may cut the sum into a launch and a map for each tap. With
            # more axes than two, it would reorder them in a pass of its own.
            rows = trim(lax.optimization_barrier(lax.collapse(x, 0, -1)), spare - is_step, -1)
            y = sum_slices(
                along._replace(axis=rows.ndim - 1), rows, weighs, self._device, is_finite=True
            )
            return lax.optimization_barrier(y).reshape(*x.shape[:-1], cut.length)
        matrix = _band(jnp.pad(_mask(along, weighs), (spare, spare - is_step)), cut.block)
        if cut.is_whole and weighs is Weighing.SIGNAL:  # the matrix also extends the signal
            length, sources = x.shape[axis], cut.places[0].astype(np.int32)
            if along.mode != "constant":
                sources = source_index(sources, length, along.mode)
            repeats = jnp.asarray(sources)[:, None] == jnp.arange(length, dtype=np.int32)[None]
            matrix = jnp.matmul(matrix, repeats.astype(x.dtype), precision=_EXACT)
        elif cut.is_whole:
            x = take(x, cut.places[0], axis, along.mode, cval)
        if weighs is not Weighing.SIGNAL:
            x = jnp.diff(x, axis=axis)
        return jnp.tensordot(matrix, x, (1, axis), precision=_EXACT)

    def unfiltered(self, along: Pass, x: jax.Array, cval: float) -> jax.Array:
        """`x` itself, in the shape and at the samples of this pass's result."""
        cut = self._cuts[along.axis]
        if along.axis == self.summed_axis:
            return trim(x, cut.reach, -1)
        x = jnp.moveaxis(x, self._position(along), 0)
        if cut.is_whole:
            return take(x, cut.places[0, cut.reach : -cut.reach], 0, along.mode, cval)
        return trim(x, cut.reach, 0)

    def joined(self, last: Pass, y: jax.Array) -> jax.Array:
        """The blocks after the last pass, as one array."""
        moved = [a + len(self._long) for a in (last.axis, *last.after) if a != self.summed_axis]
        y = jnp.moveaxis(y, range(len(moved)), moved)
        for done, along in reversed(list(enumerate(self._long))):
            axis = along.axis + done
            y = lax.collapse(jnp.moveaxis(y, done, axis), axis, axis + 2)
            y = lax.slice_in_dim(y, 0, self._cuts[along.axis].length, axis=axis)
        return y

    def _position(self, along: Pass) -> int:
        """Where the axis of a pass lies after the passes before it."""
        moved = sum(along.axis < other != self.summed_axis for other in along.after)
        return along.axis + len(self._long) + moved


def _cut(along: Pass, x: jax.Array, summed_axis: int | None) -> _Cut:
    count, reach = x.shape[along.axis] + 2 * along.margin, along.radius + 1  # one more for a step
    length = max(_BLOCK, 2 * reach) if summed_axis is None else max(_SOLE_BLOCK, 2 * reach // 3)
    blocks = 1 if along.axis == summed_axis else max(round(count / length), 1)
    block = -(-count // blocks)
    places = np.add.outer(np.arange(blocks) * block, np.arange(block + 2 * reach))
    return _Cut(count, block, reach, places - along.margin - reach)


def _mask(along: Pass, weighs: Weighing) -> jax.Array:
    """The weights of samples, or of steps, in the order of the axis."""
    taps, symmetry = jnp.asarray(along.taps), along.kernel.symmetry
    sign, radius = -1 if symmetry == Symmetry.ODD else 1, along.radius
    if weighs is Weighing.CONTRAST:  # summed by parts, it weighs each step by a tail of the taps
        tails = jnp.sum(jnp.triu(jnp.broadcast_to(taps[1:], (radius, radius))), axis=1)
        return jnp.concatenate([-tails[::-1], sign * tails])
    centre = taps[:1] - 2 * jnp.sum(taps[1:]) if symmetry == Symmetry.BALANCED else taps[:1]
    return jnp.concatenate([taps[:0:-1], centre, sign * taps[1:]])


def _band(mask: jax.Array, rows: int) -> jax.Array:
    """The matrix in which each row holds the mask one place further on."""
    columns = rows + len(mask) - 1
    row, column = (lax.broadcasted_iota(np.int32, (rows, columns), k) for k in (0, 1))
    place = column - row
    inside = (place >= 0) & (place < len(mask))
    return jnp.where(inside, mask.at[jnp.abs(place)].get(mode="clip"), 0)
