"""The public `read_image`."""

import math
import os
import stat
from pathlib import Path

import numpy as np

from jscsp._checks import whole_number
from jscsp.io._decoded import Decoded, check_size
from jscsp.io._image import SPATIAL, Image, bare_axes, check_axes, check_samples
from jscsp.io._picture import read_picture
from jscsp.io._tiff import TIFF_SIGNATURES, read_tiff


def read_image(
    path: str | os.PathLike[str], *, axes: str | None = None, series: int | None = None
) -> Image:
    """Read a TIFF, PNG, JPEG, BMP, GIF, WebP or .npy file, without rescaling its values.

    The content decides the format, not the name. Orientation tags and palettes are applied,
    CMYK becomes RGB, and alpha and axes of length 1 are dropped. Voxel sizes come from ImageJ
    and OME metadata; a print resolution is not a voxel size.

    Args:
        path: A local file of at most 2³¹ samples.
        axes: Letters, as in `Image`, that replace the file's own: `"ZYX"` for a stack of pages
            that is a volume, say.
        series: Which image to read from a TIFF that holds several, counted from 0.

    Raises:
        OSError: The file cannot be opened.
        ValueError: It is damaged, too large or of another kind, or the options do not fit it.

    Examples:
        >>> path = getfixture("tmp_path") / "stack.npy"
        >>> np.save(path, np.zeros((5, 8, 8), np.uint16))
        >>> jscsp.io.read_image(path).axes
        'QQQ'
        >>> image = jscsp.io.read_image(path, axes="TYX")
        >>> image.data.dtype, image.spatial_axes
        (dtype('uint16'), (1, 2))
    """
    if not isinstance(axes, str | None):
        raise TypeError(f"axes must be a string of letters such as 'ZYX', got {axes!r}")
    if series is not None:
        series = whole_number("series", series)
    file = Path(path)
    if not stat.S_ISREG(file.stat().st_mode):
        raise ValueError(f"{path}: not a regular file")
    with file.open("rb") as stream:
        signature = stream.read(6)
    try:
        return _labelled(_decode(file, signature, series, axes), axes)
    except MemoryError:
        raise
    except Exception as error:
        # Decoders meet damage with any exception at all; only ours explain themselves.
        reason = error if type(error) is ValueError else f"damaged or truncated ({error})"
        raise ValueError(f"{path}: {reason}") from error


def _decode(file: Path, signature: bytes, series: int | None, axes: str | None) -> Decoded:
    if not signature:
        raise ValueError("the file is empty")
    if signature.startswith(TIFF_SIGNATURES):
        return read_tiff(file, series, (axes or "").upper())
    if series:
        raise ValueError(f"series must be 0, as the file holds one image; got {series}")
    return _read_npy(file) if signature == np.lib.format.MAGIC_PREFIX else read_picture(file)


def _read_npy(file: Path) -> Decoded:
    with file.open("rb") as stream:
        if np.lib.format.read_magic(stream) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(stream)
        check_samples(shape, dtype)
        check_size(shape)
        if stream.tell() + math.prod(shape) * dtype.itemsize > file.stat().st_size:
            raise EOFError("it ends before its last sample")
    letters = iter(bare_axes(sum(length > 1 for length in shape)))
    axes = "".join(next(letters) if length > 1 else "Q" for length in shape)
    return Decoded(
        np.load(file, allow_pickle=False), axes if len(shape) > 2 else bare_axes(len(shape))
    )


def _labelled(decoded: Decoded, axes: str | None) -> Image:
    """The final image: the caller's letters if any, no alpha, and native byte order."""
    data, own = decoded.data, decoded.axes
    if axes is None or len(axes) != data.ndim:
        kept = [i for i, length in enumerate(data.shape) if length > 1 or own[i] in "YX"] or [0]
        data, own = data.reshape([data.shape[i] for i in kept]), "".join(own[i] for i in kept)
    axes = own if axes is None else axes.upper()
    check_axes(axes, data.shape)
    # A renamed spatial axis keeps its size.
    spatial = [
        old if old in SPATIAL else new for old, new in zip(own, axes, strict=True) if new in SPATIAL
    ]
    if "S" in axes and (count := data.shape[axes.index("S")]) in (1, 2, 4):
        data = data.take([0, 1, 2] if count == 4 else 0, axes.index("S"))
        axes = axes if count == 4 else axes.replace("S", "")
    data = np.require(data, data.dtype.newbyteorder("="), ["C", "W"])
    if decoded.sizes.keys().isdisjoint(spatial):
        return Image(data, axes)
    return Image(data, axes, tuple(decoded.sizes.get(a, math.nan) for a in spatial), decoded.unit)
