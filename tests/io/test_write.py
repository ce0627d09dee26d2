import os
import stat

import jax.numpy as jnp
import numpy as np
import PIL.Image
import pytest
import tifffile
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from jscsp.io import Image, read_image, write_image
from jscsp.io._atomic import atomic_write


@pytest.mark.parametrize(
    ("name", "axes", "dtype", "spacing", "unit"),
    [
        ("a.png", "YX", "u1", None, None),
        ("a.PNG", "YXS", ">u2", None, None),
        ("a.npy", "YX", "f8", None, None),
        ("a.tif", "X", "f4", None, None),
        ("a.tif", "YX", "?", None, None),
        ("a.tif", "YXS", "f4", None, None),
        ("a.tif", "SYX", "u2", (1, 2), "mm"),
        ("a.tif", "XYZ", "f4", None, None),
        ("a.tif", "YXC", "f4", None, None),
        ("a.tif", "YX", "f4", (1e-10, 2e-10), "m"),
        ("a.tif", "YX", "f4", (0.3, 0.7), "Å"),
        ("a.tif", "TZCYX", "f4", (2, 0.1625, 0.325), "um"),
        ("a.tif", "ZYXS", "u1", (2, 1, 1), None),
        ("a.tiff", "CZYX", "f8", (2, 0.1625, 0.325), "um"),
        ("a.tif", "ZYX", "f4", (np.nan, 1, 2), None),
    ],
)
def test_round_trip(tmp_path, rng, name, axes, dtype, spacing, unit):
    data = rng.integers(0, 200, (3,) * len(axes)).astype(dtype)
    write_image(tmp_path / name, Image(data, axes, spacing, unit))
    image = read_image(tmp_path / name)
    assert (image.axes, image.unit, image.data.dtype.name) == (axes, unit, data.dtype.name)
    assert image.spacing == (spacing and pytest.approx(spacing, rel=1e-8, abs=0, nan_ok=True))
    np.testing.assert_array_equal(image.data, data)
    assert [file.name for file in tmp_path.iterdir()] == [name]


ORDERS = "YX XY ZX ZYX XYZ CYX YXC YXS SYX QYX ZYXS TZCYX CZYXS QQYX"


@settings(max_examples=150)
@given(
    axes=st.sampled_from(ORDERS.split()),
    lengths=st.lists(st.sampled_from([1, 2, 3, 4]), min_size=5, max_size=5),
    dtype=st.sampled_from(["?", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f2", "f4", "f8"]),
    unit=st.sampled_from([None, "um", "arcsec", "no spacing"]),
)
def test_whatever_is_written_as_tiff_reads_back(path, axes, lengths, dtype, unit):
    assume(dtype != "?" or "S" not in axes)
    shape = [3 if letter == "S" else length for letter, length in zip(axes, lengths, strict=False)]
    data = (np.arange(np.prod(shape)) % 7).reshape(shape).astype(dtype)
    sizes = {"Z": 3, "Y": 0.5, "X": 0.25} if unit != "no spacing" else {}
    spacing = [sizes[letter] for letter in axes if letter in sizes]
    write_image(path, Image(data, axes, spacing or None, unit if sizes else None))
    image = read_image(path)
    kept = [i for i, letter in enumerate(axes) if shape[i] > 1 or letter in "YX"]
    assert image.axes == "".join(axes[i] for i in kept)
    np.testing.assert_array_equal(image.data, data.reshape([shape[i] for i in kept]), strict=True)
    assert image.spacing == (tuple(sizes[a] for a in image.axes if a in sizes) or None)
    assert image.unit == (unit if sizes else None)


def test_other_programs_read_what_is_written(tmp_path):
    write_image(tmp_path / "a.jpg", jnp.full((8, 8), 77, jnp.uint8))
    with PIL.Image.open(tmp_path / "a.jpg") as picture:
        assert (picture.format, picture.getpixel((3, 3))) == ("JPEG", 77)
    write_image(tmp_path / "a.tif", Image(jnp.ones((3, 4, 5)), "ZYX", (2, 0.5, 0.25), "um"))
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert (tiff.imagej_metadata["spacing"], tiff.pages.first.resolution) == (2, (4, 2))


def test_bare_array_is_not_taken_for_colour(tmp_path):
    write_image(tmp_path / "a.tif", np.ones((5, 6, 3), np.uint8))
    assert read_image(tmp_path / "a.tif").axes == "QQQ"


@pytest.mark.parametrize(
    ("name", "image", "message"),
    [
        ("a.png", np.ones((4, 4)), "not YX of float64; write .tif"),
        ("a.png", np.ones((4, 4, 3), np.uint8), "not QQQ"),
        ("a.jpg", np.ones((4, 4), np.uint16), "not YX of uint16"),
        ("a.tif", Image(np.ones((4, 4, 3), bool), "YXS"), "colours of bool"),
        ("a.gif", np.ones((4, 4), np.uint8), "must end in one of"),
        ("a.tif", Image(np.ones(4), "X", (2,)), "can hold the spacing only"),
    ],
)
def test_format_that_would_lose_values_is_refused(tmp_path, name, image, message):
    with pytest.raises(ValueError, match=message):
        write_image(tmp_path / name, image)
    assert not list(tmp_path.iterdir())


def test_missing_folder_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent/a\.npy"):
        write_image(tmp_path / "absent" / "a.npy", [1, 2])


def test_interrupted_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "a"
    path.write_bytes(b"old")

    def interrupted():
        with atomic_write(path) as stream:
            stream.write(b"half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert [(file, file.read_bytes()) for file in tmp_path.iterdir()] == [(path, b"old")]


def test_link_and_permissions_survive(tmp_path):
    (tmp_path / "real.npy").touch(0o600)
    (tmp_path / "link.npy").symlink_to("real.npy")
    write_image(tmp_path / "link.npy", [1, 2])
    assert np.load(tmp_path / "real.npy").tolist() == [1, 2]
    assert stat.S_IMODE((tmp_path / "real.npy").stat().st_mode) == 0o600


def test_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with os.fdopen(os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        with atomic_write(tmp_path / "pipe") as stream:
            stream.write(b"data")
        assert reader.read() == b"data"
    assert (tmp_path / "pipe").is_fifo()
