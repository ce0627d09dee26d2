"""Reading PNG, JPEG and the other everyday formats."""

import contextlib
import io
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jscsp._extras import needs_extra
from jscsp.io._decoded import (
    MAX_SAMPLES,
    OVER_THE_LIMIT,
    Decoded,
    check_size,
    complaints,
    grey_if_colourless,
    upright,
)

with needs_extra("io"):
    import imagecodecs
    import imageio.v3 as imageio
    import PIL.Image
    import PIL.ImageFile

# Among Pillow's other formats, some rescale the samples and one runs Ghostscript.
_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "WEBP")
_GREY_MODES = ("1", "L", "LA", "I;16")
_ORIENTATION_TAG = 0x0112


def read_picture(file: Path) -> Decoded:
    """A still picture, or an animation with time as its first axis."""
    with complaints("imagecodecs"), _strict_pillow():
        try:
            picture = PIL.Image.open(file, formats=_FORMATS)
        except PIL.UnidentifiedImageError:
            raise ValueError(
                "not a readable TIFF, PNG, 8-bit JPEG, BMP, GIF, WebP or .npy file"
            ) from None
        except PIL.Image.DecompressionBombError:
            raise ValueError(f"it is {OVER_THE_LIMIT}") from None
        with picture:
            shape = (picture.height, picture.width, len(picture.getbands()))
            check_size(shape)
            # The further frames of a camera's JPEG are previews and depth maps.
            frames = 1 if picture.format == "MPO" else getattr(picture, "n_frames", 1)
            check_size((frames, *shape[:2], 3 if picture.mode == "P" else shape[2]))
            # A GIF that starts grey can have a coloured palette in a later frame.
            mode = "P" if picture.format == "GIF" else picture.mode
            data = _samples(file.read_bytes(), picture.format, mode, frames)
            orientation = None
            with contextlib.suppress(SyntaxError):  # viewers ignore unreadable EXIF too
                orientation = picture.getexif().get(_ORIENTATION_TAG)
    axes = ("TYXS" if frames > 1 else "YXS")[: data.ndim]
    if mode == "P":
        data, axes = grey_if_colourless(data, axes)
    # imageio's own `rotate` mirrors the colours of a palette image, not its columns.
    return upright(Decoded(data, axes), orientation)


def _samples(content: bytes, kind: str | None, mode: str, frames: int) -> np.ndarray:
    if kind == "PNG":
        PIL.Image.open(io.BytesIO(content)).verify()
        depth = content[24]
        if frames == 1:
            # Pillow drops 16-bit colour to 8 bits, and leaves missing rows black.
            data = imagecodecs.png_decode(content)
            stretched = depth < 8 and mode != "P"
            return data // (255 // (2**depth - 1)) if stretched else data
        if depth != 8 and mode not in ("1", "P", "I;16"):
            raise ValueError(f"an animated PNG of {depth}-bit {mode} cannot be read unscaled")
    if kind == "GIF" and not content.rstrip(b"\0").endswith(b"\0;"):
        raise EOFError("the end mark is missing")

    def decode(encoded: bytes) -> np.ndarray:
        return imageio.imread(
            encoded,
            plugin="pillow",
            index=... if frames > 1 else 0,  # type: ignore[arg-type]
            mode=None if mode in _GREY_MODES else "RGBA" if mode == "P" else "RGB",
        )

    data = decode(content)
    # libjpeg fills a scan that ends early with grey and no error. A whole scan ignores bytes
    # added after it, so the picture changes only if some were missing.
    if kind in ("JPEG", "MPO") and (end := _huffman_scan_end(content)):
        padded = content[:end] + bytes(range(1, 255)) + content[end:]
        if not np.array_equal(data, decode(padded)):
            raise EOFError("the compressed data end before the picture does")
    return data


def _huffman_scan_end(jpeg: bytes) -> int | None:
    """Where the end mark of the main picture is, past any thumbnail in the header."""
    start, huffman = 2, False
    while jpeg[start] == 0xFF and jpeg[start + 1] not in (0xDA, 0xFF):
        huffman |= jpeg[start + 1] in (0xC0, 0xC1, 0xC2)
        start += 2 + int.from_bytes(jpeg[start + 2 : start + 4])
    end = jpeg.find(b"\xff\xd9", start)
    # Any number of 0xFF may come before a mark.
    return len(jpeg[:end].rstrip(b"\xff")) if huffman and end > 0 else None


@contextlib.contextmanager
def _strict_pillow() -> Iterator[None]:
    """No padding of short files, and our size limit: Pillow's is below a modern camera's."""
    saved = PIL.Image.MAX_IMAGE_PIXELS, PIL.ImageFile.LOAD_TRUNCATED_IMAGES
    # It warns at its limit and refuses at twice that.
    PIL.Image.MAX_IMAGE_PIXELS, PIL.ImageFile.LOAD_TRUNCATED_IMAGES = MAX_SAMPLES // 2, False
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=UserWarning, module="PIL")  # odd metadata
            warnings.simplefilter("ignore", PIL.Image.DecompressionBombWarning)
            yield
    finally:
        PIL.Image.MAX_IMAGE_PIXELS, PIL.ImageFile.LOAD_TRUNCATED_IMAGES = saved
