"""The descriptions that ImageJ, ImageJ2 (SCIFIO) and Bio-Formats give a TIFF."""

import math
from collections.abc import Mapping
from typing import Any

from jscsp.io._units import Calibration, in_one_unit, unit_name

_SCIFIO_LETTERS = {"X": "X", "Y": "Y", "Z": "Z", "Channel": "C", "Time": "T"}
_COUNTS = {"C": "channels", "Z": "slices", "T": "frames"}
# No microscope has a thousand pixels in a micrometre, or in the step between two slices.
_IMPLAUSIBLE = 1000


def imagej_lengths(metadata: Mapping[str, Any]) -> dict[str, int]:
    """The axes along which the planes follow one another, the slowest first."""
    letters, lengths = _scifio_letters(metadata), _listed(metadata, "lengths")
    if letters and len(letters) == len(lengths) and "Q" not in letters:
        fastest_first = zip(letters, map(int, lengths), strict=True)
        return {letter: length for letter, length in [*fastest_first][::-1] if letter not in "YX"}
    order = str(metadata.get("order")).upper()
    order = order if sorted(order) == sorted(_COUNTS) else "CZT"
    return {letter: int(metadata.get(_COUNTS[letter], 1)) for letter in order[::-1]}


def imagej_sizes(metadata: Mapping[str, Any], page: Any) -> Calibration:
    """Sizes by axis letter, and their unit."""
    if "SCIFIO" in metadata and "scales" in metadata:
        return _scifio_sizes(metadata)
    tagged = {2: "in", 3: "cm"}.get(page.tags.valueof("ResolutionUnit"), "")
    unit = metadata.get("unit", tagged)
    if tagged == "in" and "unit" not in metadata:
        return {}, None  # a print resolution
    counts = page.resolution
    # ImageJ's own unit overrules the TIFF's, except for "um"; other writers mean the centimetre.
    per_cm = unit == "um" or (unit_name(unit) == "um" and counts[0] > _IMPLAUSIBLE)
    factor = 1e4 if tagged == "cm" and per_cm else 1.0
    width, height = (factor / count if count else None for count in counts)
    # ImageJ leaves out a depth of 1. Bio-Formats, which states no version, leaves out any.
    implied = "slices" in metadata and metadata.get("ImageJ") and counts[0] / factor < _IMPLAUSIBLE
    depth = metadata.get("spacing", 1.0 if implied else None)
    return in_one_unit(
        {
            "X": (width, unit),
            "Y": (height, metadata.get("yunit", unit)),
            "Z": (depth, metadata.get("zunit", unit)),
        }
    )


def _scifio_sizes(metadata: Mapping[str, Any]) -> Calibration:
    """Its resolution tags say centimetres whatever the unit is, so only the scales count."""
    if str(metadata.get("unit")).startswith("pixel"):
        return {}, None
    scales = _listed(metadata, "scales")
    letters = _scifio_letters(metadata) or list("XYZ"[: len(scales)])
    units = _listed(metadata, "units")
    if not any(map(unit_name, units)):
        units = [metadata.get("unit", "")] * len(letters)
    if not len(letters) == len(scales) == len(units):
        return dict.fromkeys("XYZ", math.nan), None
    lengths = dict(zip(letters, zip(scales, units, strict=True), strict=True))
    return in_one_unit({letter: lengths[letter] for letter in "XYZ" if letter in lengths})


def _scifio_letters(metadata: Mapping[str, Any]) -> list[str]:
    return [_SCIFIO_LETTERS.get(name, "Q") for name in _listed(metadata, "axes")]


def _listed(metadata: Mapping[str, Any], key: str) -> list[str]:
    if "SCIFIO" not in metadata or key not in metadata:
        return []
    return [item.strip() for item in str(metadata[key]).split(",")]
