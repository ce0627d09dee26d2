"""OME-XML: the voxel size, and the files that an image is spread over."""

import math
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import tifffile

from jscsp.io._stored import Request
from jscsp.io._units import Calibration, in_one_unit

MAX_OME_PLANES = 10**7


def open_set(file: Path, request: Request) -> Any:
    """The file, or the one of its set through which tifffile finds the whole set."""
    tiff = request.resources.enter_context(tifffile.TiffFile(file))
    if not tiff.pages:
        raise EOFError("it has no pages")
    root = _parse(tiff.ome_metadata)
    if (reference := root.find("{*}BinaryOnly")) is not None:
        main = _beside(file, reference.get("MetadataFile", ""))
        if not main.is_file():
            raise ValueError(
                f"it is one file of a multi-file OME set, whose metadata are in {main.name}, "
                "which is not beside it"
            )
        request.also_read.add(main)
        with main.open("rb") as stream:
            if stream.read(2) not in (b"II", b"MM"):
                xml = ElementTree.tostring(_parse(main.read_bytes()), encoding="unicode")
                return request.resources.enter_context(tifffile.TiffFile(file, omexml=xml))
    else:
        # Some writers copy the XML of the first file, with its identity, into all the others.
        own = [link for link in root.iterfind(".//{*}UUID") if link.text == root.get("UUID")]
        main = _beside(file, own[0].get("FileName", "")) if own else file
        if not main.is_file() or file.name not in linked_names(root):
            return tiff
    return tiff if main == file else request.resources.enter_context(tifffile.TiffFile(main))


def ome_images(tiff: Any) -> list[ElementTree.Element]:
    """The `Pixels` of each image that has data."""
    every = _parse(tiff.ome_metadata).iterfind("{*}Image/{*}Pixels")
    images = [pixels for pixels in every if pixels.find("{*}TiffData") is not None]
    for pixels in images:
        # tifffile lists every declared plane before it looks for any.
        if (planes := plane_count(pixels)) > MAX_OME_PLANES:
            raise ValueError(f"its {planes:,.0f} planes are over the limit of {MAX_OME_PLANES:,}")
    return images


def plane_count(pixels: ElementTree.Element) -> float:
    """How many planes an image declares, counting each colour as one."""
    return math.prod(float(pixels.get(f"Size{letter}", 1)) for letter in "TCZ")


def linked_names(element: ElementTree.Element) -> set[str]:
    """The files that hold the planes of the images under an element."""
    return {name for link in element.iterfind(".//{*}UUID") if (name := link.get("FileName"))}


def ome_sizes(pixels: ElementTree.Element) -> Calibration:
    """Sizes by axis letter, and their unit. The schema's default is the micrometre."""
    return in_one_unit(
        {
            axis: (pixels.get(f"PhysicalSize{axis}"), pixels.get(f"PhysicalSize{axis}Unit", "um"))
            for axis in "XYZ"
        }
    )


def _beside(file: Path, name: str) -> Path:
    return file.parent / name.replace("\\", "/").rpartition("/")[2]


def _parse(xml: str | bytes | None) -> ElementTree.Element:
    try:
        return ElementTree.fromstring(xml or "<OME/>")
    except ElementTree.ParseError as error:
        raise ValueError(f"its OME-XML is damaged or truncated ({error})") from None
