"""A case in float32 on the default device, against the same in float64 on the CPU.

The reference for a gradient is a central difference, so it owes nothing to autodiff.
"""

import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from experiments.accelerator.cases import CASES, Case

_STEP = 1e-6  # of the central difference
_MOST_ERROR, _MOST_SLOPE_ERROR = 1e-3, 1e-2


class Reference(NamedTuple):
    values: list[np.ndarray]
    slopes: list[float]  # of the loss, along the direction in x and then in s


def reference(name: str) -> Reference:
    case = CASES[name]
    x = np.float64(np.float32(case.x))
    values = _leaves(case.call(x, np.float64(1)))

    def loss(step_in_x: float, step_in_s: float) -> float:
        moved = case.call(x + step_in_x * _direction(x), np.float64(1 + step_in_s))
        return float(_loss(moved, values))

    steps = np.diag([_STEP, _STEP])[: len(_arguments(case))]
    return Reference(values, [(loss(*step) - loss(*-step)) / (2 * _STEP) for step in steps])


def check(name: str, expected: Reference) -> dict[str, object]:
    """The largest errors: of a value over its array's peak, and of a slope over its usual size."""
    case, start = CASES[name], time.perf_counter()
    x, one = np.float32(case.x), np.float32(1)
    pairs = list(zip(_leaves(case.call(jnp.asarray(x), one)), expected.values, strict=True))
    error = np.max([_error(*pair) for pair in pairs])
    row, passes = {"error": error}, error <= _MOST_ERROR
    if case.gradient:

        def loss(x: jax.Array, s: jax.Array = one) -> jax.Array:
            return _loss(case.call(x, s), expected.values)

        arguments = _arguments(case)
        gradients = jax.jit(jax.grad(loss, arguments))(*[x, one][: len(arguments)])
        terms = [np.float64(g) * d for g, d in zip(gradients, (_direction(x), 1), strict=False)]
        slopes = zip(terms, expected.slopes, strict=True)
        row["gradient error"] = np.max(
            [abs(t.sum() - s) / np.hypot(np.linalg.norm(t), s) for t, s in slopes]
        )
        passes &= row["gradient error"] <= _MOST_SLOPE_ERROR
    return {"result": "ok" if passes else "WRONG", **row, "seconds": time.perf_counter() - start}


def _arguments(case: Case) -> tuple[int, ...]:
    return {"": (), "x": (0,), "x and s": (0, 1)}[case.gradient]


def _leaves(result: object) -> list[np.ndarray]:
    return [np.asarray(y) for y in jax.tree.leaves(result)]


def _direction(x: np.ndarray) -> np.ndarray:
    return np.random.default_rng(1).normal(0, np.std(x), x.shape)


def _loss(result: object, expected: list[np.ndarray]) -> jax.Array:
    """A sum of all the results, each over its peak, with weights that no symmetry cancels."""
    total, rng = 0, np.random.default_rng(2)
    for y, values in zip(jax.tree.leaves(result), expected, strict=True):
        weights = rng.normal(size=y.shape) / np.abs(values).max()
        total += jnp.sum(y * weights.astype(y.dtype))
    return total


def _error(actual: np.ndarray, expected: np.ndarray) -> float:
    """NaN if either holds one, and infinite if their shapes differ."""
    if actual.shape != expected.shape:
        return np.inf
    return np.abs(actual - expected).max() / np.abs(expected).max()
