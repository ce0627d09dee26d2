"""A Gaussian blob as a model of patches. Lengths are in samples, and arrays have a row for each.

For a fit that starts with the widths s, the mean of the sample at the offset u from the start is

    μ(u) = mass · Πₐ √(2π) sₐ g(uₐ - sₐ shiftₐ; sₐ exp(growthₐ)) + Σₖ cₖ fₖ(u).

Here a runs over the axes, and g(x; σ) is the Gaussian of unit area, sampled or integrated over the
pixel. The fₖ are the background and the derivatives of the nearest neighbour's light. Every term of
μ and of its derivatives is a product of one factor for each axis, which the solver makes use of.
A tilted blob is not: its axes are correlated, and its derivatives come from autodiff.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jscsp._arguments.checks import AnyArray, namespace
from jscsp._fitting import pixels
from jscsp._fitting.jacobians import Basis, Jacobian, along_axes, by_autodiff, combination, outer
from jscsp._fitting.least_squares import diagonal, matmul, positive_inverse, times
from jscsp._fitting.patches import Region
from jscsp._fitting.solver import MIN_CONTRAST, MIN_SIGMA, FitStatus, Samples, Solution
from jscsp._kernels import gaussian

_ROOT_TWO_PI = math.sqrt(2 * math.pi)
# The stiffness of a neighbour's parameter, over its curvature in this patch with flat weights. It
# settles the parameter where the weights hide the neighbour, and leaves it free where they do not.
_NEIGHBOUR_STIFFNESS = 1e-3


class BlobShape(NamedTuple):
    """The static choices of what is fitted."""

    boxes: int  # how many times the Gaussian is averaged over a pixel: 0 for point samples
    per_axis: bool  # whether each axis has a growth of its own
    tilts: int  # how many pairs of axes are correlated: all or none
    plane: bool  # whether the background may slope
    free: tuple[bool, ...]  # for each axis, whether the width along it is fitted

    @property
    def owners(self) -> Any:
        """True where a parameter of the blob (the row) changes one of its mass, shifts, growths and
        tilts (the column). A shared growth acts on every free axis, and none on a fixed one."""
        ndim = len(self.free)
        growths = [1 + ndim + axis * self.per_axis for axis in range(ndim)]
        owner = np.array([*range(1 + ndim), *growths, *(growths[-1] + 1 + np.arange(self.tilts))])
        is_free = np.array([True] * (1 + ndim) + [*self.free] + [True] * self.tilts)
        return (owner == np.arange(owner[-1] + 1)[:, None]) & is_free


class Spot(NamedTuple):
    """Gaussians in the coordinates of the image."""

    flux: AnyArray  # which the data fix even when σ is tiny, unlike the height
    position: AnyArray
    sigma: AnyArray  # along each axis
    tilt: AnyArray  # as `covariance_of` reads it

    def seen_from(self, region: Region) -> "Spot":
        """The spot, centred: with its position from the start of the region's fit."""
        return self._replace(position=self.position - region.place.position)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BlobModel:
    """The model μ. Its parameters are the blob's own, as `BlobShape.owners` lists them, then c.

    Attributes:
        sigma: The starting widths s.
        terms: The functions that the fₖ are made of.
        chain: Row k combines those functions into fₖ.
    """

    shape: BlobShape = dataclasses.field(metadata={"static": True})
    region: Region
    sigma: AnyArray
    terms: Basis
    chain: AnyArray
    stiffness: AnyArray
    has_units = False

    def spot(self, parameters: AnyArray) -> Spot:
        """The blobs that these parameters stand for."""
        spot = self._centred(parameters)
        return spot._replace(position=self.region.place.position + spot.position)

    def mean(self, parameters: AnyArray) -> AnyArray:
        light = _light(self._centred(parameters), self.region, self.shape)
        return self._sum(light, parameters)

    def linearised(self, parameters: AnyArray) -> tuple[AnyArray, Jacobian]:
        xp, size = namespace(parameters, self), len(self.shape.owners)
        basis, chain = self._derivatives(self._centred(parameters))
        # The derivatives in all but the mass are in proportion to the mass.
        chain = chain * xp.where(np.arange(size)[None] == 0, 1, parameters[:, :1])[..., None]
        mean = self._sum(tuple(factor[:, :1] for factor in basis), parameters)
        return mean, Jacobian(_joined(basis, self.terms), _block_diagonal(chain, self.chain))

    def is_plausible(self, parameters: AnyArray) -> Any:
        """Whether the centre and σ are within the patch's half-width, and σ has not vanished."""
        spot, half_width = self._centred(parameters), self.region.place.half_width
        is_inside = namespace(spot).abs(spot.position) < half_width
        return (is_inside & (spot.sigma < half_width) & (spot.sigma > gaussian.FINEST)).all(axis=1)

    def stays_near(self, parameters: AnyArray) -> AnyArray:
        """Whether the fit moved by under σ plus a sample; further off, it has found another."""
        moved = namespace(parameters).abs(self._centred(parameters).position)
        return self.is_plausible(parameters) & (moved < self.sigma + 1).all(axis=1)

    def rule_out(self, solution: Solution, samples: Samples) -> dict[FitStatus, AnyArray]:
        parameters, size, ndim = solution.parameters, len(self.shape.owners), len(self.shape.free)
        (_, _, sigma, tilt), noise = self.spot(parameters), solution.contrast_error(self._is_linear)
        has_width = MIN_SIGMA * solution.errors[:, 1 + ndim : size - self.shape.tilts] < 1
        if self.shape.tilts and self.shape.boxes:  # NaN if it is too fine in some direction
            finest = pixels.FINEST**2 * np.eye(ndim, dtype=sigma.dtype)[None]
            has_width &= positive_inverse(covariance_of(sigma, tilt) - finest)[:, 0, :1] > 0
        return {
            # An error of NaN passes this test, so that a later one gives the reason.
            FitStatus.TOO_FAINT: ~(abs(parameters[:, 0]) <= MIN_CONTRAST * noise),
            FitStatus.TOO_WIDE: (sigma < self.region.place.half_width).all(axis=1),
            FitStatus.TOO_NARROW: has_width.all(axis=1) & (sigma > gaussian.FINEST).all(axis=1),
            FitStatus.MOVED_AWAY: self.stays_near(parameters),
            FitStatus.NO_MINIMUM: solution.is_settled[:, :size].all(axis=1) & (noise < np.inf),
        }

    def first_guess(self, guess: Spot, samples: Samples) -> AnyArray:
        """Parameters with the position and shape of `guess`, and the mass and c that fit best."""
        xp, owners = namespace(guess, self), self.shape.owners
        guess = guess.seen_from(self.region)
        basis = _joined(_light(guess, self.region, self.shape), self.terms)
        linear = Jacobian(basis, _block_diagonal(volume_of(self.sigma)[:, None, None], self.chain))
        curvature = linear.gram(samples.profiles, samples.mask)
        identity = np.eye(curvature.shape[1], dtype=curvature.dtype)[None]
        curvature += identity * self.stiffness[:, None, np.flatnonzero(self._is_linear)]
        best = times(positive_inverse(curvature), linear.project(samples.weight * samples.values))
        shift = guess.position / self.sigma
        own = xp.concatenate([best[:, :1], shift, xp.log(guess.sigma / self.sigma), guess.tilt], 1)
        own = xp.where(owners.any(axis=1)[None], own[:, owners.argmax(axis=1)], 0)
        return xp.concatenate([own, best[:, 1:]], axis=1)

    def background(self, parameters: AnyArray) -> AnyArray:
        """The background under the blob's centre."""
        size = len(self.shape.owners)
        moved = self._centred(parameters).position / self.region.place.half_width
        rises = parameters[:, size + 1 :][:, : moved.shape[1]] if self.shape.plane else 0
        return parameters[:, size] + (rises * moved).sum(axis=1)

    def with_neighbour(self, neighbour: Spot) -> "BlobModel":
        """The model with the derivatives of a neighbour's light among its terms.

        The neighbour can then change to first order, so the blob's errors allow for it. A flux of
        0 means that there is none; its terms are then 0.
        """
        xp, present = namespace(neighbour, self), neighbour.flux != 0
        basis, chain = self._derivatives(neighbour.seen_from(self.region))
        chain = xp.where(present[:, None, None], chain, 0)
        norms = diagonal(Jacobian(basis, chain).gram(self.region.windows, None))
        stiffness = _NEIGHBOUR_STIFFNESS * (norms + _NEIGHBOUR_STIFFNESS)  # a far one's norms are 0
        return dataclasses.replace(
            self,
            terms=_joined(self.terms, basis),
            chain=_block_diagonal(self.chain, chain),
            stiffness=xp.concatenate([self.stiffness, stiffness], axis=1),
        )

    @property
    def _is_linear(self) -> np.ndarray:
        index = np.arange(self.stiffness.shape[1])
        return (index == 0) | (index >= len(self.shape.owners))

    def _centred(self, parameters: AnyArray) -> Spot:
        """`spot`, with its position from the start. One in the image would have fewer digits."""
        xp, owners, ndim = namespace(parameters), self.shape.owners, len(self.shape.free)
        own = xp.stack([parameters[:, k] for k in owners.argmax(axis=0).tolist()], axis=1)
        own = xp.where(owners.any(axis=0)[None], own, 0)
        mass, shift, growth, tilt = xp.split(own, [1, 1 + ndim, 1 + 2 * ndim], axis=1)
        flux = mass[:, 0] * volume_of(self.sigma)
        return Spot(flux, self.sigma * shift, self.sigma * xp.exp(growth), tilt)

    def _sum(self, light: Basis, parameters: AnyArray) -> AnyArray:
        """μ, from the blob's `light` for a flux of 1."""
        amounts = times(self.chain.swapaxes(1, 2), parameters[:, len(self.shape.owners) :])
        flux = parameters[:, :1] * volume_of(self.sigma)[:, None]
        return combination(
            _joined(light, self.terms), namespace(flux).concatenate([flux, amounts], 1)
        )

    def _derivatives(self, spot: Spot) -> tuple[Basis, AnyArray]:
        """A centred spot's light for a flux of 1 and its derivatives, and what combines them into
        the derivatives in the blob's parameters, at a mass of 1."""
        shape, ndim, centre = self.shape, len(self.shape.free), spot.position
        if shape.tilts:
            point = jnp.concatenate([centre / self.sigma, jnp.log(spot.sigma), spot.tilt], axis=1)

            def light(point: jax.Array, row: tuple[jax.Array, Basis]) -> jax.Array:
                shift, log_sigma, tilt = jnp.split(point, [ndim, 2 * ndim])
                return _tilted(row[0] * shift, jnp.exp(log_sigma), tilt, row[1], shape.boxes)

            value, slopes = by_autodiff(light, point, (self.sigma, self.region.offsets))
            basis: Basis = (jnp.concatenate([value[:, None], slopes.basis[0]], axis=1),)
        else:  # by the heat equation, ∂g/∂log σ = σ² g''
            g, first, second = (_profiles(spot, self.region, shape, k) for k in range(3))
            shifts = [-self.sigma[:, a, None] * slope for a, slope in enumerate(first)]
            growths = [spot.sigma[:, a, None] ** 2 * bend for a, bend in enumerate(second)]
            basis = _separable(g, shifts, growths)
        return basis, volume_of(self.sigma)[:, None, None] * shape.owners.astype(centre.dtype)[None]


def blob_model(shape: BlobShape, region: Region, sigma: AnyArray) -> BlobModel:
    """A lone blob on a level, which for a plane also has a rise over each half-width."""
    xp, half_width = namespace(region, sigma), region.place.half_width
    ones = [xp.ones_like(offsets) for offsets in region.offsets]
    ramps = [offsets / half_width[:, axis, None] for axis, offsets in enumerate(region.offsets)]
    terms = _separable(ones, ramps) if shape.plane else _separable(ones)
    count, zeros = terms[0].shape[1], 0 * sigma[:, :1]
    if shape.tilts:
        terms = (outer(terms).reshape(len(sigma), count, -1),)
    # A growth that acts on no axis is held at 0.
    stiffness = np.append(~shape.owners.any(axis=1), np.zeros(count)).astype(sigma.dtype)
    chain = np.eye(count, dtype=sigma.dtype)[None] + zeros[..., None]
    return BlobModel(shape, region, sigma, terms, chain, stiffness[None] + zeros)


def light_of(spot: Spot, region: Region, shape: BlobShape) -> AnyArray:
    """What each blob adds to the samples of its region, flattened."""
    return combination(_light(spot.seen_from(region), region, shape), spot.flux[:, None])


def covariance_of(sigma: AnyArray, tilt: AnyArray) -> Any:
    """The covariance A Aᵀ, where A is lower triangular, with rows of the lengths σ.

    The rows point as do those of the matrix with ones on its diagonal and `tilt` below it. So any
    values give a covariance, and a round blob is not a special point.
    """
    xp, ndim = namespace(sigma, tilt), sigma.shape[-1]
    place = np.eye(ndim, dtype=int)
    place[np.tril_indices(ndim, -1)] = 2 + np.arange(tilt.shape[-1]) if tilt.size else 0
    rows = xp.concatenate([0 * sigma[..., :1], xp.ones_like(sigma[..., :1]), tilt], -1)[..., place]
    root = rows * (sigma / xp.sqrt((rows**2).sum(axis=-1)))[..., None]
    return matmul(root, root.swapaxes(-1, -2))


def _light(spot: Spot, region: Region, shape: BlobShape) -> Basis:
    """Each centred spot with a flux of 1, as a basis of one function."""
    if not shape.tilts:
        return _separable(_profiles(spot, region, shape, 0))
    each = jax.vmap(functools.partial(_tilted, boxes=shape.boxes))
    return (each(*spot[1:], region.offsets).reshape(len(spot.flux), 1, -1),)


def _profiles(spot: Spot, region: Region, shape: BlobShape, order: int) -> list[AnyArray]:
    """g, or one of its derivatives, along each axis."""
    return [
        gaussian.profile(
            u - spot.position[:, a, None], spot.sigma[:, a, None], order, boxes=shape.boxes
        )
        for a, u in enumerate(region.offsets)
    ]


def _tilted(
    centre: AnyArray, sigma: AnyArray, tilt: AnyArray, offsets: Basis, boxes: int
) -> jax.Array:
    """One tilted Gaussian with a flux of 1, on its patch."""
    grid = along_axes([u - centre[axis] for axis, u in enumerate(offsets)])
    edges = jnp.eye(len(grid), dtype=sigma.dtype)
    light = pixels.gaussian(grid, covariance_of(sigma, tilt), edges, boxes)
    return light / _ROOT_TWO_PI ** len(grid)


def volume_of(sigma: AnyArray) -> Any:
    """The flux of an upright Gaussian of height 1."""
    return (_ROOT_TWO_PI * sigma).prod(axis=-1)


def _separable(factors: Sequence[AnyArray], *replacements: Sequence[AnyArray]) -> Basis:
    """The product of `factors`, one for each axis; then, for each set of `replacements` and each
    axis, that product with the factor of this one axis replaced."""
    basis = []
    for axis, factor in enumerate(factors):
        rows = [factor]
        for replacement in replacements:
            rows += [replacement[axis] if k == axis else factor for k in range(len(factors))]
        basis.append(namespace(rows).stack(rows, axis=1))
    return tuple(basis)


def _joined(first: Basis, second: Basis) -> Basis:
    xp = namespace(first, second)
    return tuple(xp.concatenate(pair, axis=1) for pair in zip(first, second, strict=True))


def _block_diagonal(first: AnyArray, second: AnyArray) -> AnyArray:
    xp, count = namespace(first, second), len(first)
    above = xp.zeros((count, first.shape[1], second.shape[2]), first.dtype)
    below = xp.zeros((count, second.shape[1], first.shape[2]), first.dtype)
    halves = xp.concatenate([first, above], axis=2), xp.concatenate([below, second], axis=2)
    return xp.concatenate(halves, axis=1)
