"""What a user's function does: what it reads, what it computes, and if a feature is pointwise.

JAX caches programs by the identity of a function, but a plain call must see the present value of
every variable that the function reads. So the function is traced on each call, and a fingerprint
of the trace is part of the cache key. Where a trace does not show all that the function does, as
with a callback, the fingerprint is a new `object()`, which equals nothing, so no program is reused.
"""

import dataclasses
import functools
import os
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var
from jax.sharding import AbstractMesh, Mesh

from jscsp._arguments.checks import AnyArray, PyTree, default_float
from jscsp._arguments.limits import MAX_FEATURE_AXES, MAX_ORDER, check_limit
from jscsp._runtime import Operation
from jscsp._scale_space.grid import Order
from jscsp._scale_space.jet import Jet

_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"
_CUSTOM_JVP = "custom_jvp_call"
# A `custom_jvp` rule may call a function with a rule of its own, and so on. Each step costs a trace
# in every call, so beyond this many the program is not reused.
_DEEPEST_RULE = 3
# A feature may respond only to derivatives of some size, so `is_pointwise` tries several.
_TRIAL_SIZES = (1e-4, 1e-2, 1, 1e2, 1e4)
# XLA may round differently at two places in an array. This share of the values' range is allowed.
_TRIAL_SLACK = 1e-4


@dataclasses.dataclass(frozen=True)
class Snapshot:
    """A hashable stand-in for a function of a jet, with the values that it read when it was traced.

    Attributes:
        identity: The function's `id`. JAX may trace the function again later, so another with the
            same trace cannot share its program.
        fingerprint: Equal for traces that compute the same.
        orders: The derivatives that the function reads.
    """

    function: Callable[[Jet], jax.Array] = dataclasses.field(compare=False)
    identity: Hashable
    fingerprint: Hashable
    orders: tuple[Order, ...]

    def __call__(self, jet: Jet) -> jax.Array:
        return self.function(jet)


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


def snapshot(function: Callable[[Jet], jax.Array], ndim: int) -> Snapshot:
    """Trace the function now, on a jet over `ndim` axes that records which orders are read."""
    check_limit("the number of filtered axes", ndim, MAX_FEATURE_AXES, "pass `axes`")
    read: list[Order] = []

    def probe(sample: jax.Array) -> jax.Array:
        class Recorder(Jet):
            def __getitem__(self, order: int | Order) -> jax.Array:
                key = order if isinstance(order, tuple) else (order,)
                if len(key) != ndim or min(key) < 0 or sum(key) > MAX_ORDER:
                    raise ValueError(
                        f"the feature reads jet[{order}], but an index is one order for each of "
                        f"{ndim} filtered axes, from 0 and adding up to at most {MAX_ORDER}"
                    )
                read.append(key)
                return sample * (1 + read.index(key))  # so that the trace shows which is used

        return function(Recorder({(0,) * ndim: sample}))

    # Each axis has another length, so that a result with its axes mixed up is refused.
    sample = jax.ShapeDtypeStruct(tuple(range(7, 7 + ndim)), default_float())
    trace, result = jax.make_jaxpr(probe, return_shape=True)(sample)
    if not read or getattr(result, "shape", None) != sample.shape:
        raise ValueError("a feature must read its jet and return one value for each sample")
    # A bound method is a new object each time that it is looked up, but its two parts are not.
    parts = (getattr(function, name, function) for name in ("__self__", "__func__"))
    orders, fingerprint = tuple(sorted(set(read))), (tuple(read), _fingerprint(trace))
    rules = _custom_rules(probe, sample, trace)
    return Snapshot(function, tuple(map(id, parts)), (fingerprint, rules), orders)


@functools.lru_cache(maxsize=64)
def is_pointwise(function: Snapshot) -> bool:
    """Whether the function's value at a sample depends on that sample's derivatives alone.

    It is tried on random jets. Half of the samples are copied to other places in a second jet,
    among other and larger neighbours, and each must keep its value there.
    """
    rng, dtype, ndim = np.random.default_rng(0), default_float(), len(function.orders[0])
    shape = (11 if ndim < 4 else 3,) * ndim  # few samples, even with many axes
    sample: Any = jax.ShapeDtypeStruct(shape, dtype)
    trace = jax.make_jaxpr(function)(Jet(dict.fromkeys(function.orders, sample)))

    def evaluate(jet: jax.Array) -> jax.Array:
        return jax.core.eval_jaxpr(trace.jaxpr, list(map(_concrete, trace.consts)), *jet)[0]

    # Compiled ahead, so that it runs at once even inside the caller's `jit`.
    jets = jax.ShapeDtypeStruct((len(function.orders), *shape), dtype)
    with jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
        compiled = jax.jit(evaluate).lower(jets).compile()
        for size in _TRIAL_SIZES:
            first, second = (size * rng.normal(size=jets.shape).astype(dtype) for _ in range(2))
            here, there = (rng.permutation(first[0].size)[::2] for _ in range(2))
            second *= 3
            second.reshape(len(first), -1)[:, there] = first.reshape(len(first), -1)[:, here]
            before = np.asarray(compiled(first), float).ravel()[here]
            after = np.asarray(compiled(second), float).ravel()[there]
            finite = before[np.isfinite(before)]
            slack = _TRIAL_SLACK * np.ptp(finite) if finite.size else 0
            if not np.allclose(before, after, 4 * np.finfo(np.float32).eps, slack, equal_nan=True):
                return False
    return True


def _concrete(value: AnyArray) -> AnyArray:
    """The value, or a stand-in if it is traced, as a weight that is being learnt is."""
    if not isinstance(value, jax.core.Tracer):
        return value
    if jnp.issubdtype(value.dtype, jnp.floating):
        return np.random.default_rng(1).uniform(0.5, 1.5, value.shape).astype(value.dtype)
    return jnp.zeros(value.shape, value.dtype)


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
    if isinstance(value, Operation):  # one of our filters, which compare by value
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
