"""`fit_edges` and `fit_ridges`: the width of a curve at each of its points, with an error bar."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jscsp._arguments import checks
from jscsp._arguments.checks import AnyArray, Values, namespace
from jscsp._arguments.inputs import takes_arrays
from jscsp._arguments.limits import check_limit
from jscsp._arguments.meshes import on_whole_arrays
from jscsp._arguments.results import unless_in_order
from jscsp._fitting import patches
from jscsp._fitting.curve_model import CurveModel, CurveShape, curve_model
from jscsp._fitting.patches import PATCH_MARGIN, PATCH_SIGMAS, Region, Scene
from jscsp._fitting.solver import FitStatus, if_converged, residual_structure, scaled_samples, solve
from jscsp._runtime import by_row, jit

_FINEST_START = 0.5  # samples: a calibrated width may be 0, where no fit could start
_SHORTEST = 2  # samples along the curve; fewer do not show its direction
_MAX_STEPS, _MAX_STEPS_WITH_NEIGHBOURS = 30, 60
# Where neighbours start, in σ. A step is found from afar, but a ridge only from within about σ.
_EDGE_GAPS, _RIDGE_GAPS = (3.0,), (3.3, 4.3, 6.0)
# Neighbours are kept if they lower the sum of squares by so many variances of the noise, plus so
# many times the structure still left in the residuals. Without the second term they would be used
# to imitate a profile that is not Gaussian, and σ would change for no reason.
_OVER_NOISE, _OVER_STRUCTURE = 30, 8


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CurveFit:
    """Fitted edges or ridges, in the units of `spacing`. The numbers of a failed fit are NaN.

    Attributes:
        position: The point of the curve that lies across from each start, `(N, D)`.
        normal: The unit vector across the curve. An edge's points uphill. A tube has many, and
            this is one of them.
        sigma: The standard deviation of an edge's blur or a ridge's profile, before the pixels
            average it.
        amplitude: The height of the step, or that of the ridge, which is negative if it is dark.
        background: The level at the foot of the step, or under the ridge.
        position_error: The standard error of `position` across the curve, `(N,)`.
        sigma_error: The standard error of `sigma`.
        misfit: The root mean square of the residuals; with a `gain`, the root of the mean deviance.
        status: A `FitStatus` for each fit, which says why it failed.
        converged: Whether the fit reached a minimum that describes a curve.
        filtered_axes: The `axes` that were given, if they were not in array order.
    """

    position: jax.Array
    normal: jax.Array
    sigma: jax.Array
    amplitude: jax.Array
    background: jax.Array
    position_error: jax.Array
    sigma_error: jax.Array
    misfit: jax.Array
    status: jax.Array
    converged: jax.Array
    filtered_axes: tuple[int, ...] | None = dataclasses.field(
        default=None, metadata={"static": True}
    )


class _Attempt(NamedTuple):
    """Fits by one model. Lengths are in the starting σ, and positions count from the start."""

    numbers: Sequence[AnyArray]  # those of `CurveFit`, and 0 for a failed fit
    status: AnyArray
    misfit: AnyArray  # of failed fits too
    margin: AnyArray  # a simpler model is preferred unless its misfit is above this


@takes_arrays
@on_whole_arrays
def fit_edges(
    x: Values,
    position: Values,
    sigma: Values,
    *,
    length: float | None = None,
    neighbours: bool = False,
    mask: Values | None = None,
    gain: float | None = None,
    axes: int | Sequence[int] | None = None,
    spacing: Values = 1.0,
    max_sigma: Values | None = None,
) -> CurveFit:
    """Fit a step that a Gaussian has blurred and the pixels have averaged, at each position.

    An edge is a step in 1-D, a curve in 2-D and a surface in 3-D. Its direction and its bend are
    fitted too, and need no start. The results are differentiable in `x`.

    A fit fails, alone, if its start is not finite or lies outside `x`, its patch holds an unmasked
    NaN, the step stands under five standard errors out of the noise, σ is under two standard errors
    or too wide for the patch, or the curve is more than σ plus one sample from the start.

    Args:
        x: A signal, image or volume, or with `axes` a batch of them.
        position: Points on or near the edges, `(N, D)`, as from `Curves.points` or `Paths`. In a
            batch, each signal may have rows of its own: `(*batch, N, D)`.
        sigma: Starting widths, a scalar or one for each point. A fit reads 4σ + 2 samples to
            either side of the edge.
        length: The length of the stretch that one fit reads, with the point at its middle. By
            default it is 8σ + 4 samples. A longer one has smaller errors.
        neighbours: Whether to fit a parallel curve of the same σ on each side too, as at a bar.
            They are kept where they clearly explain the samples better. It is much slower.
        mask: True at the samples to use; it broadcasts to `x`.
        gain: The value of one photon in `x`, for Poisson's likelihood, as in `fit_blobs`.
        axes: The axes of one signal; the others are a batch, and lead each field of the result.
        spacing: The distance between samples, a scalar or one for each axis.
        max_sigma: A static bound on the starting widths, which a traced `sigma` needs.

    Examples:
        >>> step = np.cumsum(jscsp.kernel(0.6, method="linear_integrated", radius=10))
        >>> fit = jscsp.fit_edges(np.tile(step, (21, 1)), [[10, 10]], 1.0)
        >>> print(fit.position.round(2), fit.normal.round(2) + 0, f"{fit.sigma[0]:.2f}")
        [[10.   9.5]] [[0. 1.]] 0.60
    """
    scene = patches.parse_scene(x, position, mask, gain, axes, spacing)
    shape = CurveShape(True, len(scene.kept), checks.flag("neighbours", neighbours))
    return _fit_curves(shape, scene, sigma, length, max_sigma)


@takes_arrays
@on_whole_arrays
def fit_ridges(
    x: Values,
    position: Values,
    sigma: Values,
    *,
    length: float | None = None,
    neighbours: bool = False,
    mask: Values | None = None,
    gain: float | None = None,
    axes: int | Sequence[int] | None = None,
    spacing: Values = 1.0,
    max_sigma: Values | None = None,
) -> CurveFit:
    """Fit a bright or dark line with a Gaussian profile, on a sloping plane, at each position.

    A ridge is a peak in 1-D, a curve in 2-D and a round tube in 3-D. The arguments, and the reasons
    for a failure, are those of `fit_edges`.

    Examples:
        >>> line = jscsp.models.ridge((21, 21), 0.6, method="integrated")
        >>> ridges = jscsp.detect_ridges(line, [0.5, 1, 2])
        >>> fit = jscsp.fit_ridges(line, *ridges.points())
        >>> print(f"{ridges.sigma[10, 10]:.1f} {fit.sigma[10]:.2f}")
        0.9 0.60
    """
    scene = patches.parse_scene(x, position, mask, gain, axes, spacing)
    shape = CurveShape(False, len(scene.kept), checks.flag("neighbours", neighbours))
    if neighbours and shape.across > 1:
        raise ValueError("neighbours=True is not for tubes, which have no two sides; pass a mask")
    return _fit_curves(shape, scene, sigma, length, max_sigma)


def _fit_curves(
    shape: CurveShape, scene: Scene, sigma: Values, length: float | None, max_sigma: Values | None
) -> CurveFit:
    check_limit("the number of axes", shape.ndim, 3, "pass `axes`")
    dtype, steps = scene.image.dtype, scene.steps[scene.kept]
    if length is not None and checks.real_number("length", length) < _SHORTEST * steps.min():
        raise ValueError(f"length must span at least {_SHORTEST} samples, got {length}")
    sigma, finest = patches.as_start("sigma", sigma, dtype), float(_FINEST_START * steps.min())
    sigma = namespace(sigma).where((sigma >= 0) & (sigma < finest), finest, sigma)
    widths = scene.per_row(patches.starting_widths(sigma, scene.given, dtype, scene.steps, False))
    if max_sigma is not None:
        max_sigma = np.maximum(
            checks.static_lengths("max_sigma", max_sigma, len(scene.axes)), finest
        )
    widths, bounds = patches.bounded_widths(scene, widths, max_sigma)

    def extent(widths: AnyArray) -> tuple[Any, Any]:
        """The half-length in σ, and the samples that the window reaches at any angle."""
        xp = namespace(widths)
        across = PATCH_SIGMAS + PATCH_MARGIN / widths.min(axis=1)
        along = across if length is None else float(length / 2 / steps[0]) / widths[:, 0]
        radius = xp.hypot(across, along) if shape.ndim > 1 else across
        return along, xp.floor(radius[:, None] * widths + 0.5)

    half_length, half_width = extent(widths)
    around, active = patches.place_patches(scene, half_width, extent(bounds)[1])
    rows, zeros = by_row(active, (widths, half_length), (1, 1)), np.zeros(len(active), dtype)
    numbers = [np.zeros((len(active), shape.ndim), dtype)] * 2 + [zeros] * 6
    unfitted = _Attempt(numbers, np.full(len(active), FitStatus.BAD_START, np.int32), zeros, zeros)

    def attempt(shape: CurveShape, gap: AnyArray) -> _Attempt:
        of_batch = functools.partial(_fit_batch, shape, around.batches.traced, scene.gain)
        images = scene.image, scene.mask
        return around.map(of_batch, images, (*rows, zeros + gap), active, unfitted)

    def try_neighbours(gap: AnyArray, best: _Attempt) -> _Attempt:
        new = attempt(shape, gap)
        return by_row((new.margin < lone.misfit) & (new.misfit < best.misfit), new, best)

    best = lone = attempt(shape._replace(neighbours=False), zeros)
    if shape.neighbours:
        gaps = np.array(_EDGE_GAPS if shape.is_edge else _RIDGE_GAPS, dtype)
        best = around.batches.loop(try_neighbours, gaps, lone)

    shift, normal, sigma, amplitude, background, shift_error, sigma_error, misfit = best.numbers
    unit, converged = rows[0][:, 0] * float(steps[0]), best.status == FitStatus.CONVERGED.value
    position = around.place.position * steps.astype(dtype)[None] + unit[:, None] * shift
    fields = [scene.with_all_axes(position), scene.with_all_axes(normal), unit * sigma, amplitude]
    fields += [background, unit * shift_error, unit * sigma_error, misfit]
    fields = [*if_converged(best.status, fields, np.nan), best.status, converged]
    fit = CurveFit(*scene.as_result(fields))
    return dataclasses.replace(fit, filtered_axes=unless_in_order(scene.axes))


@jit(0, 1)
def _fit_batch(
    shape: CurveShape,
    traced: bool,
    gain: jax.Array | None,
    region: Region,
    images: tuple[jax.Array, jax.Array | None],
    rows: tuple[jax.Array, ...],
    counts: jax.Array,
) -> _Attempt:
    values, mask = images[0], True if images[1] is None else images[1]
    finite = scaled_samples(values, region.windows, mask & jnp.isfinite(values), None)
    model = curve_model(shape, region, finite, *rows)
    samples = scaled_samples(values, region.windows, mask & model.window(), gain)
    # At a height of 0 no other parameter has an effect, so the first step finds the height.
    start = jnp.zeros((len(counts), sum(shape.sizes)), values.dtype)
    max_steps = _MAX_STEPS_WITH_NEIGHBOURS if shape.neighbours else _MAX_STEPS
    fit, status = solve(model, samples, start, jnp.where(counts, max_steps, 0), traced)

    curve, errors = model.curve(fit.parameters), model.curve(fit.errors)
    shift = jnp.sum(curve.shift[..., None] * model.frame[:, : shape.across], axis=1)
    normal = jax.vmap(CurveModel.normals)(model, fit.parameters)[:, 0]
    sigma, height, level = jnp.exp(curve.growth[:, 0]), curve.mass[:, 0], curve.level[:, 0]
    if shape.is_edge:
        normal, level = normal * jnp.sign(height)[:, None], level + jnp.minimum(height, 0)
        height = jnp.abs(height)
    else:
        level += jnp.sum(curve.slopes[:, : shape.across] * curve.shift, axis=1) / PATCH_SIGMAS
        height /= sigma**shape.across
    shift_error = jnp.sqrt(jnp.mean(errors.shift**2, axis=1))
    numbers = shift, normal, sigma, samples.span * height, samples.low + samples.span * level
    doubts = shift_error, sigma * errors.growth[:, 0], fit.misfit
    results = if_converged(status, [*numbers, *doubts], 0)
    noise = jnp.sqrt(_OVER_NOISE * fit.variance / samples.weight.sum(axis=1)) * samples.span
    structure = _OVER_STRUCTURE**0.5 * residual_structure(fit, samples)[1]
    margin = jnp.hypot(fit.misfit, jnp.hypot(noise, structure))
    scores = (jnp.nan_to_num(jax.lax.stop_gradient(y), nan=np.inf) for y in (fit.misfit, margin))
    return _Attempt(results, status, *scores)
