"""What the reader of each format returns, and the steps that the readers share."""

import contextlib
import dataclasses
import logging
import math
import threading
from collections.abc import Iterator

import numpy as np

MAX_SAMPLES = 2**31
OVER_THE_LIMIT = (
    f"over the limit of {MAX_SAMPLES:,} samples; "
    "crop it, or process it in pieces with jscsp.chunked"
)

# The decoders take their settings and report their doubts through globals.
_decoder_lock = threading.RLock()


@dataclasses.dataclass(frozen=True)
class Decoded:
    """A file's samples with the file's own axis letters, and its sample distances by letter."""

    data: np.ndarray
    axes: str
    sizes: dict[str, float] = dataclasses.field(default_factory=dict)
    unit: str | None = None


def check_size(shape: tuple[int, ...]) -> None:
    """Refuse, from its header, a file that would not fit in memory once decoded."""
    if math.prod(shape) > MAX_SAMPLES:
        raise ValueError(f"its shape {shape} is {OVER_THE_LIMIT}")


def upright(image: Decoded, orientation: object) -> Decoded:
    """The image as a viewer shows it, given its EXIF or TIFF orientation from 1 to 8."""
    if "Y" not in image.axes or "X" not in image.axes:
        return image
    data, sizes = image.data, image.sizes
    y, x = image.axes.index("Y"), image.axes.index("X")
    if orientation in (5, 6, 7, 8):
        data = data.swapaxes(y, x)
        sizes = {{"Y": "X", "X": "Y"}.get(letter, letter): size for letter, size in sizes.items()}
    if orientation in (2, 3, 6, 7):
        data = np.flip(data, x)
    if orientation in (3, 4, 7, 8):
        data = np.flip(data, y)
    return dataclasses.replace(image, data=data, sizes=sizes)


def grey_if_colourless(data: np.ndarray, axes: str) -> tuple[np.ndarray, str]:
    """One sample a pixel if a palette, expanded along the last axis, gave only greys."""
    if (data[..., 1:3] == data[..., :1]).all():
        return data[..., 0], axes[:-1]
    return data, axes


@contextlib.contextmanager
def complaints(library: str) -> Iterator[list[str]]:
    """Collect what a decoder logs instead of printing it, one decoder at a time."""
    messages: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        messages.append(record.getMessage())
        return False

    logger = logging.getLogger(library)
    with _decoder_lock:
        level, disabled = logger.level, logger.disabled
        logger.setLevel(logging.WARNING)
        logger.disabled = False
        logger.addFilter(collect)
        try:
            yield messages
        finally:
            logger.removeFilter(collect)
            logger.setLevel(level)
            logger.disabled = disabled
