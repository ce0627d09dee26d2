"""The local maxima of a stack of levels, as rows of a table. Nothing is sorted."""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._checks import AnyArray
from jscsp._engines.devices import Device, fenced

_INDEX = np.dtype(np.int32)


class Found(NamedTuple):
    """Maxima in the first `count` rows."""

    level: jax.Array
    sample: jax.Array
    strength: jax.Array
    count: jax.Array  # type: ignore[assignment]


def append(
    found: Found,
    strengths: jax.Array,
    numbers: AnyArray,
    levels: int,
    modes: tuple[str, ...],
    floor: jax.Array,
    device: Device,
) -> Found:
    """`found`, and the maxima of a group of up to 32 levels, whose maps have a margin of 1.

    Unless the group has all the `levels`, its first and last are only neighbours.
    """
    for axis, mode in enumerate(modes, 1):
        if mode != "wrap" or strengths.shape[axis] <= 4:
            for end in (0, -1):
                strengths = strengths.at[(slice(None),) * axis + (end,)].set(-np.inf)
    rim, size = int(not isinstance(numbers, np.ndarray)), len(numbers)
    numbers = jnp.asarray(numbers)

    def marks_on(k: jax.Array) -> jax.Array:
        three = [
            lax.dynamic_index_in_dim(strengths, jnp.clip(k + n, 0, size - 1), 0, False)
            for n in (-1, 0, 1)
        ]
        test = functools.partial(fenced, _is_maximum) if device == "cpu" else _is_maximum
        tops = test(three, floor, numbers[k] == 0, numbers[k] == levels - 1)
        return jnp.where(tops & (numbers[k] < levels), np.uint32(1) << k.astype(np.uint32), 0)

    inner, shape = jnp.arange(rim, size - rim, dtype=_INDEX), [n - 2 for n in strengths.shape[1:]]
    if device == "cpu":
        none = jnp.zeros_like(strengths, np.uint32, shape)
        marks = lax.scan(lambda marks, k: (marks | marks_on(k), None), none, inner)[0].ravel()
    else:
        marks = jnp.sum(jax.vmap(marks_on)(inner), 0, np.uint32).ravel()

    # Each sample with marks notes its number in its first row, and the next rows inherit it.
    counts, row = (
        lax.population_count(marks).astype(_INDEX),
        jnp.arange(len(found.level), dtype=_INDEX),
    )
    ends = found.count + jnp.cumsum(counts, dtype=_INDEX)
    firsts = jnp.where(counts > 0, ends - counts, len(row))
    noted = jnp.zeros_like(row).at[firsts].set(jnp.arange(len(marks), dtype=_INDEX), mode="drop")
    sample = lax.cummax(noted)
    bits, earlier = marks[sample], row - firsts[sample]
    for k in range((size - 1) // 2):  # no two are on adjacent levels
        bits = jnp.where(earlier > k, bits & (bits - 1), bits)
    level = lax.population_count(~bits & (bits - 1)).astype(_INDEX)
    place = (index + 1 for index in jnp.unravel_index(sample, shape))
    new = numbers[0] + level, sample, strengths.at[level, *place].get(mode="clip")
    is_new = (row >= found.count) & (row < ends[-1])
    return Found._make(
        [*(jnp.where(is_new, *pair) for pair in zip(new, found[:3], strict=True)), ends[-1]]
    )


def _is_maximum(
    maps: list[jax.Array], floor: jax.Array, is_finest: jax.Array, is_coarsest: jax.Array
) -> jax.Array:
    """On the middle one of three levels. Among equal neighbours the first wins."""
    ndim = maps[0].ndim

    def around(y: jax.Array) -> list[jax.Array]:
        starts = itertools.product(range(3), repeat=ndim)
        return [lax.slice(y, start, (np.add(start, y.shape) - 2).tolist()) for start in starts]

    def highest(values: list[jax.Array]) -> jax.Array:
        return functools.reduce(jnp.maximum, values)

    finer, own, coarser = map(around, maps)
    here, before, after = own[3**ndim // 2], own[: 3**ndim // 2], own[3**ndim // 2 + 1 :]
    slopes_away = functools.reduce(
        jnp.logical_or, ((y < here) & (y > -np.inf) for y in before + after)
    )
    tops = (here > highest(before)) & (here >= highest([*after, floor])) & slopes_away
    tops &= (is_finest | (here > highest(finer))) & (is_coarsest | (here >= highest(coarser)))
    return tops & (here > 0) & (here < np.inf)
