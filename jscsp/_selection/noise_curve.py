"""The noise of a signal as a function of its brightness, over NumPy or `jax.numpy`.

Photon noise grows with the light, so one figure for a whole image is too low in its bright parts.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from jscsp._checks import namespace
from jscsp._selection.noise import high_pass

_MOST_BLOCKS = 2**14
# Blocks are ranked by brightness and split at these shares: a bright cell may be a small part.
_SHARES = np.array([0, 0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97, 1])
_DOUBT = 0.75  # deviations
_OUTLIER = 4  # deviations
_UPPER_QUARTILE = 1.15  # of the size of a normal variable


class Blocks(NamedTuple):
    """Blocks of 3 × 3 × … samples; infinite where one is blank, masked or not finite."""

    level: Any
    residual: Any  # the size of what smooth structure does not explain


class NoiseCurve(NamedTuple):
    """The deviation of white noise at increasing levels of brightness."""

    level: Any
    deviation: Any

    @property
    def typical(self) -> Any:
        """The deviation at the median level."""
        return (self.deviation[3] + self.deviation[4]) / 2

    @property
    def photon(self) -> Any:
        """How fast the variance grows with the level: for Poisson noise, the value of a photon.

        Chance alone spreads the levels of a flat field enough to show it.
        """
        xp = namespace(self.level)
        spread = self.level[5] - self.level[2] > self.deviation[2] / 16
        low, high = xp.where(spread, 2, 0), xp.where(spread, 5, 7)
        rise = self.level[high] - self.level[low]
        slope = (self.deviation[high] - self.deviation[low]) / xp.where(rise > 0, rise, np.inf)
        return slope * (self.deviation[high] + self.deviation[low])

    def at(self, level: Any) -> Any:
        """The deviation at levels that were read from a few samples.

        Such a level may be off by chance, so the noise is only less than typical where it would
        be so at any level nearby.
        """
        xp, doubt = namespace(self.level, level), _DOUBT * self.typical
        level = xp.clip(level, self.level[0], self.level[-1])
        nearby = xp.maximum(self._between(level - doubt), self._between(level + doubt))
        return xp.maximum(self._between(level), xp.minimum(nearby, self.typical))

    @property
    def least(self) -> Any:
        """The deviation on the quietest background."""
        return namespace(self.level).min(self.at(self.level))

    def _between(self, level: Any) -> Any:
        xp = namespace(self.level, level)
        rise = xp.maximum(xp.diff(self.level), np.finfo(level.dtype).tiny)[:, None]
        passed = xp.minimum(xp.maximum(level[None] - self.level[:-1, None], 0), rise) / rise
        return self.deviation[0] + xp.sum(passed * xp.diff(self.deviation)[:, None], axis=0)


def block_corners(shape: tuple[int, ...]) -> list[range]:
    """Along each axis, where the blocks start that stand for a signal of this shape."""
    room = [max(length - 2, 1) for length in shape]
    stride = next(
        step
        for step in itertools.count(1)
        if math.prod(-(-length // step) for length in room) <= _MOST_BLOCKS
    )
    return [range(0, length, stride) for length in room]


def read_blocks(x: Any, valid: Any | None, corners: list[range]) -> Blocks:
    """The blocks of one signal that start at these corners."""
    xp = namespace(x, valid)

    def members(array: Any) -> list[Any]:
        places = [
            [slice(c.start + k, c.stop + k, c.step) for k in range(3 if length > 2 else 1)]
            for c, length in zip(corners, x.shape, strict=True)
        ]
        return [array[place].ravel() for place in itertools.product(*places)]

    values = members(x)
    with np.errstate(all="ignore"):
        steps = xp.stack(values) - values[0][None]
        level, residual = values[0] + xp.mean(steps, axis=0), xp.abs(high_pass(values))
        usable = xp.isfinite(level + residual) & xp.any(steps != 0, axis=0)
    if valid is not None:
        usable &= xp.all(xp.stack(members(valid)), axis=0)
    return Blocks(xp.where(usable, level, np.inf), xp.where(usable, residual, np.inf))


def noise_curve(blocks: Blocks) -> NoiseCurve:
    """A robust deviation for each class of brightness."""
    xp, dtype = namespace(*blocks), blocks.level.dtype
    last = xp.maximum(xp.sum(blocks.level < np.inf) - 1, 0)

    def quantiles(ordered: Any, shares: np.ndarray) -> Any:
        values = ordered[(shares.astype(dtype) * last.astype(dtype)).astype(np.int32)]
        return xp.where(values < np.inf, values, 0)

    levels = xp.sort(blocks.level)
    edges = quantiles(levels, _SHARES)[:, None]
    # Whole counts give many blocks the same level. Rounding must not decide their class.
    slack = quantiles(xp.sort(blocks.residual), np.array([[0.75]])) / 100
    level = blocks.level[None]
    members = (level >= edges[:-1] - slack) & (level <= edges[1:] + slack)
    deviation = _deviations(xp.where(members, blocks.residual[None], np.inf))
    return NoiseCurve(quantiles(levels, (_SHARES[:-1] + _SHARES[1:]) / 2), deviation)


def _deviations(sizes: Any) -> Any:
    """The root mean square of each row's finite sizes, without outliers."""
    xp, ordered = namespace(sizes), namespace(sizes).sort(sizes, axis=1)
    last = xp.maximum(xp.sum(ordered < np.inf, axis=1, keepdims=True) - 1, 0)
    # Whole counts make the median 0, or a poor guide, sooner than the upper quartile.
    rough = xp.take_along_axis(ordered, 3 * last // 4, axis=1) / _UPPER_QUARTILE
    rough = xp.where(rough < np.inf, rough, 0)
    kept = ordered <= _OUTLIER * rough
    relative = xp.where(kept, ordered, 0) / xp.where(rough > 0, rough, 1)
    count = xp.maximum(xp.sum(kept, axis=1), 1).astype(sizes.dtype)
    return rough[:, 0] * xp.sqrt(xp.sum(relative**2, axis=1) / count)
