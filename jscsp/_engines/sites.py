"""Maxima of a pointwise function over space and levels, and its values around them.

The signal is one array with all its axes filtered.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._checks import AnyArray
from jscsp._compat import varying_alike
from jscsp._engines.bank import Bank, Levels, Raw
from jscsp._engines.native import calls, program
from jscsp._engines.operation import Arrays, Shapes
from jscsp._engines.pointwise import isolated, read_level
from jscsp._engines.portable.fence import fence
from jscsp._engines.sweeps import Pointwise

_INDEX = np.dtype(np.int32)


class Sites(NamedTuple):
    """Samples of a scale space."""

    level: AnyArray
    sample: AnyArray  # a flat index
    strength: AnyArray


def find_maxima(
    x: AnyArray,
    levels: Levels,
    bank: Bank,
    strength: Callable[[Raw], jax.Array],
    floor: AnyArray,
    rows: int,
) -> tuple[Sites, jax.Array]:
    """The positive maxima from `floor` up, strongest first, and how many there are.

    Among equal neighbours the first wins, so a plateau has one maximum and a constant none. Spare
    rows hold zeros. If there are too few, the rows mean nothing.
    """
    code = program.translate_map(strength, bank, x)
    *columns, count = _Maxima(bank, strength, code, rows).run(x, *levels, levels.sigma[:0], floor)
    return Sites(*columns), count


def read_windows(
    x: AnyArray,
    levels: Levels,
    bank: Bank,
    function: Callable[[Raw], Arrays],
    sites: Sites,
    reach: int,
) -> Arrays:
    """Each of the function's results around each site: `(2 reach + 1, ..., sites)`.

    A site on none of the levels gets zeros.
    """
    code = program.translate_map(function, bank, x)
    return _Windows(bank, function, code, reach).run(x, *levels, levels.sigma[:0], *sites[:2])


@dataclasses.dataclass(frozen=True)
class _Maxima(Pointwise):
    rows: int

    def shapes(self, x: Any, *_: Any) -> Shapes:
        return [*(((self.rows,), dtype) for dtype in (_INDEX, _INDEX, x.dtype)), ((), _INDEX)]

    def native(self, *operands: jax.Array) -> Arrays:
        return calls.sweep("maxima", self.shapes(*operands), operands, self.bank, self.code, {})

    def portable(self, x: jax.Array, sigma: jax.Array, _: Any, none: Any, floor: Any) -> Arrays:
        last, modes = sigma.shape[1] - 1, self.bank.gaussian.modes

        def visit(level: jax.Array, state: Any) -> Any:
            finer, here, found, count = state
            scale = sigma[:, jnp.minimum(level + 1, last)]
            coarser = fence(self.function, read_level(x, scale, none[:, 0], self.bank))
            coarser = jnp.where(level < last, coarser, -np.inf)
            tops = fence(functools.partial(_is_maximum, modes), finer, here, coarser)
            tops = (tops & (here >= floor) & (here > 0) & (here < np.inf)).ravel()
            taken = count + jnp.cumsum(tops, dtype=_INDEX)
            row = jnp.where(tops, taken - 1, self.rows)
            sample = found.sample.at[row].set(jnp.arange(x.size, dtype=_INDEX), mode="drop")
            is_new = np.arange(self.rows, dtype=_INDEX) >= count
            new = Sites(level, sample, here.ravel()[sample])
            found = jax.tree.map(functools.partial(jnp.where, is_new), new, found)
            return here, coarser, found, taken[-1]

        nothing = jnp.full_like(x, -np.inf)
        *empty, zero = varying_alike([jnp.zeros(*shape) for shape in self.shapes(x)], x)
        start = nothing, nothing, Sites(*empty), zero
        *_, found, count = lax.fori_loop(np.int32(-1), np.int32(last + 1), visit, start)
        real = np.arange(self.rows, dtype=_INDEX) < count
        level, sample, strength = (jnp.where(real, column, 0) for column in found)
        weakness, level, sample = lax.sort((-strength, level, sample))
        return [level, sample, jnp.abs(weakness), count]


def _is_maximum(
    modes: tuple[str, ...], finer: jax.Array, here: jax.Array, coarser: jax.Array
) -> jax.Array:
    def beside(y: jax.Array, axis: int) -> tuple[jax.Array, jax.Array]:
        length = y.shape[axis]
        padding = [(int(other == axis),) * 2 for other in range(y.ndim)]
        wraps = modes[axis] == "wrap" and length > 2
        y = jnp.pad(y, padding, "wrap") if wraps else jnp.pad(y, padding, constant_values=-np.inf)
        return lax.slice_in_dim(y, 0, length, axis=axis), lax.slice_in_dim(y, 2, None, axis=axis)

    # Pooled along the later axes, a neighbour along one axis stands for a whole row of them.
    tops, pooled = jnp.ones_like(here, bool), [finer, here, coarser, -here]
    for axis in reversed(range(here.ndim)):
        before, after = beside(pooled[1], axis)
        tops &= (here > before) & (here >= after)
        pooled = [functools.reduce(jnp.maximum, beside(y, axis), y) for y in pooled]
    return tops & (here > pooled[0]) & (here >= pooled[2]) & (here > -pooled[3])


@dataclasses.dataclass(frozen=True)
class _Windows(Pointwise):
    reach: int

    def shapes(self, x: Any, *others: Any) -> Shapes:
        assert self.code is not None
        window = (2 * self.reach + 1,) * x.ndim
        return [((*window, *others[-1].shape), x.dtype)] * self.code.outputs

    def native(self, *operands: jax.Array) -> Arrays:
        shapes, options = self.shapes(*operands), {"reach": self.reach}
        return calls.sweep("windows", shapes, operands, self.bank, self.code, options)

    def portable(self, x: jax.Array, sigma: jax.Array, _: Any, none: Any, *sites: Any) -> Arrays:
        level, sample = sites
        steps = np.indices((2 * self.reach + 1,) * x.ndim, _INDEX)[..., None]
        corner = jnp.unravel_index(sample, x.shape)
        index = tuple(
            s + jnp.expand_dims(c, range(x.ndim)) for s, c in zip(steps, corner, strict=True)
        )
        level = jnp.expand_dims(level, range(x.ndim))

        def read(scale: jax.Array) -> Arrays:
            raw = read_level(x, scale, none[:, 0], self.bank, self.reach)
            values, rates = fence(lambda maps: jax.tree.map(lambda y: y[index], maps), raw[:2])
            return list(isolated(self.function, raw._replace(values=values, rates=rates)))

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def collect(windows: Arrays, number: jax.Array) -> tuple[Arrays, None]:
            def fill(windows: Arrays) -> Arrays:
                choose = functools.partial(jnp.where, level == number)
                return jax.tree.map(choose, read(sigma[:, number]), windows)

            return lax.cond(jnp.any(level == number), fill, list, windows), None

        start = [jnp.zeros(y.shape, y.dtype) for y in jax.eval_shape(read, sigma[:, 0])]
        numbers = np.arange(sigma.shape[1], dtype=_INDEX)
        return lax.scan(collect, varying_alike(start, x), numbers)[0]
