"""What the samples of a TIFF page stand for."""

from typing import Any

import numpy as np
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from jscsp.io._lazy import LazyArray, in_memory
from jscsp.io._stored import check_size, grey_if_colourless

# tifffile turns YCbCr into RGB only through the JPEG decoder.
_JPEG = (COMPRESSION.JPEG, COMPRESSION.OJPEG, COMPRESSION.JPEG_LOSSY, COMPRESSION.ALT_JPEG)


def intensities(data: LazyArray, axes: str, page: Any, measured: bool) -> tuple[LazyArray, str]:
    """Samples that grow with brightness, with `S` left only on red, green and blue.

    `measured` samples are left as stored, whatever table or inversion displays them.
    """
    kind = page.photometric
    samples = data.shape[axes.index("S")] if "S" in axes else 1
    if kind == PHOTOMETRIC.RGB or (kind == PHOTOMETRIC.YCBCR and page.compression in _JPEG):
        return data, axes if samples == 3 else axes.replace("S", "C")
    if kind == PHOTOMETRIC.SEPARATED and samples == 4 and data.dtype.kind == "u":
        check_size(data.shape)
        light = _inverted(np.moveaxis(data[()], axes.index("S"), -1), page).astype(np.float32)
        rgb = light[..., :3] * light[..., 3:] / (2**page.bitspersample - 1)
        return in_memory(np.rint(rgb).astype(data.dtype)), axes.replace("S", "") + "S"
    if kind not in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.PALETTE):
        raise ValueError(
            f"its colour space, {getattr(kind, 'name', kind)}, is not supported; "
            "save it as grey or RGB"
        )
    axes = axes.replace("S", "C")
    if measured:
        return data, axes
    if kind == PHOTOMETRIC.PALETTE:
        check_size((*data.shape, 3))
        colours, axes = grey_if_colourless(_palette(page.colormap).take(data[()], 0), axes + "S")
        return in_memory(colours), axes
    # tifffile reports an absent tag as min-is-white, and writes that tag on any boolean array.
    tagged = kind == PHOTOMETRIC.MINISWHITE and "PhotometricInterpretation" in page.tags
    if tagged and not (data.dtype == bool and _by_tifffile(page)):
        return data.map(lambda part: _inverted(part, page)), axes
    return data, axes


def without_alpha(data: LazyArray, axis: int, page: Any, measured: bool) -> LazyArray:
    """Drop the samples along `axis` that are transparency.

    tifffile and microscopes give that tag to any fourth plane or channel, so from them it is
    believed only on what looks like an everyday picture.
    """
    everyday = data.dtype == np.uint8 and page.axes.endswith("S")
    believed = everyday or not (measured or _by_tifffile(page))
    if not believed or data.shape[axis] != page.samplesperpixel:
        return data
    extras = enumerate(page.extrasamples, page.samplesperpixel - len(page.extrasamples))
    alpha = [index for index, role in extras if role != EXTRASAMPLE.UNSPECIFIED]
    return data.keep([index for index in range(data.shape[axis]) if index not in alpha], axis)


def _by_tifffile(page: Any) -> bool:
    return page.is_shaped or page.software.startswith("tifffile")


def _inverted(data: np.ndarray, page: Any) -> np.ndarray:
    if data.dtype.kind == "u":
        return 2**page.bitspersample - 1 - data
    return -data if data.dtype.kind == "f" else ~data


def _palette(colormap: np.ndarray) -> np.ndarray:
    """A row per index. Writers stretch 8-bit colours to TIFF's 16 bits by 256 or by 257."""
    colours = colormap.T
    if (colours % 256 == 0).all() or (colours % 257 == 0).all():
        return (colours >> 8).astype(np.uint8)
    return colours
