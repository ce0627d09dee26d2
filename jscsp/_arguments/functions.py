"""Users' own functions, whose results must follow the present value of every variable they read.

JAX caches programs by the identity of a function. So a user's function is traced on each call, and
a fingerprint of the trace is part of the cache key. Where a trace does not show all that the
function does, as with a callback, the fingerprint is a new `object()`, which equals nothing, so no
program is reused.
"""

import dataclasses
import functools
import os
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var
from jax.sharding import AbstractMesh, Mesh

from jscsp._arguments.checks import AnyArray, PyTree

_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"
_CUSTOM_JVP = "custom_jvp_call"
# A `custom_jvp` rule may call a function with a rule of its own, and so on. Each step costs a trace
# in every call, so beyond this many the program is not reused.
_DEEPEST_RULE = 3


@dataclasses.dataclass(frozen=True)
class _Code:
    jaxpr: Jaxpr = dataclasses.field(compare=False)
    fingerprint: Hashable


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Trace:
    """A function that returns one array, as a pytree whose leaves are the arrays that it read.

    So `jit` compiles it once for all their values, and a minimum can be differentiated in them.
    """

    code: _Code = dataclasses.field(metadata={"static": True})
    constants: list[AnyArray]

    def __call__(self, *arguments: PyTree) -> jax.Array:
        return jax.core.eval_jaxpr(self.code.jaxpr, self.constants, *jax.tree.leaves(arguments))[0]


def trace_now(function: Callable[..., jax.Array], point: AnyArray, *others: PyTree) -> Trace:
    """Trace `function(point, *others)`, which will be differentiated in the floats `point`."""
    trace = jax.make_jaxpr(function)(point, *others)
    rules = _custom_rules(function, point, trace, *others)
    fingerprint = _equations(trace.jaxpr), str(trace.in_avals), rules
    return Trace(_Code(trace.jaxpr, fingerprint), list(trace.consts))


def fingerprint_of(function: Callable[..., PyTree], sample: PyTree, trace: ClosedJaxpr) -> Hashable:
    """A key for the `trace` of `function(sample)`, with the arrays and the rules that it reads."""
    return _fingerprint(trace), _custom_rules(function, sample, trace)


def identity_of(function: object) -> Hashable:
    """The `id` of a function. A bound method is new at each look-up, but its two parts are not."""
    return tuple(id(getattr(function, name, function)) for name in ("__self__", "__func__"))


def _custom_rules(
    function: Callable[..., PyTree], sample: PyTree, trace: ClosedJaxpr, *others: PyTree
) -> Hashable:
    """Fingerprints of the function's derivatives, until one brings in no new `custom_jvp` rule.

    A trace holds such a rule only as a Python function, which may read variables too.
    """
    known: set[Hashable] = set()
    fingerprints: list[Hashable] = []
    while not (found := set(_custom_calls(trace))) <= known:
        if len(fingerprints) == _DEEPEST_RULE:
            return object()
        known |= found
        function = functools.partial(_differentiated, function)
        try:
            trace = jax.make_jaxpr(function)(sample, *others)
        except Exception:  # it has no derivative, which is an error only where one is needed
            return object()
        fingerprints.append(_fingerprint(trace))
    return tuple(fingerprints)


def _differentiated(function: Callable[..., PyTree], sample: jax.Array, *others: PyTree) -> PyTree:
    return jax.jvp(lambda sample: function(sample, *others), (sample,), (sample,))


def _custom_calls(value: object) -> Iterator[Hashable]:
    """What each call of a `custom_jvp` function computes, anywhere in a trace or a part of it."""
    if isinstance(value, tuple | list):
        for item in value:
            yield from _custom_calls(item)
    for equation in getattr(value, "eqns", ()):
        if equation.primitive.name == _CUSTOM_JVP:
            called = equation.params["call_jaxpr"]
            # Our own rules read nothing, and tracing them would double the time of a small call.
            if _PACKAGE not in str(getattr(called, "jaxpr", called).debug_info.func_src_info):
                yield tuple(step.primitive for step in called.eqns)
        yield from _custom_calls(list(equation.params.values()))


def _fingerprint(value: Any) -> Hashable:
    """A key for a trace, or for a constant or a parameter in one; equal if they do the same."""
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, tuple | list):
        return tuple(map(_fingerprint, value))
    if hasattr(value, "eqns"):
        constants = _fingerprint(getattr(value, "consts", ()))
        return constants, _equations(getattr(value, "jaxpr", value))
    if hasattr(value, "__array__") and hasattr(value, "shape") and not isinstance(value, type):
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(value) if is_key else value)
        return array.shape, array.dtype, array.tobytes()
    if type(value).__module__.startswith("jscsp._runtime"):  # our filters compare by value
        return value
    if type(value).__module__ == "jax._src.numpy.hijax":  # as `searchsorted` is, from JAX 0.12
        return _fingerprint([type(value), *vars(value).values()])
    # Python code that runs later, such as a callback, may read anything.
    text = repr(value)
    is_code = callable(value) and not isinstance(value, type | Mesh | AbstractMesh)
    return object() if is_code or " at 0x" in text else text


def _equations(jaxpr: Jaxpr) -> Hashable:
    """The steps of a trace, with its variables numbered in order of appearance."""
    number = {variable: k for k, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def name(atom: Var | Literal) -> Hashable:
        return _fingerprint(atom.val) if isinstance(atom, Literal) else number[atom]

    steps = []
    for equation in jaxpr.eqns:
        given = equation.params
        is_custom = equation.primitive.name == _CUSTOM_JVP  # whose rule `_custom_rules` traces
        options = _fingerprint(given["call_jaxpr"] if is_custom else list(given.values()))
        steps.append((equation.primitive, options, *map(name, equation.invars)))
        for variable in equation.outvars:
            number.setdefault(variable, len(number))
    return tuple(steps), tuple(map(name, jaxpr.outvars))
