"""Voxel sizes, however a file spells their units."""

import math
import re
import unicodedata
from collections.abc import Mapping
from typing import Any

# Sizes by axis letter, and their unit.
Calibration = tuple[dict[str, float], str | None]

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
_FULL_NAMES = {
    "pm": "picometer",
    "Å": "angstrom",
    "nm": "nanometer",
    "um": "micrometer",
    "mm": "millimeter",
    "cm": "centimeter",
    "in": "inch",
    "m": "meter",
    "km": "kilometer",
}
_SPELLINGS = {
    "picomet(er|re)s?": "pm",
    "angstroms?": "Å",
    "nanomet(er|re)s?": "nm",
    "[uμ]m|microns?|micromet(er|re)s?": "um",
    "millimet(er|re)s?": "mm",
    "centimet(er|re)s?": "cm",
    "inch(es)?": "in",
    "met(er|re)s?": "m",
    "kilomet(er|re)s?": "km",
    "pix(els?)?|px|reference frame|null|none|": None,
}


def in_one_unit(lengths: Mapping[str, tuple[Any, Any]]) -> Calibration:
    """The usable lengths, in the unit of the first, and NaN for those that are no numbers.

    Ones without a unit are what writers put where they know no size.
    """
    usable = {
        axis: (size, unit_name(unit))
        for axis, (value, unit) in lengths.items()
        if 0 < (size := _length(value)) < math.inf
    }
    common = next((unit for _, unit in usable.values()), None)
    sizes = {
        a: math.nan for a, (value, _) in lengths.items() if value and math.isnan(_length(value))
    }
    for axis, (size, unit) in usable.items():
        if not math.isnan(length := converted(size, unit, common)):
            sizes[axis] = length
    return ({}, None) if common is None and set(sizes.values()) <= {1.0} else (sizes, common)


def from_metres(lengths: Mapping[str, Any]) -> Calibration:
    """Lengths that are stored in metres, in the micrometres that microscopists use."""
    sizes, unit = in_one_unit({axis: (value, "m") for axis, value in lengths.items()})
    return {axis: converted(size, "m", "um") for axis, size in sizes.items()}, unit and "um"


def unit_name(text: Any) -> str | None:
    """The usual symbol of a unit; None for a pixel."""
    unescaped = re.sub(r"\\u([0-9a-fA-F]{4})", lambda code: chr(int(code[1], 16)), str(text))
    # Unicode has two micro signs and two ångström signs.
    name = unicodedata.normalize("NFKC", unescaped).strip()
    for pattern, short in _SPELLINGS.items():
        if re.fullmatch(pattern, name, re.IGNORECASE):
            return short
    return name


def full_name(unit: str) -> str:
    """The name of a unit as OME-Zarr spells it."""
    return _FULL_NAMES.get(unit_name(unit) or "", unit)


def converted(size: float, unit: str | None, target: str | None) -> float:
    """A length in another unit; NaN if the two cannot be compared."""
    unit, target = unit_name(unit), unit_name(target)
    if unit == target:
        return size
    ratio = _METRES.get(unit or "", math.nan) / _METRES.get(target or "", math.nan)
    return float(f"{size * ratio:.12g}")


def _length(value: Any) -> float:
    try:
        return abs(float(value))  # a stack taken from the top down has a negative step
    except (TypeError, ValueError):
        return math.nan
