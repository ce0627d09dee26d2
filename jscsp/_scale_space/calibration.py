"""From a selected scale to the true width, by inverting the paper's experiment.

The paper (section 3) measures the scale ŝ that a feature selects for a model of the width w. Here
the model is a continuous Gaussian blob, edge, ridge or tube that pixels have integrated. Its ŝ is
computed from the method's kernels, at a dozen widths and in many poses: angles and offsets. For
each width, ŝ² is fitted by a short polynomial in the pose, and w² is linear in ŝ² between them.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jscsp._arguments.checks import AnyArray, namespace
from jscsp._arguments.limits import check_limit
from jscsp._kernels.methods import Discretisation
from jscsp._scale_space import features, model_responses
from jscsp._scale_space.algebra import safe_divide, safe_sqrt
from jscsp._scale_space.features import Feature
from jscsp._scale_space.grid import Grid

# The widths, in samples. The first selects almost the scale that a point does, and stands for 0.
# Beyond the last, ŝ² - w² is constant.
_FINEST, _COARSEST, _WIDTH_RATIO = 0.2, 2.5, 1.28
_FINEST_SCALE, _LOG_STEP = 0.05, 0.06  # of the scales that are searched, in samples
# In samples: the greatest distance from a curve to a sample that is marked as on it, and the
# greatest estimate of that distance which is believed.
_FARTHEST, _FARTHEST_SEEN = 0.55, 0.75
_POSES, _DISTANCES = 12, 6  # offsets or directions for each axis, and distances for each direction
_LEAST_RUN = 1e-3  # between two knots, where a wider structure selects no greater scale
_MOST_ANISOTROPY = 100  # the kernels along the finest axis are so many times longer


class Calibration(NamedTuple):
    """What the selected scale of one kind of structure depends on, besides its width and pose.

    Attributes:
        across: Along how many axes the structure varies: 1 for an edge or a ridge, 2 for a tube.
        taps: Through how many samples along each axis the response is interpolated to the centre.
            1 means that the centre is a sample, and 2 that a curve is read at a sample beside it.
    """

    method: Discretisation
    feature: Feature
    spacing: tuple[float, ...]
    across: int
    taps: int

    @property
    def is_blob(self) -> bool:
        """Whether the structure has no direction."""
        return self.feature.function in (features.laplacian, features.det_hessian)

    @property
    def order(self) -> int:
        """The order of the feature's derivatives."""
        return 1 if self.feature.function is features.gradient_magnitude else 2

    @property
    def decay(self) -> int:
        """The power p in the continuous response σ^(γ · order) / (σ² + w²)^(p/2)."""
        return 1 if self.order == 1 else self.across + 2

    @property
    def stretch(self) -> float:
        """The scale at which that response peaks for a width of 1."""
        power = self.feature.gamma * self.order
        return math.sqrt(power / (self.decay - power))

    def width(
        self, scale: AnyArray, shares: Sequence[AnyArray], offsets: Sequence[AnyArray]
    ) -> Any:
        """The true width for a selected `scale`; 0 if the structure is sharper than any.

        Args:
            scale: In the units of the spacing, as are the other lengths.
            shares: For a curve, the squared components of its normal, up to a common factor.
            offsets: From the nearest sample, along each axis; or a curve's one distance from it.
        """
        unit, widths, selected = self._knots(shares, offsets)
        return unit * _interpolated(scale / (self.stretch * unit), selected, widths)

    def blob_scale(self, width: AnyArray, offsets: Sequence[AnyArray]) -> Any:
        """The scale that a blob of this true `width` selects."""
        unit, widths, selected = self._knots([], offsets)
        return self.stretch * unit * _interpolated(width / unit, widths, selected)

    def _knots(
        self, shares: Sequence[AnyArray], offsets: Sequence[AnyArray]
    ) -> tuple[Any, list, list]:
        """The unit of `pose`; and in it the table's w², and the ŝ² that they give in this pose."""
        (widths, coefficients), (unit, terms) = _table(self), self.pose(shares, offsets)
        selected = [
            sum(c * term for c, term in zip(row, terms, strict=True)) for row in coefficients
        ]
        return unit, (widths**2).tolist(), selected

    def pose(
        self, shares: Sequence[AnyArray], offsets: Sequence[AnyArray]
    ) -> tuple[Any, list[Any]]:
        """The size of a sample across the structure, and the terms of the polynomial."""
        finest, xp = min(self.spacing), namespace(shares, offsets)
        if self.is_blob:
            squares = [(d / h) ** 2 for d, h in zip(offsets, self.spacing, strict=False)]
            return finest, [1, *squares, *(d * d for d in squares), sum(squares) ** 2]
        total, areas = sum(shares), [(h / finest) ** 2 for h in self.spacing]
        shares = [xp.where(total > 0, safe_divide(p, total), 1 / len(shares)) for p in shares]
        area = sum(p * a for p, a in zip(shares, areas, strict=True))
        # It is 1 for a normal along an axis, and 1/D for one along a diagonal.
        upright = sum(p * p * a for p, a in zip(shares, areas, strict=True)) / area
        terms = [1, upright, upright**2]
        if self.across == 2 and max(areas) > 1:
            # A voxel's shadow on a tube's cross-section is an ellipse, and the feature is the
            # curvature along its short axis. `area` is the mean of its squared axes.
            product = math.prod(areas) * sum(
                (1 - 2 * p) / a for p, a in zip(shares, areas, strict=True)
            )
            flatness = safe_sqrt(1 - product / area**2)
            area, terms = area * (1 - flatness), [*terms, flatness, flatness**2, flatness**4]
        unit = finest * xp.sqrt(area)
        if offsets:
            weights = shares if self.taps > 2 else [1]
            d = sum(p * (offset / unit) ** 2 for p, offset in zip(weights, offsets, strict=True))
            d = xp.minimum(d, _FARTHEST_SEEN**2)
            terms += [d, d * upright, d * d * upright]
        return unit, terms


def calibration_for(feature: Feature, grid: Grid, *, across: int = 1, taps: int = 1) -> Calibration:
    """The calibration of a named feature. Any other has no model whose width it would select."""
    if not features.is_named(feature.function):
        raise ValueError(
            "calibrate=True needs a named feature, whose model of a structure is known"
        )
    ratio = math.ceil(max(grid.spacing) / min(grid.spacing))
    check_limit("the ratio of the spacings", ratio, _MOST_ANISOTROPY, "leave out calibrate")
    result = Calibration(grid.method, feature, grid.spacing, across, taps)
    result = result._replace(across=grid.ndim) if result.is_blob else result
    if not 0 < feature.gamma < (most := result.decay / result.order):
        raise ValueError(f"calibrate=True needs 0 < gamma < {most:g}, got {feature.gamma:g}")
    return result


def _interpolated(x: AnyArray, xs: list, ys: list) -> Any:
    """The root of the broken line through (xs, ys) at x². It is level before them, and has a slope
    of 1 after. As a sum of ramps it needs no search, and each sample may have knots of its own."""
    xp = namespace(x, xs)
    y = ys[0] + xp.maximum(x * x - xs[-1], 0)
    for (low, high), (bottom, top) in zip(*map(itertools.pairwise, (xs, ys)), strict=True):
        y += (top - bottom) * xp.clip((x * x - low) / xp.maximum(high - low, _LEAST_RUN), 0, 1)
    return safe_sqrt(y)


@functools.lru_cache(maxsize=64)
def _table(calibration: Calibration) -> tuple[np.ndarray, list[list[float]]]:
    """The widths in the unit of `pose`, and for each the coefficients of ŝ² in its terms."""
    steps = np.divide(calibration.spacing, min(calibration.spacing))
    model = calibration._replace(spacing=tuple(steps))
    coarsest = _WIDTH_RATIO * _COARSEST * (steps.max() if model.is_blob else 1)
    widths = np.exp(np.arange(*np.log([_FINEST, coarsest, _WIDTH_RATIO])))
    reach = 2 * max(model.stretch, 1)  # times a width; far beyond it, the responses are inexact
    low, high = np.log([_FINEST_SCALE, reach * _COARSEST * steps.max()])
    sigmas = np.exp(np.arange(low, high, _LOG_STEP))
    kernels = [model_responses.kernels(model.method, sigmas, step) for step in steps]

    rows, squares = [], []
    for shares, offsets, response in _poses(model, widths, kernels):
        unit = model.pose(shares, [])[0]
        sample = steps.max() if model.is_blob else unit
        is_near = sigmas < reach * np.hypot(unit * widths, sample)[:, None]
        strength = response * sigmas ** (model.feature.gamma * model.order)
        level = _strongest_peak(np.where(is_near, strength, np.nan))
        selected = sigmas[0] * np.exp(_LOG_STEP * level) / (model.stretch * unit)
        # A sampled kernel may have no peak for a fine structure. Its curve is continued to 0.
        for k in np.flatnonzero(np.isnan(level))[::-1]:
            selected[k] = selected[k + 1] / _WIDTH_RATIO if k + 1 < len(widths) else widths[k]
        at_peak = np.arange(len(widths)), np.rint(np.nan_to_num(level)).astype(int)
        terms = model.pose(shares, [np.broadcast_to(d, is_near.shape)[at_peak] for d in offsets])[1]
        rows.append(np.broadcast_arrays(widths, *terms)[1:])
        squares.append(selected**2)
    systems = zip(np.transpose(rows, (2, 0, 1)), np.transpose(squares), strict=True)
    return np.append(0, widths[1:]), [
        np.linalg.lstsq(*ab, rcond=1e-6)[0].tolist() for ab in systems
    ]


def _poses(
    model: Calibration, widths: np.ndarray, kernels: list[np.ndarray]
) -> Iterator[tuple[list, list, np.ndarray]]:
    """The shares and offsets of many poses, each with its response at every width and scale.

    A structure that is centred, or lies along an axis, counts more, as the paper's models do.
    """
    rng, steps, ndim = np.random.default_rng(0), np.array(model.spacing), len(model.spacing)
    if model.is_blob:
        shifts = rng.uniform(0, 0.5, (_POSES * ndim * (model.taps > 1), ndim))
        for shift in [*np.zeros((1 + len(shifts) // 4, ndim)), *shifts]:
            response = model_responses.blob(
                model.feature, widths, shift, model.taps, steps, kernels
            )
            yield [], list(shift * steps) * (model.taps > 1), response
        return
    # Half of the directions are spread evenly in samples, and half in the units of the spacing.
    drawn = rng.normal(size=(_POSES * (ndim - 1), ndim))
    for direction in [*np.eye(ndim), *np.eye(ndim), *drawn[::2], *drawn[1::2] / steps]:
        normals = model_responses.normals(direction, model.across, rng)
        shares = list(np.mean(normals**2, axis=0))
        unit, is_beside = model.pose(shares, [])[0], model.taps == 2
        distances = np.linspace(0, _FARTHEST, _DISTANCES if is_beside else 1)
        waves = model.order, widths, distances, normals, unit, steps
        for response, offset in model_responses.curve(*waves, kernels):
            yield shares, [offset] if is_beside else [0] * ndim * (model.taps > 2), response
        for shift in rng.uniform(0, 0.5, (_DISTANCES // 2 * (model.taps > 2), ndim)):
            ((response, _),) = model_responses.curve(*waves, kernels, (shift, model.taps))
            yield shares, list(shift * steps), response


def _strongest_peak(strength: np.ndarray) -> np.ndarray:
    """The place of each row's strongest inner maximum, by a parabola; NaN if there is none."""
    before, here, after = strength[:, :-2], strength[:, 1:-1], strength[:, 2:]
    height = np.where((here > before) & (here >= after), here, 0)
    level = np.argmax(height, axis=1)
    a, b, c, top = (y[np.arange(len(level)), level] for y in (before, here, after, height))
    return np.where(top > 0, level + 1 + safe_divide(c - a, 4 * b - 2 * a - 2 * c), np.nan)
