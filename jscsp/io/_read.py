"""The public `read_image`."""

import os
import warnings

import numpy as np

from jscsp._checks import whole_number
from jscsp.io._image import Image
from jscsp.io._open import open_image, spacing_of


def read_image(
    path: str | os.PathLike[str], *, axes: str | None = None, series: int | None = None
) -> Image:
    """Read an image with its axes and voxel size, without rescaling its values.

    Reads TIFF (ImageJ, OME, Micro-Manager, Zeiss LSM), PNG, JPEG, BMP, GIF, WebP and .npy; CZI,
    ND2 and FITS with the `formats` extra; Zarr and OME-Zarr with the `dask` extra. Any other
    folder is a stack of the images in it, in natural order.

    The content decides the format, not the name. Orientation tags and palettes are applied,
    CMYK becomes RGB, and alpha and axes of length 1 are dropped. A print resolution is not a
    voxel size.

    Args:
        path: A local file or folder of at most 2³¹ samples.
        axes: Letters, as in `Image`, that replace the file's own: `"ZYX"` for a stack of pages
            that is a volume, say.
        series: Which image, scene, stage position or FITS extension to read from a file that
            holds several, counted from 0.

    Raises:
        OSError: The file cannot be opened.
        ValueError: It is damaged, too large or of another kind, or the options do not fit it.
        ModuleNotFoundError: Its format needs an extra, which the message names.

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
    with open_image(path, axes, series, whole=True) as image:
        data = np.require(image.data[()], requirements=["C", "W"])
    for warning in image.warnings:
        warnings.warn(f"{path}: {warning}", stacklevel=2)
    spacing = spacing_of(image)
    return Image(data, image.axes, spacing, image.unit if spacing else None)
