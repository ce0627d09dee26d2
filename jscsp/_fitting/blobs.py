"""The public `fit_blobs`."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jscsp._checks import (
    AnyArray,
    Values,
    as_floats,
    as_numbers,
    flag,
    is_traced,
    static_lengths,
    whole_number,
)
from jscsp._fitting.batches import batch_size, eager_batches, joined, traced_batches
from jscsp._fitting.patch_fit import PatchFit, fit_patches
from jscsp._fitting.patches import cut_patches
from jscsp._fitting.starts import grouped, starting_positions, starting_widths
from jscsp._kernels.methods import method_named

_MAX_POSITION = 2**24  # beyond it, float32 skips whole samples


class BlobFit(NamedTuple):
    """Fitted blobs, in the units of `spacing`. Every number of a failed fit is NaN.

    Attributes:
        position: The centres, `(N, D)`.
        sigma: The widths, `(N,)`, or `(N, D)` with `per_axis`.
        amplitude: The height of the continuous Gaussian above the background, before the pixels
            average it; negative for a dark blob.
        background: The level round the blob.
        sigma_error: The standard error of `sigma`.
        position_error: The standard error of `position`.
        converged: Whether the fit reached a minimum that describes a blob.
    """

    position: jax.Array
    sigma: jax.Array
    amplitude: jax.Array
    background: jax.Array
    sigma_error: jax.Array
    position_error: jax.Array
    converged: jax.Array


def fit_blobs(
    x: Values,
    position: Values,
    sigma: Values,
    *,
    method: str = "integrated",
    per_axis: bool = False,
    mask: Values | None = None,
    spacing: Values = 1.0,
    max_sigma: Values | None = None,
    max_steps: int = 50,
) -> BlobFit:
    """Fit a Gaussian on a flat background to each blob, free of the bias of scale selection.

    Each blob is fitted by least squares on its own patch, which reaches 4σ + 2 samples from the
    starting position and ends at the border. The standard errors assume independent noise of one
    variance within a patch. The results are differentiable in `x`.

    A fit fails if its start is not finite, its patch holds an unmasked NaN, it finds no minimum,
    it moves by more than the starting σ plus one sample, σ outgrows the patch or is under two
    standard errors, or the blob stands under five standard errors out of the noise.

    Args:
        x: A signal, image or volume. Use `jax.vmap` for a batch.
        position: Starting positions, `(N, D)` or any `(..., D)`, as from `detect_blobs`.
        sigma: Starting widths: a scalar, one for each blob, or with `per_axis` also `(N, D)`.
        method: How samples come from the continuous Gaussian: `"integrated"` for a camera, whose
            pixels collect light, or `"sampled"` for point values.
        per_axis: Fit one σ for each axis.
        mask: True at the samples to use; of the shape of `x`.
        spacing: The distance between samples, a scalar or one for each axis.
        max_sigma: A static bound on the starting widths, which a traced `sigma` needs. All
            patches then cost as much as the largest.
        max_steps: The most Levenberg-Marquardt steps for one blob.

    Examples:
        >>> signal = 10 + 50 * jscsp.kernel(0.6, method="integrated", radius=7)
        >>> fit = jscsp.fit_blobs(signal, [[7.3]], 1.0)
        >>> print(np.asarray(fit.position).round(3), np.asarray(fit.sigma).round(3), fit.converged)
        [[7.]] [0.6] [ True]
    """
    boxes = method_named(method, lambda method: method.boxes is not None).boxes
    max_steps = whole_number("max_steps", max_steps, low=1, high=1_000_000)
    per_axis = flag("per_axis", per_axis)
    image = _as_image(x)
    valid = None if mask is None else _as_mask(mask, image.shape)
    steps = np.array(static_lengths("spacing", spacing, image.ndim))
    centres = starting_positions(position, image, steps)
    batch_shape = centres.shape[:-1]
    widths = starting_widths(sigma, batch_shape, image.dtype, steps, per_axis)
    centres = centres.reshape(widths.shape)
    widths, groups = grouped(widths, max_sigma, steps, image.shape)

    def fit_batch(shape: tuple[int, ...], centres: AnyArray, widths: AnyArray) -> PatchFit:
        patches = cut_patches(image, valid, centres, widths, shape)
        return fit_patches(patches, boxes=boxes, per_axis=per_axis, max_steps=max_steps)

    if len(centres):
        looped = traced_batches if is_traced((image, valid, centres, widths)) else eager_batches
        parts = [
            looped(
                functools.partial(fit_batch, shape), centres[rows], widths[rows], batch_size(shape)
            )
            for shape, rows in groups
        ]
        order = np.argsort(np.concatenate([rows for _, rows in groups]))
        fit = joined(parts, order)
    else:
        vector, scalar = widths, widths[:, 0]
        fit = PatchFit._make([vector, vector, scalar, scalar, vector, vector, scalar > 0])
    return _in_units(fit, steps.astype(image.dtype), batch_shape, per_axis)


def _as_image(x: Values) -> jax.Array:
    image = as_floats("x", x)
    if not image.ndim:
        raise ValueError("x must have at least one axis, got a scalar")
    if max(image.shape) > _MAX_POSITION and image.dtype == np.float32:
        raise ValueError(
            f"x has an axis of {max(image.shape)} samples, too long for float32 positions; "
            "split it, or use float64"
        )
    return jnp.asarray(image)


def _as_mask(mask: Values, shape: tuple[int, ...]) -> jax.Array:
    valid = as_numbers("mask", mask)
    if valid.dtype != bool:
        raise TypeError(f"mask must be boolean, True where x is valid; got {valid.dtype}")
    if valid.shape != shape:
        raise ValueError(f"mask must have the shape of x, {shape}; got {valid.shape}")
    return jnp.asarray(valid)


def _in_units(
    fit: PatchFit, steps: np.ndarray, batch_shape: tuple[int, ...], per_axis: bool
) -> BlobFit:
    sigma_columns = slice(None) if per_axis else 0
    scaled = fit._replace(
        position=fit.position * steps[None],
        position_error=fit.position_error * steps[None],
        sigma=(fit.sigma * steps[None])[:, sigma_columns],
        sigma_error=(fit.sigma_error * steps[None])[:, sigma_columns],
    )
    return BlobFit._make(
        jnp.asarray(field.reshape(batch_shape + field.shape[1:])) for field in scaled
    )
