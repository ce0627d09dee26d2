"""The derivatives of a model on a batch of patches, and their sums over the samples.

Any model can have them from autodiff. One that is made of separable functions may give their
factors instead, and the normal equations are then summed without ever forming the Jacobian.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jscsp._arguments.checks import AnyArray, PyTree, namespace
from jscsp._fitting.least_squares import matmul, times

# Functions on each patch, as one array of shape (patches, functions, samples) for each axis:
# function k is the outer product of their rows k. With one array only, its rows are whole patches.
Basis: TypeAlias = tuple[AnyArray, ...]


class Jacobian(NamedTuple):
    """J, whose column i is ∂μ/∂θᵢ: the functions of `basis`, combined by row i of any `chain`."""

    basis: Basis
    chain: AnyArray | None = None

    def project(self, patches: AnyArray) -> AnyArray:
        """Jᵀr, for the residuals r of each patch."""
        sums = _inner_products(patches, self.basis)
        return sums if self.chain is None else times(self.chain, sums)

    def gram(self, weights: Sequence[AnyArray], dense: AnyArray | None) -> AnyArray:
        """JᵀWJ, where W is the outer product of `weights`, times any `dense` weights."""
        basis = self.basis
        if len(basis) == 1:
            weight = outer(weights).reshape(len(basis[0]), -1)
            weights, dense = [weight if dense is None else weight * dense], None
        weighted = [f * w[:, None] for f, w in zip(basis, weights, strict=True)]
        if dense is None:
            each_axis = (matmul(a, b.swapaxes(1, 2)) for a, b in zip(weighted, basis, strict=True))
            products = functools.reduce(operator.mul, each_axis)
        else:  # the product of two separable functions is separable too
            first, second = np.triu_indices(count := basis[0].shape[1])
            pairs = tuple(a[:, first] * b[:, second] for a, b in zip(weighted, basis, strict=True))
            place = np.zeros((count, count), int)
            place[first, second] = place[second, first] = np.arange(len(first))
            products = _inner_products(dense, pairs)[:, place]
        if self.chain is None:
            return products
        return matmul(matmul(self.chain, products), self.chain.swapaxes(1, 2))


def by_autodiff(
    function: Callable[[jax.Array, PyTree], jax.Array], parameters: AnyArray, rows: PyTree
) -> tuple[jax.Array, Jacobian]:
    """The value and the Jacobian of `function(parameters, row)` on each patch."""

    def of_patch(parameters: jax.Array, row: PyTree) -> tuple[jax.Array, jax.Array]:
        def along(direction: jax.Array) -> tuple[jax.Array, jax.Array]:
            tangent = direction + 0 * parameters  # typed like the parameters, under `shard_map`
            return jax.jvp(lambda at: function(at, row).ravel(), (parameters,), (tangent,))

        return jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(parameters), dtype=parameters.dtype))

    value, columns = jax.vmap(of_patch)(jnp.asarray(parameters), rows)
    return value, Jacobian((columns,))


def along_axes(vectors: Sequence[AnyArray]) -> list[Any]:
    """Each array with its last axis moved to an axis of its own, so that they broadcast."""
    ndim = len(vectors)
    return [
        v.reshape(*v.shape[:-1], *[1] * axis, v.shape[-1], *[1] * (ndim - 1 - axis))
        for axis, v in enumerate(vectors)
    ]


def outer(vectors: Sequence[AnyArray]) -> Any:
    """The outer product over the last axis of each array."""
    return functools.reduce(namespace(vectors).multiply, along_axes(vectors))


def combination(basis: Basis, coefficients: AnyArray) -> AnyArray:
    """The sum of the functions of `basis`, each times its coefficient, as flattened patches."""
    # As a product of matrices: XLA would fuse a sum of outer products with all that makes their
    # factors, and then compute those anew at every sample.
    leading = outer([coefficients[..., None], *basis[:-1]]).reshape(*coefficients.shape, -1)
    return matmul(leading.swapaxes(1, 2), basis[-1]).reshape(len(leading), -1)


def _inner_products(patches: AnyArray, basis: Basis) -> AnyArray:
    """The inner product of each patch with its functions, summed one axis at a time."""
    sums = matmul(basis[0], patches.reshape(len(patches), basis[0].shape[2], -1))
    for rows in basis[1:]:
        sums = times(sums.reshape(*rows.shape, -1).swapaxes(2, 3), rows)
    return sums[..., 0]
