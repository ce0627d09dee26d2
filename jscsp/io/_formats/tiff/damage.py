"""Finding damage in the structure of a TIFF file.

tifffile logs what it misses and goes on, with fewer pages or with zeros.
"""

import math
import struct
from typing import Any

from jscsp.io._formats.tiff.pages import is_plain

CUT_SHORT = "it ends before its last sample"

# The tags that say where the samples are and what they mean; MetaMorph's and Zeiss's at the end.
_VITAL_TAGS = {258, 270, 273, 279, 282, 283, 320, 324, 325, 338, 339, 347, 33628, 33629, 34412}


def check_chain(tiff: Any) -> None:
    """Refuse a file whose last page points to a further one."""
    if tiff.is_scanimage and not tiff.is_bigtiff:
        return  # past 2 GB its offsets overflow, so tifffile finds the pages by their size
    if _read(tiff, tiff.pages.next_page_offset, tiff.tiff.offsetformat):
        raise EOFError(f"the page after page {len(tiff.pages)} is missing")


def check_tags(page: Any) -> None:
    """Refuse a page that lists a vital tag whose value is not in the file."""
    tiff, layout = page.parent, page.parent.tiff
    for number in range(_read(tiff, page.offset, layout.tagnoformat)):
        entry = page.offset + layout.tagnosize + number * layout.tagsize
        code = _read(tiff, entry, f"{tiff.byteorder}H")
        if code in _VITAL_TAGS and code not in page.tags:
            raise EOFError(f"the value of tag {code} is missing")


def check_segments(page: Any) -> None:
    """Refuse a page unless each of its strips or tiles is in the file, or left out on purpose."""
    model, size = page.keyframe, page.parent.filehandle.size
    offsets, counts = page.dataoffsets, page.databytecounts
    needed, listed = math.prod(model.chunked), min(len(offsets), len(counts))
    if listed and is_plain(page):
        # Careless writers leave the count of a single strip at 0.
        if 0 < sum(counts) < model.nbytes or offsets[0] + model.nbytes > size:
            raise EOFError(CUT_SHORT)
        return
    if listed < needed:
        kind = "tiles" if model.is_tiled else "strips"
        raise EOFError(f"a page lists {listed} of its {needed} {kind}")
    for offset, count in zip(offsets[:needed], counts, strict=False):
        if offset + count > size:
            raise EOFError(CUT_SHORT)
        if bool(offset) != bool(count):  # both are 0 in a sparse file
            raise EOFError("a strip or tile has no data")


def _read(tiff: Any, position: int, layout: str) -> int:
    tiff.filehandle.seek(position)
    content = tiff.filehandle.read(struct.calcsize(layout))
    if len(content) < struct.calcsize(layout):
        raise EOFError("it ends inside the header of a page")
    return struct.unpack(layout, content)[0]
