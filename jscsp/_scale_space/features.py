"""Features: pointwise functions of a jet, and what makes an extremum bright or dark.

The jet is already scale-normalised, so the powers of s = σ² in the formulas are not in the code.
The formulas are the paper's, for two dimensions; the code takes any number.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jscsp._arguments.checks import AnyArray, choice, real_number
from jscsp._scale_space.algebra import Vector, determinant, eigenvalues, norm, total
from jscsp._scale_space.grid import Grid, Order
from jscsp._scale_space.jet import Jet, along
from jscsp._scale_space.snapshot import Snapshot, is_pointwise, snapshot

# An eigenvalue under this many rounding errors of the largest one counts as 0, since its sign is
# noise. Otherwise a bright ridge would also be a faint dark one, along its length.
_EIGENVALUE_NOISE = 1024


class Side(NamedTuple):
    """A feature as seen by one polarity, bright or dark, so that its structures are maxima."""

    strength: jax.Array  # positive where there is a structure of this polarity
    sign: jax.Array | int  # the feature's response there is sign × strength


@dataclasses.dataclass(frozen=True)
class Feature:
    """A feature of your own, to pass wherever a feature's name goes.

    A bare function stands for `Feature(function)`. Any callable will do, such as an Equinox module,
    and results are differentiable in the arrays that it reads. Each new function compiles anew,
    and so does a new value of a variable that it reads, unless that value is traced. One with a
    callback or a `custom_vjp` compiles in every plain call, since what those read cannot be seen.

    Attributes:
        function: From a `Jet` of normalised derivatives to one value per sample, pointwise. Only
            the derivatives that it reads are computed. One that looks at other samples works only
            in maps of a whole array, and is refused elsewhere.
        gamma: The default exponent of scale normalisation.
        bright: Whether a bright structure is a `"minimum"` or a `"maximum"`. With None, only
            `polarity="both"` applies, and takes extrema of either sign.

    Examples:
        >>> across_rows = jscsp.Feature(lambda jet: jet[2, 0], gamma=0.75, bright="minimum")
        >>> ridge = jscsp.models.ridge((41, 41), 3.0).T
        >>> print(jscsp.select_scale(ridge, [1, 2, 4, 8], across_rows, at=(20, 20)).sigma.round(1))
        3.0
    """

    function: Callable[[Jet], jax.Array]
    gamma: float = 1.0
    bright: str | None = None

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"function must be callable on a Jet, got {self.function!r}")
        object.__setattr__(self, "gamma", real_number("gamma", self.gamma, low=0))
        choice("bright", self.bright, ("minimum", "maximum", None))


FeatureLike: TypeAlias = str | Feature | Callable[[Jet], jax.Array]


def laplacian(jet: Jet) -> jax.Array:
    """The trace of the Hessian: s (L_xx + L_yy) for γ = 1, the paper's equation 23."""
    return total(along(jet, i, i) for i in range(jet.ndim))


def det_hessian(jet: Jet) -> jax.Array:
    """The determinant of the Hessian: s² (L_xx L_yy − L_xy²) for γ = 1, the paper's equation 24."""
    return determinant(hessian_rows(jet))


def gradient_magnitude(jet: Jet) -> jax.Array:
    """The length of the gradient: L_v = s^(γ/2) √(L_x² + L_y²), the paper's equation 28."""
    return norm(gradient(jet))


def principal_curvature(jet: Jet) -> jax.Array:
    """The least eigenvalue of the Hessian, which is half of the paper's equation 32.

    L_pp = s^γ (L_xx + L_yy − √((L_xx − L_yy)² + 4 L_xy²)) / 2
    """
    return eigenvalues(hessian_rows(jet))[0]


# Each γ makes the feature select the width of its model signal: a blob, an edge or a ridge.
LAPLACIAN = Feature(laplacian, gamma=1, bright="minimum")  # equation 26
DET_HESSIAN = Feature(det_hessian, gamma=1, bright="maximum")  # equation 27
GRADIENT_MAGNITUDE = Feature(gradient_magnitude, gamma=1 / 2, bright="maximum")  # equation 29
# Equation 35 prints argmax, but L_pp < 0 on a bright ridge, and the paper's text says minimum.
PRINCIPAL_CURVATURE = Feature(principal_curvature, gamma=3 / 4, bright="minimum")  # equation 33
_NAMED = {
    feature.function.__name__: feature
    for feature in (LAPLACIAN, DET_HESSIAN, GRADIENT_MAGNITUDE, PRINCIPAL_CURVATURE)
}


def gradient(jet: Jet) -> list[jax.Array]:
    """The first derivatives, as a vector of `algebra`."""
    return [along(jet, i) for i in range(jet.ndim)]


def hessian_rows(jet: Jet) -> list[list[jax.Array]]:
    """The second derivatives, as a matrix of `algebra`."""
    return [[along(jet, i, j) for j in range(jet.ndim)] for i in range(jet.ndim)]


def along_vectors(jet: Jet, vectors: Sequence[Vector]) -> jax.Array:
    """The directional derivative (u·∇)(v·∇)… L for vectors u, v, … of any length."""
    weights: dict[Order, jax.Array | float] = {(0,) * jet.ndim: 1.0}
    for vector in vectors:
        product: dict[Order, jax.Array | float] = {}
        for order, weight in weights.items():
            for axis, component in enumerate(vector):
                raised = tuple(n + (i == axis) for i, n in enumerate(order))
                product[raised] = product.get(raised, 0) + weight * component
        weights = product
    return total(jet[order] * weight for order, weight in weights.items())


def parse_feature(feature: FeatureLike, gamma: float | None = None) -> Feature:
    """A name, a function or a `Feature` as a `Feature`, with its γ replaced if one is given."""
    if callable(feature):
        feature = _NAMED[feature.__name__] if is_named(feature) else Feature(feature)
    elif not isinstance(feature, Feature):
        feature = _NAMED[choice("feature", feature, _NAMED)]
    return feature if gamma is None else dataclasses.replace(feature, gamma=gamma)


def parse_polarity(polarity: str, feature: Feature) -> str:
    """Check `polarity`, and that the feature can tell bright from dark if it has to."""
    choice("polarity", polarity, ("bright", "dark", "both"))
    if feature.bright is None and polarity != "both":
        raise ValueError(
            f"polarity={polarity!r} needs to know what a bright structure is: "
            "pass Feature(function, bright='minimum' or 'maximum'), or use polarity='both'"
        )
    return polarity


def sides(feature: Feature, jet: Jet, polarity: str) -> list[Side]:
    """The feature's bright side, its dark side, or both. Dark in x means bright in −x."""
    if is_named(feature.function):
        both = _SIDES[feature.function](jet)
    else:
        value = feature.function(jet)
        both = [Side(value, 1), Side(-value, -1)]
        if feature.bright is not None:
            sign = 1 if feature.bright == "maximum" else -1
            negated = feature.function(jax.tree.map(jnp.negative, jet))
            # A dark structure's response has the bright one's sign if the feature is even in x.
            is_even = jnp.sign(value) * jnp.sign(negated) > 0
            dark_sign = jnp.where(is_even, sign, -sign * jnp.ones_like(value))
            both = [Side(sign * value, sign), Side(sign * negated, dark_sign)]
    return {"bright": both[:1], "dark": both[-1:], "both": both}[polarity]


def axes_for(feature: Feature, x: AnyArray, grid: Grid) -> list[int]:
    """The numbers of the filtered axes that the feature is taken over.

    A named feature skips axes of length 1. Any other may index its jet by each, so it keeps all.
    """
    return grid.thick_axes(x) if is_named(feature.function) else list(range(grid.ndim))


def degree(feature: Feature, ndim: int) -> int:
    """The power p for which feature(c·x) = cᵖ feature(x). A user's feature counts as linear."""
    return ndim if feature.function is det_hessian else 1


def as_it_stands(feature: Feature, ndim: int) -> Feature:
    """The feature for one call, with a user's function as a `Snapshot` of what it reads now."""
    if not is_foreign(feature):
        return feature
    return dataclasses.replace(feature, function=snapshot(feature.function, ndim))


def is_foreign(feature: Feature) -> bool:
    """Whether the feature's function is a user's, which may read more than its jet's values."""
    function = feature.function
    return not (inspect.isfunction(function) and str(function.__module__).startswith("jscsp."))


def check_pointwise(feature: Feature, where: str) -> None:
    """Refuse a feature from `as_it_stands` that reads neighbouring samples.

    Detectors and point queries give a feature small windows, and tiles give it parts of a signal.
    One that looks at neighbours, as Harris's measure does, would be wrong there without any error.
    """
    if isinstance(feature.function, Snapshot) and not is_pointwise(feature.function):
        raise ValueError(
            f"{where} needs a pointwise feature, but this one's value at a sample depends on "
            "other samples or on its place; compute it with scale_space, and pass that to "
            "detect_from_stack or select_from_stack"
        )


@functools.lru_cache(maxsize=256)
def orders_read(function: Callable[[Jet], jax.Array], ndim: int) -> tuple[Order, ...]:
    """The derivatives that a feature's function reads."""
    return (function if isinstance(function, Snapshot) else snapshot(function, ndim)).orders


def is_named(function: Callable[[Jet], jax.Array]) -> bool:
    """Whether the function is that of one of the four features that have a name."""
    return any(function is named for named in _SIDES)  # a user's function may not be hashable


def _laplacian_sides(jet: Jet) -> list[Side]:
    value = laplacian(jet)
    return [Side(-value, -1), Side(value, 1)]


def _determinant_sides(jet: Jet) -> list[Side]:
    """A bright blob has a negative definite Hessian H, a dark one a positive; a saddle is neither.

    By Sylvester's criterion, ±H is positive definite if its leading minors are all positive.
    """
    hessian = hessian_rows(jet)
    minors = [determinant([row[:n] for row in hessian[:n]]) for n in range(1, jet.ndim + 1)]
    size = jnp.abs(minors[-1])

    def side(sign: int) -> Side:
        positive = (sign**n * minor > 0 for n, minor in enumerate(minors, 1))
        is_definite = functools.reduce(jnp.logical_and, positive)
        return Side(jnp.where(is_definite, size, -size), sign**jet.ndim)

    return [side(-1), side(1)]


def _curvature_sides(jet: Jet) -> list[Side]:
    """A bright ridge is measured by the least eigenvalue, and a dark one by the greatest."""
    values = eigenvalues(hessian_rows(jet))
    bright, dark = -values[0], values[-1]
    noise = _EIGENVALUE_NOISE * float(np.finfo(bright.dtype).eps) * jnp.maximum(bright, dark)
    return [
        Side(jnp.where(jnp.abs(strength) < noise, 0, strength), sign)
        for strength, sign in ((bright, -1), (dark, 1))
    ]


_SIDES: dict[Callable[[Jet], jax.Array], Callable[[Jet], list[Side]]] = {
    laplacian: _laplacian_sides,
    det_hessian: _determinant_sides,
    gradient_magnitude: lambda jet: [Side(gradient_magnitude(jet), 1)],
    principal_curvature: _curvature_sides,
}
