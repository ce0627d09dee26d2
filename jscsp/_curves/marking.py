"""From sub-pixel offsets to thin, connected curves on the grid. The filtered axes come last."""

import functools
import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._engines import in_rounds
from jscsp._features.algebra import Vector, dot, safe_divide
from jscsp._filtering.grid import Grid

# Offsets are estimates, so the nearer of two samples may seem this many steps from the curve.
_FARTHEST = 0.75
# Offsets count from this far to one side, in steps, so that a tie falls the same way all along.
_BIAS = 1e-3
# At the border, a curve with a normal this close to the border's is the signal's mirror image.
_PARALLEL = 0.9
_THINNING_ROUNDS = 2


def step_across(normal: Vector, spacing: Sequence[float]) -> jax.Array:
    """The largest distance along `normal` between two adjacent samples."""
    steps = (jnp.abs(n) * h for n, h in zip(normal, spacing, strict=True))
    return functools.reduce(jnp.maximum, steps)


def mark_crossings(near: jax.Array, offset: jax.Array, normal: Vector, grid: Grid) -> jax.Array:
    """Of two adjacent samples that a curve or surface passes between, the nearer."""
    offset = offset - _BIAS * min(grid.spacing)
    distance = jnp.where(near, jnp.abs(offset), np.inf)
    marked = jnp.zeros_like(near)
    for axis, spacing in enumerate(grid.spacing, -grid.ndim):
        gap = jnp.abs(normal[axis]) * spacing
        for step in (-1, 1):
            beside = functools.partial(_neighbour, steps={axis: step})
            theirs = beside(distance, fill=np.inf)
            alignment = dot(normal, [beside(n) for n in normal])
            opposite = jnp.sign(offset) * jnp.sign(beside(offset)) * alignment <= 0
            # A neighbour on no curve, or on another one, says nothing about this one.
            silent = jnp.isinf(theirs) | (jnp.abs(alignment) < 0.5)
            nearer = jnp.where(silent, distance <= gap / 2, opposite & (distance <= theirs))
            marked |= nearer & (step * offset * normal[axis] >= 0) & (distance <= _FARTHEST * gap)
    marked &= ~_on_border([jnp.abs(n) > _PARALLEL for n in normal], grid)
    return _without_corners(marked, distance) if grid.ndim == 2 else marked


def slice_miss(
    offset: jax.Array, normal: Vector, tangent: Vector, spacing: Sequence[float]
) -> tuple[jax.Array, jax.Array]:
    """The axis a line runs most along, and by how many samples it misses within that slice."""
    shift = [(offset + _BIAS * h) * n / h for n, h in zip(normal, spacing, strict=True)]
    course = [t / h for t, h in zip(tangent, spacing, strict=True)]
    axis, run, rise = jnp.zeros_like(offset), course[0], shift[0]
    for other in range(1, len(spacing)):
        steeper = jnp.abs(course[other]) > (1 + _BIAS) * jnp.abs(run)
        axis = jnp.where(steeper, other, axis)
        run, rise = jnp.where(steeper, course[other], run), jnp.where(steeper, shift[other], rise)
    misses = (jnp.abs(s - c * safe_divide(rise, run)) for s, c in zip(shift, course, strict=True))
    return axis, functools.reduce(lambda a, b: jnp.maximum(a, b) + _BIAS * (a + b), misses)


def mark_centres(near: jax.Array, axis: jax.Array, miss: jax.Array, grid: Grid) -> jax.Array:
    """In each slice across a line, the sample nearest to it."""
    miss = jnp.where(near, miss, np.inf)
    marked = miss <= _FARTHEST
    for steps in itertools.product((-1, 0, 1), repeat=grid.ndim):
        if any(steps) and not all(steps):
            theirs = _neighbour(miss, dict(enumerate(steps, -grid.ndim)), fill=np.inf)
            in_slice = functools.reduce(
                jnp.logical_or, (axis == a for a, s in enumerate(steps) if not s)
            )
            marked &= ~(in_slice & (theirs < miss if steps > (0,) * grid.ndim else theirs <= miss))
    return marked & ~_on_border([axis != other for other in range(grid.ndim)], grid)


def _without_corners(marked: jax.Array, distance: jax.Array) -> jax.Array:
    """Drop the inner corners of a staircase, the farthest first: diagonal steps connect it."""

    def corners_of(marked: jax.Array) -> jax.Array:
        def at(rows: int, columns: int) -> jax.Array:
            return _neighbour(marked, {-2: rows, -1: columns})

        corners = (
            at(r, 0) & at(0, c) & ~at(-r, 0) & ~at(0, -c) & ~at(-r, -c)
            for r, c in itertools.product((-1, 1), repeat=2)
        )
        return jnp.where(marked & functools.reduce(jnp.logical_or, corners), distance, -1)

    def thin(marked: jax.Array, spare: jax.Array) -> jax.Array:
        dropped = spare >= 0
        for axis in (-2, -1):
            dropped &= spare > _neighbour(spare, {axis: -1}, fill=-1)
            dropped &= spare >= _neighbour(spare, {axis: 1}, fill=-1)
        return marked & ~dropped

    return in_rounds(corners_of, thin, _THINNING_ROUNDS, marked)


def _on_border(applies: Sequence[jax.Array], grid: Grid) -> jax.Array:
    """The first and last samples along each axis, where that axis' condition applies."""
    result = jnp.zeros_like(applies[0])
    for axis, condition in enumerate(applies, result.ndim - grid.ndim):
        if grid.modes[axis - result.ndim] != "wrap":
            position = lax.broadcasted_iota(np.int32, result.shape, axis)
            result |= condition & ((position == 0) | (position == result.shape[axis] - 1))
    return result


def _neighbour(x: jax.Array, steps: dict[int, int], fill: float = 0) -> jax.Array:
    """The value this many samples further along each of the negative axes given."""
    padding = [(-steps.get(axis, 0), steps.get(axis, 0), 0) for axis in range(-x.ndim, 0)]
    return lax.pad(x, np.array(fill, x.dtype), padding)
