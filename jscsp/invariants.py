"""Differential invariants: pointwise functions of a `Jet`, each usable as a feature.

v is the direction of the gradient. p and q are the eigenvectors of the Hessian, for its least
and its greatest eigenvalue. All have finite gradients everywhere.

Examples:
    >>> blob = jscsp.models.blob((33, 33), 3.0)
    >>> print(jscsp.response(blob, 2.0, jscsp.invariants.lv2)[16, 16])
    0.0
"""

import jax
import jax.numpy as jnp

from jscsp._checks import MAX_ORDER, Values, as_floats, whole_number
from jscsp._features import geometry
from jscsp._features.algebra import dot, eigenvalues, least_eigenvector_2d, safe_sqrt
from jscsp._features.geometry import det_hessian, gradient_magnitude, laplacian
from jscsp._filtering.jet import Jet

__all__ = [
    "det_hessian",
    "directional_derivative",
    "gradient_magnitude",
    "hessian_eigenvalues",
    "kappa",
    "laplacian",
    "lp",
    "lpp",
    "lq",
    "lqq",
    "lv2",
    "lv2_lvv",
    "lv3_lvvv",
    "sqrt_det_hessian",
]


def hessian_eigenvalues(jet: Jet) -> jax.Array:
    """The eigenvalues of the Hessian in increasing order, of shape `(..., D)`."""
    return jnp.stack(eigenvalues(geometry.hessian(jet)), axis=-1)


def lv2(jet: Jet) -> jax.Array:
    """L_v², the squared length of the gradient."""
    return dot(geometry.gradient(jet), geometry.gradient(jet))


def sqrt_det_hessian(jet: Jet) -> jax.Array:
    """The square root of the size of the Hessian's determinant, with its sign."""
    determinant = det_hessian(jet)
    return jnp.sign(determinant) * safe_sqrt(jnp.abs(determinant))


def kappa(jet: Jet) -> jax.Array:
    """The curvature of the level curve times L_v³, which is large at corners. 2-D only."""
    _check_plane("kappa", jet)
    return geometry.along_vectors(jet, [[-jet[0, 1], jet[1, 0]]] * 2)


def lv2_lvv(jet: Jet) -> jax.Array:
    """L_v² L_vv, which crosses zero at edges."""
    return geometry.along_vectors(jet, [geometry.gradient(jet)] * 2)


def lv3_lvvv(jet: Jet) -> jax.Array:
    """L_v³ L_vvv, which is negative at edges. It needs a jet of order 3."""
    return geometry.along_vectors(jet, [geometry.gradient(jet)] * 3)


def lp(jet: Jet) -> jax.Array:
    """L_p, which crosses zero on bright ridges. 2-D only; p has a first component ≥ 0."""
    _check_plane("lp", jet)
    return geometry.along_vectors(jet, [least_eigenvector_2d(geometry.hessian(jet))])


def lq(jet: Jet) -> jax.Array:
    """L_q, which crosses zero on dark ridges. 2-D only; q has a second component ≥ 0."""
    _check_plane("lq", jet)
    first, second = least_eigenvector_2d(geometry.hessian(jet))
    return geometry.along_vectors(jet, [[-second, first]])


def lpp(jet: Jet) -> jax.Array:
    """L_pp, the least eigenvalue of the Hessian."""
    return geometry.principal_curvature(jet)


def lqq(jet: Jet) -> jax.Array:
    """L_qq, the greatest eigenvalue of the Hessian."""
    return eigenvalues(geometry.hessian(jet))[-1]


def directional_derivative(jet: Jet, angle: Values, along: int = 1, across: int = 0) -> jax.Array:
    """A derivative in a turned frame. 2-D only.

    Args:
        jet: Of order `along + across` at least.
        angle: In radians, from the first filtered axis towards the second; a scalar or a map.
        along: The order in that direction.
        across: The order in the direction a quarter turn further.

    Examples:
        >>> ramp = jnp.arange(32.0)[None] * jnp.ones((32, 1))
        >>> jet = jscsp.jet(ramp, 1.0, order=1)
        >>> print(jscsp.invariants.directional_derivative(jet, jnp.pi / 6)[16, 16].round(3))
        0.5
    """
    _check_plane("directional_derivative", jet)
    along = whole_number("along", along, high=MAX_ORDER)
    across = whole_number("across", across, high=MAX_ORDER)
    like = jet[along, across].real
    turn = jnp.broadcast_to(as_floats("angle", angle).astype(like.dtype), like.shape)
    cosine, sine = (f(turn).astype(jet[along, across].dtype) for f in (jnp.cos, jnp.sin))
    return geometry.along_vectors(jet, [[cosine, sine]] * along + [[-sine, cosine]] * across)


def _check_plane(name: str, jet: Jet) -> None:
    if jet.ndim != 2:
        raise ValueError(f"{name} needs a jet over 2 filtered axes, got {jet.ndim}; pass `axes`")
