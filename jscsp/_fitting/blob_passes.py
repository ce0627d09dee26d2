"""The passes of `fit_blobs` over all the blobs: in turns with their neighbours, then each alone.

Blobs know of one another through two images: the sum of their light, and the row that starts at
each sample. A blob reads both near itself only, so the cost is linear in the number of blobs.
Lengths are in samples.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jscsp._arguments.checks import AnyArray, held_fixed, namespace
from jscsp._arguments.installation import varying_alike
from jscsp._fitting.blob_model import BlobShape, Spot, blob_model, light_of, volume_of
from jscsp._fitting.jacobians import along_axes, outer
from jscsp._fitting.patches import Patches, Place, Region, Scene, region_round
from jscsp._fitting.solver import FitStatus, residual_structure, scaled_samples, solve
from jscsp._runtime import Shape, add_patches, by_row, numpy_or_jit, rows_of
from jscsp._scale_space.algebra import total

# The widths of the Gaussian weights that are tried in turn, in σ. The first is flat over the patch.
# Narrow weights cost precision, so mild texture gets the middle width.
_WEIGHT_WIDTHS = np.array([1e9, 2, 1.1], np.float32)
_MAX_STRUCTURE = 2  # standard errors of the residuals' structure; noise seldom has more
# Beyond so many σ, the wings of a real spot leave residuals of up to this share of its height.
_CORE, _OWN_WINGS = 3, 0.015
# A turn takes few steps, since its minimum moves again when the neighbours have had their turn.
_MAX_TURNS, _STEPS_PER_TURN = 12, 3
_SETTLED = 0.002  # σ: a blob that changes less takes no more turns; a lower bound costs time
_NO_ROW = np.iinfo(np.int32).max


class BlobTask(NamedTuple):
    """What all the passes of one call share."""

    scene: Scene
    patches: Patches
    surroundings: Patches  # larger patches, where a blob's light is drawn and its neighbour sought
    starts: Spot
    shape: BlobShape
    max_steps: int


class Crowd(NamedTuple):
    """The latest fit of each blob, and what a fit with neighbours needs of the others."""

    spots: Spot
    light: AnyArray | None = None  # an image of the sum of `spots`
    nearest: AnyArray | None = None  # the row of each blob's nearest neighbour, or else its own


class SpotFit(NamedTuple):
    """Fits, all finite. Unless one `converged`, only `status` and `spot`, the best guess, count."""

    spot: Spot
    covariance: AnyArray  # of the mass, shifts, growths and tilts
    background: AnyArray
    flux: AnyArray
    flux_error: AnyArray
    misfit: AnyArray
    structure: AnyArray  # how surely the residuals hold any, in standard errors
    clutter: AnyArray  # its size outside the blob's core, over the blob's height
    status: AnyArray

    @property
    def converged(self) -> AnyArray:
        """Whether the fit reached a minimum that describes a blob."""
        return self.status == FitStatus.CONVERGED.value

    @property
    def explains_samples(self) -> AnyArray:
        """Whether it converged, and left only noise."""
        return self.converged & ~(self.structure > _MAX_STRUCTURE)


def fit_each(task: BlobTask, crowd: Crowd, active: AnyArray, may_narrow: bool) -> SpotFit:
    """Fit the `active` blobs on their whole patches.

    With `may_narrow`, a blob that fails or leaves structure in its residuals is fitted again with
    narrower weights: far samples then say little about the background under it, and mislead.
    That describes its core, so if the structure is only its own wings, it keeps its first flux.
    """

    def attempt(weight_width: AnyArray, fits: SpotFit) -> SpotFit:
        unexplained = active & ~fits.explains_samples
        widths = weight_width.astype(sigma.dtype) * sigma
        new = _refit(task, crowd, unexplained, widths, task.max_steps, fits)
        whole, core = ((fit.flux, fit.flux_error, fit.clutter) for fit in (fits, new))
        flux, error, clutter = by_row(fits.converged & (fits.clutter < _OWN_WINGS), whole, core)
        return new._replace(flux=flux, flux_error=error, clutter=clutter)

    sigma = namespace(task.starts).maximum(task.starts.sigma, 1)
    fits = varying_alike(_unfitted(crowd.spots, task.shape), task.scene.image, task.scene.mask)
    return task.patches.batches.loop(attempt, _WEIGHT_WIDTHS[: None if may_narrow else 1], fits)


def fit_in_turns(task: BlobTask, nearest: AnyArray, active: AnyArray) -> Crowd:
    """Fit all blobs again and again, each without the light of the others' latest fits.

    The weights are the narrowest, since the neighbours' light is at first unknown. They widen with
    a blob that turns out wider than its start. A blob rests while it and its neighbour are settled,
    or once it has no neighbour and explains its samples.
    """
    repaint, (place, batches) = functools.partial(_repainted, task.shape), task.surroundings
    xp, is_alone = namespace(place, nearest), nearest == np.arange(len(active), dtype=np.int32)

    def turn(is_first: AnyArray, state: tuple[Crowd, AnyArray]) -> tuple[Crowd, AnyArray]:
        (old, light, nearest), moving = state
        sigma = xp.maximum(xp.maximum(task.starts.sigma, held_fixed(old.sigma)), 1)
        widths, unfitted = float(_WEIGHT_WIDTHS[-1]) * sigma, _unfitted(old, task.shape)
        fits = _refit(task, state[0], moving, widths, _STEPS_PER_TURN, unfitted)
        is_done, new = is_alone & fits.explains_samples, fits.spot
        light = batches.fold(repaint, (place, old, new), moving, light)
        change = (xp.abs(new.position - old.position) + xp.abs(new.sigma - old.sigma)) / old.sigma
        changed = is_first | (change.max(axis=1) > _SETTLED)
        return Crowd(new, light, nearest), active & ~is_done & (changed | changed[nearest])

    dark = batches.signals(np.zeros(task.scene.image.shape, task.scene.image.dtype))
    state = varying_alike((Crowd(task.starts, dark, nearest), active), task.scene[:2])
    return batches.loop(turn, np.arange(_MAX_TURNS) == 0, state)[0]


def nearest_neighbours(task: BlobTask, active: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The row of the nearest other start in each one's surroundings, and which stay active.

    Two blobs that start on one sample cannot be told apart, so only the first of them stays.
    """
    place, shape = task.patches.place, task.scene.image.shape
    xp = namespace(place, active)
    row, last = np.arange(len(active), dtype=np.int32), np.array([shape[1:]], np.int32) - 1
    sample = place.frame, *xp.clip(xp.round(place.position).astype(np.int32), 0, last).T
    labels = xp.full(shape, _NO_ROW, np.int32)
    if xp is np:
        np.minimum.at(labels, sample, np.where(active, row, _NO_ROW))
    else:
        labels = labels.at[sample].min(jnp.where(active, row, _NO_ROW))
    active, rows = labels[sample] == row, (task.starts.sigma, row)
    return task.surroundings.map(_nearest_labels, labels, rows, active, row), active


@numpy_or_jit()
def _nearest_labels(
    region: Region, seen: AnyArray, rows: tuple[AnyArray, AnyArray], counts: AnyArray
) -> AnyArray:
    """For patches of the labels: the nearest label other than their own, by distance in σ."""
    xp, (sigma, own), flat = namespace(seen), rows, (len(counts), -1)
    distance, seen = _squared_distance(region, sigma), seen.reshape(flat)
    is_other = (
        (outer(region.windows).reshape(flat) > 0) & (seen != own[:, None]) & (seen != _NO_ROW)
    )
    is_nearest = distance == xp.min(xp.where(is_other, distance, np.inf), axis=1, keepdims=True)
    nearest = xp.min(xp.where(is_other & is_nearest, seen, _NO_ROW), axis=1)
    return xp.where(nearest == _NO_ROW, own, nearest)


def _squared_distance(region: Region, sigma: AnyArray) -> AnyArray:
    """That of each sample from the start, in σ, as flattened patches."""
    steps = along_axes([u / sigma[:, axis, None] for axis, u in enumerate(region.offsets)])
    return total(step**2 for step in steps).reshape(len(sigma), -1)


def _unfitted(spots: Spot, shape: BlobShape) -> SpotFit:
    """Results with the status `BAD_START`, in NumPy, for the fits to overwrite."""
    count, size = len(spots.flux), shape.owners.shape[1]
    zeros, status = np.zeros(count, spots.flux.dtype), np.full(count, FitStatus.BAD_START, np.int32)
    covariance = np.zeros((count, size, size), zeros.dtype)
    return SpotFit._make([spots, covariance, *[zeros] * 6, status])


def _refit(
    task: BlobTask, crowd: Crowd, active: AnyArray, widths: AnyArray, max_steps: int, old: SpotFit
) -> SpotFit:
    """`old`, with its `active` rows replaced by fits that begin at the crowd's latest spots.

    A sample at the offset u from the start has the weight Πₐ exp(-uₐ² / 2 widthₐ²).
    """
    spots, neighbours, scene = crowd.spots, None, task.scene
    if crowd.nearest is not None:
        # Only a neighbour's shape matters, so its flux is 1, or 0 where there is none.
        exists = crowd.nearest != np.arange(len(active), dtype=np.int32)
        neighbours = rows_of(spots, crowd.nearest)._replace(flux=exists.astype(widths.dtype))
    static = task.shape, task.patches.batches.traced
    fit = functools.partial(_fit_batch, *static, np.int32(max_steps), scene.gain)
    rows = task.starts.sigma, widths, spots, neighbours
    return task.patches.map(fit, (scene.image, scene.mask, crowd.light), rows, active, old)


@numpy_or_jit(0, 1)
def _fit_batch(
    shape: BlobShape,
    traced: bool,
    max_steps: np.int32,
    gain: np.ndarray | None,
    region: Region,
    patches: tuple[AnyArray, AnyArray | None, AnyArray | None],
    rows: tuple[AnyArray, AnyArray, Spot, Spot | None],
    counts: AnyArray,
) -> SpotFit:
    """Fit each blob of a batch, without the light of the others. All passes share this program."""
    (values, mask, light), (sigma, widths, guess, neighbour) = patches, rows
    xp, model = namespace(values), blob_model(shape, region, sigma)
    others: AnyArray | float = 0
    if light is not None and neighbour is not None:
        others = light.reshape(len(light), -1) - light_of(guess, region, shape)
        model = model.with_neighbour(neighbour)
    weights = tuple(
        window * xp.exp(-((u / widths[:, axis, None]) ** 2) / 2)
        for axis, (window, u) in enumerate(zip(region.windows, region.offsets, strict=True))
    )
    samples = scaled_samples(values, weights, mask, gain, others)
    start = held_fixed(model.first_guess(guess, samples))
    solution, status = solve(model, samples, start, xp.where(counts, max_steps, 0), traced)

    best, owners, span = solution.parameters, shape.owners, samples.span
    spot = model.spot(by_row(model.stays_near(held_fixed(best)), best, start))
    spot = spot._replace(flux=span * spot.flux)
    index, is_free = owners.argmax(axis=0), owners.any(axis=0)
    covariance = solution.covariance[:, index][:, :, index]
    structure = clutter = 0 * span
    if shape.plane or light is not None:
        is_far = _squared_distance(region, spot.sigma) > _CORE**2
        structure = residual_structure(solution, samples)[0]
        clutter = residual_structure(solution, samples, is_far)[1]
    measures = (
        xp.where(np.outer(is_free, is_free)[None], covariance, 0),
        samples.low + span * model.background(best),
        spot.flux,
        span * model.spot(solution.errors).flux,
        solution.misfit,
        structure,
        clutter / abs(spot.flux / volume_of(spot.sigma)),
    )
    guess = Spot(*(xp.where(xp.isfinite(a), a, b) for a, b in zip(spot, guess, strict=True)))
    converged = status == FitStatus.CONVERGED.value
    return SpotFit(*by_row(converged, (spot, *measures), (held_fixed(guess), *[0] * 7)), status)


@numpy_or_jit(0, 1, donated=(4,))
def _repainted(
    shape: BlobShape, size: Shape, rows: tuple[Place, Spot, Spot], counts: AnyArray, light: AnyArray
) -> AnyArray:
    """`light` with a batch of blobs changed from their old fits to their new ones."""
    place, old, new = rows
    region = region_round(place, size, light.shape[1:])
    change = (light_of(new, region, shape) - light_of(old, region, shape)).reshape(-1, *size)
    return add_patches(light, region.corner, by_row(counts, change * outer(region.windows), 0))
