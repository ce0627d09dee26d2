"""The differential geometry of a jet, and the four named features."""

from collections.abc import Sequence

import jax

from jscsp._features.algebra import Vector, determinant, eigenvalues, norm, total
from jscsp._filtering.jet import Jet, along


def gradient(jet: Jet) -> list[jax.Array]:
    """The first derivatives."""
    return [along(jet, i) for i in range(jet.ndim)]


def hessian(jet: Jet) -> list[list[jax.Array]]:
    """The second derivatives."""
    return [[along(jet, i, j) for j in range(jet.ndim)] for i in range(jet.ndim)]


def along_vectors(jet: Jet, vectors: Sequence[Vector]) -> jax.Array:
    """The derivative taken once along each vector, whose lengths count as factors."""
    weights: dict[tuple[int, ...], jax.Array | float] = {(0,) * jet.ndim: 1.0}
    for vector in vectors:
        product: dict[tuple[int, ...], jax.Array | float] = {}
        for order, weight in weights.items():
            for axis, component in enumerate(vector):
                raised = tuple(n + (i == axis) for i, n in enumerate(order))
                product[raised] = product.get(raised, 0) + weight * component
        weights = product
    return total(jet[order] * weight for order, weight in weights.items())


def laplacian(jet: Jet) -> jax.Array:
    """The trace of the Hessian."""
    return total(along(jet, i, i) for i in range(jet.ndim))


def det_hessian(jet: Jet) -> jax.Array:
    """The determinant of the Hessian."""
    return determinant(hessian(jet))


def gradient_magnitude(jet: Jet) -> jax.Array:
    """The length of the gradient, L_v."""
    return norm(gradient(jet))


def principal_curvature(jet: Jet) -> jax.Array:
    """The least eigenvalue of the Hessian, L_pp."""
    return eigenvalues(hessian(jet))[0]
