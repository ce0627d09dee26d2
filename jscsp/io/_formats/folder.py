"""Reading a folder of slices as one image."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jscsp.io._formats.choice import format_of, open_as
from jscsp.io._formats.numbering import arrange
from jscsp.io._lazy import Box, stacked
from jscsp.io._problems import explained
from jscsp.io._stored import Request, SeveralImagesError, Stored, no_sky, squeezed

_FITS = [f".{name}{end}" for name in ("fits", "fit", "fts") for end in ("", ".gz", ".bz2", ".fz")]
# Whatever else lies beside the slices, such as logs and settings, is no part of the image.
ENDINGS = (
    *(".tif", ".tiff", ".btf", ".lsm", ".czi", ".nd2", ".npy", *_FITS),
    *(".png", ".jpg", ".jpeg", ".bmp", ".gif", ".webp"),
)


def open_folder(folder: Path, request: Request) -> Stored:
    """The images in a folder, along one new axis, or one for each number that their names count."""
    stems = slices_in(folder)
    if not stems:
        raise ValueError("the folder holds no image files")
    order = arrange(stems)
    files, counts = order.files, order.shape
    with _slice(files[0], request) as first:
        pass
    if first.files:  # their metadata have made one image of several files already
        return _linked(files, first, request)
    if len(counts) > 1 and len(request.letters) == 1 + first.data.ndim:
        raise ValueError(
            f"the names from {files[0].name} to {files[-1].name} count along {len(counts)} axes, "
            f"of lengths {counts}; axes needs a letter for each, or give each stack a folder"
        )

    def read_slice(number: int, box: Box) -> np.ndarray:
        with _slice(files[number], request) as image:
            _check_alike(image, first, files[0])
            return image.data[box]

    data = stacked(counts, first.data.shape, first.data.dtype, read_slice)
    warnings, doubts = first.warnings + order.strays, first.doubts + order.gaps
    sky = first.sky and no_sky("each slice has its own; name the files in place of the folder")
    axes = "Q" * len(counts) + first.axes
    return Stored(data, axes, first.sizes, first.unit, warnings, doubts, sky=sky)


def slices_in(folder: Path) -> dict[Path, str]:
    """The image files, each with its name less the ending."""
    return {file: stem for file in folder.iterdir() if (stem := _stem(file))}


def _stem(file: Path) -> str | None:
    """The name of an image file without its ending."""
    ending = next((ending for ending in ENDINGS if file.name.lower().endswith(ending)), None)
    if ending is None or file.name.startswith(".") or file.is_dir():
        return None
    return file.name[: -len(ending)]


@contextlib.contextmanager
def _slice(file: Path, request: Request) -> Iterator[Stored]:
    """One file at a time is open: a folder may hold more than a process may open."""
    with explained(file.name), contextlib.ExitStack() as resources:
        own = dataclasses.replace(request, resources=resources)
        try:
            yield squeezed(open_as(format_of(file), file, own))
        except SeveralImagesError as several:
            raise ValueError(str(several)) from None


def _linked(files: list[Path], first: Stored, request: Request) -> Stored:
    for file in files:
        if file.resolve() not in first.files:
            raise ValueError(
                f"{file.name} is no part of the set of files that {files[0].name} belongs to; "
                "name one file of a set in place of the folder"
            )
    return open_as(format_of(files[0]), files[0], request)


def _check_alike(image: Stored, first: Stored, first_file: Path) -> None:
    for quality, own, expected in (
        ("shape", image.data.shape, first.data.shape),
        ("type", image.data.dtype, first.data.dtype),
        ("order of axes", image.axes, first.axes),
        ("pixel size", _pixel_size(image), _pixel_size(first)),
    ):
        if own != expected:
            raise ValueError(f"its {quality} is {own}, but that of {first_file.name} is {expected}")


def _pixel_size(image: Stored) -> str:
    sizes = [image.sizes.get(letter, math.nan) for letter in "YX"]
    if np.isnan(sizes).all():
        return "unknown"
    return f"{sizes[0]:.4g} by {sizes[1]:.4g} {image.unit or ''}".strip()
