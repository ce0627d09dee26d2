"""Interpolation at Chebyshev's points of the second kind, on the interval from -1 to 1."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev


def nodes(count: int) -> np.ndarray:
    """The points, in increasing order. They include both ends."""
    return chebyshev.chebpts2(count)


@functools.cache
def to_series(count: int) -> np.ndarray:
    """The matrix from the values at the nodes to the coefficients of the polynomials T_k."""
    return np.linalg.inv(chebyshev.chebvander(nodes(count), count - 1))


def to_slopes(count: int) -> np.ndarray:
    """The matrix from the values at the nodes to the interpolant's derivative there."""
    return chebyshev.chebvander(nodes(count), count - 2) @ chebyshev.chebder(to_series(count))


def polynomials(u: jax.Array, count: int) -> jax.Array:
    """T_k(u) for each k below `count`, along a new last axis.

    Horner's rule rounds T_k by up to 2.4^k eps, so the coefficients must fall faster than that.
    """
    powers = np.zeros((count, count), u.dtype)
    for k in range(count):
        powers[: k + 1, k] = chebyshev.cheb2poly(np.eye(k + 1)[k])
    u, rows = u[..., None], np.expand_dims(powers[::-1], tuple(range(1, u.ndim + 1)))
    return functools.reduce(lambda value, row: value * u + row, rows)


def shares(u: jax.Array, count: int) -> jax.Array:
    """The weight of each node's value in the interpolant at u, along a new last axis."""
    matrix = np.expand_dims(to_series(count).astype(u.dtype), tuple(range(u.ndim)))
    return jnp.sum(polynomials(u, count)[..., None] * matrix, axis=-2)
