import logging
import struct
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import tifffile

from jscsp.io import read_image


@pytest.fixture(autouse=True)
def _no_logging():
    logging.disable()
    yield
    logging.disable(logging.NOTSET)


def overwrite(path, page, **values):
    with tifffile.TiffFile(path, mode="r+b") as tiff:
        for name, change in values.items():
            tag = tiff.pages[page].tags[name]
            tag.overwrite(change(tag.value))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"metadata": None},
        {"imagej": True},
        {"imagej": True, "compression": "zlib"},
        {"ome": True},
        {"bigtiff": True, "rowsperstrip": 5, "compression": "zlib"},
        {"tile": (16, 16)},
        {"compression": "lzw"},
        {"compression": "jpeg"},
        {"compression": "zlib", "metadata": None},
    ],
)
def test_truncated_file_is_refused_or_complete(path, stack, options):
    tifffile.imwrite(path, stack, **options)
    whole, content = read_image(path), path.read_bytes()
    read = {}
    for length in [*range(4, len(content), 293), len(content) - 20]:
        path.write_bytes(content[:length])
        try:
            read[length] = read_image(path)
        except ValueError as error:
            read[length] = str(error)
    for length, result in read.items():
        if isinstance(result, str):
            assert "damaged or truncated" in result, length
        else:  # only spare page headers were lost
            assert result.axes == whole.axes
            np.testing.assert_array_equal(result.data, whole.data)


def test_ome_with_a_missing_plane_is_refused(path, stack):
    tifffile.imwrite(path, stack, ome=True, metadata={"axes": "ZYX"})
    xml = tifffile.tiffcomment(path)
    tifffile.tiffcomment(path, xml.replace('SizeZ="5"', 'SizeZ="6"'))
    with pytest.raises(ValueError, match="truncated"):
        read_image(path)
    tifffile.tiffcomment(path, xml.replace('SizeZ="5"', 'SizeZ="2000000000"'))
    with pytest.raises(ValueError, match="planes are over the limit"):
        read_image(path)


@pytest.mark.parametrize("tags", [("ImageWidth", "ImageLength"), ("TileWidth", "TileLength")])
def test_bomb_is_refused_from_its_header(path, stack, tags):
    tifffile.imwrite(path, stack[0], compression="zlib", tile=(48, 48), metadata=None)
    content = bytearray(path.read_bytes())
    with tifffile.TiffFile(path) as tiff:
        for name in tags:
            struct.pack_into("<I", content, tiff.pages.first.tags[name].valueoffset, 2**20)
    path.write_bytes(content)
    with pytest.raises(ValueError, match="over the limit"):
        read_image(path)


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("kind", ["Tile", "Strip"])
@pytest.mark.parametrize("page", [0, 3])
def test_a_page_that_lists_half_its_segments_is_refused(path, rng, compression, kind, page):
    layout = {"tile": (16, 16)} if kind == "Tile" else {"rowsperstrip": 4}
    data = rng.integers(1, 256, (5, 64, 64), np.uint8)
    tifffile.imwrite(path, data, compression=compression, metadata=None, **layout)
    overwrite(path, page, **{kind + name: lambda v: v[:8] for name in ("Offsets", "ByteCounts")})
    with pytest.raises(ValueError, match="damaged"):
        read_image(path)


@pytest.mark.parametrize("tag", ["TileOffsets", "TileByteCounts"])
def test_a_tile_with_only_an_offset_or_a_length_is_refused(path, stack, tag):
    tifffile.imwrite(path, stack[0], tile=(16, 16))
    overwrite(path, 0, **{tag: lambda values: (*values[:-1], 0)})
    with pytest.raises(ValueError, match="has no data"):
        read_image(path)


@pytest.mark.parametrize("absent", [{1, 4}, set(range(6)), set(range(6, 12))])
@pytest.mark.parametrize("compression", [None, "zlib"])
def test_a_sparse_file_has_zeros_where_it_says(path, read, absent, compression):
    tiles = (np.full((16, 16), n + 1, np.uint8) for n in range(12))
    options = {"shape": (2, 32, 48), "dtype": "u1", "tile": (16, 16), "compression": compression}
    tifffile.imwrite(path, tiles, **options)
    for page in (0, 1):
        present = [6 * page + n not in absent for n in range(6)]
        drop = partial(lambda kept, values: np.multiply(values, kept).tolist(), present)
        overwrite(path, page, TileOffsets=drop, TileByteCounts=drop)
    expected = [0 if n in absent else n + 1 for n in range(12)]
    assert read(path).data[:, ::16, ::16].ravel().tolist() == expected


@pytest.mark.parametrize("page", [0, 2])
@pytest.mark.parametrize("options", [{}, {"metadata": None}, {"rowsperstrip": 8}])
def test_an_empty_page_of_strips_is_zeros(path, read, stack, page, options):
    with tifffile.TiffWriter(path) as writer:
        for plane in stack:
            writer.write(plane, **options)
    overwrite(
        path, page, **dict.fromkeys(["StripOffsets", "StripByteCounts"], lambda v: [0] * len(v))
    )
    stack[page] = 0
    np.testing.assert_array_equal(read(path).data, stack)


def test_a_page_of_another_type_is_not_read_as_the_rest(path, stack):
    with tifffile.TiffWriter(path) as writer:
        for number in range(12):
            writer.write(stack[0].astype("u2" if number == 4 else "u1"), metadata=None)
    with pytest.raises(ValueError, match=r"page 4 differs|holds 2 images"):
        read_image(path)


def test_a_damaged_file_in_another_thread_does_no_harm(path, stack, caplog):
    logging.disable(logging.NOTSET)
    tifffile.imwrite(path, stack, metadata=None, compression="zlib")
    cut = path.with_name("cut.tif")
    cut.write_bytes(path.read_bytes()[:4000])
    with pytest.raises(ValueError, match="truncated"):
        read_image(cut)
    assert not caplog.records
    with ThreadPoolExecutor(1) as pool:
        for _ in range(30):
            pool.submit(tifffile.imread, cut)
            np.testing.assert_array_equal(read_image(path).data, stack)
    assert caplog.records
