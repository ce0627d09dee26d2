"""What both fits need at a minimum: the inverse of its curvature, and its derivative."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from jscsp._checks import nan_unless

Loss: TypeAlias = Callable[[jax.Array, Any], jax.Array]


def matmul(a: jax.Array, b: jax.Array) -> jax.Array:
    """`a @ b` at full precision on accelerators too."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def positive_inverse(matrix: jax.Array) -> jax.Array:
    """The inverse of a small symmetric matrix; NaN unless it is positive definite.

    Gauss-Jordan elimination needs no pivoting here, and unlike LAPACK it vectorises over a batch.
    """
    index = jnp.arange(len(matrix))

    def eliminate(k: jax.Array, partial: jax.Array) -> jax.Array:
        unit = (index == k).astype(matrix.dtype)
        pivot = jnp.where(partial[k, k] > 0, partial[k, k], jnp.nan)
        row = jnp.where(index == k, 1, partial[k]) / pivot
        others = partial * (1 - unit)[None] - jnp.outer(partial[:, k], row)
        return jnp.where((index == k)[:, None], row[None], others)

    return lax.fori_loop(0, len(matrix), eliminate, matrix)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def as_minimum(loss: Loss, solution: jax.Array, data: Any, converged: jax.Array) -> jax.Array:
    """`solution`, which minimises `loss(·, data)`, made differentiable in `data`.

    The derivative does not depend on how the solution was found. It is NaN unless `converged`.
    """
    del loss, data, converged
    return solution


@as_minimum.defjvp
def _keep_the_slope_zero(loss: Loss, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    solution, data, converged = primals
    slope = jax.grad(loss)

    def inverse_curvature(at: jax.Array) -> jax.Array:
        return positive_inverse(jax.jacfwd(slope)(at, data))

    # Inside a scan, JAX 0.10 forgets this rule when it differentiates a gradient again. A Newton
    # step of length zero has the same first derivative, so second derivatives stay right.
    fixed = lax.stop_gradient(solution)
    here = slope(fixed, data)
    step = matmul(lax.stop_gradient(inverse_curvature(fixed)), here - lax.stop_gradient(here))
    solution = as_minimum(loss, fixed - jnp.where(converged, step, 0), data, converged)

    _, push = jax.jvp(lambda data: slope(solution, data), (data,), (tangents[1],))
    return solution, -matmul(nan_unless(converged, inverse_curvature(solution)), push)
