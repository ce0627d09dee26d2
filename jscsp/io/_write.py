"""The public `write_image`."""

import math
import os
import re
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from jscsp._checks import Values, as_numbers
from jscsp._extras import needs_extra
from jscsp.io._atomic import atomic_write
from jscsp.io._image import SPATIAL, Image, bare_axes

with needs_extra("io"):
    import imagecodecs
    import imageio.v3 as imageio
    import tifffile

# The formats that hold one grey or RGB picture, with the dtypes that they take.
PICTURE_DTYPES = {".png": ("uint8", "uint16"), ".jpg": ("uint8",), ".jpeg": ("uint8",)}
SUFFIXES = (".tif", ".tiff", ".npy", *PICTURE_DTYPES)


def write_image(path: str | os.PathLike[str], image: Image | Values) -> None:
    """Write an image without rescaling it. The file appears whole or not at all.

    Args:
        path: Its suffix chooses the format. `.tif` and `.tiff` keep the dtype, the axes and the
            voxel size, as ImageJ metadata where ImageJ can open the array and otherwise as OME.
            `.npy` keeps the array alone. `.png` takes one grey or RGB picture of uint8 or
            uint16, and the lossy `.jpg` one of uint8.
        image: An `Image`, or an array. An array of three or more axes needs an `Image` to say
            that one of them is colour.

    Examples:
        >>> path = getfixture("tmp_path") / "volume.tif"
        >>> volume = jscsp.io.Image(jnp.ones((5, 8, 8)), "ZYX", spacing=(2, 0.5, 0.5), unit="um")
        >>> jscsp.io.write_image(path, volume)
        >>> jscsp.io.read_image(path).spacing
        (2.0, 0.5, 0.5)
    """
    if not isinstance(image, Image):
        array = np.asarray(as_numbers("image", image))
        image = Image(array, bare_axes(array.ndim))
    suffix = Path(path).suffix.lower()
    check_format(path, image.axes, image.data.dtype)
    data = np.ascontiguousarray(image.data, image.data.dtype.newbyteorder("="))
    with atomic_write(path) as stream:
        if suffix == ".npy":
            np.save(stream, data, allow_pickle=False)
        elif suffix == ".png":
            stream.write(imagecodecs.png_encode(data))  # Pillow has no 16-bit colour
        elif suffix in PICTURE_DTYPES:
            stream.write(imageio.imwrite("<bytes>", data, extension=suffix, quality=95))
        else:
            _write_tiff(stream, data, image)


def check_format(path: str | os.PathLike[str], axes: str, dtype: np.dtype) -> None:
    """Refuse a format that cannot hold such an image."""
    suffix = Path(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise ValueError(f"{path} must end in one of {', '.join(SUFFIXES)}")
    dtypes = PICTURE_DTYPES.get(suffix)
    if dtypes and (axes not in ("YX", "YXS") or dtype.name not in dtypes):
        raise ValueError(
            f"{path} can hold axes YX or YXS of {' or '.join(dtypes)}, "
            f"not {axes} of {dtype.name}; write .tif or .npy"
        )


def _write_tiff(stream: BinaryIO, data: np.ndarray, image: Image) -> None:
    axes, unit = image.axes, image.unit or "pixel"
    letters = [letter for letter in axes if letter in SPATIAL]
    sizes = dict(zip(letters, image.spacing or (), strict=False))
    options: dict[str, Any] = {"metadata": {"axes": axes}}
    if _suits_imagej(data, axes, sizes):
        options["imagej"] = True
        if sizes:
            options["resolution"] = (1 / sizes["X"], 1 / sizes["Y"])
            options["metadata"]["unit"] = "".join(
                letter if letter.isascii() else f"\\u{ord(letter):04X}" for letter in unit
            )
        if "Z" in sizes:
            options["metadata"]["spacing"] = sizes["Z"]
    elif sizes:
        if not re.fullmatch("[TCZ]*(YXS?|SYX)", axes):
            raise ValueError(
                f"a TIFF can hold the spacing only if the axes end in YX or YXS, not {axes}; "
                "transpose the image, or write .npy"
            )
        options["ome"] = True
        unit = "µm" if unit == "um" else unit
        for letter, size in sizes.items():
            if not math.isnan(size):
                options["metadata"][f"PhysicalSize{letter}"] = size
                options["metadata"][f"PhysicalSize{letter}Unit"] = unit
    # Left to itself, tifffile takes any axis of length 3 or 4 for colour.
    if axes.endswith(("YXS", "SYX")):
        options.update(photometric="rgb", planarconfig="contig" if axes[-1] == "S" else "separate")
    elif data.ndim > 1:
        options.update(photometric="minisblack")
    tifffile.imwrite(stream, data, **options)


def _suits_imagej(data: np.ndarray, axes: str, sizes: dict[str, float]) -> bool:
    dtypes = ("uint8",) if "S" in axes else ("uint8", "uint16", "float32")
    return (
        re.fullmatch("T?Z?C?YXS?", axes) is not None
        and data.dtype.name in dtypes
        and data.nbytes < 2**32 - 2**25  # ImageJ has no BigTIFF
        # Its resolution is a ratio of 32-bit integers.
        and all(1e-6 < size < 1e6 for size in sizes.values())
    )
