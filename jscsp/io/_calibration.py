"""Voxel sizes from ImageJ and OME metadata."""

import math
import re
import unicodedata
from collections.abc import Mapping
from typing import Any
from xml.etree import ElementTree

_METRES = {
    "pm": 1e-12,
    "Å": 1e-10,
    "nm": 1e-9,
    "um": 1e-6,
    "mm": 1e-3,
    "cm": 1e-2,
    "in": 0.0254,
    "m": 1.0,
    "km": 1e3,
}
_SPELLINGS = {
    "angstroms?": "Å",
    "nanomet(er|re)s?": "nm",
    "[uμ]m|microns?|micromet(er|re)s?": "um",
    "millimet(er|re)s?": "mm",
    "centimet(er|re)s?": "cm",
    "inch(es)?": "in",
    "met(er|re)s?": "m",
    "pixels?|reference frame|": None,
}

Calibration = tuple[dict[str, float], str | None]


def ome_pixels(xml: str | None) -> list[dict[str, str]]:
    """The attributes of each image that has data, in the order of tifffile's series."""
    if not xml:
        return []
    try:
        every = ElementTree.fromstring(xml).iterfind("{*}Image/{*}Pixels")
    except ElementTree.ParseError as error:
        raise ValueError(f"its OME-XML is damaged or truncated ({error})") from None
    return [pixels.attrib for pixels in every if pixels.find("{*}TiffData") is not None]


def ome_sizes(pixels: Mapping[str, str]) -> Calibration:
    """Sizes by axis letter, and their unit. The schema's default is the micrometre."""
    return _in_one_unit(
        {
            axis: (pixels.get(f"PhysicalSize{axis}"), pixels.get(f"PhysicalSize{axis}Unit", "um"))
            for axis in "XYZ"
        }
    )


def imagej_sizes(metadata: Mapping[str, Any], page: Any) -> Calibration:
    """Sizes by axis letter, and their unit, as ImageJ itself reads them."""
    tagged = {2: "in", 3: "cm"}.get(page.tags.valueof("ResolutionUnit"), "")
    unit = metadata.get("unit", tagged)
    if tagged == "in" and "unit" not in metadata:
        return {}, None  # a print resolution
    # ImageJ converts for this one pair, and otherwise its own unit overrules the TIFF's.
    factor = 1e4 if (unit, tagged) == ("um", "cm") else 1.0
    width, height = (factor / count if count else None for count in page.resolution)
    # ImageJ leaves out a depth of 1, but frames and channels have none.
    depth = metadata.get("spacing", 1.0 if "slices" in metadata else None)
    sizes, name = _in_one_unit(
        {
            "X": (width, unit),
            "Y": (height, metadata.get("yunit", unit)),
            "Z": (depth, metadata.get("zunit", unit)),
        }
    )
    uncalibrated = name is None and set(sizes.values()) <= {1.0}
    return ({}, None) if uncalibrated else (sizes, name)


def unread_sizes(description: str) -> Calibration:
    """NaN sizes if metadata that tifffile did not recognise speak of some."""
    mentioned = re.search(r"PhysicalSize[XYZ]|ImageJ=.*\bunit=", description, re.DOTALL)
    return dict.fromkeys("XYZ" if mentioned else "", math.nan), None


def _in_one_unit(lengths: Mapping[str, tuple[Any, Any]]) -> Calibration:
    """The usable lengths, in the unit of the first, and NaN for those that are no numbers."""
    usable = {
        axis: (size, _unit_name(unit))
        for axis, (value, unit) in lengths.items()
        if 0 < (size := _length(value)) < math.inf
    }
    common = next((unit for _, unit in usable.values()), None)
    sizes = {
        a: math.nan for a, (value, _) in lengths.items() if value and math.isnan(_length(value))
    }
    for axis, (size, unit) in usable.items():
        if unit == common:
            sizes[axis] = size
        elif unit in _METRES and common in _METRES:
            sizes[axis] = float(f"{size * _METRES[unit] / _METRES[common]:.12g}")
    return sizes, common


def _length(value: Any) -> float:
    try:
        return abs(float(value))  # a stack taken from the top down has a negative step
    except (TypeError, ValueError):
        return math.nan


def _unit_name(text: Any) -> str | None:
    unescaped = re.sub(r"\\u([0-9a-fA-F]{4})", lambda code: chr(int(code[1], 16)), str(text))
    # Unicode has two micro signs and two ångström signs.
    name = unicodedata.normalize("NFKC", unescaped).strip()
    for pattern, short in _SPELLINGS.items():
        if re.fullmatch(pattern, name, re.IGNORECASE):
            return short
    return name
