"""Columns that say where each blob lies: in which labelled region, and where on the sky."""

import warnings
from pathlib import Path
from typing import Any

import click
import numpy as np

from jscsp._cli.messages import FILE_ERRORS
from jscsp._cli.source import Source
from jscsp.io import read_image
from jscsp.io._formats.choice import format_of


class Labels:
    """An image of whole numbers. One of a single slice serves for every slice."""

    def __init__(self, path: Path) -> None:
        try:
            self._path, self._data = path, np.asarray(read_image(path).data)
        except FILE_ERRORS as error:
            raise click.UsageError(f"--labels {path}: {error}") from None
        if not np.array_equal(self._data, np.rint(self._data)):
            raise click.UsageError(f"--labels {path} must hold whole numbers")

    def check(self, source: Source) -> None:
        """Refuse an image of another shape."""
        if self._data.shape not in (source.shape, source.shape[-2:]):
            raise ValueError(
                f"--labels {self._path} has shape {self._data.shape}, and the image {source.shape}"
            )

    def columns(self, index: np.ndarray) -> dict[str, np.ndarray]:
        """The label under each position, given in samples."""
        shape = self._data.shape
        nearest = np.clip(np.rint(index[:, -len(shape) :]).astype(int), 0, np.subtract(shape, 1))
        return {"label": self._data[tuple(nearest.T)].astype(np.int64)}


def sky_of(file: Path, series: int | None) -> Any:
    """The celestial coordinates of a FITS image's rows and columns; None if it has none."""
    try:
        if format_of(file) != "fits":
            return None
        from astropy.io import fits
        from astropy.wcs import WCS

        with warnings.catch_warnings(action="ignore"), fits.open(file) as units:
            images = [u for u in units if u.is_image and u.header.get("NAXIS", 0) and all(u.shape)]
            world = WCS(images[series or 0].header, units, naxis=2)
            is_sky = world.has_celestial and world.pixel_to_world(0, 0).icrs is not None
            return world if is_sky else None
    except Exception:
        return None


def sky_columns(world: Any, index: np.ndarray) -> dict[str, np.ndarray]:
    """Right ascension and declination in degrees (ICRS), for positions in samples."""
    place = world.pixel_to_world(index[:, -1], index[:, -2]).icrs
    return {"ra": place.ra.deg, "dec": place.dec.deg}
