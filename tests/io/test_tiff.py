import re

import numpy as np
import PIL.Image
import pytest
import tifffile

from jscsp.io import read_image


@pytest.mark.parametrize("dtype", ["u1", "u2", "i2", "u4", "f2", "f4", "f8"])
@pytest.mark.parametrize(
    "options",
    [
        {"byteorder": ">"},
        {"compression": "lzw", "byteorder": ">"},
        {"compression": "zstd", "tile": (16, 16), "bigtiff": True},
        {"compression": "zlib", "predictor": True},
    ],
)
def test_values_and_dtype_survive(path, read, stack, dtype, options):
    data = stack[0].astype(dtype)
    tifffile.imwrite(path, data, **options)
    image = read(path)
    assert image.axes == "YX"
    np.testing.assert_array_equal(image.data, data, strict=True)


@pytest.mark.parametrize(
    ("shape", "options", "axes", "result"),
    [
        ((3, 8, 9), {"photometric": "minisblack"}, "QYX", None),
        ((5, 8, 9), {"metadata": None}, "QYX", None),
        ((1, 8, 9), {}, "YX", (8, 9)),
        ((3, 8, 9), {"photometric": "rgb", "planarconfig": "separate"}, "SYX", None),
        ((8, 9, 4), {"photometric": "rgb"}, "YXS", (8, 9, 3)),
        ((8, 9, 4), {"photometric": "rgb", "extrasamples": [0]}, "YXC", None),
        ((8, 9, 2), {"photometric": "minisblack", "extrasamples": [2]}, "YX", (8, 9)),
        ((8, 9, 3), {"photometric": "minisblack", "planarconfig": "contig"}, "YXC", None),
        ((16, 16, 3), {"photometric": "rgb", "compression": "jpeg"}, "YXS", None),
        ((3, 8, 9), {"imagej": True, "metadata": {"axes": "ZYX"}}, "ZYX", None),
        ((2, 3, 4, 8, 9), {"imagej": True, "metadata": {"axes": "TZCYX"}}, "TZCYX", None),
        ((2, 5, 8, 9), {"ome": True, "metadata": {"axes": "CTYX"}}, "CTYX", None),
        ((5, 8, 9), {"metadata": {"axes": "EYX"}}, "QYX", None),
    ],
)
def test_axes_come_from_the_file(path, shape, options, axes, result):
    tifffile.imwrite(path, np.ones(shape, np.uint8), **options)
    image = read_image(path)
    assert (image.axes, image.data.shape, image.spacing) == (axes, result or shape, None)


@pytest.mark.parametrize(
    "options",
    [
        {"photometric": "minisblack", "tile": (2, 16, 32), "volumetric": True},
        {"photometric": "minisblack", "rowsperstrip": 7, "compression": "lzw"},
        {"photometric": "minisblack", "planarconfig": "separate", "tile": (16, 16)},
        {"photometric": "minisblack", "planarconfig": "contig", "compression": "zlib"},
        {"imagej": True, "byteorder": ">"},
        {"imagej": True, "truncate": True},
        *({"extratags": [(274, 3, 1, turn, False)]} for turn in (2, 5, 8)),
    ],
)
def test_any_layout_can_be_read_in_pieces(path, read, rng, options):
    data = rng.integers(0, 60000, (5, 37, 45), np.uint16)
    tifffile.imwrite(path, data, **options)
    turns = {2: data[..., ::-1], 5: data.swapaxes(1, 2), 8: np.rot90(data, 1, (1, 2))}
    expected = turns[options["extratags"][0][3]] if "extratags" in options else data
    np.testing.assert_array_equal(read(path).data, expected)


def test_pages_written_by_pillow_or_appended_form_one_stack(path, stack):
    first, *rest = map(PIL.Image.fromarray, stack)
    first.save(path, save_all=True, append_images=rest, compression="tiff_lzw", dpi=(300, 300))
    image = read_image(path, axes="zyx")
    assert (image.axes, image.spacing) == ("ZYX", None)
    np.testing.assert_array_equal(image.data, stack)
    with tifffile.TiffWriter(path) as writer:
        for page in stack:
            writer.write(page)
    assert read_image(path).axes == "QYX"
    np.testing.assert_array_equal(read_image(path).data, stack)


@pytest.mark.parametrize(
    ("stored", "options", "shown"),
    [
        (np.uint8([[0, 55]]), {}, [[255, 200]]),
        (np.uint16([[0, 95]]), {"bitspersample": 12}, [[4095, 4000]]),
        (np.float32([[0, 2]]), {}, [[0, -2]]),
        (np.array([[True, False]]), {}, [[False, True]]),
    ],
)
def test_min_is_white_is_inverted(path, stored, options, shown):
    options = {"software": "a scanner", "metadata": None, **options}
    try:
        tifffile.imwrite(path, stored, photometric="miniswhite", **options)
    except NotImplementedError:
        pytest.skip("this imagecodecs cannot pack 12 bits")
    assert read_image(path).data.tolist() == shown


@pytest.mark.parametrize("options", [{}, {"metadata": None}, {"compression": "zlib"}])
def test_a_mask_from_tifffile_is_read_as_written(path, options):
    mask = np.arange(99).reshape(9, 11) == 17
    tifffile.imwrite(path, mask, **options)
    np.testing.assert_array_equal(read_image(path).data, mask, strict=True)


@pytest.mark.parametrize(
    ("shape", "dtype", "planes", "axes"),
    [
        ((4, 8, 9), "u2", "separate", "CYX"),
        ((4, 8, 9), "u1", "separate", "CYX"),
        ((5, 4, 8, 9), "f4", "separate", "QCYX"),
        ((8, 9, 4), "u2", "contig", "YXC"),
    ],
)
def test_a_fourth_plane_from_tifffile_is_no_alpha(path, rng, shape, dtype, planes, axes):
    data = rng.integers(0, 256, shape).astype(dtype)
    tifffile.imwrite(path, data, photometric="rgb", planarconfig=planes)  # its defaults
    assert read_image(path).axes == axes
    np.testing.assert_array_equal(read_image(path).data, data)


@pytest.mark.parametrize(
    "batches", [(5, 5, 5), (5, 5, 2), (5, 4, 3), (2, 1), (5, 0), (4, 4), (3, 3), (3, 2)]
)
@pytest.mark.parametrize("compression", [None, "zlib"])
def test_appended_batches_are_one_movie(path, rng, batches, compression):
    parts = [rng.integers(0, 999, (n, 6, 7) if n else (6, 7), np.uint16) for n in batches]
    for part in parts:
        colours = {"photometric": "rgb", "planarconfig": "separate"} if len(part) in (3, 4) else {}
        tifffile.imwrite(path, part, append=True, compression=compression, **colours)
    assert read_image(path).axes == ("QSYX" if batches == (3, 3) else "QYX")
    movie = np.concatenate([part.reshape(-1, 6, 7) for part in parts])
    np.testing.assert_array_equal(read_image(path, axes="TYX").data, movie)


@pytest.mark.parametrize(
    ("axes", "whole", "shape"), [("TYX", "TYX", (10,)), ("ZYX", "QZYX", (2, 5))]
)
def test_appended_frames_join_and_volumes_stack(path, stack, axes, whole, shape):
    for _ in range(2):
        tifffile.imwrite(path, stack, append=True, metadata={"axes": axes})
    assert (read_image(path).axes, read_image(path).data.shape[:-2]) == (whole, shape)


def test_colour_table_is_applied_except_to_measurements(path, stack, rng):
    table = rng.integers(0, 2**16, (3, 256), np.uint16)
    tifffile.imwrite(path, stack[0], colormap=table)
    np.testing.assert_array_equal(read_image(path).data, table.T[stack[0]], strict=True)
    tifffile.imwrite(path, stack[0], colormap=table, imagej=True)
    np.testing.assert_array_equal(read_image(path).data, stack[0], strict=True)


@pytest.mark.parametrize("mode", ["LAB", "YCbCr"])
def test_other_colour_spaces_are_refused(path, mode):
    PIL.Image.new(mode, (4, 4)).save(path)
    with pytest.raises(ValueError, match="colour space"):
        read_image(path)


@pytest.mark.parametrize(
    ("metadata", "options", "spacing", "unit"),
    [
        ({"unit": "micron", "spacing": 2}, {}, (2, 0.5, 0.25), "um"),
        ({"unit": "\\u00B5m", "spacing": -2}, {}, (2, 0.5, 0.25), "um"),
        ({"unit": "UM"}, {}, (1, 0.5, 0.25), "um"),
        ({"unit": "um"}, {"resolutionunit": "centimeter"}, (1, 5000, 2500), "um"),
        ({"unit": "nm", "zunit": "um", "spacing": 2}, {}, (2000, 0.5, 0.25), "nm"),
        ({"unit": "nm", "zunit": "sec", "spacing": 2}, {}, (np.nan, 0.5, 0.25), "nm"),
        ({"spacing": 3}, {}, (3, 0.5, 0.25), None),
        ({}, {"resolutionunit": "centimeter"}, (1, 0.5, 0.25), "cm"),
        ({}, {"resolutionunit": "inch"}, None, None),
    ],
)
def test_imagej_voxel_size(path, stack, metadata, options, spacing, unit):
    metadata = {"axes": "ZYX", **metadata}
    tifffile.imwrite(path, stack, imagej=True, resolution=(4, 2), metadata=metadata, **options)
    image = read_image(path)
    np.testing.assert_array_equal(image.spacing, spacing)
    assert image.unit == unit


@pytest.mark.parametrize(
    ("metadata", "depth"),
    [
        ({"PhysicalSizeZ": 2}, 2),
        ({"PhysicalSizeZ": 300, "PhysicalSizeZUnit": "nm"}, 0.3),
        ({}, np.nan),
    ],
)
def test_ome_voxel_size(path, stack, metadata, depth):
    metadata = {"axes": "ZYX", "PhysicalSizeX": 0.1, "PhysicalSizeY": 0.2, **metadata}
    tifffile.imwrite(path, stack, ome=True, metadata=metadata)
    image = read_image(path)
    np.testing.assert_array_equal(image.spacing, (depth, 0.2, 0.1))
    assert image.unit == "um"
    assert read_image(path, axes="TYX").spacing == (0.2, 0.1)


def test_imagej_frames_have_no_depth(path, stack):
    metadata = {"axes": "TYX", "unit": "um"}
    tifffile.imwrite(path, stack, imagej=True, resolution=(4, 2), metadata=metadata)
    np.testing.assert_array_equal(read_image(path, axes="ZYX").spacing, (np.nan, 0.5, 0.25))


@pytest.mark.parametrize(
    ("kind", "spoil"),
    [
        ("ome", lambda text: text.replace('"0.2"', '"0,2"')),
        ("ome", lambda text: text + "<!-- saved -->"),
        ("ome", lambda text: re.sub("<TiffData.*?/>", "", text)),
        ("imagej", lambda text: "\ufeff" + text),
    ],
)
def test_an_unreadable_voxel_size_is_nan(path, stack, kind, spoil):
    sizes = {"PhysicalSizeX": 0.2, "PhysicalSizeY": 0.2} if kind == "ome" else {"unit": "um"}
    tifffile.imwrite(path, stack[0], resolution=(5, 5), metadata=sizes, **{kind: True})
    assert read_image(path).spacing == (0.2, 0.2)
    tifffile.tiffcomment(path, spoil(tifffile.tiffcomment(path)).encode())
    np.testing.assert_array_equal(read_image(path).spacing, [np.nan, np.nan], strict=True)


def test_damaged_ome_xml_is_named(path, stack):
    tifffile.imwrite(path, stack[0], ome=True, metadata={"Name": "cells"})
    tifffile.tiffcomment(path, tifffile.tiffcomment(path).replace("cells", "a & b"))
    with pytest.raises(ValueError, match="its OME-XML is damaged"):
        read_image(path)


def test_a_plane_tagged_as_alpha_is_kept_when_its_axis_is_renamed(path, stack):
    tifffile.imwrite(path, stack[:4], photometric="rgb", planarconfig="separate")
    np.testing.assert_array_equal(read_image(path, axes="zyx").data, stack[:4])
    np.testing.assert_array_equal(read_image(path, axes="SYX").data, stack[:3])


def test_rotation_swaps_the_pixel_sizes(path, stack):
    options = {"resolution": (4, 2), "metadata": {"unit": "mm"}, "extratags": [(274, 3, 1, 6)]}
    tifffile.imwrite(path, stack[0], imagej=True, **options)
    image = read_image(path)
    assert (image.data.shape, image.spacing) == ((48, 32), (0.25, 0.5))


def test_one_of_several_images_must_be_chosen(path, stack):
    with tifffile.TiffWriter(path, ome=True) as writer:
        for size in (1, 2):
            writer.write(stack[size], metadata={"PhysicalSizeX": size, "PhysicalSizeY": size})
    with pytest.raises(ValueError, match=r"holds 2 images \(0: \(32, 48\), 1: .*--series"):
        read_image(path)
    with pytest.raises(ValueError, match="series must be from 0 to 1, got 2"):
        read_image(path, series=2)
    image = read_image(path, series=1)
    assert image.spacing == (2, 2)
    np.testing.assert_array_equal(image.data, stack[2])


def test_thumbnail_is_not_a_second_image(path, stack):
    with tifffile.TiffWriter(path) as writer:
        writer.write(stack[0, :5, :5], subfiletype=1)
        writer.write(stack[0])
    np.testing.assert_array_equal(read_image(path).data, stack[0])
