"""`fit_blobs`: a Gaussian for each blob, fitted on a patch of its own.

`blob_model` states the model, and `blob_passes` how the blobs allow for one another.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jscsp._arguments import checks
from jscsp._arguments.checks import AnyArray, Values, namespace
from jscsp._arguments.inputs import takes_arrays
from jscsp._arguments.meshes import on_whole_arrays
from jscsp._arguments.results import unless_in_order, with_axes
from jscsp._fitting import blob_passes, patches
from jscsp._fitting.blob_model import BlobShape, Spot, covariance_of
from jscsp._fitting.blob_passes import BlobTask, Crowd, SpotFit
from jscsp._fitting.least_squares import diagonal, matmul
from jscsp._fitting.patches import PATCH_MARGIN, PATCH_SIGMAS, Patches, Scene
from jscsp._kernels.methods import method_named
from jscsp._runtime import by_row, jit
from jscsp._scale_space.algebra import determinant, safe_sqrt

# A blob's light reaches past its patch, all the more as a neighbour makes it seem narrow at first.
_SURROUNDINGS = 1.5  # times the patch


class BlobFit(NamedTuple):
    """Fitted blobs, in the units of `spacing`.

    The numbers of a failed fit are NaN. With `neighbours`, a plane or a `gain`, it keeps its
    starting `position` and `sigma`.

    Attributes:
        position: The centres, `(N, D)`.
        sigma: The widths, `(N,)`, or `(N, D)` with `per_axis`. The one width of a tilted blob is
            the geometric mean of those along its own axes.
        amplitude: The height of the continuous Gaussian above the background, before the pixels
            average it; negative for a dark blob.
        background: The level of the background at the blob's centre.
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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BlobFitDetails:
    """The fields of `BlobFit`, and these.

    Attributes:
        flux: The sum of the blob's light over all samples.
        flux_error: Its standard error.
        misfit: The weighted root mean square of the residuals, in the units of `x`. With a `gain`,
            the root of the mean deviance stands for it.
        status: A `FitStatus` for each fit, which says why it failed.
        covariance: With `tilted`, that of each Gaussian, `(N, D, D)`; otherwise None.
        covariance_error: The standard error of each of its entries.
        filtered_axes: The `axes` that were given, if they were not in array order.
    """

    position: jax.Array
    sigma: jax.Array
    amplitude: jax.Array
    background: jax.Array
    sigma_error: jax.Array
    position_error: jax.Array
    converged: jax.Array
    flux: jax.Array
    flux_error: jax.Array
    misfit: jax.Array
    status: jax.Array
    covariance: jax.Array | None = None
    covariance_error: jax.Array | None = None
    filtered_axes: tuple[int, ...] | None = dataclasses.field(
        default=None, metadata={"static": True}
    )


@takes_arrays
@on_whole_arrays
def fit_blobs(
    x: Values,
    position: Values,
    sigma: Values,
    *,
    neighbours: bool = False,
    background: str = "flat",
    gain: float | None = None,
    method: str = "integrated",
    per_axis: bool = False,
    mask: Values | None = None,
    spacing: Values = 1.0,
    max_sigma: Values | None = None,
    max_steps: int = 50,
    fixed_sigma: bool | Sequence[bool] = False,
    details: bool = False,
    axes: int | Sequence[int] | None = None,
    tilted: bool = False,
) -> Any:
    """Fit a Gaussian to each blob, free of the bias of scale selection.

    Each blob is fitted on its own patch, which reaches 4σ + 2 samples from the starting position
    and ends at the border. On real images, pass `neighbours=True, background="plane"`. With
    either, a blob whose patch holds structure that the model lacks is fitted to the samples
    close to it. The results are differentiable in `x`.

    A fit fails, alone, if its start is not finite or its patch lies outside `x`, the patch holds an
    unmasked NaN, it finds no minimum, it moves by more than the starting σ plus one sample, σ
    outgrows the patch or is under two standard errors, or the blob stands under five standard
    errors out of the noise.

    Args:
        x: A signal, image or volume, or with `axes` a batch of them.
        position: Starting positions, `(N, D)` or any `(..., D)`, as from `detect_blobs`. In a
            batch, each signal may have rows of its own: `(*batch, N, D)`.
        sigma: Starting widths: a scalar, one for each blob, or with `per_axis` also `(N, D)`.
        neighbours: Whether to model the light of the other blobs. Of several that start on one
            sample, only the first is then fitted.
        background: `"flat"` or `"plane"`.
        gain: The value of one photon in `x`, whose zero must mean no light. The likelihood and
            the errors are then Poisson's; without it, those of noise of one variance in a patch.
        method: How samples come from the continuous Gaussian: `"integrated"` for a camera, whose
            pixels collect light, or `"sampled"` for point values.
        per_axis: Fit one σ for each axis.
        mask: True at the samples to use; it broadcasts to `x`.
        spacing: The distance between samples, a scalar or one for each axis.
        max_sigma: A static bound on the starting widths, which a traced `sigma` needs. All
            patches then cost as much as the largest.
        max_steps: The most Levenberg-Marquardt steps for one blob.
        fixed_sigma: True, or one flag for each axis, holds the width at its start. That rescues
            spots that are one slice thick.
        details: Whether to return `BlobFitDetails` in place of a `BlobFit`.
        axes: The axes of one signal; the others are a batch, and lead each field of the result.
        tilted: Fit an ellipse at any angle. The `details` then hold its covariance.

    Examples:
        >>> signal = 10 + 50 * jscsp.kernel(0.6, method="integrated", radius=7)
        >>> fit = jscsp.fit_blobs(signal, [[7.3]], 1.0)
        >>> print(np.asarray(fit.position).round(3), np.asarray(fit.sigma).round(3), fit.converged)
        [[7.]] [0.6] [ True]
    """
    boxes = method_named(method, lambda method: method.boxes is not None).boxes or 0
    per_axis, tilted = checks.flag("per_axis", per_axis), checks.flag("tilted", tilted)
    plane = checks.choice("background", background, ("flat", "plane")) == "plane"
    neighbours, details = checks.flag("neighbours", neighbours), checks.flag("details", details)
    max_steps = checks.whole_number("max_steps", max_steps, low=1, high=1_000_000)
    scene = patches.parse_scene(x, position, mask, gain, axes, spacing)
    dtype, steps = scene.image.dtype, scene.steps
    widths = scene.per_row(patches.starting_widths(sigma, scene.given, dtype, steps, per_axis))
    lengths = scene.with_all_axes(np.array(scene.image.shape[1:]), 1)
    patches.check_placed(scene.centres, widths, tuple(lengths.tolist()), steps)
    free = _free_widths(fixed_sigma, len(steps), scene.kept)
    shape = BlobShape(boxes, per_axis or tilted, tilted * math.comb(len(free), 2), plane, free)
    task, active = _blob_task(scene, widths, max_sigma, shape, max_steps)

    crowd = Crowd(task.starts)
    if neighbours and len(active):
        nearest, active = blob_passes.nearest_neighbours(task, active)
        crowd = blob_passes.fit_in_turns(task, nearest, active)
    fits = blob_passes.fit_each(task, crowd, active, may_narrow=neighbours or plane)

    fields = _in_units(fits, task, widths, per_axis, tilted)
    failed: dict[str, Any] = dict.fromkeys(fields, np.nan)
    if neighbours or plane or gain is not None:
        centres, widths = (y * steps.astype(dtype)[None] for y in (scene.centres, widths))
        failed |= {"position": centres, "sigma": widths if per_axis else widths[:, 0]}
    fields = by_row(fits.converged, fields, failed) | {"converged": fits.converged}
    fields, order = scene.as_result(fields | {"status": fits.status}), unless_in_order(scene.axes)
    if details:
        return BlobFitDetails(**fields, filtered_axes=order)
    return with_axes(BlobFit._make(fields[name] for name in BlobFit._fields), order)


def _blob_task(
    scene: Scene, widths: AnyArray, max_sigma: Values | None, shape: BlobShape, max_steps: int
) -> tuple[BlobTask, AnyArray]:
    """The starts and their patches, and which rows can start at all."""
    widths, bounds = patches.bounded_widths(scene, widths, max_sigma)

    def patches_of(factor: float) -> tuple[Patches, AnyArray]:
        lengths = (factor * (PATCH_SIGMAS * y + PATCH_MARGIN) for y in (widths, bounds))
        half_width, bound = (namespace(y).ceil(y) for y in lengths)
        return patches.place_patches(scene, half_width, bound, needs_jax=shape.tilts > 0)

    own, active = patches_of(1)
    xp, zeros = namespace(own.place), 0 * own.place.position[:, :1]
    sigma, tilt = xp.where(active[:, None], widths, 1), xp.repeat(zeros, shape.tilts, axis=1)
    starts = Spot(zeros[:, 0], own.place.position, sigma, tilt)
    return BlobTask(scene, own, patches_of(_SURROUNDINGS)[0], starts, shape, max_steps), active


def _in_units(
    fits: SpotFit, task: BlobTask, widths: AnyArray, per_axis: bool, tilted: bool
) -> dict[str, Any]:
    """The numbers of `BlobFitDetails`, along every axis and in the units of the spacing.

    Along an axis that was left out, σ is the starting one, and the position and errors are 0.
    """
    scene, spot, ndim = task.scene, fits.spot, len(task.shape.free)
    xp, steps = namespace(fits), scene.steps.astype(widths.dtype)[None]
    errors = safe_sqrt(diagonal(fits.covariance))
    fields = {name: getattr(fits, name) for name in ("background", "flux", "flux_error", "misfit")}
    fields["position"] = scene.with_all_axes(spot.position) * steps
    shift_error = task.starts.sigma * errors[:, 1 : 1 + ndim]
    fields["position_error"] = scene.with_all_axes(shift_error) * steps
    sigma = scene.with_all_axes(spot.sigma, widths) * steps
    relative = scene.with_all_axes(errors[:, 1 + ndim : 1 + 2 * ndim])
    volume = spot.sigma.prod(axis=1)
    if tilted:
        own = fits.covariance[:, 1 + ndim :, 1 + ndim :]
        (covariance, log_volume), (scatter, spread) = _ellipse(spot, own)
        volume, areas = xp.exp(log_volume), steps[..., None] * steps[:, None]
        thin = np.eye(steps.size, dtype=steps.dtype)[None] * widths[:, None] ** 2
        for name, matrix, rest in (
            ("covariance", covariance, thin),
            ("covariance_error", scatter, 0),
        ):
            rows = scene.with_all_axes(matrix).swapaxes(1, 2)
            fields[name] = scene.with_all_axes(rows, rest) * areas
    if tilted and not per_axis:
        step = math.prod(scene.steps[scene.kept] ** (1 / ndim))
        sigma, relative = float(step) * volume ** (1 / ndim), spread / ndim
    elif not per_axis:
        axis = scene.kept[np.argmax(task.shape.free)]
        sigma, relative = sigma[:, axis], relative[:, axis]
    amplitude = spot.flux / (volume * (2 * math.pi) ** (ndim / 2))
    return fields | {"sigma": sigma, "sigma_error": sigma * relative, "amplitude": amplitude}


@jit()
def _ellipse(spot: Spot, covariance: jax.Array) -> tuple[Any, Any]:
    """Each spot's covariance C and log √det C, and their errors by the delta method."""
    ndim = spot.sigma.shape[1]

    def measures(point: jax.Array) -> tuple[jax.Array, jax.Array]:
        matrix = covariance_of(jnp.exp(point[:ndim]), point[ndim:])
        return matrix, jnp.log(determinant([list(row) for row in matrix])) / 2

    def with_errors(point: jax.Array, covariance: jax.Array) -> tuple[Any, Any]:
        variances = (jnp.sum(matmul(j, covariance) * j, -1) for j in jax.jacfwd(measures)(point))
        return measures(point), tuple(map(safe_sqrt, variances))

    return jax.vmap(with_errors)(jnp.concatenate([jnp.log(spot.sigma), spot.tilt], 1), covariance)


def _free_widths(fixed: bool | Sequence[bool], ndim: int, axes: list[int]) -> tuple[bool, ...]:
    """For each of `axes`, whether the user's `fixed_sigma` leaves the width along it to the fit."""
    listed: Any = fixed if np.ndim(fixed) else [fixed] * ndim
    if len(listed) != ndim:
        raise ValueError(f"fixed_sigma must be one flag or one for each axis ({ndim}), got {fixed}")
    is_fixed = [checks.flag("fixed_sigma", value) for value in listed]
    return tuple(not is_fixed[axis] for axis in axes)
