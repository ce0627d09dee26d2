"""The public `fit_blobs`."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp._checks import (
    MAX_SIGMA,
    AnyArray,
    Values,
    as_floats,
    as_numbers,
    as_scales,
    check_sigma_limit,
    is_traced,
    static_lengths,
    whole_number,
)
from jscsp._fitting.patch_fit import PatchFit, fit_patches
from jscsp._fitting.patches import cut_patches, groups_by_size, half_widths, patch_shape
from jscsp._kernels.methods import method_named

# A batch is small enough to stay in the cache, and not to wait long for its slowest fit.
_BATCH_PIXELS = 2**17
_BATCH_BLOBS = 256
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
    if not isinstance(per_axis, bool | np.bool_):
        raise TypeError(f"per_axis must be True or False, got {per_axis!r}")
    image = _as_image(x)
    valid = None if mask is None else _as_mask(mask, image.shape)
    steps = np.array(static_lengths("spacing", spacing, image.ndim))
    centres = _starting_positions(position, image, steps)
    batch_shape = centres.shape[:-1]
    widths = _starting_widths(sigma, batch_shape, image.dtype, steps, per_axis)
    centres = centres.reshape(widths.shape)
    widths, groups = _grouped(widths, max_sigma, steps, image.shape)

    def fit_batch(shape: tuple[int, ...], centres: AnyArray, widths: AnyArray) -> PatchFit:
        patches = cut_patches(image, valid, centres, widths, shape)
        return fit_patches(patches, boxes=boxes, per_axis=bool(per_axis), max_steps=max_steps)

    if len(centres):
        looped = _traced_batches if is_traced((image, valid, centres, widths)) else _eager_batches
        parts = [
            looped(functools.partial(fit_batch, shape), centres[rows], widths[rows], size)
            for shape, rows in groups
            for size in [min(max(_BATCH_PIXELS // math.prod(shape), 1), _BATCH_BLOBS)]
        ]
        order = np.argsort(np.concatenate([rows for _, rows in groups]))
        fit = _joined(parts, order)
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


def _as_start(name: str, value: Values, dtype: np.dtype) -> AnyArray:
    """A starting value, on which the minimum does not depend; NumPy if it can be read."""
    array = as_floats(name, value).astype(dtype)
    if is_traced(array):
        array = lax.stop_gradient(array)
    return array if is_traced(array) else np.asarray(array)


def _starting_positions(position: Values, image: jax.Array, steps: np.ndarray) -> AnyArray:
    """Positions in samples, NaN where no fit can start."""
    given = _as_start("position", position, image.dtype)
    if given.shape == (0,):
        given = given.reshape(0, image.ndim)
    if given.shape[-1:] != (image.ndim,):
        raise ValueError(
            f"position must have shape (N, {image.ndim}) for x of shape {image.shape}, got "
            f"{given.shape}; use jax.vmap for batches or channels of x"
        )
    rows = given.reshape(-1, image.ndim)
    if rows.size and not image.size:
        raise ValueError(f"x has no samples to fit, got shape {image.shape}")
    centres = rows / steps.astype(image.dtype)[None]
    inside = (centres >= -1) & (centres <= np.array([image.shape], image.dtype))
    if isinstance(rows, np.ndarray):
        outside = np.isfinite(rows).all(axis=1) & ~inside.all(axis=1)
        if outside.any():
            raise ValueError(
                f"position {rows[outside][0].tolist()} is outside x, of shape {image.shape} and "
                f"spacing {steps.tolist()}; positions follow array order, in the units of spacing"
            )
    return _numpy_for(centres).where(inside, centres, np.nan).reshape(given.shape)


def _starting_widths(
    sigma: Values, batch_shape: tuple[int, ...], dtype: np.dtype, steps: np.ndarray, per_axis: bool
) -> AnyArray:
    """Widths in samples, `(N, D)`, NaN where no fit can start."""
    widths = _as_start("sigma", sigma, dtype)
    xp = _numpy_for(widths)
    full_shape = (*batch_shape, len(steps))
    if widths.shape in ((), batch_shape):
        widths = xp.broadcast_to(widths[..., None], full_shape)
    elif not (per_axis and widths.shape == full_shape):
        raise ValueError(
            f"sigma must be a scalar or of shape {batch_shape}, or {full_shape} with "
            f"per_axis=True; got shape {widths.shape}"
        )
    if xp is np:
        finite = as_scales("sigma", widths[np.isfinite(widths)], positive=True)
        check_sigma_limit("sigma", finite.max(initial=0) / steps.min())
    widths = widths.reshape(-1, len(steps)) / steps.astype(dtype)[None]
    return xp.where((widths > 0) & (widths <= MAX_SIGMA), widths, np.nan)


def _grouped(
    widths: AnyArray, max_sigma: Values | None, steps: np.ndarray, image_shape: tuple[int, ...]
) -> tuple[AnyArray, list[tuple[tuple[int, ...], np.ndarray]]]:
    """The widths within `max_sigma`, and the patch shapes with the rows that each serves."""
    if max_sigma is None:
        if not isinstance(widths, np.ndarray):
            raise ValueError(
                "a traced sigma cannot set the size of the patches; pass max_sigma, "
                "a bound on the starting widths"
            )
        return widths, groups_by_size(widths, image_shape)
    bound = np.array(static_lengths("max_sigma", max_sigma, len(steps))) / steps
    check_sigma_limit("max_sigma", bound.max())
    # A width that was computed to equal the bound may have been rounded up.
    limit = (bound * (1 + 1e-6)).astype(widths.dtype)
    too_wide = widths > limit[None]
    if not isinstance(widths, np.ndarray):
        shape = patch_shape(half_widths(limit), image_shape)
        return jnp.where(too_wide, np.nan, widths), [(shape, np.arange(len(widths)))]
    if too_wide.any():
        raise ValueError(
            f"sigma is {(widths * steps)[too_wide].max():g}, above max_sigma={max_sigma}; "
            "raise max_sigma or leave it out"
        )
    return widths, groups_by_size(widths, image_shape)


def _eager_batches(
    fit_batch: Callable[..., PatchFit], centres: AnyArray, widths: AnyArray, size: int
) -> PatchFit:
    """A loop in Python, so that the compiled program does not depend on the number of blobs."""
    batches = zip(_batched(centres, size), _batched(widths, size), strict=True)
    return _joined([fit_batch(*batch) for batch in batches], slice(len(centres)))


def _traced_batches(
    fit_batch: Callable[..., PatchFit], centres: AnyArray, widths: AnyArray, size: int
) -> PatchFit:
    size = min(size, len(centres))
    batches = _batched(centres, size), _batched(widths, size)
    fit = lax.map(lambda batch: fit_batch(*batch), batches)
    return PatchFit._make(field.reshape(-1, *field.shape[2:])[: len(centres)] for field in fit)


def _batched(rows: AnyArray, size: int) -> AnyArray:
    """`rows` in batches of `size`, filled up with NaN rows, which fail at their first step."""
    padded = _numpy_for(rows).pad(rows, [(0, -len(rows) % size), (0, 0)], constant_values=np.nan)
    return padded.reshape(-1, size, rows.shape[1])


def _joined(parts: list[PatchFit], rows: np.ndarray | slice) -> PatchFit:
    xp = _numpy_for(parts)
    return jax.tree.map(lambda *fields: xp.concatenate(fields)[rows], *parts)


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


def _numpy_for(values: Any) -> Any:
    """NumPy for concrete values, because JAX would compile each operation for each length."""
    return jnp if is_traced(values) else np
