"""The public `feature_stack`."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._checks import (
    AnyArray,
    Values,
    as_floats,
    as_scales,
    choice,
    held_fixed,
    is_traced,
    real_number,
)
from jscsp._engines import Levels, Static, interruptible, placement_of, stack_levels
from jscsp._features import geometry
from jscsp._features.algebra import eigenvalues
from jscsp._features.feature import FeatureLike, parse_feature
from jscsp._features.responses import response
from jscsp._filtering.filters import jet, smooth
from jscsp._filtering.grid import Grid, GridOptions, parse_grid
from jscsp._filtering.jet import Jet, along, highest_orders, orders_up_to
from jscsp._filtering.layout import filtered_last
from jscsp._filtering.plan import Plan, make_sweep
from jscsp._filtering.scales import parse_sigma
from jscsp._filtering.sweep import Level, of_level
from jscsp._inputs import checks_units
from jscsp._limits import check_bytes
from jscsp._programs import jit
from jscsp._stacks.tensor import windowed_products, without_holes

_FINER = 0.66  # the second σ of a difference of Gaussians, as in ilastik

# The order of the jet that each needs, and its channels from that jet and from a further filter.
_FEATURES: dict[str, tuple[int, Callable[[Jet, Any], list[jax.Array]]]] = {
    "smoothed": (0, lambda jet, _: [along(jet)]),
    "gradient_magnitude": (1, lambda jet, _: [geometry.gradient_magnitude(jet)]),
    "laplacian": (2, lambda jet, _: [geometry.laplacian(jet)]),
    "difference_of_gaussians": (0, lambda jet, finer: [along(jet) - finer]),
    "hessian_eigenvalues": (2, lambda jet, _: eigenvalues(geometry.hessian(jet))),
    "structure_eigenvalues": (1, lambda _, tensor: eigenvalues(tensor)),
}
ALL = tuple(_FEATURES)
_OF_ONE_JET = ("smoothed", "gradient_magnitude", "laplacian", "hessian_eigenvalues")
# Each feature's name, if it is one of those, and its number of channels.
_Swept = tuple[tuple[str | None, int], ...]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FeatureStack:
    """Features of each sample.

    Attributes:
        values: Of shape `(*x.shape, F)`: every feature at the first scale, then at the next.
        names: Of the F channels, such as `"hessian_eigenvalues_0 sigma=1.6"`. Traced scales are
            named by their number, as `"laplacian level=2"`.
    """

    values: jax.Array
    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})


@checks_units
def feature_stack(
    x: Values,
    sigmas: Values,
    features: FeatureLike | Sequence[FeatureLike] = ALL,
    *,
    gamma: float = 0,
    mask: Values | None = None,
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
        **grid: The shared options.

    Examples:
        >>> stack = jscsp.feature_stack(np.ones((8, 8)), [0, 1.5], ["smoothed", "laplacian"])
        >>> print(stack.values.shape, stack.names[-1])
        (8, 8, 4) laplacian sigma=1.5
    """
    x, scales = as_floats("x", x), as_scales("sigmas", sigmas)
    options, gamma = parse_grid(x, grid), real_number("gamma", gamma, low=0)
    if scales.ndim > 1 or not scales.size:
        raise ValueError(f"sigmas must be one scale or a list of them, got shape {scales.shape}")
    scales, listed = scales.reshape(-1), parse_features(features)
    names = channel_names(held_fixed(scales), listed, options.ndim)
    check_bytes(
        "the result", (*x.shape, len(names)), x.dtype, "use jscsp.chunked", traced=is_traced(x)
    )
    x = without_holes(x, mask, (scales,), options)
    if is_traced((x, scales, jax.device_put(0))) or placement_of(x):
        levels = [_level(x, sigma, listed, gamma, grid) for sigma in scales]
        return FeatureStack(jnp.concatenate(levels, axis=-1), names)
    # Every channel is written where it stays, so that memory holds little but the result.
    counts = [len(channel_names(scales[:1], [feature], options.ndim)) for feature in listed]
    swept = tuple((f if f in _OF_ONE_JET else None, n) for f, n in zip(listed, counts, strict=True))
    values = _of_one_jet(x, scales, swept, gamma, options)
    for name, start, feature in zip(swept, np.cumsum([0, *counts]), listed, strict=False):
        for k, sigma in enumerate(() if name[0] else scales):
            level = _level(x, sigma, [feature], gamma, grid)
            values = jax.block_until_ready(_put(values, level, k * sum(counts) + int(start)))
    return FeatureStack(values, names)


def parse_features(features: FeatureLike | Sequence[FeatureLike]) -> list[Any]:
    """Names of the table, and `Feature`s."""
    listed: list[Any] = list(features) if isinstance(features, list | tuple) else [features]
    if not listed:
        raise ValueError(f"features must name at least one of {', '.join(ALL)}")
    return [choice("features", f, ALL) if isinstance(f, str) else parse_feature(f) for f in listed]


def channel_names(scales: AnyArray, features: list[Any], ndim: int) -> tuple[str, ...]:
    """In the order of the channels."""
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


def _level(
    x: AnyArray, sigma: AnyArray, features: list[Any], gamma: float, grid: GridOptions
) -> jax.Array:
    """All named features share one jet."""
    names = tuple(feature if isinstance(feature, str) else None for feature in features)
    order = max((_FEATURES[name][0] for name in names if name), default=0)
    derivatives = jet(x, sigma, order, gamma=gamma, **grid)

    def further(feature: Any) -> Any:
        if not isinstance(feature, str):
            return response(x, sigma, feature, **grid)
        if feature == "difference_of_gaussians":
            return smooth(x, _FINER * sigma, **grid)
        is_tensor = feature == "structure_eigenvalues"
        return windowed_products(geometry.gradient(derivatives), sigma, grid) if is_tensor else None

    return _channels(derivatives, list(map(further, features)), names)


@jit(2)
def _channels(derivatives: Jet, further: list[Any], names: tuple[str | None, ...]) -> jax.Array:
    parts = (
        _FEATURES[name][1](derivatives, y) if name else [y]
        for name, y in zip(names, further, strict=True)
    )
    return jnp.stack([y.astype(along(derivatives).dtype) for part in parts for y in part], axis=-1)


def _of_one_jet(
    x: AnyArray, sigmas: AnyArray, features: _Swept, gamma: float, grid: Grid
) -> jax.Array:
    """The whole stack in one sweep, with zeros for the features that have no name."""
    order = max((_FEATURES[name][0] for name, _ in features if name), default=0)
    orders = orders_up_to(order, grid.ndim)
    for sigma in sigmas:
        parse_sigma(sigma, x, grid, highest_orders(orders))
    plan, levels = make_sweep(x, grid, sigmas, orders, gamma)
    return interruptible(_sweep(x, levels, plan, features), x.size * len(sigmas))


@jit(2, 3)
def _sweep(x: jax.Array, levels: Levels, plan: Plan, features: _Swept) -> jax.Array:
    function, axes = of_level(Static(_jet_channels, features), plan), plan.grid.axes
    count = sum(channels for _, channels in features)
    values = stack_levels(jnp.asarray(filtered_last(x, axes)), levels, plan.bank, function, count)
    return jnp.moveaxis(values, range(x.ndim - len(axes), x.ndim), axes)


def _jet_channels(features: _Swept, level: Level) -> list[jax.Array]:
    zeros = jnp.zeros_like(along(level.jet))
    parts = (_FEATURES[name][1](level.jet, None) if name else [zeros] * n for name, n in features)
    return [y for part in parts for y in part]


@jit(donated=(0,))
def _put(values: jax.Array, level: jax.Array, start: int) -> jax.Array:
    return lax.dynamic_update_slice_in_dim(values, level, start, axis=-1)
