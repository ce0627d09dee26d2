"""Sums of separable functions on a patch, and their normal equations without a Jacobian.

A set of functions is held as one matrix for each axis: function k is the outer product of the
matrices' rows k. The product of two such functions is separable too.
"""

import functools
from collections.abc import Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jscsp._fitting.minimum import matmul

Columns: TypeAlias = tuple[jax.Array, ...]


def joined(*sets: Columns) -> Columns:
    """The functions of each set in turn."""
    return tuple(jnp.concatenate(matrices) for matrices in zip(*sets, strict=True))


def variations(base: Sequence[jax.Array], *changes: Sequence[jax.Array]) -> Columns:
    """The product of the `base` factors; then for each change, with it along each axis in turn."""
    axes = range(len(base))
    return tuple(
        jnp.stack(
            [factor]
            + [change[axis] if varied == axis else factor for change in changes for varied in axes]
        )
        for axis, factor in enumerate(base)
    )


def combination(columns: Columns, coefficients: jax.Array) -> jax.Array:
    """The sum of the functions, each times its coefficient."""
    # As a product of matrices: XLA would fuse a sum of outer products with all that makes their
    # factors, and then compute those anew at every sample.
    leading = coefficients[:, None]
    for rows in columns[:-1]:
        leading = (leading[:, :, None] * rows[:, None]).reshape(len(rows), -1)
    return matmul(leading.T, columns[-1]).reshape([rows.shape[1] for rows in columns])


def project(array: jax.Array, columns: Columns) -> jax.Array:
    """The inner product of `array` with each function."""
    sums = matmul(columns[0], array.reshape(len(array), -1))
    for rows in columns[1:]:
        sums = jnp.sum(sums.reshape(*rows.shape, -1) * rows[..., None], axis=1)
    return sums[:, 0]


def gram(columns: Columns, weights: Sequence[jax.Array], dense: jax.Array | None) -> jax.Array:
    """The functions' inner products, weighted along each axis, and by `dense` if there is one."""
    weighted = [rows * weight[None] for rows, weight in zip(columns, weights, strict=True)]
    if dense is None:
        return functools.reduce(jnp.multiply, map(matmul, weighted, (rows.T for rows in columns)))
    first, second = np.triu_indices(len(columns[0]))
    pairs = tuple(a[first] * b[second] for a, b in zip(weighted, columns, strict=True))
    place = np.zeros((len(columns[0]),) * 2, int)
    place[first, second] = place[second, first] = np.arange(len(first))
    return project(dense, pairs)[place]
