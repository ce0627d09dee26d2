"""The errors of a fit, and whether to believe it."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jscsp._fitting.blob_model import (
    Model,
    Problem,
    as_blob,
    blob_size,
    predict,
    slope_covariance,
)
from jscsp._fitting.least_squares import Linearisation, resolution
from jscsp._fitting.minimum import matmul, positive_inverse
from jscsp._fitting.patches import Frame
from jscsp._kernels import gaussian

# A fit counts only if, in standard errors, ...
_MAX_REMAINING_STEP = 0.1  # it is this close to the minimum,
_MIN_CONTRAST = 5  # the blob stands this far out of the noise,
_MIN_SIGMA = 2  # and σ is this far from zero.


class FitStatus(enum.IntEnum):
    """Why a fit failed, or that it did not."""

    CONVERGED = 0
    BAD_START = 1  # not finite, outside the signal, or on the same sample as another
    NO_DATA = 2  # too few valid samples, a NaN among them, or all equal
    TOO_NARROW = 3  # the width cannot be told from 0; `fixed_sigma` helps
    TOO_WIDE = 4
    MOVED_AWAY = 5
    TOO_FAINT = 6
    NO_MINIMUM = 7


class Errors(NamedTuple):
    """Standard errors."""

    parameters: jax.Array
    contrast: jax.Array  # of the mass, were the blob's position and σ known


def standard_errors(
    parameters: jax.Array, linear: Linearisation, problem: Problem, model: Model
) -> Errors:
    """Errors that hold for any weights, by the sandwich formula."""
    scatter = slope_covariance(parameters, problem, model)
    inverse = positive_inverse(linear.curvature)
    if problem.counts is None:
        freedom = jnp.sum(problem.weight) - jnp.sum(inverse * scatter)
        variance = linear.misfit / freedom + float(jnp.finfo(freedom.dtype).eps) ** 2
    else:
        variance = problem.counts.photon
    index = np.arange(len(parameters))
    is_linear = (index == 0) | (index >= blob_size(problem.values.ndim, model))
    identity = np.eye(len(index), dtype=parameters.dtype)
    held = positive_inverse(jnp.where(np.outer(is_linear, is_linear), linear.curvature, identity))
    rows = jnp.concatenate([inverse[: blob_size(problem.values.ndim, model)], held[:1]])
    errors = jnp.sqrt(variance * jnp.sum(matmul(rows, scatter) * rows, axis=1))
    return Errors(errors[:-1], errors[-1])


def stays_on_patch(parameters: jax.Array, frame: Frame, model: Model) -> jax.Array:
    """Whether the search is worth going on with."""
    blob = as_blob(parameters, len(frame.offsets), model)
    sigma = frame.sigma * jnp.exp(blob.growth)
    near = jnp.abs(frame.sigma * blob.shift) < frame.half_width
    return jnp.all(near & (sigma < frame.half_width) & (sigma > gaussian.FINEST))


def is_same_blob(parameters: jax.Array, frame: Frame, model: Model) -> jax.Array:
    """Whether the fit is still near its start; further off it has most likely found a neighbour."""
    shift = as_blob(parameters, len(frame.offsets), model).shift
    return stays_on_patch(parameters, frame, model) & jnp.all(jnp.abs(shift) < 1 + 1 / frame.sigma)


def status(
    parameters: jax.Array, linear: Linearisation, errors: Errors, problem: Problem, model: Model
) -> jax.Array:
    """The first reason not to believe the fit, if there is one."""
    step = matmul(positive_inverse(linear.curvature), linear.slope)[: len(errors.parameters)]
    settled = jnp.abs(step) < _MAX_REMAINING_STEP * errors.parameters + 4 * resolution(step.dtype)
    frame, ndim = problem.frame, problem.values.ndim
    sigma = frame.sigma * jnp.exp(as_blob(parameters, ndim, model).growth)
    has_data = (jnp.sum(problem.weight > 0) > len(parameters)) & jnp.all(
        jnp.isfinite(problem.values)
    )
    is_wide = _MIN_SIGMA * as_blob(errors.parameters, ndim, model).growth < 1
    passes = {
        FitStatus.NO_DATA: has_data,
        FitStatus.TOO_FAINT: ~(jnp.abs(parameters[0]) <= _MIN_CONTRAST * errors.contrast),
        FitStatus.TOO_WIDE: jnp.all(sigma < frame.half_width),
        FitStatus.TOO_NARROW: jnp.all(is_wide & (sigma > gaussian.FINEST)),
        FitStatus.MOVED_AWAY: is_same_blob(parameters, frame, model),
        FitStatus.NO_MINIMUM: jnp.all(settled) & jnp.isfinite(errors.contrast),
    }
    code = jnp.int32(FitStatus.CONVERGED)
    for reason, is_fine in reversed(passes.items()):
        code = jnp.where(is_fine, code, np.int32(reason))
    return code


def residual_structure(parameters: jax.Array, problem: Problem, model: Model) -> jax.Array:
    """By how many standard errors adjacent residuals agree, whatever the variances of the noise."""
    mean = predict(parameters, problem, model)
    weight = problem.weight * (1 if problem.counts is None else problem.counts.weight(mean))
    residuals = jnp.sqrt(weight) * (mean - problem.values)
    lines = [jnp.moveaxis(residuals, axis, 0) for axis in range(residuals.ndim)]
    products = [line[1:] * line[:-1] for line in lines]
    total, squares = sum(map(jnp.sum, products)), sum(jnp.sum(each**2) for each in products)
    return total / jnp.sqrt(squares + np.finfo(mean.dtype).tiny)
