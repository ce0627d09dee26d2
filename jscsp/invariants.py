"""Differential invariants: pointwise functions of a `Jet`, each usable as a feature.

L is the smoothed signal, and a subscript is a derivative: x and y along two axes, i, j and k along
any, v along the gradient, and p and q along the Hessian's eigenvectors of least and of greatest
eigenvalue. Equation numbers are those of Lindeberg (2025), whose factors of σ come with the jet's
`gamma`. Every invariant has a finite gradient everywhere.

Examples:
    >>> blob = jscsp.models.blob((33, 33), 3.0)
    >>> print(jscsp.response(blob, 2.0, jscsp.invariants.lv2)[16, 16])
    0.0
"""

import jax
import jax.numpy as jnp

from jscsp._arguments.checks import Values, as_floats, is_traced, real_number, whole_number
from jscsp._arguments.limits import MAX_ORDER
from jscsp._runtime import jit
from jscsp._scale_space import algebra, features
from jscsp._scale_space.algebra import dot, least_eigenvector_2d, norm, safe_divide, safe_sqrt
from jscsp._scale_space.features import det_hessian, gradient_magnitude, laplacian
from jscsp._scale_space.jet import Jet

__all__ = [
    "det_hessian",
    "directional_derivative",
    "eigenvalues",
    "eigenvectors",
    "frangi",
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
    "sato",
    "sqrt_det_hessian",
]


def eigenvalues(matrix: Values) -> jax.Array:
    """The eigenvalues of symmetric matrices `(..., D, D)`, ascending along the last axis."""
    return _eigenvalues(_symmetric(matrix))


def eigenvectors(matrix: Values) -> jax.Array:
    """The unit eigenvectors of symmetric matrices: `result[..., :, k]` belongs to eigenvalue k.

    The largest component of each is positive. Eigenvectors of equal eigenvalues can rotate freely
    in their plane, and the gradient leaves that rotation out.
    """
    return _eigenvectors(_symmetric(matrix))


def hessian_eigenvalues(jet: Jet) -> jax.Array:
    """The eigenvalues of the Hessian in increasing order, of shape `(..., D)`."""
    return jnp.stack(algebra.eigenvalues(features.hessian_rows(jet)), axis=-1)


def lv2(jet: Jet) -> jax.Array:
    """L_v² = Σ L_i², the square of the gradient magnitude of equation 28."""
    return dot(features.gradient(jet), features.gradient(jet))


def sqrt_det_hessian(jet: Jet) -> jax.Array:
    """sign(det H) √|det H|, where det H is the determinant of the Hessian, equation 24."""
    determinant = det_hessian(jet)
    return jnp.sign(determinant) * safe_sqrt(jnp.abs(determinant))


def kappa(jet: Jet) -> jax.Array:
    """The curvature κ of the level curve times L_v³, which is large at corners. 2-D only.

    L_v³ κ = L_y² L_xx - 2 L_x L_y L_xy + L_x² L_yy.
    """
    _check_plane("kappa", jet)
    return features.along_vectors(jet, [[-jet[0, 1], jet[1, 0]]] * 2)


def lv2_lvv(jet: Jet) -> jax.Array:
    """L_v² L_vv = Σ L_i L_j L_ij, which crosses zero at edges."""
    return features.along_vectors(jet, [features.gradient(jet)] * 2)


def lv3_lvvv(jet: Jet) -> jax.Array:
    """L_v³ L_vvv = Σ L_i L_j L_k L_ijk, which is negative at edges. It needs a jet of order 3."""
    return features.along_vectors(jet, [features.gradient(jet)] * 3)


def lp(jet: Jet) -> jax.Array:
    """L_p = p·∇L, which crosses zero on bright ridges. 2-D only; p has a first component ≥ 0."""
    _check_plane("lp", jet)
    return features.along_vectors(jet, [least_eigenvector_2d(features.hessian_rows(jet))])


def lq(jet: Jet) -> jax.Array:
    """L_q = q·∇L, which crosses zero on dark ridges. 2-D only; q has a second component ≥ 0."""
    _check_plane("lq", jet)
    first, second = least_eigenvector_2d(features.hessian_rows(jet))
    return features.along_vectors(jet, [[-second, first]])


def lpp(jet: Jet) -> jax.Array:
    """L_pp, the least eigenvalue of the Hessian: the ridge strength of equation 32.

    In 2-D it is (L_xx + L_yy - √((L_xx - L_yy)² + 4 L_xy²)) / 2. The paper leaves out the half.
    """
    return features.principal_curvature(jet)


def lqq(jet: Jet) -> jax.Array:
    """L_qq, the greatest eigenvalue of the Hessian: `lpp` with the root added instead."""
    return algebra.eigenvalues(features.hessian_rows(jet))[-1]


def directional_derivative(jet: Jet, angle: Values, along: int = 1, across: int = 0) -> jax.Array:
    """(u·∇)^along (w·∇)^across L, with u = (cos θ, sin θ) and w = (-sin θ, cos θ). 2-D only.

    Args:
        jet: Of order `along + across` at least.
        angle: θ in radians, from the first filtered axis towards the second; a scalar or a map.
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
    return features.along_vectors(jet, [[cosine, sine]] * along + [[-sine, cosine]] * across)


def frangi(jet: Jet, *, alpha: Values = 0.5, beta: Values = 0.5, c: Values = 0.2) -> jax.Array:
    """Frangi's vesselness of a bright line or tube, from 0 to 1. 2-D and 3-D.

    With the Hessian's eigenvalues ordered as |λ₁| ≤ |λ₂| ≤ |λ₃| and its norm S, it is
    (1 - exp(-A²/2α²)) exp(-B²/2β²) (1 - exp(-S²/2c²)), where A = λ₂/λ₃ and B = λ₁/√(λ₂λ₃).
    In 2-D the first factor is 1 and B = λ₁/λ₂. It is 0 where λ₂ or λ₃ is positive.
    From Frangi, Niessen, Vincken and Viergever, MICCAI 1998.

    Args:
        jet: Of order 2 at least. For dark lines, take that of `-x`.
        alpha: The smaller, the more a sheet passes for a tube.
        beta: The larger, the more a blob passes for a tube.
        c: The curvature that stands out from noise, **in the units of the signal**: about a fifth
            of the height of the strongest lines. The default suits a signal from 0 to 1.

    Examples:
        >>> from functools import partial
        >>> line = jscsp.models.ridge((41, 41), 3.0)
        >>> vesselness = partial(jscsp.invariants.frangi, c=50)
        >>> print(jscsp.response(255 * line / line.max(), 4.0, vesselness)[20, 20] > 0.8)
        True
    """
    *across, along = values = _tube_curvatures("frangi", jet)
    alpha = _parameter("alpha", alpha, along, positive=True)
    beta = _parameter("beta", beta, along, positive=True)
    c = _parameter("c", c, along, positive=True)
    is_tube = (across[-1] < 0) & (along <= -across[-1])
    steep, gentle = (jnp.where(is_tube, value, 0) for value in (across[0], across[-1]))
    blobness = safe_divide(along, steep) * safe_divide(along, gentle)  # B²
    value = jnp.exp(-blobness / (2 * beta**2)) * (1 - jnp.exp(-((norm(values) / c) ** 2) / 2))
    if jet.ndim == 3:
        value *= 1 - jnp.exp(-((safe_divide(gentle, steep) / alpha) ** 2) / 2)
    return jnp.where(is_tube | jnp.isnan(along), value, 0)


def sato(
    jet: Jet, *, alpha: Values = 0.25, gamma12: Values = 1.0, gamma23: Values = 1.0
) -> jax.Array:
    """Sato's measure of a bright line or tube, in the units of the signal. 2-D and 3-D.

    With the Hessian's eigenvalues ordered as λ₁ ≥ λ₂ ≥ λ₃, it is |λ₃| (λ₂/λ₃)^γ₂₃ w^γ₁₂, where
    w = 1 + λ₁/|λ₂| for λ₁ ≤ 0 and 1 - αλ₁/|λ₂| above. In 2-D, λ₃ stands for λ₂. It is 0 unless
    λ₂ < 0 and w > 0. From Sato and others, Medical Image Analysis 2, 1998.

    Args:
        jet: Of order 2 at least. For dark lines, take that of `-x`.
        alpha: The smaller, the more a dip along the line is forgiven.
        gamma12: The larger, the less a blob passes for a line. scikit-image's `sato` has 0.
        gamma23: The larger, the less a sheet passes for a tube. scikit-image's has 0.5.

    Examples:
        >>> line = jscsp.models.ridge((41, 41), 3.0)
        >>> best = jscsp.select_scale(line, [1, 2, 4, 8], jscsp.invariants.sato, gamma=0.75)
        >>> print(best.sigma[20, 20].round())
        3.0
    """
    *across, along = _tube_curvatures("sato", jet)
    alpha = _parameter("alpha", alpha, along, positive=False)
    gamma12 = _parameter("gamma12", gamma12, along, positive=False)
    gamma23 = _parameter("gamma23", gamma23, along, positive=False)
    steep, gentle = across[0], across[-1]
    margin = jnp.where(along > 0, -alpha * along, along) - gentle  # w |λ₂|
    is_tube = (gentle < 0) & ((margin > 0) | (gamma12 == 0))

    def power(numerator: jax.Array, denominator: jax.Array, exponent: jax.Array) -> jax.Array:
        ratio = safe_divide(numerator, jnp.where(is_tube, denominator, 0))
        return jnp.exp(exponent * jnp.log(jnp.where(ratio > 0, ratio, 1)))

    value = -steep * power(gentle, steep, gamma23) * power(margin, -gentle, gamma12)
    return jnp.where(is_tube | jnp.isnan(along), value, 0)


def _tube_curvatures(name: str, jet: Jet) -> list[jax.Array]:
    """The Hessian's eigenvalues, ascending: those across a bright tube, then the one along it."""
    if jet.ndim not in (2, 3):
        raise ValueError(
            f"{name} needs a jet over 2 or 3 filtered axes, got {jet.ndim}; pass `axes`"
        )
    return algebra.eigenvalues(features.hessian_rows(jet))


def _parameter(name: str, value: Values, like: jax.Array, *, positive: bool) -> jax.Array:
    if not is_traced(value) and real_number(name, value, low=0) == 0 and positive:
        raise ValueError(f"{name} must be above 0, got 0")
    return jnp.asarray(value, like.dtype)


def _check_plane(name: str, jet: Jet) -> None:
    if jet.ndim != 2:
        raise ValueError(f"{name} needs a jet over 2 filtered axes, got {jet.ndim}; pass `axes`")


def _symmetric(matrix: Values) -> jax.Array:
    values = jnp.asarray(as_floats("matrix", matrix))
    if values.ndim < 2 or values.shape[-1] != values.shape[-2] or not values.shape[-1]:
        raise ValueError(f"matrix must have shape (..., D, D), got {values.shape}")
    return values / 2 + values.mT / 2


@jit()
def _eigenvalues(matrix: jax.Array) -> jax.Array:
    return jnp.stack(algebra.eigenvalues(algebra.as_rows(matrix)), axis=-1)


@jit()
def _eigenvectors(matrix: jax.Array) -> jax.Array:
    return algebra.as_array(algebra.eigenvectors(algebra.as_rows(matrix))).mT
