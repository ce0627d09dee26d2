"""A Gaussian blob on a flat background as a least-squares problem. Lengths are in samples."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jscsp._fitting.least_squares import Linearisation
from jscsp._fitting.minimum import matmul
from jscsp._fitting.patches import Patch
from jscsp._kernels import gaussian


class Blob(NamedTuple):
    """The parameters, relative to the patch's starting position and σ.

    The mass is fitted in place of the height, because the data fix it even when σ is tiny.
    """

    mass: jax.Array
    background: jax.Array
    shift: jax.Array  # in starting σ
    growth: jax.Array  # of log σ, for each axis


def as_blob(parameters: jax.Array, patch: Patch) -> Blob:
    """Name the entries of a parameter vector, which ends with one growth or one for each axis."""
    ndim = patch.values.ndim
    growth = jnp.broadcast_to(parameters[2 + ndim :], (ndim,))
    return Blob(parameters[0], parameters[1], parameters[2 : 2 + ndim], growth)


def first_guess(patch: Patch, boxes: int, per_axis: bool) -> jax.Array:
    """The starting position and σ, with the mass and background that suit them best."""
    ndim = patch.values.ndim
    zeros = jnp.zeros(2 + ndim + (ndim if per_axis else 1), patch.values.dtype)
    shape = jnp.where(patch.valid, _outer(_profiles(as_blob(zeros, patch), patch, boxes)), 0)
    total, mean = jnp.sum(shape), jnp.sum(patch.values) / patch.size
    covariance = jnp.sum(shape * patch.values) - total * mean
    mass = covariance / (jnp.sum(shape**2) - total**2 / patch.size)
    return zeros.at[:2].set(jnp.stack([mass, mean - mass * total / patch.size]))


def misfit(parameters: jax.Array, patch: Patch, boxes: int) -> jax.Array:
    """The sum of squared residuals."""
    blob = as_blob(parameters, patch)
    return jnp.sum(_residuals(blob, _profiles(blob, patch, boxes), patch) ** 2)


def linearise(parameters: jax.Array, patch: Patch, boxes: int) -> Linearisation:
    """The normal equations, without forming the Jacobian.

    Each of its columns is an outer product of vectors, one for each axis, and so is the product
    of two columns.
    """
    blob = as_blob(parameters, patch)
    ndim = patch.values.ndim
    profiles, push = jax.linearize(
        lambda shift, growth: _profiles(blob._replace(shift=shift, growth=growth), patch, boxes),
        blob.shift,
        blob.growth,
    )
    one, zero = jnp.ones_like(blob.shift), jnp.zeros_like(blob.shift)
    by_shift, by_growth = push(one, zero), push(zero, one)
    factors = [
        jnp.stack(
            [profile, jnp.ones_like(profile)]
            + [by_shift[axis] if moved == axis else profile for moved in range(ndim)]
            + [by_growth[axis] if grown == axis else profile for grown in range(ndim)]
        )
        for axis, profile in enumerate(profiles)
    ]
    residuals = _residuals(blob, profiles, patch)
    slope = _weighted_sums(residuals, factors)
    if patch.mask is not None:
        pairs = [(rows[:, None] * rows[None]).reshape(-1, rows.shape[1]) for rows in factors]
        curvature = _weighted_sums(patch.valid.astype(slope.dtype), pairs).reshape(len(slope), -1)
    else:
        inside = [jnp.where(w[None], f, 0) for w, f in zip(patch.windows, factors, strict=True)]
        curvature = functools.reduce(jnp.multiply, [matmul(rows, rows.T) for rows in inside])

    # Shift and growth act in proportion to the mass, and a shared growth acts on every axis.
    column = np.arange(len(slope))
    owner = np.minimum(column, len(parameters) - 1) == np.arange(len(parameters))[:, None]
    chain = jnp.where(owner, jnp.where(column < 2, 1, blob.mass)[None], 0)
    return Linearisation(
        jnp.sum(residuals**2), matmul(chain, slope), matmul(matmul(chain, curvature), chain.T)
    )


def _profiles(blob: Blob, patch: Patch, boxes: int) -> list[jax.Array]:
    """The blob along each axis; the continuous Gaussian has height 1 at the starting σ."""
    centre, sigma = patch.sigma * blob.shift, patch.sigma * jnp.exp(blob.growth)
    area = math.sqrt(2 * math.pi) * patch.sigma
    return [
        area[axis] * gaussian.profile(offsets - centre[axis], sigma[axis], boxes=boxes)
        for axis, offsets in enumerate(patch.offsets)
    ]


def _residuals(blob: Blob, profiles: list[jax.Array], patch: Patch) -> jax.Array:
    return jnp.where(patch.valid, blob.background + blob.mass * _outer(profiles) - patch.values, 0)


def _outer(vectors: list[jax.Array]) -> jax.Array:
    return functools.reduce(jnp.multiply, jnp.meshgrid(*vectors, indexing="ij", sparse=True))


def _weighted_sums(array: jax.Array, factors: list[jax.Array]) -> jax.Array:
    """For each k, the sum of `array` times the outer product of the factors' rows k."""
    sums = matmul(factors[0], array.reshape(len(array), -1))
    for rows in factors[1:]:
        sums = jnp.sum(sums.reshape(*rows.shape, -1) * rows[..., None], axis=1)
    return sums[:, 0]
