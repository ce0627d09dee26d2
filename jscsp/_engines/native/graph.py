"""Pointwise arithmetic as a graph, and the code for it that program.h interprets.

Each instruction is a pass over memory, so the fewer the better. Truth values are 0 and 1.
"""

import enum
import math
from typing import Any

Op = enum.IntEnum(  # as in program.h
    "Op",
    "NUMBER PARAMETER READ LOAD STORE "
    "ADD SUB MUL DIV MUL_ADD MUL_SUB MUL_MUL MAX LT LE EQ SELECT NEG ABS SQRT EXP LOG",
    start=0,
)
_MOST_REGISTERS = 4096  # as in program.h
_WITH_PRODUCT = {Op.ADD: Op.MUL_ADD, Op.SUB: Op.MUL_SUB, Op.MUL: Op.MUL_MUL}

Node = tuple[Any, ...]  # an op, then other nodes' numbers or, up to STORE, a source's


class NotPointwiseError(Exception):
    """The function does something that the interpreter cannot do exactly as XLA does."""


class Graph:
    """Numbered nodes, of which equal ones are made once. Graphs may share their `constants`."""

    def __init__(self, constants: list[float], *, may_overflow: bool) -> None:
        self._may_overflow = may_overflow
        self.nodes: list[Node] = []
        self._numbers: dict[Node, int] = {}
        self._constants = constants
        self._sampled: set[int] = set()  # the nodes that differ from sample to sample

    def node(self, *node: Any) -> int:
        """The number of a node with this value."""
        match node:
            case Op.MUL, a, b if 1 in (self._value(a), self._value(b)):
                return a if self._value(b) == 1 else b
            case Op.ADD | Op.SUB, a, b if self._value(b) == 0:  # as in XLA, -0 stays
                return a
            case Op.ADD, a, b if self._value(a) == 0:
                return b
            case Op.MUL | Op.ADD, a, b if a > b:
                return self.node(node[0], b, a)
            case Op.DIV, a, b if abs(math.frexp(self._value(b))[0]) == 0.5:
                return self.node(Op.MUL, a, self.number(1 / self._value(b)))
            case Op.NEG, a if self.nodes[a][0] == Op.NEG:
                return self.nodes[a][1]
            case Op.SELECT, test, no, yes:
                return self._select(test, no, yes)
        if self._may_overflow and self._is_rewritten(*node):
            raise NotPointwiseError
        return self._plain(node)

    def number(self, value: float) -> int:
        """The node of a constant."""
        known = [repr(constant) for constant in self._constants]  # which tells 0 from -0
        if repr(value := float(value)) not in known:
            self._constants.append(value)
        return self.node(Op.NUMBER, [*known, repr(value)].index(repr(value)))

    def assemble(self, stores: dict[int, int]) -> tuple[int, ...]:
        """The code that puts these nodes into these slots."""
        nodes = dict(enumerate(self.nodes))
        users = _users(nodes, stores)
        setup: set[int] = set()  # what depends on the level alone
        for n in sorted(users):
            op, *arguments = nodes[n]
            if op < Op.READ or (op > Op.STORE and setup.issuperset(arguments)):
                setup.add(n)
            elif op in _WITH_PRODUCT:
                for first, other in [arguments, arguments[::-1]][: 1 + (op != Op.SUB)]:
                    if nodes[first][0] == Op.MUL and len(users[first]) == 1 and first not in setup:
                        nodes[n] = (_WITH_PRODUCT[op], *nodes[first][1:], other)
        return _with_registers(nodes, setup, stores)

    def _is_rewritten(self, op: Op, *arguments: int) -> bool:
        """Whether XLA would cancel it against its operands, and so overflow elsewhere."""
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
            if op in (Op.READ, Op.LOAD) or (
                op > Op.STORE and self._sampled.intersection(arguments)
            ):
                self._sampled.add(len(self.nodes))
            self.nodes.append(node)
        return self._numbers[node]

    def _value(self, n: int) -> float:
        op, *arguments = self.nodes[n]
        return self._constants[arguments[0]] if op == Op.NUMBER else math.nan

    def _select(self, test: int, no: int, yes: int) -> int:
        op, *compared = self.nodes[test]
        if op == Op.EQ and self._value(compared[1]) == 0:  # SELECT itself compares with zero
            return self._select(compared[0], yes, no)
        no, yes = self._given(no, test, 2), self._given(yes, test, 3)
        return no if no == yes else self._plain((Op.SELECT, test, no, yes))

    def _given(self, n: int, test: int, branch: int) -> int:
        """Without the inner `where` of a pair, which is there for gradients alone."""
        op, *arguments = self.nodes[n]
        if op not in (Op.DIV, Op.SQRT):
            return n
        inner = self.nodes[arguments[-1]]
        return (
            self.node(op, *arguments[:-1], inner[branch]) if inner[:2] == (Op.SELECT, test) else n
        )


def _users(nodes: dict[int, Node], stores: dict[int, int]) -> dict[int, list[float]]:
    """The nodes that are needed, each with those that read it."""
    users: dict[int, list[float]] = {n: [math.inf] for n in stores.values()}
    for n in reversed(nodes):
        if n in users and nodes[n][0] > Op.STORE:
            for argument in nodes[n][1:]:
                users.setdefault(argument, []).append(n)
    return users


def _with_registers(
    nodes: dict[int, Node], setup: set[int], stores: dict[int, int]
) -> tuple[int, ...]:
    users = _users(nodes, stores)
    register: dict[int, int] = {}
    free, words = list(range(len(users), -1, -1)), [len(setup)]
    for n in sorted(users, key=lambda n: (n not in setup, n)):
        op, *arguments = nodes[n]
        register[n] = free.pop()
        operands = [register[a] for a in arguments] if op > Op.STORE else arguments
        words += [op, register[n], *operands, 0, 0][:5]
        # What the samples need of the setup must last through every chunk.
        for a in set(arguments) if op > Op.STORE else ():
            if n == max(users[a]) and (a not in setup or setup.issuperset(users[a])):
                free.append(register[a])
    if max(register.values(), default=0) >= _MOST_REGISTERS:
        raise NotPointwiseError
    for slot, n in stores.items():
        words += [Op.STORE, register[n], slot, 0, 0]
    return tuple(map(int, words))
