"""Selected scales at given points, each from its own neighbourhood."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._features.feature import orders_read
from jscsp._filtering.derivatives import Signal
from jscsp._filtering.grid import Grid
from jscsp._filtering.layout import filtered_last
from jscsp._filtering.points import Window, cut_patch, jet_of_patch
from jscsp._selection.estimate import (
    ScaleEstimate,
    Search,
    from_unit,
    intensity_unit,
    make_estimate,
)
from jscsp._selection.newton import falling_root
from jscsp._selection.peaks import REFINERS, Sample

_SAMPLES_AT_ONCE = 1 << 22


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
def select_at_points(
    x: jax.Array,
    sigmas: jax.Array,
    at: jax.Array,
    search: Search,
    windows: tuple[Window, ...],
    grid: Grid,
) -> ScaleEstimate:
    """The strongest interior extremum over scale, of shape `(*batch, *at.shape[:-1])`."""
    x = filtered_last(x, grid.axes)
    batch, lengths = x.shape[: -grid.ndim], x.shape[-grid.ndim :]
    signals, points = x.reshape(-1, *lengths), at.reshape(-1, grid.ndim)

    def select(task: jax.Array) -> ScaleEstimate:
        point = points[task % len(points)]
        patch = cut_patch(signals, task // len(points), point, windows, grid)
        sigma, response, found = _select(patch, sigmas, search, windows, grid)
        inside = jnp.all((point >= 0) & (point < jnp.array(lengths, point.dtype)))
        return make_estimate(sigma, response, found & inside)

    count = len(signals) * len(points)
    sizes = [window.size for window in windows]
    cost = math.prod(sizes[1:]) * (sizes[0] + 6 * len(sigmas))
    groups = -(-count * cost // _SAMPLES_AT_ONCE)
    # The last group repeats a task: a remainder of another size would compile twice.
    tasks = jnp.arange(groups * -(-count // groups), dtype=at.dtype).reshape(groups, -1)
    tasks = jnp.minimum(tasks, count - 1)
    # Inside a loop, JAX forgets the root's rule before a second reverse pass.
    estimates = jax.vmap(select)(tasks[0]) if groups == 1 else lax.map(jax.vmap(select), tasks)
    return jax.tree.map(lambda y: y.ravel()[:count].reshape(batch + at.shape[:-1]), estimates)


def _select(
    patch: Signal, sigmas: jax.Array, search: Search, windows: tuple[Window, ...], grid: Grid
) -> tuple[jax.Array, jax.Array, jax.Array]:
    orders = orders_read(search.feature.function, grid.ndim)
    # A NaN must reach neither the result nor, as 0 × NaN, the gradient.
    finite = jnp.all(jnp.isfinite(patch.rest))
    patch = jax.tree.map(lambda values: jnp.where(finite, values, 0), patch)
    unit = intensity_unit(patch.rest, search.feature, grid.ndim)

    @jax.jit  # traced once for the grid, the iteration and the result
    def strengths_at(sigma: jax.Array, patch: Signal, unit: Any) -> tuple[jax.Array, jax.Array]:
        jet = jet_of_patch(patch, sigma, orders, search.feature.gamma, windows, grid)
        strengths, signs = zip(*search.sides(jet, unit), strict=True)
        return jnp.stack(strengths), jnp.array(signs, sigma.dtype)

    def sample_at(sigma: jax.Array, *signal: Any) -> tuple[Sample, jax.Array]:
        strengths, slopes, signs = jax.jvp(
            lambda sigma: strengths_at(sigma, *signal), (sigma,), (sigma,), has_aux=True
        )
        return Sample(sigma[None], strengths, slopes), signs

    samples, signs = jax.vmap(lambda sigma: sample_at(sigma, patch, unit))(sigmas)
    span, find_peak = REFINERS[search.refine]
    runs = len(sigmas) - span + 1
    peaks = find_peak(*(Sample(*(y[k : k + runs] for y in samples)) for k in range(span)))
    level, side = jnp.unravel_index(jnp.argmax(peaks.strength), peaks.strength.shape)
    sigma, strength = peaks.sigma[level, side], peaks.strength[level, side]
    found = finite & (strength > 0) & jnp.all(jnp.isfinite(samples.strength))
    if search.refine == "gradient":
        start = jnp.log(sigma)
        low, high = (jnp.where(found, jnp.log(sigmas[level + k]), start) for k in (0, 1))
        weights = jnp.where(
            found & (np.arange(signs.shape[1], dtype=side.dtype) == side),
            1 / lax.stop_gradient(strength),
            0,
        )

        def slope(log_sigma: jax.Array, data: Any) -> jax.Array:
            # Where nothing is found the weights are 0, and the root is the start.
            signal, weights, start = data
            slopes = sample_at(jnp.exp(log_sigma), *signal)[0].slope
            return jnp.where(jnp.any(weights), jnp.sum(weights * slopes), start - log_sigma)

        data = (patch, unit), *lax.stop_gradient((weights, start))
        sigma = jnp.exp(falling_root(slope, data, *lax.stop_gradient((start, low, high))))
        strength = strengths_at(sigma, patch, unit)[0][side]
    return sigma, from_unit(signs[level + 1, side] * strength, unit, grid.ndim), found
