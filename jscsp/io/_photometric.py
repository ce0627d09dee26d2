"""What the samples of a TIFF page stand for."""

from typing import Any

import numpy as np

from jscsp._extras import needs_extra
from jscsp.io._decoded import check_size, grey_if_colourless

with needs_extra("io"):
    from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

# tifffile turns YCbCr into RGB only through the JPEG decoder.
_JPEG = (COMPRESSION.JPEG, COMPRESSION.OJPEG, COMPRESSION.JPEG_LOSSY, COMPRESSION.ALT_JPEG)


def intensities(data: np.ndarray, axes: str, page: Any, measured: bool) -> tuple[np.ndarray, str]:
    """Samples that grow with brightness, with `S` left only on red, green and blue.

    `measured` samples are left as stored, whatever table or inversion displays them.
    """
    kind = page.photometric
    samples = data.shape[axes.index("S")] if "S" in axes else 1
    if kind == PHOTOMETRIC.RGB or (kind == PHOTOMETRIC.YCBCR and page.compression in _JPEG):
        return data, axes if samples == 3 else axes.replace("S", "C")
    if kind == PHOTOMETRIC.SEPARATED and samples == 4 and data.dtype.kind == "u":
        light = _inverted(np.moveaxis(data, axes.index("S"), -1), page).astype(np.float32)
        rgb = light[..., :3] * light[..., 3:] / (2**page.bitspersample - 1)
        return np.rint(rgb).astype(data.dtype), axes.replace("S", "") + "S"
    if kind not in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.PALETTE):
        raise ValueError(
            f"its colour space, {getattr(kind, 'name', kind)}, is not supported; "
            "save it as grey or RGB"
        )
    axes = axes.replace("S", "C")
    if kind == PHOTOMETRIC.PALETTE and not measured:
        check_size((*data.shape, 3))
        return grey_if_colourless(_palette(page.colormap).take(data, axis=0), axes + "S")
    # tifffile reports an absent tag as min-is-white.
    if kind == PHOTOMETRIC.MINISWHITE and not measured and "PhotometricInterpretation" in page.tags:
        return _inverted(data, page), axes
    return data, axes


def without_alpha(data: np.ndarray, axis: int, page: Any) -> np.ndarray:
    """Drop the samples along `axis` that the page calls transparency."""
    extras = enumerate(page.extrasamples, page.samplesperpixel - len(page.extrasamples))
    alpha = [index for index, role in extras if role != EXTRASAMPLE.UNSPECIFIED]
    if alpha and data.shape[axis] == page.samplesperpixel:
        return np.delete(data, alpha, axis)
    return data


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
