"""Users' own functions, whose results must follow the present value of every variable they read.

JAX caches programs by the identity of a function. So a user's function is traced on each call, and
a fingerprint of the trace is part of the cache key. Where a trace does not show all that the
function does, as with a callback, the fingerprint is a new `object()`, which equals nothing, so no
program is reused. A trace takes a millisecond, which `values_read` saves for a simple function.
"""

import builtins
import contextlib
import copy
import dataclasses
import dis
import functools
import os
import sys
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var
from jax.sharding import AbstractMesh, Mesh

from jscsp._arguments.checks import AnyArray, PyTree, is_traced

Value = TypeVar("Value")

_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"
_CUSTOM_JVP = "custom_jvp_call"
# A `custom_jvp` rule may call a function with a rule of its own, and so on. Each step costs a trace
# in every call, so beyond this many the program is not reused.
_DEEPEST_RULE = 3
# Packages whose functions read no variable of the user's, and the exceptions among those.
_LIBRARIES = {"builtins", "functools", "itertools", "jax", "jscsp", "math", "numpy", "scipy"}
_LARGEST_COPIED = 2**16  # numbers in an array; an object may hold a whole data set
_READ_ANYTHING = (eval, exec, globals, input, open, __import__)
_FROM_LIBRARIES: dict[int, object] = {}  # what `values_read` has met so far, by its `id`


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


def values_read(value: object) -> Hashable | None:
    """A key for all that a function can read, or None if only a trace would show that.

    The key follows closures, defaults and global names through further functions and containers.
    It ends at numbers, arrays and the functions of known libraries. It holds while the function,
    or a `frozen` copy of it, is alive.
    """
    seen: list[FunctionType] = []

    def key(value: Any) -> Hashable:
        kind = type(value)
        if kind is tuple or kind is list or kind is dict:
            return kind, *map(key, value.items() if kind is dict else value)
        if value is None or kind in (bool, int, float, str) or isinstance(value, np.number):
            return repr(value)
        if id(value) in _FROM_LIBRARIES:
            return id(value)
        if kind is FunctionType and value in seen:
            return "seen", seen.index(value)
        if _is_in_a_library(value):
            return id(_FROM_LIBRARIES.setdefault(id(value), value))
        if kind is FunctionType:
            seen.append(value)
            read = [
                *_globals_of(value).values(),
                *(c.cell_contents for c in value.__closure__ or ()),
            ]
            read += filter(None, (value.__defaults__, value.__kwdefaults__, value.__dict__))
            return id(value.__code__), *map(key, read)
        if kind is functools.partial:
            return key([value.func, value.args, value.keywords])
        if isinstance(value, np.ndarray | jax.Array) and not is_traced(value):
            return _fingerprint(value)
        raise LookupError

    with contextlib.suppress(LookupError, ValueError):  # ValueError: a variable is not yet set
        return key(value)
    return None


def frozen(value: Value) -> Value:
    """A copy of a function that keeps the present values of its variables.

    JAX may trace a function long after the call, for a derivative or to compile, when a loop's
    variable has moved on. Classes and large arrays are not copied, nor what users' modules hold.
    """
    copies: dict[int, Any] = {}  # by the `id` of the original, since values may refer to each other

    def copied(value: Any) -> Any:
        if type(value) in (tuple, list, dict):
            return type(value)(map(copied, value.items() if type(value) is dict else value))
        if type(value) is functools.partial:
            return functools.partial(*copied((value.func, *value.args)), **copied(value.keywords))
        if id(value) in copies or isinstance(value, jax.Array | type) or _is_in_a_library(value):
            return copies.get(id(value), value)
        if isinstance(value, np.ndarray):
            return value.copy() if value.size <= _LARGEST_COPIED else value
        if isinstance(value, MethodType):
            return MethodType(copied(value.__func__), copied(value.__self__))
        if type(value) is ModuleType:
            vars(module := ModuleType(value.__name__)).update(vars(value))
            return module
        if type(value) is FunctionType:
            return copied_function(value)
        if not type(value).__module__.startswith("jax"):  # JAX's own objects may count by identity
            with contextlib.suppress(Exception):  # what cannot be copied is kept
                new = copies[id(value)] = copy.copy(value)
                if new is not value and hasattr(new, "__dict__"):
                    vars(new).update(copied(vars(value)))
                return new
        return value

    def copied_function(old: FunctionType) -> FunctionType:
        cells = tuple(CellType() for _ in old.__closure__ or ())
        new = copies[id(old)] = FunctionType(old.__code__, dict(old.__globals__), closure=cells)
        if not _is_in_a_library(sys.modules.get(old.__globals__.get("__name__", ""))):
            read = _globals_of(old).keys() & old.__globals__.keys()
            new.__globals__.update({name: copied(old.__globals__[name]) for name in read})
        for name in ("__defaults__", "__kwdefaults__", "__dict__"):
            setattr(new, name, copied(getattr(old, name)))
        for cell, original in zip(cells, old.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):
                cell.cell_contents = copied(original.cell_contents)
        return new

    return copied(value)


def _globals_of(function: FunctionType) -> dict[str, object]:
    own, names = function.__globals__, _global_names(function.__code__)
    return {name: own[name] if name in own else getattr(builtins, name, None) for name in names}


def _is_in_a_library(value: object) -> bool:
    """Whether this is a module of one of the `_LIBRARIES`, or what such a module has by name."""
    if isinstance(value, ModuleType):
        return value.__name__.partition(".")[0] in _LIBRARIES and value is not builtins
    module = sys.modules.get(str(getattr(value, "__module__", None)))
    return (
        module is not None
        and getattr(module, str(getattr(value, "__name__", "")), None) is value
        and (module is builtins or _is_in_a_library(module))
        and value not in _READ_ANYTHING
    )


@functools.lru_cache(maxsize=256)
def _global_names(code: CodeType) -> list[str]:
    """The global names that this code looks up. An `import` statement counts as `__import__`."""
    steps = dis.get_instructions(code)
    names = [
        step.argval if step.opname == "LOAD_GLOBAL" else "__import__"
        for step in steps
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME", "IMPORT_NAME")
    ]
    inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return sorted({*names, *(name for each in inner for name in _global_names(each))})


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
