"""The samples of TIFF pages, read from only the strips or tiles that are needed."""

import itertools
import operator
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jscsp.io._lazy import Box, LazyArray, extent, raw, stacked


def page_stack(pages: Sequence[Any], shape: Sequence[int]) -> LazyArray:
    """Pages that are alike, as an array whose leading axes count them."""
    first = pages[0].keyframe
    outer = next(
        (shape[:n] for n in range(len(shape) + 1) if np.prod(shape[:n]) == len(pages)),
        (len(pages),),
    )
    data = stacked(outer, first.shaped, first.dtype, lambda n, box: _read_page(pages[n], box))
    return data.reshape(shape)


def is_plain(page: Any) -> bool:
    """Whether the samples of a page lie in the file as they would in memory."""
    model, offsets = page.keyframe, page.dataoffsets
    if not (model.is_final and any(offsets[:1]) and len(offsets) == len(model.dataoffsets)):
        return False
    # tifffile takes it on trust that the strips of a later page adjoin as those of the first do.
    return len(set(map(operator.sub, offsets, model.dataoffsets))) == 1


def _read_page(page: Any, box: Box) -> np.ndarray:
    """A box along separate samples, depth, rows, columns and interleaved samples."""
    model, file = page.keyframe, page.parent.filehandle.path
    if is_plain(page):
        dtype = model.dtype.newbyteorder(page.parent.byteorder)
        return raw(file, page.dataoffsets[0], model.shaped, dtype)[box]
    if model.is_tiled:
        segment = (1, model.tiledepth, model.tilelength, model.tilewidth)
    else:
        segment = (1, 1, model.rowsperstrip, model.imagewidth)
    grid = [-(-length // step) for length, step in zip(model.shaped, segment, strict=False)]
    needed = [range(p.start // n, -(-p.stop // n)) for p, n in zip(box, segment, strict=False)]
    # A sparse file leaves out the segments that hold nothing else.
    result = np.full(extent(box), model.nodata, model.dtype)
    with Path(file).open("rb") as stream:
        for place in itertools.product(*needed):
            number = int(np.ravel_multi_index(place, grid))
            if offset := page.dataoffsets[number]:
                stream.seek(offset)
                samples = _decode(page, stream.read(page.databytecounts[number]), number)
                target, source = _overlap(box, place, segment)
                result[target] = _exactly(samples[np.newaxis][source], result[target].shape)
    return result


def _decode(page: Any, encoded: bytes, number: int) -> np.ndarray:
    model = page.keyframe
    return model.decode(encoded, number, jpegtables=page.jpegtables, jpegheader=model.jpegheader)[0]


def _overlap(box: Box, place: Sequence[int], segment: Sequence[int]) -> tuple[Box, Box]:
    """What a box and a segment share, counted from the corner of each."""
    in_box, in_segment = [], []
    for part, index, length in zip(box, place, segment, strict=False):
        corner = index * length
        start, stop = max(part.start, corner), min(part.stop, corner + length)
        in_box.append(slice(start - part.start, stop - part.start))
        in_segment.append(slice(start - corner, stop - corner))
    return tuple(in_box), (*in_segment, box[-1])


def _exactly(samples: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if samples.shape != shape:  # NumPy would repeat a single row
        raise EOFError("a strip or tile holds too few samples")
    return samples
