import gzip
import os
import sys

import numpy as np
import pytest

from jscsp.io import Image, read_image


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.npy"


@pytest.mark.parametrize(
    ("shape", "given", "axes", "result"),
    [
        ((7,), None, "X", (7,)),
        ((1, 7), None, "YX", (1, 7)),
        ((1, 6, 7, 1), None, "YX", (6, 7)),
        ((6, 7, 3), None, "QQQ", (6, 7, 3)),
        ((6, 7, 4), "YXS", "YXS", (6, 7, 3)),
        ((1, 5, 6, 7), "ZYX", "ZYX", (5, 6, 7)),
        ((1, 5, 6, 7), "TZYX", "TZYX", (1, 5, 6, 7)),
    ],
)
def test_npy_axes(path, shape, given, axes, result):
    np.save(path, np.zeros(shape))
    image = read_image(path, axes=given)
    assert (image.axes, image.data.shape) == (axes, result)


@pytest.mark.parametrize("version", [(1, 0), (2, 0), (3, 0)])
def test_big_endian_fortran_npy(path, version):
    data = np.arange(6).reshape(2, 3)
    with path.open("wb") as stream:
        np.lib.format.write_array(stream, np.asfortranarray(data, ">u2"), version)
    np.testing.assert_array_equal(read_image(path).data, data.astype("u2"), strict=True)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.array([{}, []], object), "real numbers.*object"),
        (np.ones(3, complex), "real numbers.*complex"),
        (np.ones((0, 3)), "one sample"),
        (np.array(1.0), "one axis"),
    ],
)
def test_npy_that_is_no_image(path, data, message):
    np.save(path, data)
    with pytest.raises(ValueError, match=message):
        read_image(path)


@pytest.mark.parametrize(("side", "message"), [(10**6, "over the limit"), (10**4, "truncated")])
def test_npy_header_is_checked_before_allocating(path, side, message):
    with path.open("wb") as stream:
        header = {"descr": "<f8", "fortran_order": False, "shape": (side, side)}
        np.lib.format.write_array_header_1_0(stream, header)
    with pytest.raises(ValueError, match=message):
        read_image(path)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"axes": "YX"}, ValueError, r"a.npy: axes must .* shape \(5, 6, 7\)"),
        ({"axes": "YYX"}, ValueError, "at most once"),
        ({"axes": "WYX"}, ValueError, "letters"),
        ({"axes": "YXS"}, ValueError, "red, green and blue"),
        ({"axes": (0, 1)}, TypeError, "axes must be a string"),
        ({"series": 1}, ValueError, "series must be 0"),
        ({"series": -1}, ValueError, "series must be at least 0"),
    ],
)
def test_options_that_do_not_fit(path, options, error, message):
    np.save(path, np.zeros((5, 6, 7)))
    with pytest.raises(error, match=message):
        read_image(path, **options)


def test_things_that_are_not_image_files(path):
    with pytest.raises(FileNotFoundError):
        read_image(path)
    with pytest.raises(ValueError, match="holds no image files"):
        read_image(path.parent)
    with pytest.raises(ValueError, match="not a regular file"):
        read_image(os.devnull)
    path.write_bytes(gzip.compress(b"II*\0 and so on"))
    with pytest.raises(ValueError, match="unpack it first"):
        read_image(path)
    path.unlink()
    path.touch()
    with pytest.raises(ValueError, match="empty"):
        read_image(path)
    path.write_text("x,y\n1,2\n")
    with pytest.raises(ValueError, match="not a readable TIFF"):
        read_image(path)


@pytest.mark.parametrize("spacing", [(1,), (1, 0), (1, np.inf), 2])
def test_image_checks_its_spacing(spacing):
    with pytest.raises(ValueError, match="spacing must be one positive length per spatial axis"):
        Image(np.ones((2, 3, 4)), "TYX", spacing)


@pytest.mark.parametrize(
    ("start", "library", "module"),
    [
        (b"ZISRAWFILE", "pylibCZIrw", "czi"),
        (b"\xda\xce\xbe\x0a", "nd2", "nd2"),
        (b"SIMPLE  =", "astropy.io", "fits"),
    ],
)
def test_a_missing_library_names_its_extra(path, monkeypatch, start, library, module):
    monkeypatch.setitem(sys.modules, library, None)
    monkeypatch.delitem(sys.modules, f"jscsp.io._formats.{module}", raising=False)
    path.write_bytes(start)
    with pytest.raises(ModuleNotFoundError, match="'formats' extra"):
        read_image(path)
