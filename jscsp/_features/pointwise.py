"""Whether a user's feature reads each sample's jet alone.

Detectors and point queries give a feature small windows, and tiles give it parts of a signal. One
that looks at neighbours, as Harris's measure does, would be wrong there without any error.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jscsp._checks import default_float
from jscsp._features.feature import Feature
from jscsp._features.snapshot import Snapshot
from jscsp._filtering.jet import Jet

# A feature may respond only to derivatives of some size, so the trial takes several.
_SIZES = (1e-4, 1e-2, 1, 1e2, 1e4)
_ROUNDING = 1e-4  # of the range of values: two places in an array may be computed in two ways


def check_pointwise(feature: Feature, where: str) -> None:
    """Refuse a feature, as `as_it_stands` gave it, that is not."""
    if isinstance(feature.function, Snapshot) and not _is_pointwise(feature.function):
        raise ValueError(
            f"{where} needs a pointwise feature, but this one's value at a sample depends on "
            "other samples or on its place; compute it for a whole array with scale_space"
        )


@functools.lru_cache(maxsize=64)
def _is_pointwise(function: Snapshot) -> bool:
    """By a trial on random jets: each sample must keep its value among other neighbours."""
    rng, dtype, ndim = np.random.default_rng(0), default_float(), len(function.orders[0])
    shape = (11 if ndim < 4 else 3,) * ndim
    sample = jax.ShapeDtypeStruct(shape, dtype)
    trace = jax.make_jaxpr(function)(Jet(dict.fromkeys(function.orders, sample)))  # type: ignore[arg-type]

    def stand_in(value: Any) -> Any:
        """For a traced value that the function reads, such as a weight that is being learnt."""
        if not isinstance(value, jax.core.Tracer):
            return value
        if jnp.issubdtype(value.dtype, jnp.floating):
            return np.random.default_rng(1).uniform(0.5, 1.5, value.shape).astype(value.dtype)
        return jnp.zeros(value.shape, value.dtype)

    def evaluate(jet: jax.Array) -> jax.Array:
        return jax.core.eval_jaxpr(trace.jaxpr, list(map(stand_in, trace.consts)), *jet)[0]

    # Compiled ahead, so that it runs at once even inside the caller's `jit`.
    jets = jax.ShapeDtypeStruct((len(function.orders), *shape), dtype)
    with jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
        compiled = jax.jit(evaluate).lower(jets).compile()
        for size in _SIZES:
            first, second = (size * rng.normal(size=jets.shape).astype(dtype) for _ in range(2))
            here, there = (rng.permutation(first[0].size)[::2] for _ in range(2))
            second *= 3
            second.reshape(len(first), -1)[:, there] = first.reshape(len(first), -1)[:, here]
            before, after = (
                np.asarray(compiled(jet), float).ravel()[places]
                for jet, places in ((first, here), (second, there))
            )
            finite = before[np.isfinite(before)]
            slack = _ROUNDING * np.ptp(finite) if finite.size else 0
            if not np.allclose(before, after, 4 * np.finfo(np.float32).eps, slack, equal_nan=True):
                return False
    return True
