"""Features for pixel classifiers: `feature_stack` and `structure_tensor`."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._arguments import checks
from jscsp._arguments.checks import AnyArray, Values, is_traced, namespace
from jscsp._arguments.inputs import takes_arrays
from jscsp._arguments.limits import check_bytes
from jscsp._runtime import Levels, Static, interruptible, jit, placement_of, stack_levels
from jscsp._scale_space.algebra import Matrix, Vector, as_array, eigenvalues
from jscsp._scale_space.features import (
    Feature,
    FeatureLike,
    gradient,
    gradient_magnitude,
    hessian_rows,
    laplacian,
    parse_feature,
)
from jscsp._scale_space.filters import jet, smooth
from jscsp._scale_space.grid import (
    Grid,
    GridOptions,
    highest_orders,
    parse_aspect,
    parse_grid,
    parse_sigma,
)
from jscsp._scale_space.holes import fill_holes, parse_mask
from jscsp._scale_space.jet import Jet, along, orders_up_to
from jscsp._scale_space.plan import Plan, filtered_last, make_sweep
from jscsp._scale_space.responses import response
from jscsp._scale_space.sweep import Level, of_level

_FINER = 0.66  # the second σ of a difference of Gaussians over the first, as in ilastik


class _Named(NamedTuple):
    """How a named feature of a stack is computed. Some need a further filter besides the jet."""

    order: int  # of the jet that it needs
    channels: Callable[[Jet, Any], list[jax.Array]]  # from that jet and the further filter's result
    further: Callable[[AnyArray, Jet, AnyArray, GridOptions], Any] | None = None  # x, jet, σ, grid


_FEATURES = {
    "smoothed": _Named(0, lambda jet, _: [along(jet)]),
    "gradient_magnitude": _Named(1, lambda jet, _: [gradient_magnitude(jet)]),
    "laplacian": _Named(2, lambda jet, _: [laplacian(jet)]),
    "difference_of_gaussians": _Named(
        0,
        lambda jet, finer: [along(jet) - finer],
        lambda x, _, sigma, grid: smooth(x, _FINER * sigma, **grid),
    ),
    "hessian_eigenvalues": _Named(2, lambda jet, _: eigenvalues(hessian_rows(jet))),
    "structure_eigenvalues": _Named(
        1,
        lambda _, tensor: eigenvalues(tensor),
        lambda _, jet, sigma, grid: windowed_products(gradient(jet), sigma, grid),
    ),
}
ALL = tuple(_FEATURES)
# For each feature: its name if it needs only the jet, or else None; and its number of channels.
_Layout = tuple[tuple[str | None, int], ...]

_as_array = jit()(as_array)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FeatureStack:
    """Features of each sample.

    Attributes:
        values: Of shape `(*x.shape, F)`: every feature at the first scale, then at the next.
        names: The names of the F channels, such as `"hessian_eigenvalues_0 sigma=1.6"`. Traced
            scales are named by their number, as `"laplacian level=2"`.
    """

    values: jax.Array
    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})


@takes_arrays
def structure_tensor(
    x: Values,
    sigma: Values,
    window: Values,
    *,
    gamma: float = 0,
    mask: Values | None = None,
    **grid: Unpack[GridOptions],
) -> jax.Array:
    """The local mean of the gradient's outer product with itself, of shape `(*x.shape, D, D)`.

    The eigenvector of its greatest eigenvalue points across stripes, and that of its least along
    fibres. For those directions use `orientation`, which is also right for fine patterns.

    Args:
        x: A real signal.
        sigma: The scale of the gradient, in the units of `spacing`.
        window: The σ of the Gaussian that takes the mean.
        gamma: The gradient is multiplied by σ^γ.
        mask: True at the samples to use. The others are continued from those.
        **grid: The shared options.

    Examples:
        >>> ramp = np.add.outer(np.arange(40.0), 2 * np.arange(40.0))
        >>> print(jscsp.structure_tensor(ramp, 1.0, 2.0)[20, 20].round(2))
        [[1. 2.]
         [2. 4.]]
    """
    x = checks.as_floats("x", x)
    x = without_holes(x, mask, (sigma, window), parse_grid(x, grid))
    slopes = gradient(jet(x, sigma, 1, gamma=gamma, **grid))
    return _as_array(windowed_products(slopes, window, grid))


@takes_arrays
def feature_stack(
    x: Values,
    sigmas: Values,
    features: FeatureLike | Sequence[FeatureLike] = ALL,
    *,
    gamma: float = 0,
    mask: Values | None = None,
    aspect: Values | None = None,
    **grid: Unpack[GridOptions],
) -> FeatureStack:
    """Gaussian features at several scales, as the channels that a pixel classifier takes.

    Args:
        x: A real signal.
        sigmas: One scale or several, in the units of `spacing`. 0 means no smoothing.
        features: Any of `"smoothed"`, `"gradient_magnitude"`, `"laplacian"`,
            `"difference_of_gaussians"` (at σ, less that at 0.66σ), `"hessian_eigenvalues"` and
            `"structure_eigenvalues"` (with a window of σ), which is the default; or a `Feature`,
            which keeps its own γ. Eigenvalues ascend.
        gamma: A derivative of order α is multiplied by σ^(γα).
        mask: True at the samples to use. The others are continued from those.
        aspect: One factor for each filtered axis, by which every σ and `max_sigma` is multiplied
            along it. Derivatives stay in the units of `spacing`.
        **grid: The shared options.

    Examples:
        >>> stack = jscsp.feature_stack(np.ones((8, 8)), [0, 1.5], ["smoothed", "laplacian"])
        >>> print(stack.values.shape, stack.names[-1])
        (8, 8, 4) laplacian sigma=1.5
    """
    x, scales = checks.as_floats("x", x), checks.as_scales("sigmas", sigmas)
    options, gamma = parse_grid(x, grid), checks.real_number("gamma", gamma, low=0)
    if scales.ndim > 1 or not scales.size:
        raise ValueError(f"sigmas must be one scale or a list of them, got shape {scales.shape}")
    scales, listed = scales.reshape(-1), parse_features(features)
    names = channel_names(checks.held_fixed(scales), listed, options.ndim)
    check_bytes(
        "the result", (*x.shape, len(names)), x.dtype, "use jscsp.chunked", traced=is_traced(x)
    )
    factors = parse_aspect(aspect, options)
    if options.max_sigma is not None:
        grid["max_sigma"] = options.max_sigma * factors
        options = parse_grid(x, grid)
    per_axis = namespace(scales).outer(scales, factors.astype(scales.dtype))
    x = without_holes(x, mask, (per_axis,), options)
    # A new array is a tracer inside any `jit`, even if the arguments are concrete.
    if is_traced((x, scales, jax.device_put(0))) or placement_of(x):
        levels = [_level(x, sigma, listed, gamma, grid) for sigma in per_axis]
        return FeatureStack(jnp.concatenate(levels, axis=-1), names)
    # So that memory holds little but the result, one sweep makes the whole stack, with the features
    # that need only the jet. The others are then written into it in place.
    layout = tuple(_layout_of(feature, options.ndim) for feature in listed)
    values, start = _swept_stack(x, scales, factors, layout, gamma, options), 0
    for feature, (swept, count) in zip(listed, layout, strict=True):
        if not swept:
            for k, sigma in enumerate(per_axis):
                level = _level(x, sigma, [feature], gamma, grid)
                first = k * len(names) // len(scales) + start
                values = jax.block_until_ready(_put(values, level, first))
        start += count
    return FeatureStack(values, names)


def parse_features(features: FeatureLike | Sequence[FeatureLike]) -> list[Any]:
    """Check the features of a stack, and return each as one of `ALL` or as a `Feature`."""
    listed: list[Any] = list(features) if isinstance(features, list | tuple) else [features]
    if not listed:
        raise ValueError(f"features must name at least one of {', '.join(ALL)}")
    return [
        checks.choice("features", f, ALL) if isinstance(f, str) else parse_feature(f)
        for f in listed
    ]


def channel_names(scales: AnyArray, features: list[Any], ndim: int) -> tuple[str, ...]:
    """The name of each channel of a stack of these parsed features."""
    names: list[str] = []
    for k, feature in enumerate(features):
        name = feature if isinstance(feature, str) else getattr(feature.function, "__name__", "")
        name = name if name.isidentifier() else f"feature_{k}"
        is_several = isinstance(feature, str) and name.endswith("_eigenvalues")
        names += [f"{name}_{axis}" for axis in range(ndim)] if is_several else [name]
    levels = [
        f"level={k}" if is_traced(scales) else f"sigma={float(scales[k]):g}"
        for k in range(len(scales))
    ]
    return tuple(f"{name} {level}" for level in levels for name in names)


def windowed_products(vector: Vector, window: Values, grid: GridOptions) -> Matrix:
    """The smoothed products of the components. Outside a constant border the gradient is 0."""
    options: GridOptions = {**grid, "cval": 0}
    pairs = itertools.combinations_with_replacement(range(len(vector)), 2)
    upper = {(i, j): smooth(vector[i] * vector[j], window, **options) for i, j in pairs}
    return [[upper[min(i, j), max(i, j)] for j in range(len(vector))] for i in range(len(vector))]


def without_holes(
    x: AnyArray, mask: Values | None, scales: tuple[Values, ...], grid: Grid
) -> AnyArray:
    """`x`, with its masked samples filled in as far as filters of these scales read."""
    if mask is None:
        return x
    known = checks.held_fixed(scales)
    widest = grid.max_sigma if is_traced(known) else max(float(np.max(scale)) for scale in known)
    if widest is None:
        raise ValueError("a mask with traced scales needs max_sigma, a static bound on them")
    return fill_holes(x, parse_mask(mask, x), widest, grid)


def _level(
    x: AnyArray, sigma: AnyArray, features: list[str | Feature], gamma: float, grid: GridOptions
) -> jax.Array:
    """The channels of these features at one scale. All the named ones share one jet."""
    names = tuple(feature if isinstance(feature, str) else None for feature in features)
    derivatives = jet(x, sigma, _jet_order(names), gamma=gamma, **grid)

    def further(feature: str | Feature) -> Any:
        if not isinstance(feature, str):
            return response(x, sigma, feature, **grid)
        run = _FEATURES[feature].further
        return run(x, derivatives, sigma, grid) if run else None

    return _channels(derivatives, list(map(further, features)), names)


def _jet_order(names: Iterable[str | None]) -> int:
    return max((_FEATURES[name].order for name in names if name), default=0)


@jit(2)
def _channels(derivatives: Jet, further: list[Any], names: tuple[str | None, ...]) -> jax.Array:
    channels: list[jax.Array] = []
    for name, result in zip(names, further, strict=True):
        channels += _FEATURES[name].channels(derivatives, result) if name else [result]
    return jnp.stack([y.astype(along(derivatives).dtype) for y in channels], axis=-1)


def _layout_of(feature: str | Feature, ndim: int) -> tuple[str | None, int]:
    count = len(channel_names(np.ones(1), [feature], ndim))
    return feature if isinstance(feature, str) and not _FEATURES[feature].further else None, count


def _swept_stack(
    x: AnyArray, sigmas: AnyArray, factors: np.ndarray, layout: _Layout, gamma: float, grid: Grid
) -> jax.Array:
    """The whole stack from one sweep, with zeros for the features that need more than the jet."""
    orders = orders_up_to(_jet_order(name for name, _ in layout), grid.ndim)
    for sigma in sigmas:
        parse_sigma(sigma * factors, x, grid, highest_orders(orders))
    plan, levels = make_sweep(x, grid, sigmas, orders, gamma, stretch=factors)
    return interruptible(_sweep(x, levels, plan, layout), x.size * len(sigmas))


@jit(2, 3)
def _sweep(x: jax.Array, levels: Levels, plan: Plan, layout: _Layout) -> jax.Array:
    function, axes = of_level(Static(_jet_channels, layout), plan), plan.grid.axes
    count = sum(channels for _, channels in layout)
    values = stack_levels(jnp.asarray(filtered_last(x, axes)), levels, plan.bank, function, count)
    return jnp.moveaxis(values, range(x.ndim - len(axes), x.ndim), axes)


def _jet_channels(layout: _Layout, level: Level) -> list[jax.Array]:
    zeros, channels = jnp.zeros_like(along(level.jet)), []
    for name, count in layout:
        channels += _FEATURES[name].channels(level.jet, None) if name else [zeros] * count
    return channels


@jit(donated=(0,))
def _put(values: jax.Array, level: jax.Array, start: int) -> jax.Array:
    return lax.dynamic_update_slice_in_dim(values, level, start, axis=-1)
