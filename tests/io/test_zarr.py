import json
import shutil

import numpy as np
import pytest
import zarr

from jscsp.io import read_image
from jscsp.io._open import open_image

FORMATS = [2] if zarr.__version__.startswith("2.") else [2, 3]
AXES = [{"name": "t", "type": "time", "unit": "second"}, {"name": "stain", "type": "channel"}] + [
    {"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"
]


def options(version):
    return {"mode": "w"} | ({"zarr_format": version} if len(FORMATS) > 1 else {})


def write_array(path, data, version=2):
    array = zarr.open_array(
        str(path), shape=data.shape, dtype=data.dtype, chunks=(4,) * data.ndim, **options(version)
    )
    array[...] = data
    return array


def write_group(path, ome, version=2):
    zarr.open_group(str(path), **options(version)).attrs.update(
        {"ome": ome} if version > 2 else ome
    )


def scale(*sizes):
    return {"coordinateTransformations": [{"type": "scale", "scale": sizes}]}


def write_pyramid(path, data, version=2, **changes):
    levels = [{"path": f"s{n}", **scale(9, 1, 0.5, 0.25 * 2**n, 0.2 * 2**n)} for n in (0, 1)]
    write_group(path, {"multiscales": [{"axes": AXES, "datasets": levels, **changes}]}, version)
    write_array(path / "s0", data, version)
    write_array(path / "s1", data[..., ::2, ::2], version)


@pytest.fixture
def data(rng):
    return rng.integers(0, 999, (1, 2, 3, 8, 6), np.uint16)


@pytest.mark.parametrize("version", FORMATS)
def test_axes_and_voxel_size_of_each_level(tmp_path, read, data, version):
    write_pyramid(tmp_path, data, version)
    write_pyramid(tmp_path / "labels" / "cells", data, version)
    image = read(tmp_path)
    assert (image.axes, image.spacing, image.unit) == ("CZYX", (0.5, 0.25, 0.2), "um")
    np.testing.assert_array_equal(image.data, data[0], strict=True)
    assert read_image(tmp_path / "s1").spacing == (0.5, 0.5, 0.4)


@pytest.mark.parametrize(
    ("changes", "spacing"),
    [
        (scale(1, 1, 2, 4, 10), (1, 1, 2)),
        ({"axes": [*AXES[:2], {**AXES[2], "unit": "nanometer"}, *AXES[3:]]}, (5e-4, 0.25, 0.2)),
        ({"axes": list("tczyx"), "datasets": [{"path": "s0"}]}, None),
        ({"axes": list("tczyx"), "datasets": [{"path": "s0", **scale(1, 1, 1, 1, 1)}]}, None),
        (scale(2, 2), (np.nan,) * 3),
    ],
)
def test_other_ways_to_state_the_voxel_size(tmp_path, data, changes, spacing):
    write_pyramid(tmp_path, data, **changes)
    assert read_image(tmp_path).axes == "CZYX"
    np.testing.assert_equal(read_image(tmp_path).spacing, spacing)


@pytest.mark.parametrize("plate", [False, True])
def test_series_chooses_an_image_or_a_field(tmp_path, data, plate):
    wells = {"plate": {"wells": [{"path": "A/1"}]}}
    write_group(tmp_path, wells if plate else {"bioformats2raw.layout": 3})
    parent = tmp_path / "A" / "1" if plate else tmp_path
    write_group(parent / "OME", {})
    if plate:
        write_group(parent, {"well": {"images": [{"path": "2"}, {"path": "10"}]}})
    for number in (2, 10):
        write_pyramid(parent / str(number), data + number)
    with pytest.raises(ValueError, match="holds 2 images"):
        read_image(tmp_path)
    np.testing.assert_array_equal(read_image(tmp_path, series=1).data, data[0] + 10)


@pytest.mark.parametrize("version", FORMATS)
@pytest.mark.parametrize("top", [".", "a.zarr"])
def test_a_zipped_store_with_or_without_its_folder(tmp_path, read, data, version, top):
    write_pyramid(tmp_path / "in" / top, data, version)
    image = read(shutil.make_archive(tmp_path / "a", "zip", tmp_path / "in"))
    assert (image.axes, image.spacing, image.unit) == ("CZYX", (0.5, 0.25, 0.2), "um")
    np.testing.assert_array_equal(image.data, data[0], strict=True)


def test_a_zip_of_anything_else_is_refused(tmp_path, data):
    np.savez(tmp_path / "a.npz", data)
    with pytest.raises(ValueError, match="zip archive, which only Zarr may be"):
        read_image(tmp_path / "a.npz")


def test_a_bare_array_has_the_axes_that_it_names(tmp_path, data):
    array = write_array(tmp_path, data[0, 0])
    assert read_image(tmp_path).axes == "QQQ"
    array.attrs["_ARRAY_DIMENSIONS"] = ["time", "y", "x"]
    assert read_image(tmp_path).axes == "TYX"


def test_damage_and_pickles_are_refused(tmp_path, data):
    write_pyramid(tmp_path, data)
    (tmp_path / "s0" / "0.0.0.0.0").write_bytes(b"cut")
    with pytest.raises(ValueError, match="damaged"):
        read_image(tmp_path)
    header = json.loads((tmp_path / "s0" / ".zarray").read_text())
    (tmp_path / "s0" / ".zarray").write_text(json.dumps({**header, "compressor": {"id": "pickle"}}))
    with pytest.raises(ValueError, match="pickles"):
        read_image(tmp_path)
    (tmp_path / "s0").rename(tmp_path / "moved")
    with pytest.raises(ValueError, match="list 's0', which is not in it"):
        read_image(tmp_path)


def test_many_small_chunks_are_read_in_parts(tmp_path, rng, monkeypatch):
    monkeypatch.setattr("jscsp.io._formats.zarr._CHUNKS_AT_ONCE", 8)
    data = rng.integers(0, 255, (7, 50), np.uint8)
    zarr.open_array(tmp_path / "a", mode="w", shape=data.shape, chunks=(2, 3), dtype="u1")[:] = data
    with open_image(tmp_path / "a", None, None) as image:
        for box in (np.s_[:, :], np.s_[1:6, 5:44], np.s_[:, 49:]):
            np.testing.assert_array_equal(image.data[box], data[box])
