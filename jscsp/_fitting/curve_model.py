"""A blurred edge, a ridge or a tube as a model of patches. Lengths are in the starting σ.

A frame that is read from the patch has K axes across the curve, with the coordinates v, and the
others along it, with the coordinates t. K is 2 for a tube and else 1. The curve is the parabola

    v = f(t) = shift + tilt · t + bend · t²,

so that a curved one is not taken for a wider straight one. At the distance d from it, the mean is

    μ = level + slopes · (v, t) + height · profile(d / σ),

averaged over each pixel. The profile is Φ for an edge and exp(-d²/2σ²) for a ridge. An edge has no
slope across it, which could not be told from a change of its height and width.

With `neighbours`, μ also holds a copy of the profile on each side, with the same σ but a height and
a distance of its own. That describes the other side of a bar, or the next line.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jscsp._arguments.checks import AnyArray
from jscsp._fitting import pixels
from jscsp._fitting.jacobians import Basis, Jacobian, along_axes, by_autodiff, outer
from jscsp._fitting.least_squares import matmul
from jscsp._fitting.patches import PATCH_MARGIN, PATCH_SIGMAS, Region
from jscsp._fitting.solver import MIN_CONTRAST, MIN_SIGMA, FitStatus, Samples, Solution
from jscsp._scale_space.algebra import dot, safe_divide
from jscsp.invariants import eigenvectors

# The stiffness of the tilts, bends, slopes and neighbours. It holds them at 0 where a patch does
# not show them, and is negligible in any other.
_STIFFNESS = 1e-4
_GAP_STIFFNESS = 1e-3  # more, or the gap of a faint neighbour would drift for many steps
# A neighbour's least distance, in σ. Closer steps would need huge opposite heights, and closer
# ridges could pass for one wider one.
_LEAST_EDGE_GAP, _LEAST_RIDGE_GAP = 1, 3
_SEEN_WITHIN = 2  # a patch must reach so many σ to show the levels on both sides


class CurveShape(NamedTuple):
    """The static choices of what is fitted."""

    is_edge: bool
    ndim: int
    neighbours: bool = False

    @property
    def across(self) -> int:
        """K, the number of axes across the curve."""
        return 2 if self.ndim == 3 and not self.is_edge else 1

    @property
    def sizes(self) -> list[int]:
        """How many numbers each field of `Curve` has."""
        across, along = self.across, self.ndim - self.across
        slopes = along if self.is_edge else self.ndim
        bends, sides = across * math.comb(along + 1, 2), 2 * self.neighbours
        return [1, 1, 1, slopes, across, across * along, bends, sides, sides]

    def marks(self, *names: str) -> np.ndarray:
        """True at the parameters that these fields of `Curve` hold."""
        return np.repeat([name in names for name in Curve._fields], self.sizes)


class Curve(NamedTuple):
    """The parameters. With t in half-lengths of the patch, all are of order 1."""

    mass: jax.Array  # the height; for a ridge, that which its area would have at the starting σ
    growth: jax.Array  # log σ
    level: jax.Array
    slopes: jax.Array
    shift: jax.Array
    tilt: jax.Array
    bend: jax.Array
    other_masses: jax.Array
    gaps: jax.Array  # each neighbour's distance, as the log of its excess over the least


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CurveModel:
    """The model μ, with a row for each patch.

    Attributes:
        offsets: Those of the samples from the start, along each of the signal's axes.
        frame: Its rows are the unit vectors across the curve, and then those along it.
        pixel: The distance between samples along each of the signal's axes.
        half_length: How far the fit reads along the curve, each way.
        first_gap: The distance at which any neighbours start, in the fitted σ.
    """

    shape: CurveShape = dataclasses.field(metadata={"static": True})
    offsets: Basis
    frame: jax.Array
    pixel: jax.Array
    half_length: jax.Array
    first_gap: jax.Array
    has_units = False

    @property
    def stiffness(self) -> AnyArray:
        stiffness = _STIFFNESS * self.shape.marks("slopes", "tilt", "bend", "other_masses")
        stiffness += _GAP_STIFFNESS * self.shape.marks("gaps")
        return stiffness[None].astype(self.pixel.dtype)

    @property
    def pixel_across(self) -> jax.Array:
        """The distance between samples across the curve."""
        edges = self.frame[..., : self.shape.across, :] * self.pixel[..., None, :]
        return jnp.sqrt(jnp.sum(edges**2, axis=(-2, -1)) / self.shape.across)

    @property
    def half_width(self) -> jax.Array:
        """How far the fit reads across the curve, each way."""
        return PATCH_SIGMAS + PATCH_MARGIN * self.pixel_across

    def window(self) -> jax.Array:
        """True at the samples within the half-width and the half-length."""

        def of_patch(row: CurveModel, half_width: jax.Array) -> jax.Array:
            v, t = row._coordinates()
            return (dot(v, v) <= half_width**2) & (sum(each**2 for each in t) <= 1)

        return jax.vmap(of_patch)(self, self.half_width)

    def curve(self, parameters: AnyArray) -> Curve:
        """The parameters by name."""
        return Curve(*jnp.split(parameters, np.cumsum(self.shape.sizes)[:-1], axis=-1))

    def normals(self, parameters: AnyArray) -> jax.Array:
        """For one patch: K unit vectors across the fitted curve, as rows."""
        across = self.shape.across
        slope = self.curve(parameters).tilt.reshape(across, -1) / self.half_length
        rows = self.frame[:across] - matmul(slope, self.frame[across:])
        return jnp.stack(_perpendicular(list(rows), [list(row) for row in slope]))

    def mean(self, parameters: AnyArray) -> AnyArray:
        return jax.vmap(CurveModel._mean)(self, parameters).reshape(len(parameters), -1)

    def linearised(self, parameters: AnyArray) -> tuple[AnyArray, Jacobian]:
        return by_autodiff(lambda at, row: row._mean(at), parameters, self)

    def is_plausible(self, parameters: AnyArray) -> AnyArray:
        curve = self.curve(parameters)
        sigma, shift = jnp.exp(curve.growth[:, 0]), jnp.abs(curve.shift).max(axis=1)
        is_inside = jnp.maximum(sigma, shift) < self.half_width
        # A search may pass below the finest width on its way, but not far.
        return is_inside & (sigma > pixels.FINEST / 2 * self.pixel_across)

    def rule_out(self, solution: Solution, samples: Samples) -> dict[FitStatus, AnyArray]:
        curve, errors = self.curve(solution.parameters), self.curve(solution.errors)
        is_linear = self.shape.marks("mass", "level", "slopes", "other_masses")
        noise, sigma = solution.contrast_error(is_linear), jnp.exp(curve.growth[:, 0])
        has_width = MIN_SIGMA * errors.growth[:, 0] < 1
        has_width &= sigma > pixels.FINEST * self.pixel_across
        # A curve that ends over 45° off its starting direction is not the one that it started on.
        turn = jnp.abs(jnp.concatenate([curve.tilt, curve.bend], axis=1)).max(axis=1, initial=0)
        is_near = jnp.abs(curve.shift).max(axis=1) < 1 + self.pixel_across
        # A neighbour that is not there has no place to settle at.
        own = np.flatnonzero(~self.shape.marks("other_masses", "gaps"))
        return {
            FitStatus.TOO_FAINT: ~(jnp.abs(curve.mass[:, 0]) <= MIN_CONTRAST * noise),
            FitStatus.TOO_WIDE: _SEEN_WITHIN * sigma < self.half_width,
            FitStatus.TOO_NARROW: has_width,
            FitStatus.MOVED_AWAY: is_near & (turn < self.half_length),
            FitStatus.NO_MINIMUM: solution.is_settled[:, own].all(axis=1),
        }

    def _coordinates(self) -> tuple[list[jax.Array], list[jax.Array]]:
        """For one patch: v, and t in half-lengths."""
        grid, across = along_axes(self.offsets), self.shape.across
        turned = [dot(list(row), grid) for row in self.frame]
        return turned[:across], [t / self.half_length for t in turned[across:]]

    def _mean(self, parameters: AnyArray) -> jax.Array:
        """μ on one patch."""
        curve, across, (v, t) = self.curve(parameters), self.shape.across, self._coordinates()
        pairs = list(zip(*np.triu_indices(len(t)), strict=True))
        tilts, bends = curve.tilt.reshape(across, -1), curve.bend.reshape(across, -1)
        misses, gradients = [], []  # v - f(t), and the derivatives of f
        for miss, shift, tilt, bend in zip(v, curve.shift, tilts, bends, strict=True):
            gradient = list(tilt)
            miss -= shift + sum(a * b for a, b in zip(tilt, t, strict=True))
            for (i, j), amount in zip(pairs, bend, strict=True):
                miss -= amount * t[i] * t[j]
                gradient[i] += amount * t[j]
                gradient[j] += amount * t[i]
            misses.append(miss)
            gradients.append([each / self.half_length for each in gradient])
        distance, sigma = _perpendicular(misses, gradients), jnp.exp(curve.growth[0])
        edges = self.normals(parameters) * self.pixel[None]

        def profile(distance: list[jax.Array]) -> jax.Array:
            if self.shape.is_edge:
                return pixels.step(distance[0], sigma, edges[0])
            return pixels.gaussian(distance, sigma**2 * jnp.eye(across, dtype=edges.dtype), edges)

        ramps = t if self.shape.is_edge else [*(each / PATCH_SIGMAS for each in v), *t]
        mean = curve.level[0] + sum(a * b for a, b in zip(curve.slopes, ramps, strict=True))
        blur = jnp.sqrt(sigma**2 + pixels.BOX_VARIANCE * self.pixel_across**2)
        least = _LEAST_EDGE_GAP if self.shape.is_edge else _LEAST_RIDGE_GAP
        gaps = blur * (least + (self.first_gap - least) * jnp.exp(curve.gaps))
        # Each step rises away from the curve, so that `level` stays the one at the curve.
        for side, mass, gap in zip((-1, 1), curve.other_masses, gaps, strict=False):
            mean += mass * profile([side * distance[0] - gap])
        return mean + curve.mass[0] * profile(distance)


def curve_model(
    shape: CurveShape, region: Region, samples: Samples, sigma: jax.Array, *lengths: jax.Array
) -> CurveModel:
    """The model of each patch, in a frame that is read from its samples.

    `sigma` is in samples, and `lengths` are the model's last two fields.
    """
    offsets = tuple(u / sigma[:, axis, None] for axis, u in enumerate(region.offsets))
    size = [len(sigma), *(u.shape[1] for u in offsets)]
    patches = jax.lax.stop_gradient((samples.values.reshape(size), samples.weight.reshape(size)))
    tensor = jax.vmap(_structure_tensor)(*patches, offsets, 1 / sigma)
    frame = eigenvectors(tensor).swapaxes(1, 2)[:, ::-1]
    return CurveModel(shape, offsets, frame, 1 / sigma, *lengths)


def _structure_tensor(
    values: AnyArray, valid: AnyArray, offsets: Basis, pixel: jax.Array
) -> jax.Array:
    """The covariance of the gradient near the start, to which a sloping plane adds nothing.

    The patch is first smoothed by σ, as the weighted mean of its valid samples.
    """
    sums = jnp.stack([values, valid])
    for axis, u in enumerate(offsets, 1):
        kernel = jnp.exp(-((u[:, None] - u[None]) ** 2) / 2)
        sums = jnp.moveaxis(matmul(jnp.moveaxis(sums, axis, -1), kernel), -1, axis)
    smoothed = safe_divide(sums[0], sums[1])
    slopes = [
        jnp.array(jnp.gradient(smoothed, axis=axis)).ravel() / h for axis, h in enumerate(pixel)
    ]
    near = [jnp.exp(-((u / (1 + h)) ** 2) / 2) for u, h in zip(offsets, pixel, strict=True)]
    gradient, weight = jnp.stack(slopes), (valid * outer(near)).reshape(1, -1)
    gradient -= safe_divide(jnp.sum(weight * gradient, axis=1, keepdims=True), jnp.sum(weight))
    return matmul(weight * gradient, gradient.T)


def _perpendicular(misses: list[jax.Array], gradients: list[list[jax.Array]]) -> list[jax.Array]:
    """(I + GGᵀ)^(-1/2) e, which turns the miss e = v - f(t) into an offset across the curve.

    G holds the `gradients` of f, and has one row or one column. So with q² = 1 + ‖G‖², that is
    e - GGᵀe / (q (1 + q)).
    """
    root = jnp.sqrt(1 + sum(each**2 for row in gradients for each in row))
    if len(misses) == 1:
        return [misses[0] / root]
    slopes = [row[0] for row in gradients]
    share = dot(slopes, misses) / (root * (1 + root))
    return [miss - slope * share for miss, slope in zip(misses, slopes, strict=True)]
