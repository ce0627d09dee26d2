"""Translating pointwise functions from jax.numpy into the code that program.h interprets.

A function is traced to a jaxpr, the jaxpr becomes a graph of arithmetic on floats, and the graph is
given registers. Each instruction is a pass over memory, so the fewer the better. Truth values are 0
and 1. A sample's *slots* are the numbers that it keeps or returns. A function that the interpreter
could not compute exactly as XLA does gets no code, and runs in XLA.
"""

from __future__ import annotations

import enum
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax.dtypes import issubdtype, prng_key
from jax.extend.core import Literal

from jscsp._arguments.checks import AnyArray, PyTree
from jscsp._runtime.bank import Bank, Raw

if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr, JaxprEqn, Var

    from jscsp._runtime.sweeps import Fold

Op = enum.IntEnum(  # as in program.h
    "Op",
    "NUMBER PARAMETER READ LOAD STORE "
    "ADD SUB MUL DIV MUL_ADD MUL_SUB MUL_MUL MAX LT LE EQ SELECT NEG ABS SQRT EXP LOG",
    start=0,
)
# An op and its arguments. Up to STORE, the argument is the index of a constant, a parameter, a
# reading or a slot. After it, they are the numbers of other nodes.
Node = tuple[Any, ...]

_MOST_REGISTERS = 4096  # as in program.h
_WITH_PRODUCT = {Op.ADD: Op.MUL_ADD, Op.SUB: Op.MUL_SUB, Op.MUL: Op.MUL_MUL}
_EXACT_INTEGERS = 2**24  # float32 holds every integer up to this
_ANY_LENGTH = 7  # of the maps that our own functions are traced on; scalars would hide a sum


class Code(NamedTuple):
    """What the interpreter needs to run a function, or the two functions of a `Fold`."""

    main: tuple[int, ...]  # the instructions that run on every sample
    record: tuple[int, ...]  # those that run where a fold wants them
    constants: bytes  # of float64; as numbers, 0 and -0 would be equal
    outputs: int
    notes: int = 0  # how many slots pass from `main` to `record`


class _UntranslatableError(Exception):
    """The function does something that the interpreter cannot do exactly as XLA does."""


def translate(
    function: Callable[[Raw], object] | Fold, bank: Bank, x: AnyArray, *counts: int
) -> Code | None:
    """Code that puts each result of a function into a slot, if there can be any.

    For a fold, `counts` are the numbers of its parameters and of its given maps.
    """
    make = _map_code if callable(function) else _fold_code
    if not all(isinstance(length, int) for length in x.shape):  # the open lengths of an export
        return None
    if bank.gaussian.method.is_traced:
        return None
    # Our own functions never read the shape, so all signals share one translation.
    shape = x.shape if bank.is_foreign else (_ANY_LENGTH,) * len(bank.wanted[0])
    shapeless = bank._replace(gaussian=bank.gaussian.shapeless)
    return _attempt(make, function, shapeless, jax.ShapeDtypeStruct(shape, x.dtype), *counts)


@functools.lru_cache(maxsize=256)
def _attempt(make: Callable[..., Code], *arguments: Hashable) -> Code | None:
    try:
        return make(*arguments)
    except _UntranslatableError:
        return None


def _map_code(function: Callable[[Raw], object], bank: Bank, like: jax.ShapeDtypeStruct) -> Code:
    graph = _Graph(bank, like, constants=[])
    stores = dict(enumerate(jax.tree.leaves(graph.trace(function, 0, gives_maps=True))))
    return Code(graph.assemble(stores), (0,), np.array(graph.constants).tobytes(), len(stores))


def _fold_code(
    fold: Fold, bank: Bank, like: jax.ShapeDtypeStruct, parameters: int, maps: int
) -> Code:
    """As in sweep.h, the slots hold the results, the maps, the memory, `wanted` and the notes."""
    ends = np.cumsum([0, fold.results, maps, fold.memory]).tolist()
    results, given, memory = map(range, ends, ends[1:])

    def changed(graph: _Graph, slots: Sequence[int], nodes: Sequence[int]) -> tuple[int, ...]:
        pairs = zip(slots, nodes, strict=True)
        return graph.assemble({k: n for k, n in pairs if graph.nodes[n] != (Op.LOAD, k)})

    graph = _Graph(bank, like, constants=[])
    outputs = graph.trace(fold.watch, parameters, results, memory, given)
    notes = range(ends[-1], ends[-1] + 1 + len(outputs[3]))
    watch = changed(graph, [*results, *memory, *notes], jax.tree.leaves(outputs))
    graph = _Graph(bank, like, graph.constants)
    outputs = graph.trace(fold.record, parameters, results, notes[1:], given)
    record = changed(graph, results, outputs)
    return Code(watch, record, np.array(graph.constants).tobytes(), fold.results, len(notes))


class _Graph:
    """Arithmetic on a bank's maps as numbered nodes, of which equal ones are made once."""

    def __init__(self, bank: Bank, like: jax.ShapeDtypeStruct, constants: list[float]) -> None:
        self.bank, self.like, self.constants = bank, like, constants
        self.nodes: list[Node] = []
        self._numbers: dict[Node, int] = {}
        self._sampled: set[int] = set()  # the nodes that differ from sample to sample

    def trace(
        self, function: Callable[..., Any], parameters: int, *slots: range, gives_maps: bool = False
    ) -> PyTree:
        """The nodes of `function(raw, *slots)`, in the structure of its result."""
        count, ndim = len(self.bank.wanted), len(self.bank.wanted[0])
        scalars = [self.node(Op.PARAMETER, k) for k in range(ndim + parameters)]
        growth = scalars[0]  # dt/d log σ along the first axis: see `Factor`
        if self.bank.gaussian.method.diffuses:
            growth = self.node(Op.MUL, growth, growth)
        values = [self.node(Op.READ, k) for k in range(count)]
        slopes = range(count, 2 * count) if self.bank.aspect else ()
        rates = [self.node(Op.MUL, growth, self.node(Op.READ, k)) for k in slopes]
        loads = [[self.node(Op.LOAD, k) for k in each] for each in slots]
        inputs = Raw._make([values, rates, scalars[:ndim], scalars[ndim:]]), *loads
        scalar = jax.ShapeDtypeStruct((), self.like.dtype)
        shapes = jax.tree.map(lambda n: scalar if n in scalars else self.like, inputs)
        traced, results = jax.make_jaxpr(function, return_shape=True)(*shapes)
        kinds = {(y.shape, y.dtype) for y in jax.tree.leaves(results)}
        if gives_maps and kinds != {(self.like.shape, self.like.dtype)}:
            raise _UntranslatableError
        outputs = _add_jaxpr(self, traced, jax.tree.leaves(inputs))
        return jax.tree.unflatten(jax.tree.structure(results), outputs)

    def node(self, *node: int) -> int:
        """The number of a node with this value, simplified where that changes no bit."""
        match node:
            case Op.MUL, a, b if 1 in (self._value(a), self._value(b)):
                return a if self._value(b) == 1 else b
            case Op.ADD | Op.SUB, a, b if self._value(b) == 0:  # as in XLA, -0 stays
                return a
            case Op.ADD, a, b if self._value(a) == 0:
                return b
            case Op.MUL | Op.ADD, a, b if a > b:
                return self.node(node[0], b, a)
            case Op.DIV, a, b if abs(math.frexp(self._value(b))[0]) == 0.5:  # a power of two
                return self.node(Op.MUL, a, self.number(1 / self._value(b)))
            case Op.NEG, a if self.nodes[a][0] == Op.NEG:
                return self.nodes[a][1]
            case Op.SELECT, test, no, yes:
                return self._select(test, no, yes)
        if self.bank.is_foreign and self._is_rewritten(*node):
            raise _UntranslatableError
        return self._plain(node)

    def number(self, value: float) -> int:
        """The node of a constant."""
        known = [repr(constant) for constant in self.constants]  # which tells 0 from -0
        if repr(value := float(value)) not in known:
            self.constants.append(value)
        return self.node(Op.NUMBER, [*known, repr(value)].index(repr(value)))

    def assemble(self, stores: dict[int, int]) -> tuple[int, ...]:
        """The code that puts a node into each of these slots."""
        nodes = dict(enumerate(self.nodes))
        users = _users(nodes, stores)
        setup: set[int] = set()  # what depends on the level alone, and so runs once for it
        for n in sorted(users):
            op, *arguments = nodes[n]
            if op < Op.READ or (op > Op.STORE and setup.issuperset(arguments)):
                setup.add(n)
            elif op in _WITH_PRODUCT:  # a product with one user joins that user's instruction
                for first, other in [arguments] if op == Op.SUB else [arguments, arguments[::-1]]:
                    if nodes[first][0] == Op.MUL and len(users[first]) == 1 and first not in setup:
                        nodes[n] = (_WITH_PRODUCT[op], *nodes[first][1:], other)
        return _with_registers(nodes, setup, stores)

    def _is_rewritten(self, op: int, *arguments: int) -> bool:
        """Whether XLA would simplify a node, as log(exp x) to x, and so overflow differently."""
        if op <= Op.STORE or (op != Op.LOG and arguments[-1] not in self._sampled):
            return False
        inner = [self.nodes[n] for n in arguments]
        last = inner[-1][0]
        is_square = last == Op.MUL and inner[-1][1] == inner[-1][2]
        return (
            (op == Op.LOG and last in (Op.EXP, Op.SQRT))
            or (op == Op.SQRT and is_square)
            or (op == Op.MUL and inner[0][0] == last == Op.EXP)
            or (op == Op.DIV and last == Op.EXP)
        )

    def _plain(self, node: Node) -> int:
        if node not in self._numbers:
            self._numbers[node] = len(self.nodes)
            op, *arguments = node
            reads_samples = op > Op.STORE and self._sampled.intersection(arguments)
            if op in (Op.READ, Op.LOAD) or reads_samples:
                self._sampled.add(len(self.nodes))
            self.nodes.append(node)
        return self._numbers[node]

    def _value(self, n: int) -> float:
        """The constant that a node holds; NaN if it is not one."""
        op, *arguments = self.nodes[n]
        return self.constants[arguments[0]] if op == Op.NUMBER else math.nan

    def _select(self, test: int, no: int, yes: int) -> int:
        op, *compared = self.nodes[test]
        if op == Op.EQ and self._value(compared[1]) == 0:  # SELECT itself compares with zero
            return self._select(compared[0], yes, no)
        no, yes = self._unguarded(no, test, False), self._unguarded(yes, test, True)
        return no if no == yes else self._plain((Op.SELECT, test, no, yes))

    def _unguarded(self, n: int, test: int, outcome: bool) -> int:
        """In where(t, sqrt(where(t, x, 1)), 0) and the like, drop the inner guard of gradients."""
        op, *arguments = self.nodes[n]
        if op not in (Op.DIV, Op.SQRT) or self.nodes[arguments[-1]][:2] != (Op.SELECT, test):
            return n
        *_, no, yes = self.nodes[arguments[-1]]
        return self.node(op, *arguments[:-1], yes if outcome else no)


def _add_jaxpr(graph: _Graph, closed: ClosedJaxpr, inputs: Sequence[int]) -> list[int]:
    """The nodes of a jaxpr's results. Its values must be scalars or maps."""
    jaxpr, constants = closed.jaxpr, [_add_constant(graph, value) for value in closed.consts]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(atom: Var | Literal) -> int:
        return _add_constant(graph, atom.val) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        operands, options = list(map(read, equation.invars)), equation.params
        if equation.primitive.name in ("jit", "pjit", "custom_jvp_call"):
            results = _add_jaxpr(graph, options.get("jaxpr") or options["call_jaxpr"], operands)
        elif len(operands) <= 3 and _fits_floats(equation, graph.like):
            results = [_add_primitive(graph, equation, *operands)]
        else:
            raise _UntranslatableError
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _add_constant(graph: _Graph, value: jax.typing.ArrayLike) -> int:
    is_key = isinstance(value, jax.Array) and issubdtype(value.dtype, prng_key)
    if isinstance(value, jax.core.Tracer) or np.ndim(value) or is_key:
        raise _UntranslatableError
    number = np.asarray(value)
    is_exact_integer = number.dtype.kind == "i" and abs(int(number)) <= _EXACT_INTEGERS
    if number.dtype.kind not in "bf" and not is_exact_integer:
        raise _UntranslatableError
    return graph.number(float(number))


def _fits_floats(equation: JaxprEqn, like: jax.ShapeDtypeStruct) -> bool:
    """Whether an equation means the same on the maps' floats. An integer may only be passed on."""
    outputs: list[Any] = [atom.aval for atom in equation.outvars]
    given: list[Any] = [atom.aval for atom in equation.invars]
    if len(outputs) != 1 or outputs[0].shape not in ((), like.shape):
        return False
    name, result = equation.primitive.name, outputs[0].dtype
    if name == "convert_element_type":
        # XLA turns a product with a truth value into a choice, which drops a NaN.
        widens = given[0].dtype.kind == "i" and np.can_cast(given[0].dtype, result)
        to_floats = result == like.dtype and given[0].dtype.kind != "b"
        return to_floats or widens or given[0].dtype == result
    if name == "select_n" and given[0].dtype != bool:
        return False
    # With x64 on, Python's numbers are float64 until they meet a map.
    if result.kind == "f" and all(a.dtype in (like.dtype, bool) for a in given):
        return result == like.dtype
    if result.kind == "b":
        return all(a.dtype.kind != "f" or a.dtype == like.dtype for a in given)
    return name in ("select_n", "broadcast_in_dim") and result.kind in "if"


def _add_primitive(graph: _Graph, equation: JaxprEqn, a: int = -1, b: int = -1, c: int = -1) -> int:
    node, number, name = graph.node, graph.number, equation.primitive.name
    match name:
        case "broadcast_in_dim" | "convert_element_type" | "stop_gradient" | "copy" | "pvary":
            return a
        case "add" | "sub" | "mul" | "div" | "max" | "lt" | "le" | "eq":
            return node(Op[name.upper()], a, b)
        case "neg" | "abs" | "sqrt" | "exp" | "log":
            return node(Op[name.upper()], a)
        case "add_any" | "and" | "or":
            return node({"add_any": Op.ADD, "and": Op.MUL, "or": Op.MAX}[name], a, b)
        case "gt" | "ge":
            return node(Op.LT if name == "gt" else Op.LE, b, a)
        case "not" | "ne":
            return node(Op.EQ, a if name == "not" else node(Op.EQ, a, b), number(0))
        case "min":
            return node(Op.NEG, node(Op.MAX, node(Op.NEG, a), node(Op.NEG, b)))
        case "select_n" if c >= 0:
            return node(Op.SELECT, a, b, c)
        case "is_finite":
            return node(Op.LT, node(Op.ABS, a), number(math.inf))
        case "sign" if graph.nodes[a][0] != Op.NUMBER:  # of a constant -0, XLA makes 0
            negative = node(Op.SELECT, node(Op.LT, a, number(0)), a, number(-1))
            return node(Op.SELECT, node(Op.LT, number(0), a), negative, number(1))
        case "square" | "integer_pow":
            power, product = equation.params.get("y", 2), number(1)
            for bit in range(abs(power).bit_length()):  # by squaring, as JAX does
                a = node(Op.MUL, a, a) if bit else a
                product = node(Op.MUL, product, a) if abs(power) >> bit & 1 else product
            return product if power >= 0 else node(Op.DIV, number(1), product)
    raise _UntranslatableError


def _with_registers(
    nodes: dict[int, Node], setup: set[int], stores: dict[int, int]
) -> tuple[int, ...]:
    """The length of the setup, then five words for each instruction: op, register, a, b and c."""
    users = _users(nodes, stores)
    register: dict[int, int] = {}
    free, words = list(range(len(users), -1, -1)), [len(setup)]
    for n in sorted(users, key=lambda n: (n not in setup, n)):
        op, *arguments = nodes[n]
        register[n] = free.pop()
        operands = [register[a] for a in arguments] if op > Op.STORE else arguments
        words += [op, register[n], *operands, 0, 0][:5]
        # A register is free after its last user, unless it carries the setup to the samples.
        for a in set(arguments) if op > Op.STORE else ():
            if n == max(users[a]) and (a not in setup or setup.issuperset(users[a])):
                free.append(register[a])
    if max(register.values(), default=0) >= _MOST_REGISTERS:
        raise _UntranslatableError
    for slot, n in stores.items():
        words += [Op.STORE, register[n], slot, 0, 0]
    return tuple(map(int, words))


def _users(nodes: dict[int, Node], stores: dict[int, int]) -> dict[int, list[float]]:
    """The nodes that are needed, each with the nodes that read it. A store counts as infinity."""
    users: dict[int, list[float]] = {n: [math.inf] for n in stores.values()}
    for n in reversed(nodes):
        if n in users and nodes[n][0] > Op.STORE:
            for argument in nodes[n][1:]:
                users.setdefault(argument, []).append(n)
    return users
