"""Reading FITS."""

import functools
import re
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np

from jscsp._extras import needs_extra
from jscsp.io._formats.choice import open_packed
from jscsp.io._formats.fits_axes import axes_and_sizes, sky_axes
from jscsp.io._formats.fits_sky import sky_of
from jscsp.io._lazy import Box, LazyArray
from jscsp.io._quiet import without_warnings
from jscsp.io._stored import Request, Sky, Stored, no_sky

with needs_extra("formats"):
    from astropy.io import fits
    from astropy.utils.exceptions import AstropyWarning

# Extensions that only say how good the pixels of another are.
_COMPANION = re.compile(
    r"ERR(OR)?S?|UNCERT\w*|SIGMA|RMS|(I|INV)?VAR(IANCE|_\w+)?|STAT|WHT|WEIGHTS?"
    r"|DQ|MASK|BPM|FLAGS?|QUAL(ITY)?|CTX|CON|SAMP|TIME|AREA|WCSDVARR|D2IMARR"
)


def open_fits(file: Path, request: Request) -> Stored:
    """One image, with BSCALE and BZERO applied and its rows in the order of the file."""
    stream = _unpacked(file, request)
    # Old instruments write cards that break the standard, and Astropy warns of each.
    with without_warnings(AstropyWarning):
        _check_whole(stream)
        units = _units(stream, do_not_scale_image_data=True)
        images = [unit for unit in units if unit.is_image and unit.shape and all(unit.shape)]
        image, notes = _choose(images, request)
        request.check_size(image.shape)
        described = axes_and_sizes(image.header, len(image.shape))
        sky = _sky(image, units)
        compressed, scaling = isinstance(image, fits.CompImageHDU), _scaling(image.header)

    def read(box: Box) -> np.ndarray:
        with without_warnings(AstropyWarning):  # also keeps threads from sharing the stream
            if compressed or len(box) == 1:
                return _scaled(image.section[box], *scaling)
            # Astropy reads a part of the last axis row by row, in Python.
            return _scaled(image.section[box[:-1]][..., box[-1]], *scaling)

    dtype = read((slice(0, 1),) * len(image.shape)).dtype
    return Stored(LazyArray(image.shape, dtype, read), *described, doubts=notes, sky=sky)


def _scaling(header: Any) -> tuple[float, float, int | None]:
    blank = header.get("BLANK")
    has_blanks = header["BITPIX"] > 0 and isinstance(blank, int)
    return header.get("BSCALE", 1), header.get("BZERO", 0), blank if has_blanks else None


def _scaled(stored: np.ndarray, scale: float, zero: float, blank: int | None) -> np.ndarray:
    """The physical values. Astropy's own scaling fails on a blank among integers that it shifts."""
    bits, kind = 8 * stored.dtype.itemsize, stored.dtype.kind
    if blank is None and (scale, zero) == (1, 0):
        return stored
    # So the standard stores the kinds of integer that it lacks: signed bytes, and unsigned others.
    if (
        blank is None
        and kind != "f"
        and (scale, zero) == (1, -128 if bits == 8 else 2 ** (bits - 1))
    ):
        shifted = stored.astype(f"{'i' if bits == 8 else 'u'}{bits // 8}")
        return shifted ^ shifted.dtype.type(zero)
    values = np.where(stored == blank, np.nan, stored.astype(np.float64) * scale + zero)
    return values.astype(np.result_type(stored.dtype, np.float32))


def _unpacked(file: Path, request: Request) -> IO[bytes]:
    """A stream that can seek. Unpacking all of it also finds a cut or a wrong checksum."""
    if packed := open_packed(file):
        copy = Path(request.resources.enter_context(tempfile.TemporaryDirectory())) / "unpacked"
        with packed, copy.open("wb") as target:
            shutil.copyfileobj(packed, target)
        file = copy
    return request.resources.enter_context(file.open("rb"))


def _units(stream: IO[bytes], **options: bool) -> Any:
    stream.seek(0)
    return fits.open(
        stream, memmap=False, lazy_load_hdus=False, ignore_missing_simple=True, **options
    )


def _check_whole(stream: IO[bytes]) -> None:
    """Astropy stops with a warning where a file is cut. Only the last padding may be missing."""
    units = _units(stream, disable_image_compression=True)
    if not hasattr(units[-1], "fileinfo"):
        raise ValueError("its header does not say how its data are laid out, or SIMPLE is not T")
    place = units[-1].fileinfo()
    end = place["datLoc"] + place["datSpan"]
    size = stream.seek(0, 2)
    stream.seek(end)
    if b"XTENSION".startswith(stream.read(8) or b"none"):
        raise EOFError(f"the header of extension {len(units)} is incomplete")
    if size < end:
        stream.seek(place["hdrLoc"])
        if size < place["datLoc"] + fits.Header.fromfile(stream).data_size:
            raise EOFError("it ends before its last sample")


def _choose(images: list[Any], request: Request) -> tuple[Any, tuple[str, ...]]:
    """The image, and a note on each 1-D array that was passed over for pictures."""
    names = [f"{image.name} {image.shape}".strip() for image in images]
    main = [n for n, image in enumerate(images) if not _COMPANION.fullmatch(image.name.upper())]
    pictures = [n for n in main if sum(length > 1 for length in images[n].shape) > 1] or main
    number = request.choose(names, set(range(len(images))) - set(pictures))
    # One note for the file, though each of its pictures may be searched.
    is_first = number == pictures[0] if len(pictures) > 1 else request.series is None
    notes = (
        f"the 1-D extension {names[n]} was passed over; --series {n} reads it"
        for n in main
        if is_first and n not in pictures
    )
    return images[number], tuple(notes)


def _sky(image: Any, units: Any) -> Callable[[], Sky] | None:
    """The header is read as coordinates only when they are asked for."""
    if plane := sky_axes(image.header, len(image.shape)):
        return functools.cache(functools.partial(sky_of, image, units, plane))
    for other in units:
        if sky_axes(other.header, 2):
            return no_sky(f"they are in the header of {other.name!r}, not of {image.name!r}")
    return None
