"""How Lindeberg (2025) judges a discretisation: by its spread, and by the scales it selects."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import hermite_e, legendre

from jscsp import models
from jscsp._arguments import checks
from jscsp._arguments.checks import Values, is_traced
from jscsp._arguments.limits import MAX_ORDER, MAX_SIGMA, check_limit
from jscsp._kernels.kernel import default_tolerance, kernel, support_radius
from jscsp._kernels.methods import Discretisation
from jscsp._kernels.own import MethodLike, parse_method
from jscsp._runtime import jit
from jscsp._scale_space.algebra import safe_sqrt
from jscsp._scale_space.features import Feature, orders_read, parse_feature, sides
from jscsp._scale_space.jet import Jet
from jscsp._scale_space.peaks import REFINERS, Sample, strongest_peak

__all__ = ["continuous_spread", "selection_error", "spread", "spread_offset"]

# Without `max_sigma`, a traced σ gets a kernel long enough for this scale.
_DEFAULT_BOUND = 64
# The paper searches 80 scales from 0.1 to 5, for models up to 3 wide. Wider models get more levels.
_FINEST, _COARSEST, _LEVELS, _WIDEST_MODEL = 0.1, 5, 80, 3
_MOST_WIDTH = 256  # of a model, in samples; the work grows with it, and the errors have long gone
# `_unit_spread` takes this many Gauss-Legendre nodes between each two knots. The outer knots lie
# beyond the zeros of every order, and split the tails so that the nodes resolve them.
_NODES = 64
_TAIL_KNOTS = np.array([10, 20])
_MODELS = {
    "laplacian": models.blob,
    "det_hessian": models.blob,
    "gradient_magnitude": models.edge,
    "principal_curvature": models.ridge,
}


def spread(kernel: Values) -> jax.Array:
    """Equation 18, the spatial spread √V(|T|) of a kernel T, along its last axis.

    V is the variance of equation 21: V(h) = Σ n² h(n) / Σ h(n) - (Σ n h(n) / Σ h(n))². A kernel of
    zeros gives NaN.

    Examples:
        >>> print(jscsp.metrics.spread([1, -2, 1]).round(4))
        0.7071
    """
    taps = checks.as_floats("kernel", kernel)
    if taps.ndim == 0 or taps.shape[-1] == 0:
        raise ValueError(f"kernel must have taps along its last axis, got shape {taps.shape}")
    return _spread(taps)


def continuous_spread(sigma: Values, order: int = 0) -> jax.Array:
    """The spread √V(|g⁽ᵏ⁾|) of the continuous Gaussian's derivative of order k, ∝ `sigma`.

    V is the variance of equation 19: V(h) = ∫ x² h(x) dx / ∫ h(x) dx - (∫ x h(x) dx / ∫ h(x) dx)².

    Examples:
        >>> print(jscsp.metrics.continuous_spread(1.0, 1).round(4))  # √2
        1.4142
    """
    checks.as_scales("sigma", sigma)  # only for its checks: the result keeps the dtype of sigma
    scale = jnp.asarray(checks.as_floats("sigma", sigma))
    order = checks.whole_number("order", order, high=MAX_ORDER)
    return checks.nan_unless(scale >= 0, scale) * _unit_spread(order)


def spread_offset(
    sigma: Values,
    order: int = 0,
    *,
    method: MethodLike = "discrete",
    max_sigma: float | None = None,
) -> jax.Array:
    """Equation 20, the offset √V(|T|) - √V(|g⁽ᵏ⁾|): a method's `spread` less `continuous_spread`.

    Args:
        sigma: Standard deviations in samples, of any shape.
        order: The order of the derivative.
        method: The discretisation.
        max_sigma: A static bound on a traced `sigma`, 64 by default. Above it the result is NaN.

    Examples:
        >>> print(jscsp.metrics.spread_offset(0.0, 1))  # a central difference is never narrower
        1.0
    """
    discretisation = parse_method(method)
    continuous = continuous_spread(sigma, order)
    scales, bound = _parse_scales(sigma, max_sigma, discretisation, order)
    # A variance weighs the tails by n², so the radius is that of a derivative two orders higher.
    radius = int(support_radius(discretisation, bound, order + 2, default_tolerance(scales.dtype)))
    method = discretisation.up_to(bound)
    kernels = jax.vmap(lambda s: kernel(s, order, method=method, radius=radius))(scales.ravel())
    return checks.nan_unless(scales <= bound, _spread(kernels).reshape(scales.shape) - continuous)


def selection_error(
    sigma: Values,
    feature: str,
    *,
    method: MethodLike = "discrete",
    model: MethodLike | None = None,
    max_sigma: float | None = None,
) -> jax.Array:
    """Equation 36, the relative error σ̂ / σ₀ - 1 of the scale that is selected for a model signal.

    This is the paper's experiment. The model is the 2-D blob, edge or ridge of `jscsp.models` that
    the feature is meant for. The scale σ̂ is that of the strongest extremum at its centre, from 0.1
    up; the result is NaN if there is none. It is differentiable in `sigma`, and in any arrays that
    a `Method` reads.

    Args:
        sigma: The widths σ₀ of the models in samples, of any shape.
        feature: `"laplacian"`, `"det_hessian"`, `"gradient_magnitude"` or `"principal_curvature"`.
        method: The discretisation that is judged.
        model: The one that makes the signal; by default the same.
        max_sigma: A static bound on a traced `sigma`, 64 by default. Above it the result is NaN.

    Examples:
        >>> print(jscsp.metrics.selection_error([1.0, 3.0], "laplacian").round(3))
        [-0.105 -0.015]
    """
    measure = parse_feature(checks.choice("feature", feature, _MODELS))
    judged = parse_method(method)
    maker = judged if model is None else parse_method(model)
    checks.as_scales("sigma", sigma, positive=True)
    sizes, bound = _parse_scales(sigma, max_sigma, maker, 0)
    check_limit("sigma", math.ceil(bound), _MOST_WIDTH, "pass widths in samples")
    # Whole octaves of further levels, so that nearby widths share a program.
    octaves, step = math.ceil(math.log2(max(bound / _WIDEST_MODEL, 1)) - 1e-9), _COARSEST / _FINEST
    count = _LEVELS + math.ceil(octaves * (_LEVELS - 1) / math.log2(step))
    levels = _FINEST * step ** (np.arange(count) / (_LEVELS - 1))
    for level in levels.tolist():
        judged.check(level, 2)
    methods = (each.up_to(levels[-1]) for each in (judged, maker))
    selected = _selected(sizes.ravel(), tuple(levels), measure, _MODELS[feature], *methods)
    # Not by `nan_unless`, since a loss must be able to leave out the gaps.
    is_found = (selected.reshape(sizes.shape) > 0) & (sizes > 0) & (sizes <= bound)
    return jnp.where(is_found, selected.reshape(sizes.shape) / sizes - 1, np.nan)


def _parse_scales(
    sigma: Values, max_sigma: float | None, method: Discretisation, order: int
) -> tuple[jax.Array, float]:
    """Check scales of any shape for kernels of this order, and return them with a static bound."""
    scales = jnp.asarray(checks.as_floats("sigma", sigma))
    bound: float = _DEFAULT_BOUND
    if max_sigma is not None:
        bound = checks.real_number("max_sigma", max_sigma, 0, MAX_SIGMA)
    if is_traced(sigma) or not scales.size:
        return scales, bound
    known = checks.as_scales("sigma", sigma)
    checks.check_sigma_limit("sigma", float(known.max()))
    if max_sigma is not None and known.max() > bound:
        raise ValueError(f"sigma reaches {known.max():g}, above max_sigma={bound:g}")
    for value in np.unique(known).tolist():
        method.check(value, order)
    return scales, float(known.max())


@jit(1, 2, 3, 4, 5)
def _selected(
    sizes: jax.Array,
    levels: tuple[float, ...],
    feature: Feature,
    structure: Callable[..., jax.Array],
    method: Discretisation,
    maker: Discretisation,
) -> jax.Array:
    """The selected scales, or 0. The models are separable, so a derivative is two 1-D sums."""
    sigmas = jnp.asarray(levels, sizes.dtype)
    radius = int(support_radius(method, levels[-1], 4, default_tolerance(sizes.dtype)))
    across = jax.vmap(lambda size: structure(2 * radius + 1, size, method=maker))(sizes)
    along = across if structure is models.blob else jnp.ones_like(across)

    orders = orders_read(feature.function, 2)

    def strength(sigma: jax.Array) -> jax.Array:
        taps = {k: kernel(sigma, k, method=method, radius=radius) for k in set().union(*orders)}
        y, x = (
            {k: jnp.dot(signal, row[::-1], precision="highest") for k, row in taps.items()}
            for signal in (along, across)
        )
        jet = Jet({(i, j): y[i] * x[j] * sigma ** (feature.gamma * (i + j)) for i, j in orders})
        return jnp.stack([side.strength for side in sides(feature, jet, "bright")])

    strengths, slopes = jax.vmap(lambda sigma: jax.jvp(strength, (sigma,), (sigma,)))(sigmas)
    samples = Sample(sigmas[:, None, None], strengths, slopes)
    peak, *_ = strongest_peak(samples, REFINERS["gradient"])
    return jnp.where((peak.strength > 0) & jnp.all(jnp.isfinite(strengths), (0, 1)), peak.sigma, 0)


@jax.jit
def _spread(taps: jax.Array) -> jax.Array:
    weights = jnp.abs(taps) / jnp.sum(jnp.abs(taps), axis=-1, keepdims=True)
    length = taps.shape[-1]
    n = jnp.broadcast_to(jnp.arange(length, dtype=taps.dtype) - length // 2, taps.shape)
    mean = jnp.sum(weights * n, axis=-1, keepdims=True)
    return safe_sqrt(jnp.sum(weights * (n - mean) ** 2, axis=-1))


@functools.cache
def _unit_spread(order: int) -> float:
    """The continuous spread at σ = 1, integrated between the zeros, where |g⁽ᵏ⁾| has kinks."""
    polynomial = hermite_e.HermiteE.basis(order)
    knots = np.r_[-_TAIL_KNOTS[::-1], polynomial.roots().real, _TAIL_KNOTS]
    nodes, weights = legendre.leggauss(_NODES)
    halves = np.diff(knots)[:, None] / 2
    x = knots[:-1, None] + halves * (1 + nodes)
    mass = halves * weights * np.abs(polynomial(x)) * np.exp(-x * x / 2)
    return math.sqrt(np.sum(mass * x * x) / np.sum(mass))
