"""The fit of one patch, and the verdict on it. Lengths are in samples."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jscsp._fitting.blob_model import as_blob, first_guess, linearise, misfit
from jscsp._fitting.least_squares import Linearisation, levenberg_marquardt, resolution
from jscsp._fitting.minimum import as_minimum, matmul, positive_inverse
from jscsp._fitting.patches import Patch
from jscsp._kernels import gaussian

# A fit counts only if, in standard errors, ...
_MAX_REMAINING_STEP = 0.1  # it is this close to the minimum,
_MIN_CONTRAST = 5  # the blob stands this far out of the noise,
_MIN_SIGMA = 2  # and σ is this far from zero.


class PatchFit(NamedTuple):
    """The fields of `BlobFit`, in samples, with a σ for every axis."""

    position: jax.Array
    sigma: jax.Array
    amplitude: jax.Array
    background: jax.Array
    sigma_error: jax.Array
    position_error: jax.Array
    converged: jax.Array


@functools.partial(jax.jit, static_argnames=("boxes", "per_axis", "max_steps"))
def fit_patches(patches: Patch, *, boxes: int, per_axis: bool, max_steps: int) -> PatchFit:
    """Fit a batch of patches; a failed fit is all NaN."""
    return jax.vmap(lambda patch: _fit_patch(patch, boxes, per_axis, max_steps))(patches)


def _fit_patch(raw: Patch, boxes: int, per_axis: bool, max_steps: int) -> PatchFit:
    fixed = lax.stop_gradient(raw)
    low = jnp.min(fixed.values, where=fixed.valid, initial=jnp.inf)
    span = jnp.max(fixed.values, where=fixed.valid, initial=-jnp.inf) - low

    def normalised(values: jax.Array) -> Patch:
        return fixed._replace(values=jnp.where(fixed.valid, (values - low) / span, 0))

    patch = normalised(fixed.values)
    solution, linear = levenberg_marquardt(
        lambda parameters: linearise(parameters, patch, boxes),
        first_guess(patch, boxes, per_axis),
        lambda parameters: _stays_on_patch(parameters, patch),
        max_steps,
    )
    converged = _is_trustworthy(solution, linear, patch)

    # The `where` keeps a failed fit's NaN out of the gradient at pixels that good fits share.
    live = normalised(jnp.where(converged, raw.values, fixed.values))
    solution = as_minimum(functools.partial(misfit, boxes=boxes), solution, live, converged)
    _, errors = _noise_and_errors(linearise(solution, live, boxes), live)
    blob, error = as_blob(solution, patch), as_blob(errors, patch)
    sigma = patch.sigma * jnp.exp(blob.growth)
    fields = (
        patch.position + patch.sigma * blob.shift,
        sigma,
        span * (blob.mass * jnp.exp(-jnp.sum(blob.growth))),
        low + span * blob.background,
        sigma * error.growth,
        patch.sigma * error.shift,
    )
    return PatchFit._make([*(jnp.where(converged, field, jnp.nan) for field in fields), converged])


def _noise_and_errors(linear: Linearisation, patch: Patch) -> tuple[jax.Array, jax.Array]:
    """The variance of the noise, at least that of rounding, and the parameters' standard errors."""
    freedom = patch.size - len(linear.slope)
    variance = linear.misfit / jnp.where(freedom > 0, freedom, jnp.nan)
    variance = variance + float(jnp.finfo(variance.dtype).eps) ** 2
    return variance, jnp.sqrt(variance * jnp.diag(positive_inverse(linear.curvature)))


def _stays_on_patch(parameters: jax.Array, patch: Patch) -> jax.Array:
    blob = as_blob(parameters, patch)
    sigma = patch.sigma * jnp.exp(blob.growth)
    near = jnp.abs(patch.sigma * blob.shift) < patch.half_width
    return jnp.all(near & (sigma < patch.half_width) & (sigma > gaussian.FINEST))


def _is_trustworthy(parameters: jax.Array, linear: Linearisation, patch: Patch) -> jax.Array:
    variance, errors = _noise_and_errors(linear, patch)
    step = matmul(positive_inverse(linear.curvature), linear.slope)
    settled = jnp.abs(step) < _MAX_REMAINING_STEP * errors + 4 * resolution(step.dtype)
    explained = patch.size * jnp.var(patch.values, where=patch.valid) - linear.misfit
    # A fit that has strayed further has most likely found a neighbour.
    same_blob = jnp.abs(as_blob(parameters, patch).shift) < 1 + 1 / patch.sigma
    return (
        jnp.all(settled)
        & jnp.all(same_blob)
        & _stays_on_patch(parameters, patch)
        & (explained > _MIN_CONTRAST**2 * variance)
        & jnp.all(_MIN_SIGMA * as_blob(errors, patch).growth < 1)
    )
