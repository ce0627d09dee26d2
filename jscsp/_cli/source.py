"""From a file to the signals that a command works on."""

import dataclasses
import math
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager
from pathlib import Path

import jax
import numpy as np

from jscsp.io import Image, read_image
from jscsp.io._image import SPATIAL

_ORDER = "TCZYXS"
_RED, _BLUE = 0.2126, 0.0722  # their shares of the luminance, from Rec. 709


@dataclasses.dataclass(frozen=True)
class Reading:
    """The flags that say how to read the files."""

    axes: str | None
    series: int | None
    channel: int | None
    spacing: tuple[float, ...] | None


@dataclasses.dataclass(frozen=True)
class Source:
    """A file's samples, with the axes in the order TCZYXS and every one of them known.

    Attributes:
        spacing: Along Z, Y and X, as far as present; ones if the file has no voxel size.
        stored_axes: The order of the axes in the file.
        channel: The channel that was chosen, whose axis is gone.
        planes_in_doubt: Whole planes were taken for colours, on the word of the file alone.
    """

    data: np.ndarray
    axes: str
    spacing: tuple[float, ...]
    unit: str | None
    stored_axes: str
    channel: int | None
    planes_in_doubt: bool

    @property
    def letters(self) -> str:
        """The spatial axes."""
        return self.axes.strip("TCS")

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one signal."""
        return tuple(self.data.shape[self.axes.index(letter)] for letter in self.letters)

    def signals(self) -> Iterator[tuple[int | None, int | None, np.ndarray]]:
        """The frame, the channel and the grey values of each signal in turn."""
        batch = [letter for letter in self.axes if letter in "TC"]
        for index in np.ndindex(self.data.shape[: len(batch)]):
            where = dict(zip(batch, index, strict=True))
            signal = _luminance(self.data[index]) if "S" in self.axes else self.data[index]
            yield where.get("T"), where.get("C", self.channel), signal

    def as_stored(self, data: np.ndarray) -> Image:
        """A result of this shape, with or without the colours, laid out as the file was."""
        axes = self.axes[: data.ndim]
        stored = "".join(letter for letter in self.stored_axes if letter in axes)
        data = data.transpose([axes.index(letter) for letter in stored])
        if self.unit == "pixel":
            return Image(data, stored)
        sizes = dict(zip(self.letters, self.spacing, strict=True))
        return Image(data, stored, tuple(sizes[a] for a in stored if a in SPATIAL), self.unit)

    def precision(self) -> AbstractContextManager[None]:
        """A context in which JAX computes with all the digits of the samples."""
        return jax.enable_x64(not np.can_cast(self.data.dtype, np.float32))

    def check_memory(self, floats: int) -> None:
        """Refuse work that would get the process killed, and the other files lost with it."""
        needed = floats * (4 if np.can_cast(self.data.dtype, np.float32) else 8)
        if needed > _installed_memory():
            raise ValueError(
                f"it needs about {needed / 1e9:.3g} GB of memory, more than this computer has; "
                "crop it, or process it in pieces with jscsp.chunked"
            )

    def warnings(self, near_nan: str) -> Iterator[str]:
        """What may make a result surprising. `near_nan` says what happens near such samples."""
        if missing := self.data.size - np.count_nonzero(np.isfinite(self.data)):
            yield f"{missing} samples are NaN or infinite; {near_nan}"
        if self.planes_in_doubt:
            slices = self.stored_axes.replace("S", "C" if "Z" in self.stored_axes else "Z")
            yield f"its planes are tagged as colours; if they are not, pass --axes {slices}"

    def describe(self) -> str:
        """What the file was taken for, so that a wrong reading shows."""
        text = f"{self.axes} {'x'.join(map(str, self.data.shape))}"
        if self.unit != "pixel":
            text += f", spacing {','.join(f'{step:g}' for step in self.spacing)} {self.unit or ''}"
        return text.strip()


def load(file: Path, reading: Reading) -> Source:
    """Read a file, and refuse it if the flags leave its axes or its voxel size in doubt."""
    image = read_image(file, axes=reading.axes, series=reading.series)
    _check_known(image)
    axes = "".join(letter for letter in _ORDER if letter in image.axes)
    data = image.data.transpose([image.axes.index(letter) for letter in axes])
    if reading.channel is not None:
        letter = "C" if "C" in axes else "S"
        count = data.shape[axes.index(letter)] if letter in axes else 1
        if reading.channel >= count:
            raise ValueError(f"--channel must be from 0 to {count - 1}, got {reading.channel}")
        if letter in axes:
            data, axes = data.take(reading.channel, axes.index(letter)), axes.replace(letter, "")
    spacing, unit = _calibration(image, reading.spacing)
    # tifffile tags any stack of three or four planes so, unless it is told otherwise.
    in_doubt = reading.axes is None and image.axes.endswith("SYX")
    return Source(data, axes, spacing, unit, image.axes, reading.channel, in_doubt)


def _check_known(image: Image) -> None:
    axes, shape = image.axes, image.data.shape
    if "Q" not in axes and image.spatial_axes:
        return
    if axes == "QQQ":
        guesses = ["ZYX", "TYX", "YXS" if shape[-1] in (3, 4) else "CYX"]
    else:
        one_unknown = axes.count("Q") == 1
        guesses = [axes.replace("Q", a) for a in "ZTC" if one_unknown and a not in axes]
    raise ValueError(
        f"cannot tell what the axes of shape {shape} are; name them with --axes "
        f"{' or '.join(guesses) or 'LETTERS'} (ZYX space, T time, C channels, S RGB)"
    )


def _calibration(
    image: Image, given: tuple[float, ...] | None
) -> tuple[tuple[float, ...], str | None]:
    stored = [image.axes[axis] for axis in image.spatial_axes]
    letters = [letter for letter in SPATIAL if letter in stored]
    own = tuple(image.spacing[stored.index(a)] if image.spacing else math.nan for a in letters)
    if given is None and image.spacing is not None:
        if np.isnan(own).any():
            known = (a if math.isnan(s) else f"{s:g}" for a, s in zip(letters, own, strict=True))
            raise ValueError(
                "its voxel size is incomplete or unreadable; "
                f"complete it with --spacing {','.join(known)}"
            )
        return own, image.unit
    sizes = per_spatial_axis("--spacing", given or (1.0,), len(letters))
    if set(sizes) == {1}:
        return sizes, "pixel"
    # Sizes that repeat one of the file's are in its unit.
    return sizes, image.unit if np.isclose(sizes, own, rtol=1e-5, atol=0).any() else None


def per_spatial_axis(flag: str, values: tuple[float, ...], count: int) -> tuple[float, ...]:
    """The numbers given to a flag, one for each spatial axis."""
    if len(values) not in (1, count):
        raise ValueError(
            f"{flag} must be one number, or one per spatial axis ({count}); got {len(values)}"
        )
    return values * (count // len(values))


def _luminance(rgb: np.ndarray) -> np.ndarray:
    red, green, blue = np.moveaxis(rgb.astype(np.result_type(rgb, np.float32)), -1, 0)
    # In this form a grey pixel keeps its value exactly. Infinities give NaN, which is reported.
    with np.errstate(invalid="ignore"):
        return green + _RED * (red - green) + _BLUE * (blue - green)


def _installed_memory() -> float:
    if not hasattr(os, "sysconf"):
        return math.inf
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
