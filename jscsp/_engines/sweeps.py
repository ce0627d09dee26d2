"""Pointwise functions of every level of a signal whose filtered axes come last.

Memory does not grow with the number of levels. `parameters` has a column for each level.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jscsp._checks import AnyArray
from jscsp._compat import varying_alike
from jscsp._engines.bank import Bank, Levels, Raw
from jscsp._engines.native import calls, library, program
from jscsp._engines.operation import Arrays, Operation, Shapes
from jscsp._engines.pointwise import isolated, read_level
from jscsp._engines.portable.fence import fence


class Fold(NamedTuple):
    """How each sample's numbers change from level to level. They all start at zero.

    Attributes:
        watch: `(raw, results, memory, maps)` to `(results, memory, wanted, notes)`.
        record: `(raw, results, notes, maps)` to `results`. It counts only where `wanted`, and the
            native engine runs it nowhere else, so costly work belongs here.
        results: How many numbers each sample returns.
        memory: How many more it keeps on the way.
    """

    watch: Callable[..., tuple[Arrays, Arrays, jax.Array, Arrays]]
    record: Callable[..., Arrays]
    results: int
    memory: int


def map_levels(
    x: jax.Array, levels: Levels, bank: Bank, function: Callable[[Raw], jax.Array]
) -> jax.Array:
    """`function` of each level, stacked along a new first axis."""
    code = program.translate_map(function, bank, x)
    operation = _Map(bank, function, code)
    # As an operation on either engine, since only then can it be transposed.
    return (operation if code else operation.run)(x, *levels, levels.sigma[:0])[0]


def fold_levels(
    x: jax.Array, levels: Levels, bank: Bank, fold: Fold, parameters: AnyArray, maps: Arrays = ()
) -> Arrays:
    """The results after the last level. `maps` have the shape of `x`."""
    code = program.translate_fold(fold, bank, x, len(parameters), len(maps))
    return _Fold(bank, fold, code).run(x, *levels, parameters, *maps)


@dataclasses.dataclass(frozen=True)
class Pointwise(Operation):
    """An operation with a function of the caller's, and that function's native code, if any."""

    bank: Bank
    function: Any
    code: program.Code | None

    def run(self, *operands: Any) -> Arrays:
        """Without code the portable form runs, on native filters where there are any."""
        if self.code is not None and library.is_loaded():
            return self(*operands)
        return _run_portable(self, *operands)


@dataclasses.dataclass(frozen=True)
class _Map(Pointwise):
    def shapes(self, x: Any, sigma: Any, *_: Any) -> Shapes:
        return [((sigma.shape[1], *x.shape), x.dtype)]

    def portable(self, x: jax.Array, sigma: jax.Array, _: Any, parameters: jax.Array) -> Arrays:
        def level(scales: tuple[jax.Array, jax.Array]) -> jax.Array:
            return isolated(self.function, read_level(x, *scales, self.bank))

        return [lax.map(level, (sigma.T, parameters.T))]

    def transposed(self, cotangents: Sequence[Any], *others: jax.Array) -> jax.Array:
        sigma, _, parameters = others

        def add_level(total: jax.Array, level: Any) -> tuple[jax.Array, None]:
            def forward(x: jax.Array) -> jax.Array:
                return self.function(read_level(x, level[1], level[2], self.bank))

            return total + jax.linear_transpose(forward, total)(level[0])[0], None

        levels = cotangents[0], sigma.T, parameters.T
        return lax.scan(add_level, jnp.zeros_like(cotangents[0][0]), levels)[0]

    def native(self, *operands: jax.Array) -> Arrays:
        options = {"slots": 1, "maps": 0, "every_level": 1}
        return calls.sweep("sweep", self.shapes(*operands), operands, self.bank, self.code, options)


@dataclasses.dataclass(frozen=True)
class _Fold(Pointwise):
    def shapes(self, x: Any, *_: Any) -> Shapes:
        return [(x.shape, x.dtype)] * self.function.results

    def portable(
        self, x: jax.Array, sigma: jax.Array, _: Any, parameters: jax.Array, *maps: jax.Array
    ) -> Arrays:
        fold: Fold = self.function

        def update(raw: Raw, results: Arrays, memory: Arrays) -> tuple[Arrays, Arrays]:
            # Unfenced, XLA would work out the notes anew for each result.
            results, memory, wanted, notes = fence(fold.watch, raw, results, memory, maps)
            recorded = fold.record(raw, results, notes, maps)
            return [
                jnp.where(wanted, *pair) for pair in zip(recorded, results, strict=True)
            ], memory

        def step(state: Any, scales: tuple[jax.Array, jax.Array]) -> tuple[Any, None]:
            results, memory = isolated(update, read_level(x, *scales, self.bank), *state)
            return (list(results), list(memory)), None

        zeros = jnp.zeros_like(x)
        start = [zeros] * fold.results, [zeros] * fold.memory
        step = jax.checkpoint(step, prevent_cse=False)
        return lax.scan(step, start, (sigma.T, parameters.T))[0][0]

    def native(self, *operands: jax.Array) -> Arrays:
        maps = len(operands) - 4
        slots = self.function.results + maps + self.function.memory
        options = {"slots": slots, "maps": maps, "every_level": 0}
        return calls.sweep("sweep", self.shapes(*operands), operands, self.bank, self.code, options)


def _portable(operation: Operation, *operands: Any) -> Sequence[jax.Array]:
    return operation.portable(*varying_alike(operands))


_run_portable = jax.jit(_portable, static_argnums=0)
