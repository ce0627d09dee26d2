"""Writing stacks of features."""

import shutil
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jscsp._cli.messages import IN_PYTHON, each_file, say
from jscsp._cli.source import Reading, Source, count_not_finite, opened
from jscsp._extras import needs_extra
from jscsp._stacks.stack import channel_names, feature_stack
from jscsp.io import Image
from jscsp.io._atomic import atomic_write

_DEFAULT_SIGMAS = (1, 2, 4)  # samples
_WORKING_COPIES = 3


def write_features(
    outputs: Mapping[Path, Path],
    reading: Reading,
    sigmas: tuple[float, ...] | None,
    feature: Sequence[str],
    quiet: bool,
    **options: Any,
) -> int:
    """Process every file that can be, and return the exit status."""

    def process(file: Path) -> None:
        with opened(file, reading) as source:
            scales = np.array(sigmas or np.multiply(_DEFAULT_SIGMAS, min(source.spacing)))
            image, names = _stack(source, scales, list(feature), options)
        output = outputs[file]
        output.parent.mkdir(parents=True, exist_ok=True)
        write = _write_zarr if output.suffix.lower() == ".zarr" else _write_tiff
        write(output, image, names)
        if not quiet:
            say(f"{file}: features: {len(names)} ({source.describe()}); wrote {output}")
        not_finite = count_not_finite(image.data)
        for warning in source.warnings(not_finite, "so are the features near them"):
            say(f"{file}: {warning}")

    return each_file(process, list(outputs), quiet)


def _stack(
    source: Source, sigmas: np.ndarray, features: list[str], options: dict[str, Any]
) -> tuple[Image, list[str]]:
    """With the axes TCZYX: each of the file's channels becomes a run of features."""
    own = channel_names(sigmas, features, len(source.shape))
    source.check_memory(_WORKING_COPIES * len(own) * source.data.size, IN_PYTHON)
    names, stacks = [], []
    for frame, channel, signal in source.signals():
        with source.precision():
            stack = feature_stack(signal[()], sigmas, features, spacing=source.spacing, **options)
        stacks.append(np.moveaxis(np.asarray(stack.values), -1, 0))
        if not frame:
            names += [f"channel {channel} {name}" if "C" in source.axes else name for name in own]
    time = "T" * ("T" in source.axes)
    data = np.reshape(stacks, (*[-1] * len(time), len(names), *source.shape))
    sizes: Any = () if source.unit == "pixel" else (source.spacing, source.unit)
    return Image(data, f"{time}C{source.letters}", *sizes), names


def _write_tiff(path: Path, image: Image, names: list[str]) -> None:
    with needs_extra("io"), atomic_write(path) as stream:
        from jscsp.io._formats.tiff.write import write_tiff

        write_tiff(stream, image.data, image, names)


def _write_zarr(path: Path, image: Image, names: list[str]) -> None:
    """OME-Zarr 0.4. What was there is replaced only once the new one is whole."""
    with needs_extra("io"):
        import zarr
    if path.exists() and not any((path / name).exists() for name in (".zgroup", "zarr.json")):
        raise ValueError(f"{path} is not a Zarr group, so it is not replaced")
    unit = {"um": "micrometer", "nm": "nanometer", "mm": "millimeter"}.get(image.unit or "")
    space = {"type": "space"} | ({"unit": unit} if unit else {})
    kinds = {"T": {"type": "time"}, "C": {"type": "channel"}}
    dataset: dict[str, Any] = {"path": "0"}
    spacing = image.spacing or (1,) * len(image.spatial_axes)
    scale = [1] * (image.data.ndim - len(spacing)) + list(spacing)
    dataset["coordinateTransformations"] = [{"type": "scale", "scale": scale}]
    axes = [{"name": letter.lower(), **kinds.get(letter, space)} for letter in image.axes]
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".jscsp-") as folder:
        new = Path(folder, "new")
        group = zarr.open_group(new, mode="w", zarr_format=2)
        group.create_array("0", shape=image.data.shape, dtype=image.data.dtype)[...] = image.data
        group.attrs["multiscales"] = [{"version": "0.4", "axes": axes, "datasets": [dataset]}]
        group.attrs["omero"] = {"channels": [{"label": name} for name in names]}
        if path.exists():
            shutil.move(path, Path(folder, "old"))
        new.rename(path)
