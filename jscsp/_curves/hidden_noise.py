"""Noise that a signal's differences understate, because it is clipped, rounded or drawn.

Both corrections rest on the samples round each place, so that nothing far away can hide a curve.
They give maps that are laid out like those of a `NoiseModel`.
"""

import functools
import itertools
import math

import numpy as np

from jscsp._checks import AnyArray, namespace
from jscsp._curves.tuning import TUNING
from jscsp._filtering.grid import Grid
from jscsp._noise import TUNING as NOISE_TUNING
from jscsp._noise import NoiseModel, Probes, laplacian_gain, local_maximum, local_mean, map_of

_REACH = 4  # in σ: how far the creases and the halo of a structure go
_RESOLVED = 8  # a contrast of fewer roundings of the range nearby is not told from none


def speckle_factor(
    probes: Probes, model: NoiseModel, scales: np.ndarray, grid: Grid, shape: tuple[int, ...]
) -> AnyArray:
    """How many times its deviation noise counts for, where it is rare specks on a constant.

    That is the fourth root of the fourth moment of the finest curvatures, over the one that the
    model expects. Structure raises that moment too. So the factor is at most 1 / (1 - ties), which
    is 1 unless neighbouring samples are equal; and it fades where under half the probes see
    anything but a constant, as in a drawing.
    """
    xp, freedom = namespace(*probes), _hessian_entries(shape)
    valid, ties, curvature = _maps(probes, shape)
    mean, varied = local_mean(shape, scales[:1], grid.spacing), xp.where(ties < 1, valid, 0)
    most = 1 / (1 - mean(ties, varied) * xp.minimum(2 * mean(varied, valid), 1))
    expected = model.deviation()[:1] * (laplacian_gain(scales[:1], grid)[0].item() * freedom**0.5)
    size = xp.minimum(curvature[:1] / expected, NOISE_TUNING.outlier * most)
    moment = mean(size**4, valid) / (1 + 2 / freedom)  # that of a χ variable
    return xp.clip(moment**0.25, 1, most)


def least_contrast(
    probes: Probes, model: NoiseModel, scales: np.ndarray, grid: Grid, shape: tuple[int, ...]
) -> AnyArray:
    """The least deviation of a derivative that is normalised with γ = 1. It is the greatest of:

    - where samples equal their neighbours, a share of the strongest curvature nearby, at scales up
      to four times as coarse;
    - a far smaller share of that at any scale, for the creases of a drawing;
    - where the signal is constant, the error of rounding, which makes whole contours on a slope
      and so does not average out;
    - the resolution of the floats.
    """
    xp, radii = namespace(*probes), _REACH * scales[:, None] / np.array(grid.spacing)
    valid, ties, curvature = _maps(probes, shape)
    mean = local_mean(shape, scales, grid.spacing)
    flat, constant = mean(ties, valid), mean(xp.where(ties < 1, 0, valid), valid)
    sizes = curvature / math.sqrt(_hessian_entries(shape))
    strongest = (local_maximum(size, shape, r) for size, r in zip(sizes, radii, strict=True))
    up_to = list(itertools.accumulate(strongest, xp.maximum))
    level = map_of(probes, shape, probes.level)[0]
    sides = (xp.where(valid[0] > 0, y, -np.inf) for y in (level, -level))
    span = xp.add(*(local_maximum(y, shape, 2 * radii[-1]) for y in sides))[None]
    # A lone step between two tones is an edge. Only several in a row are a slope that was rounded.
    is_staircase = xp.clip(span / (math.sqrt(12) * model.least) - 1, 0, 1)
    bounds = (
        TUNING.unread * flat * xp.stack([*up_to, up_to[-1], up_to[-1]][2:]),
        TUNING.cleanest * up_to[-1][None],
        constant * is_staircase * model.least,
        _RESOLVED * float(np.finfo(flat.dtype).eps) * span,
    )
    return functools.reduce(xp.maximum, bounds)


def _maps(probes: Probes, shape: tuple[int, ...]) -> list[AnyArray]:
    """1 at the valid probes; their ties; their curvatures."""
    columns = probes.valid.astype(probes.level.dtype), probes.ties, probes.curvature
    return [map_of(probes, shape, column) for column in columns]


def _hessian_entries(shape: tuple[int, ...]) -> float:
    return len(shape) * (len(shape) + 1) / 2
