"""Where on the sky the samples of a FITS image lie."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jscsp.io._quiet import without_warnings
from jscsp.io._stored import Sky


def sky_of(image: Any, units: Any, plane: list[int]) -> Sky:
    """From the header of one of a file's units, whose X and Y are the axes numbered in `plane`.

    A header that gives no right ascension and declination is refused, with the reason.
    """
    from astropy.wcs import WCS  # it takes a second to import

    try:
        with without_warnings(Warning):
            world = WCS(image.header, units, naxis=plane)
            if not world.has_celestial:
                raise ValueError("its axes are not a longitude and a latitude")
            in_icrs = _to_icrs(world)
    except Exception as error:  # wcslib has an exception for each fault of a header
        raise ValueError(str(error).strip().rpartition("\n")[2]) from None

    def locate(index: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        angles = world.all_pix2world(index["X"], index["Y"], 0)
        place = in_icrs(angles[world.wcs.lng], angles[world.wcs.lat])
        return place.ra.deg, place.dec.deg

    return locate


def _to_icrs(world: Any) -> Callable[[np.ndarray, np.ndarray], Any]:
    """The axes' type chooses the frame. Astropy would take any with `RADESYS` for equatorial."""
    from astropy import coordinates, time
    from astropy.wcs.utils import wcs_to_celestial_frame

    kind, system, equinox = world.wcs.lngtyp, world.wcs.radesys, world.wcs.equinox
    if kind in ("RA", "ELON") and system not in ("ICRS", "FK5", "FK4", "FK4-NO-E"):
        raise ValueError(f"its reference system, {system}, is not supported")
    if kind == "RA":
        frame = wcs_to_celestial_frame(world)
    elif kind == "ELON":
        year = "byear" if system.startswith("FK4") else "jyear"
        epoch = time.Time(2000 if np.isnan(equinox) else equinox, format=year)
        frame = coordinates.BarycentricMeanEcliptic(equinox=epoch)
    elif kind in ("GLON", "SLON"):
        frame = coordinates.Galactic() if kind == "GLON" else coordinates.Supergalactic()
    else:
        raise ValueError(f"its axes, {kind} and {world.wcs.lattyp}, are not fixed to the stars")
    return lambda lon, lat: coordinates.SkyCoord(lon, lat, unit="deg", frame=frame).icrs
