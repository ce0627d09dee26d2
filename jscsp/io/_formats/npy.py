"""Reading NumPy's .npy."""

import math
from pathlib import Path

import numpy as np

from jscsp.io._image import bare_axes, check_samples
from jscsp.io._lazy import raw
from jscsp.io._stored import Request, Stored


def open_npy(file: Path, request: Request) -> Stored:
    """An array of numbers, whose axes are known only if at most two are longer than 1."""
    request.check_single()
    with file.open("rb") as stream:
        if np.lib.format.read_magic(stream) == (1, 0):
            shape, by_columns, dtype = np.lib.format.read_array_header_1_0(stream)
        else:
            shape, by_columns, dtype = np.lib.format.read_array_header_2_0(stream)
        start = stream.tell()
    check_samples(shape, dtype)
    request.check_size(shape)
    if start + math.prod(shape) * dtype.itemsize > file.stat().st_size:
        raise EOFError("it ends before its last sample")
    order = range(len(shape))[:: -1 if by_columns else 1]
    data = raw(file, start, [shape[axis] for axis in order], dtype).transpose(order)
    if len(shape) <= 2:
        return Stored(data, bare_axes(len(shape)))
    letters = iter(bare_axes(sum(length > 1 for length in shape)))
    return Stored(data, "".join(next(letters) if length > 1 else "Q" for length in shape))
