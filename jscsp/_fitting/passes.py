"""The passes over all blobs that make up a fit. Lengths are in samples."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jscsp._checks import AnyArray, numpy_for
from jscsp._compat import varying_alike
from jscsp._fitting.blob_model import Model
from jscsp._fitting.crowd import NOBODY, nearest_neighbours, repaint
from jscsp._fitting.patch_fit import Effort, PatchFit, Task, fit_patches, unfitted
from jscsp._fitting.patches import Spot, cut_patches
from jscsp._sites import Batches, Shape

# Neighbours are fitted in turns of a few steps each, until they move by less than this many σ.
_TURNS = 8
_STEPS_PER_TURN = 3
_SETTLED = 0.003
# The widths of the weights that are tried in turn, in σ; first the whole patch.
_REACHES = np.array([1e9, 2, 1.1], np.float32)
# A patch holds more than the model if its residuals agree by this many standard errors.
_MAX_STRUCTURE = 2


class Job(NamedTuple):
    """What all passes share."""

    image: jax.Array
    mask: jax.Array | None
    gain: AnyArray | None
    starts: Spot
    model: Model
    max_steps: int
    batches: Batches


class Crowd(NamedTuple):
    """The blobs as far as they have been fitted."""

    spots: Spot
    light: jax.Array | None = None
    nearest: AnyArray | None = None


def fit_all(job: Job, active: AnyArray, neighbours: bool) -> PatchFit:
    """Fit the `active` rows on their whole patches.

    With neighbours or a plane, a blob whose patch the model does not explain is fitted again,
    ever more closely: far samples then say little about the background under it, and mislead.
    """
    crowd = Crowd(job.starts)
    if neighbours:
        nearest, active = nearest_neighbours(job.starts, active, job.image.shape, job.batches)
        crowd = _take_turns(job, Crowd(job.starts, jnp.zeros_like(job.image), nearest), active)

    def attempt(reach: AnyArray, fits: PatchFit) -> PatchFit:
        left = active & (~fits.converged | (fits.structure > _MAX_STRUCTURE))
        return _pass(job, crowd, left, Effort(reach, np.int32(job.max_steps)), fits)

    reaches = _REACHES if neighbours or job.model.plane else _REACHES[:1]
    nothing = varying_alike(unfitted(crowd.spots), job.image, job.mask)
    return job.batches.loop(attempt, reaches, nothing)


def _take_turns(job: Job, crowd: Crowd, active: AnyArray) -> Crowd:
    """Fit each blob closely, without the light of the others' last fits, until all have settled."""
    effort = Effort(_REACHES[-1], np.int32(_STEPS_PER_TURN))

    def turn(is_first: AnyArray, state: tuple[Crowd, AnyArray]) -> tuple[Crowd, AnyArray]:
        crowd, moving = state
        old, new = crowd.spots, _pass(job, crowd, moving, effort, unfitted(crowd.spots)).spot
        paint = functools.partial(repaint, job.model)
        light = job.batches.fold(paint, (job.starts, old, new), moving, crowd.light)
        change = (abs(new.position - old.position) + abs(new.sigma - old.sigma)) / old.sigma
        moving = moving & (crowd.nearest != NOBODY) & (is_first | (change.max(axis=1) > _SETTLED))
        return Crowd(new, light, crowd.nearest), moving

    state = varying_alike((crowd, active), job.image, job.mask)
    return job.batches.loop(turn, np.arange(_TURNS) == 0, state)[0]


def _pass(job: Job, crowd: Crowd, active: AnyArray, effort: Effort, old: PatchFit) -> PatchFit:
    def fit(shape: Shape, rows: tuple[Spot, Spot, Spot | None], counts: jax.Array) -> PatchFit:
        starts, guesses, neighbours = rows
        patches = cut_patches(job.image, job.mask, crowd.light, starts, shape)
        tasks = Task(guesses, neighbours, counts)
        return fit_patches(patches, tasks, effort, job.gain, job.model, job.batches.traced)

    return job.batches.map(fit, (job.starts, crowd.spots, _neighbours(crowd)), active, old)


def _neighbours(crowd: Crowd) -> Spot | None:
    """The shape of each blob's nearest neighbour, with an amplitude of 1, or of 0 for none."""
    if crowd.nearest is None:
        return None
    xp, spots, exists = numpy_for(crowd), crowd.spots, crowd.nearest != NOBODY
    row = xp.where(exists, crowd.nearest, np.arange(len(exists), dtype=np.int32))
    return Spot(spots.position[row], spots.sigma[row], exists.astype(spots.sigma.dtype))
