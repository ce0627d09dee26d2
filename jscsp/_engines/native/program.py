"""Translating a sweep's pointwise functions from jax.numpy into code for the native engine."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jscsp._engines.bank import Bank, Raw
from jscsp._engines.native.graph import Graph, Op
from jscsp._engines.native.jaxprs import NotPointwiseError, add_jaxpr


class Code(NamedTuple):
    """One or two programs with their constants."""

    words: tuple[tuple[int, ...], tuple[int, ...]]
    constants: tuple[float, ...]
    outputs: int
    notes: int = 0


class _Translator:
    """Traces functions of a level, and of slots."""

    def __init__(self, bank: Bank, parameters: int, dtype: np.dtype, length: int = 7) -> None:
        self.bank, self.parameters, self.dtype = bank, parameters, dtype
        # Not scalars, so that a sum over the samples shows.
        self.shape = (length,) * len(bank.wanted[0])
        self.constants: list[float] = []

    def trace(
        self, function: Callable[..., Any], *slots: range, exact: bool = False
    ) -> tuple[Graph, Any]:
        """The nodes of `function(raw, *slots)`, in the structure of its result."""
        graph, count = Graph(self.constants), len(self.bank.wanted)
        ndim = len(self.bank.wanted[0])
        numbers = [graph.node(Op.PARAMETER, k) for k in range(ndim + self.parameters)]
        growth = numbers[0]
        if self.bank.gaussian.method.diffuses:
            growth = graph.node(Op.MUL, growth, growth)
        values = [graph.node(Op.READ, k) for k in range(count)]
        rates = [
            graph.node(Op.MUL, growth, graph.node(Op.READ, count + k))
            for k in range(count if self.bank.aspect else 0)
        ]
        loads = [[graph.node(Op.LOAD, k) for k in each] for each in slots]
        inputs = Raw(values, rates, numbers[:ndim], numbers[ndim:]), *loads  # type: ignore[arg-type]
        shapes = jax.tree.map(
            lambda n: jax.ShapeDtypeStruct(() if n in numbers else self.shape, self.dtype), inputs
        )
        traced, results = jax.make_jaxpr(function, return_shape=True)(*shapes)
        kinds = {(y.shape, y.dtype) for y in jax.tree.leaves(results)}
        if exact and kinds != {(self.shape, self.dtype)}:
            raise NotPointwiseError
        outputs = add_jaxpr(graph, traced, jax.tree.leaves(inputs), self.shape)
        return graph, jax.tree.unflatten(jax.tree.structure(results), outputs)


def _or_none(translate: Callable[..., Code]) -> Callable[..., Code | None]:
    """The code is None if the function is not for the native engine."""

    @functools.lru_cache(maxsize=256)
    def attempt(*arguments: Any) -> Code | None:
        try:
            return translate(*arguments)
        except NotPointwiseError:
            return None

    def for_any_shape(function: Any, bank: Bank, *rest: Any) -> Code | None:
        # Code does not depend on the signal's shape, so every shape shares one translation.
        shapeless = bank._replace(gaussian=bank.gaussian.shapeless)
        return attempt(function, shapeless, *rest)

    return for_any_shape


@_or_none
def translate_map(function: Callable[..., Any], bank: Bank, parameters: int, dtype: Any) -> Code:
    """Code that puts each result of `function(raw)` into a slot."""

    def translate(length: int) -> Code:
        translator = _Translator(bank, parameters, dtype, length)
        graph, results = translator.trace(function, exact=True)
        stores = dict(enumerate(jax.tree.leaves(results)))
        return Code((graph.assemble(stores), (0,)), tuple(translator.constants), len(stores))

    code = translate(7)
    if translate(8) != code:  # it reads the signal's shape
        raise NotPointwiseError
    return code


@_or_none
def translate_fold(fold: Any, bank: Bank, parameters: int, maps: int, dtype: Any) -> Code:
    """Code for a `Fold`, with the slots of sweep.h."""
    ends = np.cumsum([0, fold.results, maps, fold.memory]).tolist()
    results, given, memory = map(range, ends, ends[1:])
    translator = _Translator(bank, parameters, dtype)

    def changed(graph: Graph, slots: Sequence[int], nodes: Sequence[int]) -> tuple[int, ...]:
        pairs = zip(slots, nodes, strict=True)
        return graph.assemble({k: n for k, n in pairs if graph.nodes[n] != (Op.LOAD, k)})

    graph, outputs = translator.trace(fold.watch, results, memory, given)
    notes = range(ends[-1], ends[-1] + 1 + len(outputs[3]))
    watch = changed(graph, [*results, *memory, *notes], jax.tree.leaves(outputs))
    graph, outputs = translator.trace(fold.record, results, notes[1:], given)
    words = watch, changed(graph, results, outputs)
    return Code(words, tuple(translator.constants), fold.results, len(notes))
