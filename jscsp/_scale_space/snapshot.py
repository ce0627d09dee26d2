"""What a user's feature does: which derivatives it reads, and whether it is pointwise."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jscsp._arguments.checks import AnyArray, default_float
from jscsp._arguments.functions import fingerprint_of, identity_of
from jscsp._arguments.limits import MAX_FEATURE_AXES, MAX_ORDER, check_limit
from jscsp._scale_space.grid import Order
from jscsp._scale_space.jet import Jet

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
    fingerprint = tuple(read), fingerprint_of(probe, sample, trace)
    return Snapshot(function, identity_of(function), fingerprint, tuple(sorted(set(read))))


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
