"""The centres of fine blobs, where the gradient of the interpolated response is zero.

A parabola through three samples draws such a blob towards the middle of its pixel. A polynomial
through seven does not, once what the samples cannot resolve has been smoothed away.
"""

import itertools
import operator
from typing import Any

import numpy as np

from jscsp._checks import held_fixed, namespace
from jscsp._features.algebra import safe_divide

REACH = 4
FINE = 1.6  # samples; from this width on, the parabola is right to 0.015 samples
# Under the first width a blob has detail that the samples alias. From the second down, it gets the
# binomial filter, which removes the finest waves altogether.
_ALIASED = 1.15, 0.98
_NEWTON_STEPS = 3

# Row k holds the weights of seven samples in the coefficient of t^k.
_COEFFICIENTS = np.linalg.inv(np.vander(np.arange(1.0 - REACH, REACH), increasing=True))
_DERIVATIVE = np.diag(np.arange(1.0, 2 * REACH - 1), 1)
# Nine samples as seven: as they are, and their second differences, which smooth.
_PARTS = np.eye(2 * REACH + 1)[1:-1], np.diff(np.eye(2 * REACH + 1), 2, axis=0)
# A row for each derivative and sample, and a column for each part and power of t.
_TABLE = np.block(
    [
        [(np.linalg.matrix_power(_DERIVATIVE, order) @ _COEFFICIENTS @ part).T for part in _PARTS]
        for order in range(3)
    ]
)


def centre(window: Any, offset: Any, widths: Any) -> Any:
    """`offset`, moved by Newton's method to the peak of `window`; as it was if there is none.

    Args:
        window: Responses, of shape `(9, …, 9, N)`.
        offset: From the middle of each window, of shape `(N, D)`.
        widths: Of the blobs in samples, likewise.
    """
    xp, ndim = namespace(window, offset, widths), offset.shape[1]
    flat = window.reshape((2 * REACH + 1) ** ndim, -1)
    good = xp.all(xp.isfinite(flat), axis=0)
    flat = xp.where(good[None], flat, 0)
    scale = held_fixed(xp.max(xp.abs(flat), axis=0, keepdims=True))
    window = (flat / xp.where(scale > 0, scale, 1)).reshape(window.shape)
    smoothing = xp.clip((widths - _ALIASED[0]) / (_ALIASED[1] - _ALIASED[0]), 0, 1) / 4

    moved = list(offset.T)
    for _ in range(_NEWTON_STEPS):
        weights = [_weights(t, smoothing[:, axis]) for axis, t in enumerate(moved)]
        for axis, (_, slopes, bends) in enumerate(weights):
            line = _line(window, [values for values, _, _ in weights], axis)
            slope, bend = xp.sum(slopes * line, axis=0), xp.sum(bends * line, axis=0)
            good = good & (bend < 0)
            moved[axis] = xp.clip(moved[axis] - safe_divide(slope, bend), -1, 1)
    return xp.where(good[:, None], xp.stack(moved, axis=1), offset)


def _weights(t: Any, smoothing: Any) -> Any:
    """Of nine samples, for the value and the first two derivatives at `t`: `(3, 9, N)`."""
    xp = namespace(t, smoothing)
    powers = xp.stack(
        list(itertools.accumulate([t] * (2 * REACH - 2), operator.mul, initial=xp.ones_like(t)))
    )
    terms = xp.concatenate([powers, powers * smoothing[None]])
    exactly = {} if xp is np else {"precision": "highest"}
    return xp.matmul(_TABLE.astype(t.dtype), terms, **exactly).reshape(3, 2 * REACH + 1, -1)


def _line(window: Any, weights: list[Any], keep: int) -> Any:
    """The window interpolated along every axis but `keep`."""
    xp = namespace(window, *weights)
    for axis in reversed(range(len(weights))):
        if axis != keep:
            if xp is np:  # without the whole product in memory
                window = np.einsum("...kn,kn->...n", np.moveaxis(window, axis, -2), weights[axis])
            else:
                others = [k for k in range(window.ndim - 1) if k != axis]
                window = xp.sum(window * xp.expand_dims(weights[axis], others), axis=axis)
    return window
