"""The one stack or movie that a file is meant to be, when tifffile's `append` wrote it.

Each call adds a series: of one frame, or of a batch of frames.
"""

from collections.abc import Sequence

from jscsp.io._formats.tiff.series import Series
from jscsp.io._lazy import LazyArray, stacked


def appended(every: Sequence[Series], letters: str) -> tuple[LazyArray, str] | None:
    """The frames in turn and their axes; None if the series are no parts of one image."""
    first = every[0]
    if not all(s.kind == "shaped" and s.model.dtype == first.model.dtype for s in every):
        return None
    if batch := next((s for s in every if _is_batch(s, letters)), None):
        shape, axes = batch.shape[1:], "QYX" if batch.axes == "SYX" else batch.axes
        alike = all(
            s.shape == shape or (s.shape[1:] == shape and s.axes[0] in axes[0] + "S") for s in every
        )
    else:
        shape, axes = first.shape, "Q" + first.axes
        alike = all((s.shape, s.axes) == (first.shape, first.axes) for s in every)
    if not alike:
        return None
    frames = []
    for series in every:
        data = series.samples()
        frames += [data] if data.shape == shape else [data.pick(n, 0) for n in range(data.shape[0])]
    return stacked([len(frames)], shape, first.model.dtype, lambda n, box: frames[n][box]), axes


def _is_batch(series: Series, letters: str) -> bool:
    if series.axes == "SYX":  # what tifffile calls any three or four frames
        return len(letters) == 3 or (not letters and series.shape[0] == 4)
    return series.axes[0] == "T" or series.axes in ("QYX", "QYXS")
