"""The columns that a FITS image adds: its positions on the sky, and in pixels."""

import contextlib
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from jscsp._cli.messages import FILE_ERRORS
from jscsp._cli.source import Reading, Source, opened
from jscsp.io._formats.choice import format_of

SKY_COLUMNS = ("ra", "dec")
PIXEL_COLUMNS = ("z_pixel", "y_pixel", "x_pixel", "sigma_pixel")


def fits_columns(images: Iterable[tuple[Path, Reading]], *, with_sky: bool) -> tuple[str, ...]:
    """Those that any of the images fills. One that cannot be read is reported later."""
    has_sky = has_pixel_size = False
    for file, reading in images:
        with contextlib.suppress(*FILE_ERRORS):
            if format_of(file) != "fits":
                continue
            with opened(file, reading) as source:
                has_pixel_size |= source.unit != "pixel"
                nowhere = dict.fromkeys(source.letters, np.zeros(1))
                has_sky = has_sky or (with_sky and bool(sky_columns(source, nowhere)))
    return SKY_COLUMNS * has_sky + PIXEL_COLUMNS * has_pixel_size


def sky_columns(source: Source, index: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Right ascension and declination in degrees (ICRS), for positions in samples by letter.

    An image that says nothing of the sky has none. One whose statement cannot be used is refused.
    """
    if source.sky is None:
        return {}
    # The header speaks of the file's own axes, whatever --axes has called them.
    own = dict(zip(source.stored_axes, source.own_axes, strict=True))
    along = {own[letter]: values for letter, values in index.items()}
    locate = source.sky()
    if not along.keys() >= {"X", "Y"}:
        raise ValueError("the axes that are searched are not those of the sky")
    return dict(zip(SKY_COLUMNS, locate(along), strict=True))
