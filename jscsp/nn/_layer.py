"""One layer: its derivatives, mixed by its weights in the cheapest way that applies."""

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jax import lax

from jscsp._checks import AnyArray, Values, as_floats, is_traced, real_number
from jscsp._filtering.filters import jet
from jscsp._filtering.grid import Grid, GridOptions, parse_grid
from jscsp._filtering.jet import total_order
from jscsp._limits import check_bytes
from jscsp._programs import jit
from jscsp.nn._folded import can_fold, convolve_folded
from jscsp.nn._parameters import Layer, parse_params
from jscsp.nn._point import derivatives_at, parse_point
from jscsp.nn._products import mix_channels


def apply(
    params: Mapping[str, Any],
    x: Values,
    *,
    gamma: float = 1,
    at: int | Sequence[int] | None = None,
    **grid: Unpack[GridOptions],
) -> jax.Array:
    """Run a layer on `x`, whose last axis holds the channels.

    The methods that take central differences smooth each input channel once.

    Args:
        params: As from `init`. Derivatives may be left out of `"weights"`.
        x: Of shape `(..., *spatial, in_channels)`. The result has its dtype, or float32 for a
            half precision.
        gamma: A derivative of order α is multiplied by σ^(γα).
        at: One index for each filtered axis. The layer is evaluated at that sample alone, which
            is far cheaper, and the result lacks those axes.
        **grid: The shared options; `axes` defaults to the `ndim` axes before the channels.
            σ is traced in training: `max_sigma` then gives short kernels, and NaN beyond it.
            Without it an accelerator filters in frequency, where one huge or NaN sample spoils
            the whole result.

    Examples:
        >>> params = jscsp.nn.init(jax.random.key(0), 3, 8)
        >>> jscsp.nn.apply(params, jnp.ones((5, 16, 16, 3))).shape
        (5, 16, 16, 8)
    """
    x = as_floats("x", x)
    layer = parse_params(params, x.dtype)
    return respond(layer, x, real_number("gamma", gamma, low=0), at, grid, may_fold=True)


def respond(
    layer: Layer,
    x: AnyArray,
    gamma: float,
    at: int | Sequence[int] | None,
    options: GridOptions,
    *,
    may_fold: bool,
) -> jax.Array:
    """The output of a checked layer."""
    grid = _parse_layer_grid(layer, x, options)
    size = (*x.shape[:-1], len(layer.bias) if at is None else 1)
    check_bytes("the result", size, x.dtype, "use a smaller batch", traced=is_traced(x))
    if at is not None:
        point = parse_point(at, grid.lengths(x))
        y = _mix(derivatives_at(x, point, layer.sigma, layer.orders, gamma, grid), layer.weights)
    elif may_fold and can_fold(layer, x, grid):
        y = convolve_folded(layer, x, gamma, grid)
    else:
        y = _mix_jet(layer, x, gamma, {**options, "axes": grid.axes})
    return y + jnp.expand_dims(layer.bias, range(y.ndim - 1))


def _mix_jet(layer: Layer, x: AnyArray, gamma: float, options: GridOptions) -> jax.Array:
    # Kept for the backward pass, the derivatives and their slopes in σ would be 18 times `x`.
    @jax.checkpoint
    def mixed(x: jax.Array) -> jax.Array:
        derivatives = jet(x, layer.sigma, total_order(layer.orders), gamma=gamma, **options)
        return _mix([derivatives[order] for order in layer.orders], layer.weights)

    return mixed(x)


@jit()
def _mix(derivatives: list[jax.Array], weights: jax.Array) -> jax.Array:
    return mix_channels(jnp.concatenate(derivatives, axis=-1), lax.collapse(weights, 0, 2))


def _parse_layer_grid(layer: Layer, x: AnyArray, options: GridOptions) -> Grid:
    ndim, in_channels = len(layer.orders[0]), layer.weights.shape[1]
    if x.ndim <= ndim or x.shape[-1] != in_channels:
        raise ValueError(
            f"x must end with {ndim} spatial axes and then {in_channels} channels, got shape "
            f"{x.shape}; x[..., None] adds an axis for one channel"
        )
    if options.get("axes") is None:
        options = {**options, "axes": tuple(range(x.ndim - 1 - ndim, x.ndim - 1))}
    grid = parse_grid(x, options)
    if grid.ndim != ndim or x.ndim - 1 in grid.axes:
        raise ValueError(
            f"axes must name {ndim} axes and not the last, which holds the channels; "
            f"got {options['axes']}"
        )
    return grid
