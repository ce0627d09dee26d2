"""Filters as sums of shifted slices, which suit a CPU, and one short kernel on any device.

Every output is the same sum wherever it lies, and reads only the samples under taps that are not
zero. So a constant stays constant, and a NaN stays local.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._kernels.differences import trim
from jscsp._runtime.boundary import extend
from jscsp._runtime.devices import Device, fenced
from jscsp._runtime.portable import Pass, Weighing, spectral
from jscsp._runtime.taps import Symmetry

_GROUP = 16  # the taps of a longer kernel that each trip of its loop takes
_MOST_GROWTH = 1.5  # extending all axes at once saves copies, but the passes then filter margins


def is_written_out(radius: int, device: Device) -> bool:
    """Whether each tap is written out, which runs faster than a loop and compiles slower."""
    return radius <= (48 if device == "cpu" else 96)


class Slices:
    """A signal for passes up to the `widest`. It is extended at once, if that adds little."""

    summed_axis = None  # as in `Blocks`: no axis is treated apart from the others

    def __init__(self, x: jax.Array, widest: list[Pass], cval: float, device: Device) -> None:
        self._device = device
        reach = {along.axis: self._radius(along) + 1 for along in widest}  # one more for a step
        growth = math.prod(1 + 2 * (reach[p.axis] + p.margin) / x.shape[p.axis] for p in widest)
        is_slight = growth <= _MOST_GROWTH and all(along.taps.size for along in widest)
        self._extension = reach if is_slight else {}
        for along in widest if is_slight else ():
            x = extend(x, reach[along.axis] + along.margin, along.axis, along.mode, cval)
        self.signal = x

    def convolve(self, along: Pass, x: jax.Array, cval: float, weighs: Weighing) -> jax.Array:
        """One pass over the signal, or over the result of the passes before it."""
        if not along.taps.size:
            return spectral.convolve(along, x, of_contrast=weighs is Weighing.CONTRAST)
        radius = self._radius(along)
        x = self._extended(along, x, cval, radius + (weighs is Weighing.STEPS))
        along = along._replace(taps=jnp.pad(along.taps, (0, radius - along.radius)))
        return sum_slices(along, x, weighs, self._device)

    def unfiltered(self, along: Pass, x: jax.Array, cval: float) -> jax.Array:
        """`x` itself, at the samples of this pass's result."""
        return self._extended(along, x, cval, 0)

    def _extended(self, along: Pass, x: jax.Array, cval: float, radius: int) -> jax.Array:
        if self._extension:
            return trim(x, self._extension[along.axis] - radius, along.axis)
        return extend(x, radius + along.margin, along.axis, along.mode, cval)

    def _radius(self, along: Pass) -> int:
        is_short = is_written_out(along.radius, self._device)
        return along.radius if is_short else along.radius + -along.radius % _GROUP


def sum_slices(
    along: Pass, x: jax.Array, weighs: Weighing, device: Device, *, is_finite: bool = False
) -> jax.Array:
    """One pass over a signal that is extended by its radius, and by one more for steps."""
    taps, symmetry = along.taps, along.kernel.symmetry
    if weighs is Weighing.CONTRAST and symmetry != Symmetry.ODD:
        taps, symmetry = jnp.where(np.arange(len(taps)) == 0, 0 * taps, taps), Symmetry.BALANCED
    if weighs is Weighing.STEPS:
        x = jnp.diff(lax.slice_in_dim(x, 1, None, axis=along.axis), axis=along.axis)
    total = functools.partial(_tap_sum, symmetry, along.axis, device, is_finite)
    is_fusible = device == "cpu" and is_written_out(along.radius, device)
    return fenced(total, x, taps) if is_fusible else total(x, taps)


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3), inline=True)
def _tap_sum(
    symmetry: Symmetry, axis: int, device: Device, is_finite: bool, x: jax.Array, taps: jax.Array
) -> jax.Array:
    """Σ w[n] x[i - n] along an axis, which shrinks by the radius at each end."""
    radius = len(taps) - 1
    centre = trim(x, radius, axis)
    length = centre.shape[axis]

    def add(total: jax.Array, before: jax.Array, after: jax.Array, taps: jax.Array) -> jax.Array:
        for k in range(len(taps)):  # from the tail inwards, so that small terms are not lost
            early = lax.slice_in_dim(before, k, k + length, axis=axis)
            late = lax.slice_in_dim(after, len(taps) - 1 - k, len(taps) - 1 - k + length, axis=axis)
            if symmetry == Symmetry.BALANCED:
                early, late = lax.sub(early, centre), lax.sub(late, centre)
            pair = lax.sub(early, late) if symmetry == Symmetry.ODD else lax.add(early, late)
            tap = lax.index_in_dim(taps, len(taps) - 1 - k, keepdims=False)
            more = lax.add(total, lax.mul(tap, pair))
            # Past the radius of this σ a NaN must not count, even times zero.
            total = more if is_finite else lax.select(tap == 0, total, more)
        return total

    def add_group(done: jax.Array, total: jax.Array) -> jax.Array:
        last = (groups - done) * _GROUP
        before, after = (
            lax.dynamic_slice_in_dim(
                x, start, length + _GROUP - 1, axis, allow_negative_indices=False
            )
            for start in (radius - last, radius + last - _GROUP + 1)
        )
        return add(total, before, after, lax.dynamic_slice(taps, [last - _GROUP + 1], [_GROUP]))

    if not is_written_out(radius, device):
        used = jnp.max(jnp.where(taps != 0, np.arange(radius + 1, dtype=np.int32), 0))
        groups = (used + _GROUP - 1) // _GROUP
        return lax.fori_loop(np.int32(0), groups, add_group, taps[0] * centre)
    after = lax.slice_in_dim(x, radius + 1, None, axis=axis)
    return add(jnp.zeros_like(centre), x, after, taps[1:]) + taps[0] * centre
