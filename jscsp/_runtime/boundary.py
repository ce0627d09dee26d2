"""How a signal continues past its ends. The modes mean what they do in `scipy.ndimage`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._arguments.checks import SameArray, namespace
from jscsp._kernels.differences import trim

MODES = ("reflect", "mirror", "nearest", "wrap", "constant")


def period(length: int, mode: str) -> int | None:
    """The period of the extended signal, if it has one."""
    return {"reflect": 2 * length, "mirror": max(2 * length - 2, 1), "wrap": length}.get(mode)


def source_index(position: SameArray, length: int, mode: str) -> SameArray:
    """The sample that each position repeats; the nearest one for `constant`."""
    xp = namespace(position)
    repeat = period(length, mode)
    if repeat is None:
        return xp.clip(position, 0, length - 1)
    phase = position % repeat
    return xp.where(phase < length, phase, repeat - phase - int(mode == "reflect"))


def take(x: jax.Array, position: np.ndarray, axis: int, mode: str, cval: float = 0) -> jax.Array:
    """The extended signal at 1-D integer positions along `axis`."""
    index = source_index(position, x.shape[axis], mode)
    values = jnp.take(x, index, axis=axis, mode="clip")
    if mode != "constant":
        return values
    inside = lax.broadcast_in_dim(index == position, values.shape, (axis % x.ndim,))
    return jnp.where(inside, values, cval)


def extend(x: jax.Array, width: int, axis: int, mode: str, cval: float = 0) -> jax.Array:
    """`x` with `width` more samples at each end of `axis`, or with fewer if that is negative."""
    if width <= 0:
        return trim(x, -width, axis)
    if width >= x.shape[axis]:
        return take(x, np.arange(-width, x.shape[axis] + width), axis, mode, cval)
    before, after = borders(x, width, axis, mode, cval)
    return jnp.concatenate([before, x, after], axis)


def borders(
    x: jax.Array, width: int, axis: int, mode: str, cval: float = 0
) -> tuple[jax.Array, jax.Array]:
    """The samples just before and just after `x`, for a `width` below its length."""
    length = x.shape[axis]
    inset = int(mode == "mirror")
    count = 1 if mode == "nearest" else width
    first = lax.slice_in_dim(x, inset, inset + count, axis=axis)
    last = lax.slice_in_dim(x, length - inset - count, length - inset, axis=axis)
    if mode == "wrap":
        return last, first
    if mode == "constant":
        return jnp.full_like(first, cval), jnp.full_like(last, cval)
    if mode == "nearest":
        return jnp.repeat(first, width, axis), jnp.repeat(last, width, axis)
    return jnp.flip(first, axis), jnp.flip(last, axis)


def fold(x: jax.Array, width: int, axis: int, mode: str) -> jax.Array:
    """The transpose of `extend`: each border is added to the samples that it repeats."""
    inner = trim(x, width, axis)
    if mode == "constant" or width == 0:
        return inner
    length, inset = inner.shape[axis], int(mode == "mirror")
    if mode != "nearest" and length >= 2 * (width + inset):  # one pass, where a scatter takes three
        sizes = width, inset, width, length - 2 * (width + inset), width, inset, width
        before, first, head, middle, tail, last, after = lax.split(x, sizes, axis % x.ndim)
        ends = (after, before) if mode == "wrap" else (jnp.flip(y, axis) for y in (before, after))
        head, tail = map(jnp.add, (head, tail), ends)
        return jnp.concatenate([first, head, middle, tail, last], axis)
    outside = np.r_[-width:0, length : length + width]
    sources = (slice(None),) * (axis % x.ndim) + (source_index(outside, length, mode),)
    return inner.at[sources].add(jnp.take(x, outside + width, axis=axis, mode="clip"))
