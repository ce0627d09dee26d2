"""From a jaxpr of elementwise primitives to a graph."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jscsp._engines.native.graph import Graph, NotPointwiseError, Op

# The shape and the dtype of the maps that a function is given.
Kind = tuple[tuple[int, ...], np.dtype]


def add_jaxpr(graph: Graph, closed: Any, inputs: Sequence[int], kind: Kind) -> list[int]:
    """The nodes of a closed jaxpr's results. Its values must be scalars or maps."""
    jaxpr, constants = closed.jaxpr, [_number(graph, value) for value in closed.consts]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(atom: Any) -> int:
        return _number(graph, atom.val) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        operands, options = list(map(read, equation.invars)), equation.params
        if equation.primitive.name in ("jit", "pjit", "custom_jvp_call"):
            results = add_jaxpr(
                graph, options.get("jaxpr") or options["call_jaxpr"], operands, kind
            )
        elif len(operands) <= 3 and _fits_floats(equation, kind):
            results = [_add_primitive(graph, equation, *operands)]
        else:
            raise NotPointwiseError
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _number(graph: Graph, value: Any) -> int:
    if isinstance(value, jax.core.Tracer) or np.ndim(value) or _is_key(value):
        raise NotPointwiseError
    number = np.asarray(value)
    if number.dtype.kind not in "bif" or (number.dtype.kind == "i" and abs(int(number)) > 2**24):
        raise NotPointwiseError
    return graph.number(float(number))


def _is_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def _fits_floats(equation: Any, kind: Kind) -> bool:
    """Whether it means the same on floats of one type. An integer may only be passed on."""
    if len(equation.outvars) != 1 or equation.outvars[0].aval.shape not in ((), kind[0]):
        return False
    name, result = equation.primitive.name, equation.outvars[0].aval
    given = [atom.aval for atom in equation.invars]
    if name == "convert_element_type":
        # XLA turns a product with a truth value into a choice, which drops a NaN.
        widens = given[0].dtype.kind == "i" and np.can_cast(given[0].dtype, result.dtype)
        to_floats = result.dtype == kind[1] and given[0].dtype.kind != "b"
        return to_floats or widens or given[0].dtype == result.dtype
    if name == "select_n" and given[0].dtype != bool:
        return False
    passes_on = name in ("select_n", "broadcast_in_dim")
    # With x64 on, Python's numbers are float64 until they meet a map.
    if result.dtype.kind == "f" and all(a.dtype in (kind[1], bool) for a in given):
        return result.dtype == kind[1]
    if result.dtype.kind == "b":
        return all(a.dtype.kind != "f" or a.dtype == kind[1] for a in given)
    return passes_on and result.dtype.kind in "if"


def _add_primitive(graph: Graph, equation: Any, a: int = -1, b: int = -1, c: int = -1) -> int:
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
    raise NotPointwiseError
