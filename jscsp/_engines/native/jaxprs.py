"""From a jaxpr of elementwise primitives to a graph."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jscsp._engines.native.graph import Graph, Op


class NotPointwiseError(Exception):
    """The function does something that the native engine cannot, or closes over an array."""


def add_jaxpr(
    graph: Graph, closed: Any, inputs: Sequence[int], shape: tuple[int, ...]
) -> list[int]:
    """The nodes of a closed jaxpr's results. Its values must be scalars or have this shape."""
    jaxpr, constants = closed.jaxpr, [_number(graph, value) for value in closed.consts]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(atom: Any) -> int:
        return _number(graph, atom.val) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        operands, options = list(map(read, equation.invars)), equation.params
        if equation.primitive.name in ("jit", "pjit", "custom_jvp_call"):
            results = add_jaxpr(
                graph, options.get("jaxpr") or options["call_jaxpr"], operands, shape
            )
        elif len(operands) <= 3 and _fits_floats(equation, shape):
            results = [_add_primitive(graph, equation, *operands)]
        else:
            raise NotPointwiseError
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _number(graph: Graph, value: Any) -> int:
    if isinstance(value, jax.core.Tracer) or np.ndim(value) or np.iscomplexobj(value):
        raise NotPointwiseError
    return graph.number(float(value))


def _fits_floats(equation: Any, shape: tuple[int, ...]) -> bool:
    """Whether it means the same on floats: an integer may only be passed on."""
    if not equation.outvars or equation.outvars[0].aval.shape not in ((), shape):
        return False
    dtype = equation.outvars[0].aval.dtype
    if dtype.kind == "f":
        return dtype.itemsize >= 4
    from_float = any(atom.aval.dtype.kind == "f" for atom in equation.invars)
    passes_on = equation.primitive.name in ("select_n", "broadcast_in_dim", "convert_element_type")
    if from_float and equation.primitive.name == "convert_element_type":
        return False
    return dtype.kind == "b" or (dtype.kind == "i" and passes_on)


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
        case "sign":
            negative = node(Op.SELECT, node(Op.LT, a, number(0)), a, number(-1))
            return node(Op.SELECT, node(Op.LT, number(0), a), negative, number(1))
        case "square" | "integer_pow":
            power, product = equation.params.get("y", 2), number(1)
            for _ in range(abs(power)):
                product = node(Op.MUL, product, a)
            return product if power >= 0 else node(Op.DIV, number(1), product)
    raise NotPointwiseError
