"""Reading TIFF: choosing a series and checking that it is whole."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from jscsp._extras import needs_extra
from jscsp.io._calibration import imagej_sizes, ome_pixels, ome_sizes, unread_sizes
from jscsp.io._decoded import Decoded, check_size, complaints, upright
from jscsp.io._image import check_samples
from jscsp.io._photometric import intensities, without_alpha

with needs_extra("io"):
    import tifffile

TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
MAX_OME_PLANES = 10**7

# tifffile logs these and goes on, with fewer pages or with zeros. The rest concern metadata.
_LOST_DATA = re.compile(
    "invalid (page |value )?offset|truncated|corrupted (file|tag list)|incompletely written"
    "|missing (data|files|[0-9])|failed to reshape|series (raised|failed)|incorrect Strip"
    "|contains no pages"
)


def read_tiff(file: Path, index: int | None, letters: str) -> Decoded:
    """One image of a TIFF file, whose axes the caller may have named with `letters`."""
    with complaints("tifffile") as logged, tifffile.TiffFile(file) as tiff:
        pixels = ome_pixels(tiff.ome_metadata)
        for image in pixels:
            # tifffile lists every declared plane before it looks for any.
            planes = np.prod([float(image.get(f"Size{letter}", 1)) for letter in "TCZ"])
            if planes > MAX_OME_PLANES:
                raise ValueError(
                    f"its {planes:,.0f} planes are over the limit of {MAX_OME_PLANES:,}"
                )
        every = list(tiff.series)
        if every and index is None:
            check_size(every[0].shape)  # an absurd header is the cause of whatever was logged
        _check_log(logged)
        parts = _choose(every, index)
        first, page = parts[0], parts[0].keyframe
        check_samples(first.shape, first.dtype)
        check_size(first.shape if len(parts) == 1 else (len(parts), *first.shape))
        check_size(page.chunks)
        for part in parts:
            _check_whole(part)
        if len(parts) == 1:
            data, axes = first.asarray(), first.axes
        else:
            data, axes = np.stack([part.asarray() for part in parts]), "Q" + first.axes
        _check_log(logged)

        imagej = tiff.imagej_metadata
        if first.kind == "ome" and len(pixels) == len(every):
            sizes, unit = ome_sizes(pixels[[s is first for s in every].index(True)])
        elif imagej:
            sizes, unit = imagej_sizes(imagej, page)
        else:
            sizes, unit = unread_sizes(tiff.pages.first.description)
        # tifffile tags any stack of four planes as RGBA, so renamed samples are all kept.
        renamed = "S" not in letters and len(letters) >= np.squeeze(data).ndim
        if "S" in axes and not renamed:
            data = without_alpha(data, axes.index("S"), page)
        # In microscopy a colour table only says how to display the measured values.
        measured = first.kind == "ome" or bool(imagej and not imagej.get("8bitcolor"))
        data, axes = intensities(data, axes.upper(), page, measured)
        return upright(
            Decoded(data, _our_letters(axes), sizes, unit), page.tags.valueof("Orientation")
        )


def _choose(every: list[Any], index: int | None) -> list[Any]:
    """The series asked for, or the only one; several if they are the pages of one stack."""
    if index is not None:
        if index >= len(every):
            raise ValueError(f"series must be from 0 to {len(every) - 1}, got {index}")
        return [every[index]]
    full = [series for series in every if not series.keyframe.is_reduced] or every
    # Appending pages with tifffile makes a series of each.
    appended = len({(s.shape, s.axes, s.keyframe.hash) for s in full}) == 1 and all(
        s.kind == "shaped" and s.shape == s.keyframe.shape for s in full
    )
    if len(full) == 1 or appended:
        return full
    shapes = ", ".join(f"{index}: {series.shape}" for index, series in enumerate(every[:4]))
    raise ValueError(
        f"it holds {len(every)} images ({shapes}{', ...' if len(every) > 4 else ''}); "
        "choose one with series (--series on the command line)"
    )


def _check_log(logged: list[str]) -> None:
    for message in logged:
        reason = re.sub(r"<tifffile[^>]*> ", "", message)  # without the file's name
        if _LOST_DATA.search(reason):
            raise EOFError(reason)


def _check_whole(series: Any) -> None:
    """Refuse pages that are absent or run past the end: some codecs decode them silently."""
    for page in series.pages[:1] if series.dataoffset is not None else series.pages:
        if page is None or not any(page.databytecounts):
            raise EOFError("a page has no data")
        end = max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=False)))
        if series.dataoffset is not None:
            end = series.dataoffset + series.nbytes
        if end > page.parent.filehandle.size:
            raise EOFError("it ends before its last sample")


def _our_letters(axes: str) -> str:
    return "".join(
        letter if letter in "TCZYXS" and letter not in axes[:index] else "Q"
        for index, letter in enumerate(axes)
    )
