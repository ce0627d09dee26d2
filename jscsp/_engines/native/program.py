"""Translating pointwise functions from jax.numpy into the code that program.h interprets.

A function that does anything else, or closes over an array, has no code.
"""

import enum
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from jscsp._engines.bank import Bank, Raw
from jscsp._engines.native.library import is_loaded

Op = enum.IntEnum(  # as in program.h
    "Op",
    "NUMBER PARAMETER READ LOAD STORE "
    "ADD SUB MUL DIV MUL_ADD MAX LT LE EQ SELECT NEG ABS SQRT EXP LOG",
    start=0,
)
_SAMPLES = (7,)  # not a scalar, so that a sum over the samples shows


class Code(NamedTuple):
    """One or two programs with their constants."""

    words: tuple[tuple[int, ...], tuple[int, ...]]
    constants: tuple[float, ...]
    outputs: int
    notes: int = 0


class _NotPointwiseError(Exception):
    pass


class _Graph:
    """Values as numbered nodes `(op, *arguments)`; equal ones are made once."""

    def __init__(self, constants: list[float]) -> None:
        self.nodes: list[tuple[Any, ...]] = []
        self.numbers: dict[tuple[Any, ...], int] = {}
        self.constants = constants

    def node(self, *key: Any) -> int:
        if key not in self.numbers:
            self.numbers[key] = len(self.nodes)
            self.nodes.append(key)
        return self.numbers[key]

    def number(self, value: Any) -> int:
        if isinstance(value, jax.core.Tracer) or np.ndim(value):
            raise _NotPointwiseError
        if float(value) not in self.constants:
            self.constants.append(float(value))
            return self.node(Op.NUMBER, len(self.constants) - 1)
        return self.node(Op.NUMBER, self.constants.index(float(value)))

    def trace(self, jaxpr: Any, constants: Sequence[Any], inputs: Sequence[int]) -> list[int]:
        variables = [*jaxpr.constvars, *jaxpr.invars]
        known = dict(zip(variables, [*map(self.number, constants), *inputs], strict=True))

        def read(atom: Any) -> int:
            return self.number(atom.val) if isinstance(atom, Literal) else known[atom]

        for equation in jaxpr.eqns:
            name, operands = equation.primitive.name, list(map(read, equation.invars))
            if name in ("jit", "pjit", "custom_jvp_call"):
                inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
                results = self.trace(inner.jaxpr, inner.consts, operands)
            elif any(y.aval.shape not in ((), _SAMPLES) for y in equation.outvars):
                raise _NotPointwiseError
            else:
                results = [self.apply(name, equation, *operands)]
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def apply(self, name: str, equation: Any, a: int = -1, b: int = -1, c: int = -1) -> int:
        """One primitive. Truth values are 0 and 1, and so small integers may only pass through."""
        node, number = self.node, self.number
        kinds = [atom.aval.dtype.kind for atom in (*equation.invars, *equation.outvars)]
        if name == "convert_element_type":
            dtype = equation.outvars[0].aval.dtype
            if (kinds == ["f", "f"] and dtype.itemsize < 4) or kinds in (["f", "i"], ["f", "b"]):
                raise _NotPointwiseError
            return a if kinds[1] != "b" else node(Op.LT, number(0), node(Op.ABS, a))
        if not set(kinds) <= set("fb" if name in ("div", "and", "or", "not") else "fbi"):
            raise _NotPointwiseError
        match name:
            case "broadcast_in_dim" | "stop_gradient" | "copy" | "pvary":
                return a
            case "mul" if number(1) in (a, b):
                return a if b == number(1) else b
            case "add" | "add_any" | "mul" | "and":
                return node(Op.ADD if "add" in name else Op.MUL, min(a, b), max(a, b))
            case "sub" | "div" | "max" | "lt" | "le" | "eq":
                return node(Op[name.upper()], a, b)
            case "neg" | "abs" | "sqrt" | "exp" | "log":
                return node(Op[name.upper()], a)
            case "or":
                return node(Op.MAX, a, b)
            case "gt" | "ge":
                return node(Op.LT if name == "gt" else Op.LE, b, a)
            case "not" | "ne":
                return node(Op.EQ, a if name == "not" else node(Op.EQ, a, b), number(0))
            case "min":
                return node(Op.NEG, node(Op.MAX, node(Op.NEG, a), node(Op.NEG, b)))
            case "select_n" if len(equation.invars) == 3:
                return b if b == c else node(Op.SELECT, a, b, c)
            case "is_finite":
                return node(Op.LT, node(Op.ABS, a), number(math.inf))
            case "sign":
                negative = node(Op.SELECT, node(Op.LT, a, number(0)), a, number(-1))
                return node(Op.SELECT, node(Op.LT, number(0), a), negative, number(1))
            case "square" | "integer_pow":
                power = equation.params.get("y", 2)
                product = functools.reduce(
                    lambda p, _: node(Op.MUL, p, a), range(abs(power) - 1), a
                )
                return (
                    node(Op.DIV, number(1), product)
                    if power < 0
                    else product
                    if power
                    else number(1)
                )
        raise _NotPointwiseError

    def assemble(self, stores: dict[int, int]) -> tuple[int, ...]:
        """The code that puts these nodes into these slots."""
        nodes = dict(enumerate(self.nodes))
        users = _users(nodes, stores)
        uniform: set[int] = set()
        for n in sorted(users):
            op, *arguments = nodes[n]
            if op < Op.READ or (op > Op.STORE and uniform.issuperset(arguments)):
                uniform.add(n)
            for product, other in (arguments, arguments[::-1]) if op == Op.ADD else ():
                if (
                    nodes[product][0] == Op.MUL
                    and len(users[product]) == 1
                    and product not in uniform
                ):
                    nodes[n] = (Op.MUL_ADD, *nodes[product][1:], other)
        users = _users(nodes, stores)
        order = sorted(users, key=lambda n: (n not in uniform, n))
        register: dict[int, int] = {}
        free, words = list(range(len(order), -1, -1)), [len(uniform)]
        for n in order:
            op, *arguments = nodes[n]
            register[n] = free.pop()
            operands = [register[a] for a in arguments] if op > Op.STORE else arguments
            words += [op, register[n], *operands, 0, 0][:5]
            # What the samples need of the setup must last through every chunk.
            for a in set(arguments) if op > Op.STORE else ():
                if n == max(users[a]) and (a not in uniform or uniform.issuperset(users[a])):
                    free.append(register[a])
        for slot, n in stores.items():
            words += [Op.STORE, register[n], slot, 0, 0]
        return tuple(map(int, words))


def _users(nodes: dict[int, tuple[Any, ...]], stores: dict[int, int]) -> dict[int, list[float]]:
    """The nodes that are needed, each with those that read it."""
    users: dict[int, list[float]] = {n: [math.inf] for n in stores.values()}
    for n in reversed(nodes):
        if n in users and nodes[n][0] > Op.STORE:
            for argument in nodes[n][1:]:
                users.setdefault(argument, []).append(n)
    return users


class _Translator:
    """Traces functions of a level, and of slots."""

    def __init__(self, bank: Bank, parameters: int, dtype: np.dtype) -> None:
        self.bank, self.parameters, self.dtype = bank, parameters, dtype
        self.constants: list[float] = []

    def trace(
        self, function: Callable[..., Any], *slots: range, exact: bool = False
    ) -> tuple[_Graph, Any]:
        """The nodes of `function(raw, *slots)`, in the structure of its result."""
        graph, count = _Graph(self.constants), len(self.bank.wanted)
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
            lambda n: jax.ShapeDtypeStruct(() if n in numbers else _SAMPLES, self.dtype), inputs
        )
        traced, results = jax.make_jaxpr(function, return_shape=True)(*shapes)
        kinds = {(y.shape, y.dtype) for y in jax.tree.leaves(results)}
        if exact and kinds != {(_SAMPLES, self.dtype)}:
            raise _NotPointwiseError
        outputs = graph.trace(traced.jaxpr, traced.consts, jax.tree.leaves(inputs))
        return graph, jax.tree.unflatten(jax.tree.structure(results), outputs)


def _or_none(translate: Callable[..., Code]) -> Callable[..., Code | None]:
    @functools.lru_cache(maxsize=256)
    def attempt(*arguments: Any) -> Code | None:
        try:
            return translate(*arguments)
        except _NotPointwiseError:
            return None

    def if_native(function: Any, bank: Bank, *rest: Any) -> Code | None:
        # Code does not depend on the signal's shape, so every shape shares one translation.
        shapeless = bank._replace(gaussian=bank.gaussian.shapeless)
        return attempt(function, shapeless, *rest) if is_loaded() else None

    return if_native


@_or_none
def translate_map(function: Callable[..., Any], bank: Bank, parameters: int, dtype: Any) -> Code:
    """Code that puts each result of `function(raw)` into a slot."""
    translator = _Translator(bank, parameters, dtype)
    graph, results = translator.trace(function, exact=True)
    stores = dict(enumerate(jax.tree.leaves(results)))
    return Code((graph.assemble(stores), (0,)), tuple(translator.constants), len(stores))


@_or_none
def translate_fold(fold: Any, bank: Bank, parameters: int, maps: int, dtype: Any) -> Code:
    """Code for a `Fold`, with the slots of sweep.h."""
    ends = np.cumsum([0, fold.results, maps, fold.memory]).tolist()
    results, given, memory = map(range, ends, ends[1:])
    translator = _Translator(bank, parameters, dtype)

    def changed(graph: _Graph, slots: Sequence[int], nodes: Sequence[int]) -> tuple[int, ...]:
        pairs = zip(slots, nodes, strict=True)
        return graph.assemble({k: n for k, n in pairs if graph.nodes[n] != (Op.LOAD, k)})

    graph, outputs = translator.trace(fold.watch, results, memory, given)
    notes = range(ends[-1], ends[-1] + 1 + len(outputs[3]))
    watch = changed(graph, [*results, *memory, *notes], jax.tree.leaves(outputs))
    graph, outputs = translator.trace(fold.record, results, notes[1:], given)
    words = watch, changed(graph, results, outputs)
    return Code(words, tuple(translator.constants), fold.results, len(notes))
