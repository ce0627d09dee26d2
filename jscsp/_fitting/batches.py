"""Fitting any number of blobs in batches of one size."""

import math
from collections.abc import Callable

import jax
import numpy as np
from jax import lax

from jscsp._checks import (
    AnyArray,
    numpy_for,
)
from jscsp._fitting.patch_fit import PatchFit

# A batch is small enough to stay in the cache, and not to wait long for its slowest fit.
_BATCH_PIXELS = 2**17
_BATCH_BLOBS = 256


def batch_size(shape: tuple[int, ...]) -> int:
    """How many patches of this shape are fitted at once."""
    return min(max(_BATCH_PIXELS // math.prod(shape), 1), _BATCH_BLOBS)


def eager_batches(
    fit_batch: Callable[..., PatchFit], centres: AnyArray, widths: AnyArray, size: int
) -> PatchFit:
    """A loop in Python, so that the compiled program does not depend on the number of blobs."""
    batches = zip(_batched(centres, size), _batched(widths, size), strict=True)
    return joined([fit_batch(*batch) for batch in batches], slice(len(centres)))


def traced_batches(
    fit_batch: Callable[..., PatchFit], centres: AnyArray, widths: AnyArray, size: int
) -> PatchFit:
    """The same loop, compiled."""
    size = min(size, len(centres))
    batches = _batched(centres, size), _batched(widths, size)
    fit = lax.map(lambda batch: fit_batch(*batch), batches)
    return PatchFit._make(field.reshape(-1, *field.shape[2:])[: len(centres)] for field in fit)


def _batched(rows: AnyArray, size: int) -> AnyArray:
    """`rows` in batches of `size`, filled up with NaN rows, which fail at their first step."""
    padded = numpy_for(rows).pad(rows, [(0, -len(rows) % size), (0, 0)], constant_values=np.nan)
    return padded.reshape(-1, size, rows.shape[1])


def joined(parts: list[PatchFit], rows: np.ndarray | slice) -> PatchFit:
    """These rows of the parts, laid end to end."""
    xp = numpy_for(parts)
    return jax.tree.map(lambda *fields: xp.concatenate(fields)[rows], *parts)
