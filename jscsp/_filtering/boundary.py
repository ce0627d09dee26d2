"""How a signal continues past its ends. `constant` means zeros here: `cval` is taken off first."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

MODES = ("reflect", "mirror", "nearest", "wrap", "constant")


def period(length: int, mode: str) -> int | None:
    """The period of the extended signal, if it has one."""
    return {"reflect": 2 * length, "mirror": max(2 * length - 2, 1), "wrap": length}.get(mode)


def source_index(position: Any, length: int, mode: str) -> Any:
    """The sample that each position repeats; the nearest one for `constant`."""
    xp = np if isinstance(position, np.ndarray) else jnp
    repeat = period(length, mode)
    if repeat is None:
        return xp.clip(position, 0, length - 1)
    phase = position % repeat
    return xp.where(phase < length, phase, repeat - phase - int(mode == "reflect"))


def take(x: jax.Array, position: Any, axis: int, mode: str) -> jax.Array:
    """The extended signal at 1-D integer positions along `axis`."""
    index = source_index(position, x.shape[axis], mode)
    values = jnp.take(x, index, axis=axis, mode="clip")
    if mode != "constant":
        return values
    inside = lax.broadcast_in_dim(index == position, values.shape, (axis % x.ndim,))
    return jnp.where(inside, values, jnp.zeros_like(values))


def extend(x: jax.Array, width: int, axis: int, mode: str) -> jax.Array:
    """`x` with `width` more samples at each end of `axis`."""
    if width == 0:
        return x
    if width >= x.shape[axis]:
        return take(x, np.arange(-width, x.shape[axis] + width), axis, mode)
    before, after = borders(x, width, axis, mode)
    return jnp.concatenate([before, x, after], axis)


def borders(x: jax.Array, width: int, axis: int, mode: str) -> tuple[jax.Array, jax.Array]:
    """The samples just before and just after `x`, for a `width` below its length."""
    length = x.shape[axis]
    inset = int(mode == "mirror")
    count = 1 if mode == "nearest" else width
    first = lax.slice_in_dim(x, inset, inset + count, axis=axis)
    last = lax.slice_in_dim(x, length - inset - count, length - inset, axis=axis)
    if mode == "wrap":
        return last, first
    if mode == "constant":
        return jnp.zeros_like(first), jnp.zeros_like(last)
    if mode == "nearest":
        return jnp.repeat(first, width, axis), jnp.repeat(last, width, axis)
    return jnp.flip(first, axis), jnp.flip(last, axis)


def fold(x: jax.Array, widths: Sequence[int], mode: str) -> jax.Array:
    """The adjoint of extending the last axes: each border is added to the samples it repeats."""
    leading = x.ndim - len(widths)
    inner = lax.slice(
        x,
        (0,) * leading + tuple(widths),
        x.shape[:leading] + tuple(n - w for n, w in zip(x.shape[leading:], widths, strict=True)),
    )
    if mode == "constant" or not any(widths):
        return inner
    for axis, width in enumerate(widths, leading):
        if width:
            length = inner.shape[axis]
            outside = np.r_[-width:0, length : length + width]
            rim = jnp.take(x, outside + width, axis=axis, mode="clip")
            sources = (slice(None),) * axis + (source_index(outside, length, mode),)
            x = lax.slice_in_dim(x, width, width + length, axis=axis).at[sources].add(rim)
    return x
