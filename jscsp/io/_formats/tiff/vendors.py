"""The voxel sizes that makers of microscopes keep in tags of their own, as tifffile parses them."""

import math
import re
from collections.abc import Callable
from typing import Any

from jscsp.io._units import Calibration, from_metres, in_one_unit


def vendor_sizes(tiff: Any) -> Calibration:
    """Sizes by axis letter, and their unit; none if no maker's tag states any."""
    for flag, read in _VENDORS.items():
        if getattr(tiff, f"is_{flag}", False):
            try:
                sizes, unit = read(tiff)
            except (TypeError, ValueError, SyntaxError, ZeroDivisionError):
                return dict.fromkeys("XYZ", math.nan), None
            if sizes:
                return sizes, unit
    return {}, None


def _metaseries(tiff: Any) -> Calibration:
    plane = tiff.metaseries_metadata.get("PlaneInfo", {})
    if not plane.get("spatial-calibration-state", True):
        return {}, None
    unit = plane.get("spatial-calibration-units")
    return in_one_unit({a: (plane.get(f"spatial-calibration-{a.lower()}"), unit) for a in "XY"})


def _stk(tiff: Any) -> Calibration:
    tags = tiff.stk_metadata
    if not tags.get("SpatialCalibration"):
        return {}, None
    # tifffile gives a fraction as its two parts, and a distance for each plane.
    sizes = {a: _quotient(tags.get(f"{a}Calibration")) for a in "XY"}
    sizes["Z"] = next(iter(tags.get("ZDistance", ())), None)
    return in_one_unit({a: (size, tags.get("CalibrationUnits")) for a, size in sizes.items()})


def _fluoview(tiff: Any) -> Calibration:
    axes = {name.upper(): row[-2:] for name, *row in tiff.fluoview_metadata.get("Dimensions", ())}
    return in_one_unit({a: axes[a] for a in "XYZ" if a in axes})


def _micromanager(tiff: Any) -> Calibration:
    summary = tiff.micromanager_metadata.get("Summary", {})
    keys = {"X": "PixelSize_um", "Y": "PixelSize_um", "Z": "z-step_um"}
    return in_one_unit({a: (summary.get(key), "um") for a, key in keys.items()})


def _fei(tiff: Any) -> Calibration:
    scan = tiff.fei_metadata.get("Scan") or tiff.fei_metadata.get("EScan", {})
    return from_metres({"X": scan.get("PixelWidth"), "Y": scan.get("PixelHeight")})


def _zeiss_sem(tiff: Any) -> Calibration:
    # The plain pixel size may be that of the screen's picture, not of the stored one.
    tags = tiff.sem_metadata
    _, size, *unit = tags.get("ap_image_pixel_size") or tags.get("ap_pixel_size") or ("", None)
    if size and "ap_image_pixel_size" not in tags and tiff.pages.first.imagewidth != 1024:
        return dict.fromkeys("XY", math.nan), None
    return in_one_unit(dict.fromkeys("XY", (size, "".join(unit))))


def _olympus_sis(tiff: Any) -> Calibration:
    tags = tiff.sis_metadata or {}
    sizes = {a: tags.get(f"pixelsize{a.lower()}") for a in "XY"}
    return ({}, None) if set(sizes.values()) == {1} else from_metres(sizes)


def _tvips(tiff: Any) -> Calibration:
    return in_one_unit({a: (tiff.tvips_metadata.get(f"PixelSize{a}"), "nm") for a in "XY"})


def _aperio(tiff: Any) -> Calibration:
    stated = re.search(r"\|\s*MPP\s*=([^|]*)", tiff.pages.first.description)
    return in_one_unit(dict.fromkeys("XY", (stated and stated[1], "um")))


def _resolution(tiff: Any) -> Calibration:
    """These makers mean the resolution tags, which elsewhere are for printing."""
    page = tiff.pages.first
    if page.tags.valueof("ResolutionUnit") != 3:
        return {}, None
    return from_metres({a: 0.01 / count for a, count in zip("XY", page.resolution, strict=True)})


def _quotient(value: Any) -> Any:
    return value[0] / value[1] if isinstance(value, tuple) else value


_VENDORS: dict[str, Callable[[Any], Calibration]] = {
    "metaseries": _metaseries,
    "stk": _stk,
    "fluoview": _fluoview,
    "micromanager": _micromanager,
    "fei": _fei,
    "sem": _zeiss_sem,
    "sis": _olympus_sis,
    "tvips": _tvips,
    "svs": _aperio,
    **dict.fromkeys(["ndpi", "qpi", "scn", "bif", "scanimage"], _resolution),
}
