"""A user's function of a jet, told apart from itself by the values that it reads now.

JAX keeps programs by the identity of a function, but a plain call must see today's value of every
variable that the function reads. So it is traced on each call, and the trace is part of the key.
"""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jscsp._checks import default_float
from jscsp._filtering.jet import Jet, Order
from jscsp._limits import MAX_FEATURE_AXES, MAX_ORDER, check_limit


@dataclasses.dataclass(frozen=True)
class Snapshot:
    """A function of a jet that is hashable, whatever the function is.

    Attributes:
        identity: Of the function. JAX may trace it again later, so no other can stand for it.
        fingerprint: Of its trace.
        orders: The derivatives that it reads.
    """

    function: Callable[[Jet], jax.Array] = dataclasses.field(compare=False)
    identity: Hashable
    fingerprint: Hashable
    orders: tuple[Order, ...]

    def __call__(self, jet: Jet) -> jax.Array:
        return self.function(jet)


def snapshot(function: Callable[[Jet], jax.Array], ndim: int) -> Snapshot:
    """The function as it stands, for jets over this many axes."""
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
                return sample

        return function(Recorder({(0,) * ndim: sample}))

    sample = jax.ShapeDtypeStruct(tuple(range(7, 7 + ndim)), default_float())
    trace, result = jax.make_jaxpr(probe, return_shape=True)(sample)
    if not read or getattr(result, "shape", None) != sample.shape:
        raise ValueError("a feature must read its jet and return one value for each sample")
    # A bound method is a new object each time that it is named.
    parts = (getattr(function, name, function) for name in ("__self__", "__func__"))
    fingerprint = tuple(read), _fingerprint(trace)
    return Snapshot(function, tuple(map(id, parts)), fingerprint, tuple(sorted(set(read))))


def _fingerprint(value: Any) -> Hashable:
    """Equal for traces, or parts of them, that compute the same."""
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, tuple | list):
        return tuple(map(_fingerprint, value))
    if hasattr(value, "eqns"):
        return _fingerprint(getattr(value, "consts", ())), _equations(
            getattr(value, "jaxpr", value)
        )
    if hasattr(value, "__array__") and hasattr(value, "shape") and not isinstance(value, type):
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(value) if is_key else value)
        return array.shape, array.dtype, array.tobytes()
    # The rules of a custom derivative are wrapped anew in each trace.
    text = repr(value)
    return type(value).__name__ if " at 0x" in text or "Wrapped" in text else text


def _equations(jaxpr: Any) -> Hashable:
    number = {variable: k for k, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def name(atom: Any) -> Hashable:
        return _fingerprint(atom.val) if isinstance(atom, Literal) else number[atom]

    steps = []
    for equation in jaxpr.eqns:
        options = _fingerprint(list(equation.params.values()))
        steps.append((equation.primitive, options, *map(name, equation.invars)))
        for variable in equation.outvars:
            number.setdefault(variable, len(number))
    return tuple(steps), tuple(map(name, jaxpr.outvars))
