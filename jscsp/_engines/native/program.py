"""Translating a sweep's pointwise functions from jax.numpy into code for the native engine."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jscsp._checks import AnyArray
from jscsp._engines.bank import Bank, Raw
from jscsp._engines.native.graph import Graph, NotPointwiseError, Op
from jscsp._engines.native.jaxprs import add_jaxpr


class Code(NamedTuple):
    """One or two programs with their constants."""

    words: tuple[tuple[int, ...], tuple[int, ...]]
    constants: bytes  # of float64; as numbers, 0 and -0 would be equal
    outputs: int
    notes: int = 0


class _Translator:
    """Traces functions of a level, and of slots."""

    def __init__(self, bank: Bank, parameters: int, like: jax.ShapeDtypeStruct) -> None:
        self.bank, self.parameters, self.shape, self.dtype = (
            bank,
            parameters,
            like.shape,
            like.dtype,
        )
        self.constants: list[float] = []

    def trace(
        self, function: Callable[..., Any], *slots: range, exact: bool = False
    ) -> tuple[Graph, Any]:
        """The nodes of `function(raw, *slots)`, in the structure of its result."""
        graph = Graph(self.constants, may_overflow=self.bank.is_foreign)
        count = len(self.bank.wanted)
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
        outputs = add_jaxpr(graph, traced, jax.tree.leaves(inputs), (self.shape, self.dtype))
        return graph, jax.tree.unflatten(jax.tree.structure(results), outputs)


def _or_none(translate: Callable[..., Code]) -> Callable[..., Code | None]:
    """The code is None if the function is not for the native engine."""

    @functools.lru_cache(maxsize=256)
    def attempt(*arguments: Any) -> Code | None:
        try:
            return translate(*arguments)
        except NotPointwiseError:
            return None

    def for_any_shape(function: Any, bank: Bank, x: AnyArray, *rest: Any) -> Code | None:
        if not all(isinstance(length, int) for length in x.shape):  # an export's
            return None
        # Our own functions share one translation. It is not of scalars, so that a sum shows.
        shape = x.shape if bank.is_foreign else (7,) * len(bank.wanted[0])
        shapeless = bank._replace(gaussian=bank.gaussian.shapeless)
        return attempt(function, shapeless, jax.ShapeDtypeStruct(shape, x.dtype), *rest)

    return for_any_shape


@_or_none
def translate_map(function: Callable[..., Any], bank: Bank, like: jax.ShapeDtypeStruct) -> Code:
    """Code that puts each result of `function(raw)` into a slot."""
    translator = _Translator(bank, 0, like)
    graph, results = translator.trace(function, exact=True)
    stores = dict(enumerate(jax.tree.leaves(results)))
    return Code(
        (graph.assemble(stores), (0,)), np.array(translator.constants).tobytes(), len(stores)
    )


@_or_none
def translate_fold(
    fold: Any, bank: Bank, like: jax.ShapeDtypeStruct, parameters: int, maps: int
) -> Code:
    """Code for a `Fold`, with the slots of sweep.h."""
    ends = np.cumsum([0, fold.results, maps, fold.memory]).tolist()
    results, given, memory = map(range, ends, ends[1:])
    translator = _Translator(bank, parameters, like)

    def changed(graph: Graph, slots: Sequence[int], nodes: Sequence[int]) -> tuple[int, ...]:
        pairs = zip(slots, nodes, strict=True)
        return graph.assemble({k: n for k, n in pairs if graph.nodes[n] != (Op.LOAD, k)})

    graph, outputs = translator.trace(fold.watch, results, memory, given)
    notes = range(ends[-1], ends[-1] + 1 + len(outputs[3]))
    watch = changed(graph, [*results, *memory, *notes], jax.tree.leaves(outputs))
    graph, outputs = translator.trace(fold.record, results, notes[1:], given)
    words = watch, changed(graph, results, outputs)
    return Code(words, np.array(translator.constants).tobytes(), fold.results, len(notes))
