import struct

import numpy as np
import pytest
from pylibCZIrw import czi

from jscsp.io import read_image


def write_czi(path, data, scales=(2e-7, 3e-7, 1.5e-6), skip=None, **options):
    """From scenes, channels and slices. The scenes lie apart on the stage."""
    with czi.create_czi(str(path), exist_ok=True, **options) as document:
        for scene, c, z in np.ndindex(data.shape[:3]):
            if (c, z) != skip:
                place = (100 * scene - 7, 3)
                document.write(data[scene, c, z], place, plane={"C": c, "Z": z}, scene=scene)
        document.write_metadata(**dict(zip(("scale_x", "scale_y", "scale_z"), scales, strict=True)))


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
@pytest.mark.parametrize("compression", [None, "zstd1:"])
def test_scenes_with_their_axes_and_voxel_size(path, read, rng, dtype, compression):
    data = rng.integers(0, 256, (2, 2, 3, 12, 14, 1)).astype(dtype)
    data[1, 1, 2] = 0  # dark, not missing
    write_czi(path, data, compression_options=compression)
    with pytest.raises(ValueError, match=r"holds 2 images.*--series"):
        read_image(path)
    image = read(path, series=1)
    assert (image.axes, image.spacing, image.unit) == ("CZYX", (1.5, 0.3, 0.2), "um")
    np.testing.assert_array_equal(image.data, data[1, ..., 0], strict=True)


def test_colours_come_as_rgb_and_a_size_of_zero_is_none(path, read, rng):
    bgr = rng.integers(0, 256, (1, 1, 1, 12, 14, 3), np.uint8)
    write_czi(path, bgr, scales=(0, 0, 0))
    image = read(path)
    assert (image.axes, image.spacing) == ("YXS", None)
    np.testing.assert_array_equal(image.data, bgr[0, 0, 0, ..., ::-1])


def test_the_tiles_of_a_mosaic_are_put_in_place(path, read, stack):
    with czi.create_czi(str(path)) as document:
        for x in (0, 20):
            document.write(stack[0, :, x : x + 28, None].copy(), location=(x, 0))
    np.testing.assert_array_equal(read(path).data, stack[0])


def test_a_pyramid_gives_its_finest_level(path, read, stack):
    with czi.create_czi(str(path)) as document:
        document.write(stack[0, :31, :47, None].copy())
        document.write(np.zeros((8, 12, 1), np.uint8))
    # The library writes no pyramid, so declare the small tile to cover four times its size.
    content = path.read_bytes()
    for name, size in ((b"Y", 8), (b"X", 12)):
        content = content.replace(*(struct.pack("<4sii", name, 0, n) for n in (size, 4 * size)))
    path.write_bytes(content)
    np.testing.assert_array_equal(read(path).data, stack[0, :31, :47])


@pytest.mark.parametrize("dtype", ["u2", "f4"])
def test_a_plane_that_was_not_recorded_is_refused(path, dtype):
    write_czi(path, np.ones((1, 2, 3, 300, 400, 1), dtype), skip=(1, 2))
    with pytest.raises(ValueError, match="plane at C=1, Z=2 was not recorded"):
        read_image(path)


@pytest.mark.parametrize("kept", [0.01, 0.5, 0.9])
def test_a_cut_file_is_refused(path, kept):
    write_czi(path, np.ones((1, 2, 3, 30, 40, 1), np.uint16))
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match="damaged or truncated"):
        read_image(path)


def write_planes(path, planes):
    """Each plane is filled with its place in the list, counted from 1."""
    with czi.create_czi(str(path)) as document:
        for value, (scene, t, c, z) in enumerate(planes, 1):
            plane = {"T": t, "C": c, "Z": z}
            document.write(np.full((8, 9, 1), value, np.uint16), plane=plane, scene=scene)


def test_a_subset_need_not_start_at_zero(path):
    write_planes(path, [(3, 4, c, z) for c in (1, 2) for z in (5, 6)])
    assert read_image(path).data[..., 0, 0].tolist() == [[1, 2], [3, 4]]


def test_each_scene_has_its_own_depth(path):
    write_planes(path, [(scene, 0, 0, z) for scene in (0, 1) for z in range(2 + scene)])
    assert [read_image(path, series=s).data[:, 0, 0].tolist() for s in (0, 1)] == [
        [1, 2],
        [3, 4, 5],
    ]


def test_a_stopped_recording_gives_its_complete_time_points(path):
    write_planes(path, [(0, t, 0, z) for t in range(3) for z in range(2)][:-1])
    with pytest.warns(UserWarning, match="only the 2 complete time points of 3"):
        assert read_image(path).data[..., 0, 0].tolist() == [[1, 2], [3, 4]]
