"""Smoothing files."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from jscsp._cli.messages import IN_PYTHON, each_file, say
from jscsp._cli.source import Reading, count_not_finite, opened, per_spatial_axis
from jscsp._filtering.filters import smooth
from jscsp.io import write_image
from jscsp.io._write import PICTURE_DTYPES, check_format

_WORKING_COPIES = 4


def smooth_files(
    outputs: Mapping[Path, Path],
    reading: Reading,
    sigma: tuple[float, ...] | None,
    quiet: bool,
    **options: str,
) -> int:
    """Smooth every file that can be, and return the exit status."""

    def process(file: Path) -> None:
        _smooth_file(file, outputs[file], reading, sigma, quiet, options)

    return each_file(process, list(outputs), quiet)


def _smooth_file(
    file: Path,
    output: Path,
    reading: Reading,
    sigma: tuple[float, ...] | None,
    quiet: bool,
    options: dict,
) -> None:
    with opened(file, reading) as source:
        source.check_memory(_WORKING_COPIES * source.data.size, IN_PYTHON)
        stored = "".join(letter for letter in source.stored_axes if letter in source.axes)
        check_format(output, stored, source.data.dtype)
        data = source.data[()]
    widths = per_spatial_axis("--sigma", sigma or (min(source.spacing),), len(source.spacing))
    axes = tuple(map(source.axes.index, source.letters))
    with source.precision():
        result = np.asarray(smooth(data, widths, axes=axes, spacing=source.spacing, **options))
    if output.suffix.lower() in PICTURE_DTYPES:
        result = np.rint(result)
        # The sampled kernel sums to more than 1 at fine scales.
        if result.max() > np.iinfo(source.data.dtype).max:
            raise ValueError(f"the result does not fit in {source.data.dtype}; write .tif or .npy")
        result = result.astype(source.data.dtype)
    output.parent.mkdir(parents=True, exist_ok=True)
    write_image(output, source.as_stored(result))
    if not quiet:
        scales = ",".join(f"{width:g}" for width in widths)
        say(f"{file}: smoothed ({source.describe()}, sigma {scales}); wrote {output}")
    for warning in source.warnings(count_not_finite(data), "so is the result near them"):
        say(f"{file}: {warning}")
