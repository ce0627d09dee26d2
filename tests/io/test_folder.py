import numpy as np
import PIL.Image
import pytest
import tifffile

from jscsp.io import Image, read_image, write_image
from jscsp.io._open import open_image


def fill(folder, names):
    for value, name in enumerate(names):
        write_image(folder / name, np.full((4, 5), value, np.uint8))


@pytest.mark.parametrize(
    "stems",
    [
        "z1 z2 z10",
        "Z1 z2 Z03 z10",
        "a b c",
        "9 10 100",
        "z0 z0.25 z0.5 z1 z1.5",
        "z0.0 z0.5 z1.0 z1.5",
        "z-2 z-1 z0 z1",
        "img-1 img-2 img-10",
        "scan1.1 scan1.2 scan1.10",
        "scan1.8 scan1.9 scan1.10 scan1.11",
        "1.2.840.99 1.2.840.100 1.2.840.101",
        "z0.05 z0.10 z0.125 z0.90",
        "z1_t950 z2_t1010 z3_t1070",
    ],
)
def test_natural_order(tmp_path, stems):
    fill(tmp_path, [f"{stem}.png" for stem in stems.split()])
    image = read_image(tmp_path, axes="ZYX")
    assert image.data[:, 0, 0].tolist() == list(range(len(stems.split())))


def test_slices_keep_their_axes_and_other_files_are_ignored(tmp_path, read, rng):
    data = rng.integers(0, 256, (3, 6, 7, 3), np.uint8)
    for z, colours in enumerate(data):
        PIL.Image.fromarray(colours).save(tmp_path / f"z{z}.PNG")
    for name in ("Thumbs.db", "._z0.png", "notes.txt", ".DS_Store"):
        (tmp_path / name).write_text("no image")
    (tmp_path / "old.tif").mkdir()
    assert read(tmp_path).axes == "QYXS"
    np.testing.assert_array_equal(read(tmp_path, axes="TYXS").data, data)


def test_the_step_between_slices_is_not_invented(tmp_path):
    for z in range(2):
        write_image(tmp_path / f"{z}.tif", Image(np.ones((4, 5), "f4"), "YX", (0.5, 0.25), "um"))
    np.testing.assert_array_equal(read_image(tmp_path, axes="ZYX").spacing, (np.nan, 0.5, 0.25))
    assert read_image(tmp_path, axes="TYX").spacing == (0.5, 0.25)


def test_names_that_count_two_things_give_two_axes(tmp_path):
    fill(tmp_path, [f"{dye}_z{z}.tif" for dye in ("dapi", "gfp") for z in (1, 2, 10)])
    assert read_image(tmp_path, axes="CZYX").data[..., 0, 0].tolist() == [[0, 1, 2], [3, 4, 5]]
    with pytest.raises(ValueError, match=r"count along 2 axes, of lengths \(2, 3\)"):
        read_image(tmp_path, axes="ZYX")


@pytest.mark.parametrize(
    ("odd", "message"),
    [
        (
            np.ones((4, 6), np.uint8),
            r"z3.tif: its shape is \(4, 6\), but that of z1.tif is \(4, 5\)",
        ),
        (np.ones((4, 5), np.uint16), "z3.tif: its type is uint16"),
        (Image(np.ones((4, 5), np.uint8), "YX", (2, 2), "um"), "z3.tif: its pixel size is 2 by 2"),
    ],
)
def test_a_slice_that_differs_is_refused_by_name(tmp_path, odd, message):
    fill(tmp_path, ["z1.tif", "z2.tif", "z4.tif"])
    write_image(tmp_path / "z3.tif", odd)
    with pytest.raises(ValueError, match=message):
        read_image(tmp_path, axes="ZYX")


def test_damage_and_doubles_are_refused_by_name(tmp_path):
    fill(tmp_path, ["z1.tif", "z2.tif"])
    (tmp_path / "z2.tif").write_bytes((tmp_path / "z1.tif").read_bytes()[:-5])
    with pytest.raises(ValueError, match=r"z2\.tif: damaged"):
        read_image(tmp_path)
    tifffile.imwrite(tmp_path / "z01.tif", np.ones((4, 5), np.uint8))
    with pytest.raises(ValueError, match=r"z01\.tif and z1\.tif claim the same place"):
        read_image(tmp_path)


@pytest.mark.parametrize(
    ("stems", "doubt"),
    [
        ("z0 z5 z10", ""),
        ("z1 z2 z4", "slices seem to be missing between z2.png and z4.png"),
    ],
)
def test_a_gap_in_the_numbers_raises_a_doubt(tmp_path, stems, doubt):
    fill(tmp_path, [f"{stem}.png" for stem in stems.split()])
    with open_image(tmp_path, "ZYX", None) as image:
        assert "".join(image.doubts) == doubt


def test_a_stray_picture_gets_a_warning(tmp_path):
    fill(tmp_path, ["z1.png", "z2.png", "z3.png", "mean.png"])
    with pytest.warns(UserWarning, match=r"mean\.png is not named like the other slices"):
        read_image(tmp_path)
