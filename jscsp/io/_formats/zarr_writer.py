"""Writing an image with named channels as OME-Zarr."""

import shutil
import tempfile
from pathlib import Path
from typing import Any

from jscsp._extras import needs_extra
from jscsp.io._image import Image


def write_zarr(path: Path, image: Image, names: list[str]) -> None:
    """OME-Zarr 0.4. What was there is replaced only once the new one is whole."""
    with needs_extra("dask"):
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
