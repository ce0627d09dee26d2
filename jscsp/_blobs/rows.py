"""The result of `detect_blobs`, and changing its number of rows."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jscsp._checks import namespace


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


def stacked(items: list[Blobs], batch: tuple[int, ...]) -> Blobs:
    """The blobs of each signal as one batch, filled up to the rows of the longest."""
    rows, ndim = max(item.position.shape for item in items)

    def filled(item: Blobs) -> Any:
        spare = no_blobs(rows - len(item.sigma), ndim, item.sigma.dtype)
        return [*map(np.concatenate, zip(item[:4], spare[:4], strict=True)), item.count]

    fields = zip(*map(filled, items), strict=True)
    return Blobs._make(np.reshape(field, batch + np.shape(field[0])) for field in fields)


def first_rows(columns: Any, rows: int) -> Any:
    """Exactly this many rows of each array, with zeros if it has too few."""

    def resized(column: Any) -> Any:
        xp, spare = namespace(column), (max(rows - len(column), 0), *column.shape[1:])
        return xp.concatenate([column[:rows], xp.zeros(spare, column.dtype)])

    return jax.tree.map(resized, columns)


def rows_where(columns: Any, chosen: Any) -> Any:
    """The chosen rows of each array."""
    return jax.tree.map(lambda column: column[chosen], columns)
