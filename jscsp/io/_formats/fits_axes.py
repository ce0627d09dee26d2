"""The axes and the pixel size of a FITS image, from its world coordinates.

`astropy.wcs` takes a second to import and refuses many headers whose scale is plain to see.
"""

import math
import re
from typing import Any

from jscsp.io._image import bare_axes
from jscsp.io._stored import our_letters
from jscsp.io._units import converted, in_one_unit

# Only on these axes does the standard make degrees the default.
_CELESTIAL = r"(RA|DEC|.LON|.LAT|..LN|..LT)(-.*)?"
_KINDS = {
    "sky": _CELESTIAL + r"|SOLAR.?[XY](-.*)?",
    "C": r"(FREQ|WAVE|AWAV|WAVN|LAMBDA|ENER|VRAD|VOPT|VELO|FELO|ZOPT|BETA|STOKES).*",
    "T": r"(TIME|UTC|UT1|TAI|TT|TDB|GPS|MJD|JD)(-.*)?",
    "Z": r"Z|DEPTH|HEIGHT",
}
_ARCSECONDS = {"rad": 648_000 / math.pi, "deg": 3600, "arcmin": 60, "arcsec": 1, "mas": 1e-3}


def axes_and_sizes(header: Any, ndim: int) -> tuple[str, dict[str, float], str | None]:
    """The letters in array order, the sizes by letter, and their unit: arcseconds on the sky."""
    kinds = {number: _kind(_card(header, f"CTYPE{number}")) for number in range(1, ndim + 1)}
    plane = sky_axes(header, ndim) or [1, 2][:ndim]
    letters = {**kinds, **dict(zip(plane, bare_axes(len(plane))[::-1], strict=True))}
    axes = our_letters([*letters.values()])[::-1]
    # Wavelength against position, say, has no one unit of length.
    if any(kinds[number] in ("C", "T") for number in plane):
        return axes, {}, None
    spatial = plane + [number for number, letter in letters.items() if letter == "Z"]
    steps = {letters[n]: _step(header, n, plane if n in plane else [n]) for n in spatial}
    return axes, *in_one_unit(steps)


def sky_axes(header: Any, ndim: int) -> list[int]:
    """The numbers of the two axes that lie on the sky, which become X and Y; or none."""
    plane = [n for n in range(1, ndim + 1) if _kind(_card(header, f"CTYPE{n}")) == "sky"]
    return plane if len(plane) == 2 else []


def _step(header: Any, axis: int, world: list[int]) -> tuple[Any, str]:
    """How far one pixel along an axis moves in the world coordinates, which may be rotated."""
    matrix, has_pc = (
        any(_element(header, name, i, j) in header for i in world for j in world)
        for name in ("CD", "PC")
    )
    if not matrix and not has_pc and f"CDELT{axis}" not in header:
        return None, ""
    try:
        if matrix and not has_pc:
            moves = [float(_card(header, _element(header, "CD", i, axis), 0)) for i in world]
        else:
            moves = [
                float(_card(header, f"CDELT{i}", 1))
                * float(_card(header, _element(header, "PC", i, axis), i == axis))
                for i in world
            ]
    except (TypeError, ValueError):
        return "unreadable", ""
    units = [_unit(header, i) for i in world]
    _, common = units[world.index(axis)]
    lengths = (
        converted(move * factor, unit, common)
        for move, (factor, unit) in zip(moves, units, strict=True)
        if move
    )
    step = math.hypot(*lengths)
    return "unreadable" if math.isnan(step) else float(f"{step:.12g}"), common


def _unit(header: Any, axis: int) -> tuple[float, str]:
    """That of a world coordinate, as a multiple of the unit that we report."""
    celestial = re.fullmatch(_CELESTIAL, str(_card(header, f"CTYPE{axis}")).strip().upper())
    unit = str(_card(header, f"CUNIT{axis}") or ("deg" if celestial else "")).strip()
    factors = (factor for name, factor in _ARCSECONDS.items() if unit.lower().startswith(name))
    return next(((factor, "arcsec") for factor in factors), (1, unit))


def _element(header: Any, matrix: str, row: int, column: int) -> str:
    """The keyword of a matrix element. Radio software still writes PC01_02 or PC001002."""
    spellings = (f"{row}_{column}", f"{row:02}_{column:02}", f"{row:03}{column:03}")
    return matrix + next((key for key in spellings if matrix + key in header), spellings[0])


def _kind(name: Any) -> str:
    text = str(name or "").strip().upper()
    return next((kind for kind, pattern in _KINDS.items() if re.fullmatch(pattern, text)), "Q")


def _card(header: Any, key: str, default: Any = None) -> Any:
    try:
        return header.get(key, default)
    except Exception:  # a card that breaks the standard is parsed only now
        return "unreadable"
