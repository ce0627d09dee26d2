"""The result of `detect_blobs`, and changing its number of rows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jscsp._checks import numpy_for


class Blobs(NamedTuple):
    """Blobs, strongest first. Rows that are not `valid` hold NaN and a response of 0.

    Attributes:
        position: Their centres, of shape `(N, D)`, in the units of `spacing`.
        sigma: Their widths, as the standard deviation of a Gaussian. A blob that peaks at or past
            an end of `sigmas` has exactly that end value.
        response: The normalised response at each centre, with its sign.
        valid: Which rows are blobs.
        count: How many blobs there were, even if `max_count` left some out. Under `jit` it is -1
            if a traced argument was invalid, or the maxima were too dense to hold.
    """

    position: jax.Array
    sigma: jax.Array
    response: jax.Array
    valid: jax.Array
    count: jax.Array  # type: ignore[assignment]


def no_blobs(rows: int, ndim: int, dtype: np.dtype) -> Any:
    """Rows that are not valid."""
    unknown = np.full((rows, ndim), np.nan, dtype)
    fields: Any = unknown, unknown[:, 0], np.zeros(rows, dtype), np.zeros(rows, bool), np.int32(0)
    return Blobs(*fields)


def resized(blobs: Blobs, rows: int) -> Blobs:
    """With exactly this many rows."""
    xp = numpy_for(blobs)
    filler = no_blobs(max(rows - len(blobs.sigma), 0), blobs.position.shape[1], blobs.sigma.dtype)
    fields = [
        xp.concatenate([xp.asarray(field)[:rows], more])
        for field, more in zip(blobs[:4], filler[:4], strict=True)
    ]
    return Blobs(*(fields if xp is jnp else jax.device_put(fields)), blobs.count)  # type: ignore[call-arg]
