"""`--labels` and `--valid`: which numbers they hold, and which axis of theirs is which."""

import numpy as np
import PIL.Image
import pytest
import tifffile

import jscsp
from jscsp.io import Image, write_image

BLOBS = "blobs --max-sigma 4 -q"
# The spots lie at (12.3, 14) and (26, 32.6). With y and x swapped, both would be in region 0.
REGIONS = np.zeros((40, 48), np.uint8)
REGIONS[10:14, 13:17], REGIONS[24:29, 30:36] = 7, 9


def labels_of(outcome):
    assert outcome.status == 0, outcome.lines
    return outcome.numbers("label").ravel().tolist()


def save_with_palette(name, indices, palette):
    picture = PIL.Image.frombytes("P", indices.shape[::-1], indices.tobytes())
    picture.putpalette(palette.astype(np.uint8).tobytes())
    picture.save(name, optimize=False)


@pytest.mark.parametrize("name", ["r.png", "r.tif", "r.gif", "r.bmp"])
@pytest.mark.parametrize("is_grey", [False, True])
def test_labels_are_the_indices_of_a_palette(run, spots, rng, name, is_grey):
    save_with_palette(name, REGIONS, rng.integers(1, 255, (16, 1 if is_grey else 3)) * [[1, 1, 1]])
    assert labels_of(run(f"{BLOBS} spots.png --labels {name}")) == [7, 9]


def test_labels_that_are_shown_inverted_or_as_colours(run, spots):
    tifffile.imwrite("r.tif", REGIONS, photometric="miniswhite")
    write_image("grey.png", Image(np.stack([REGIONS] * 3, -1), "YXS"))
    write_image("red.png", Image(np.stack([REGIONS, 0 * REGIONS, 0 * REGIONS], -1), "YXS"))
    for name in ("r.tif", "grey.png"):
        assert labels_of(run(f"{BLOBS} spots.png --labels {name}")) == [7, 9]
    assert "holds colours" in run("blobs spots.png --labels red.png").lines[0]


def test_a_mask_leaves_out_what_is_black_or_else_what_is_stored_as_zero(run, spots):
    left = np.uint8(np.indices(spots.shape)[1] < 22)
    save_with_palette("colours.png", left, np.array([[0, 0, 90], [250, 250, 0]]))
    save_with_palette("white_first.png", 1 - left, np.array([[255] * 3, [0] * 3]))
    tifffile.imwrite("ones.tif", left, photometric="miniswhite")
    for name in ("colours.png", "white_first.png", "ones.tif"):
        assert run(f"{BLOBS} spots.png --valid {name}").numbers("x").round().tolist() == [[14]]


@pytest.mark.parametrize("width", [40, 48])
@pytest.mark.parametrize("suffix", ["npy", "tif", "png"])
def test_axes_renames_those_of_the_second_file_too(run, spots, width, suffix):
    write_image(f"a.{suffix}", spots[:, :width].T)
    write_image(f"r.{suffix}", REGIONS[:, :width].T)
    write_image(f"v.{suffix}", np.uint8(np.indices((40, width))[1] < 22).T)
    assert labels_of(run(f"{BLOBS} a.{suffix} --axes XY --labels r.{suffix}")) == [7, 9]
    kept = run(f"{BLOBS} a.{suffix} --axes XY --valid v.{suffix}")
    assert kept.numbers("y", "x").round().tolist() == [[12, 14]]


def test_files_that_name_their_axes_in_different_orders(run, spots):
    write_image("yx.tif", Image(spots[:, :40], "YX"))
    write_image("xy.tif", Image(spots[:, :40].T, "XY"))
    write_image("r_yx.png", REGIONS[:, :40])
    write_image("r_xy.tif", Image(REGIONS[:, :40].T, "XY"))
    for image, labels in (("yx.tif", "r_xy.tif"), ("xy.tif", "r_yx.png"), ("xy.tif", "r_xy.tif")):
        assert labels_of(run(f"{BLOBS} {image} --labels {labels}")) == [7, 9]


@pytest.mark.parametrize("axes", ["TYX", "CYX", "YXT"])
def test_labels_and_masks_for_each_frame_or_channel(run, spots, axes):
    def stacked(*planes):
        return np.stack(planes, axis=-1 if axes == "YXT" else 0)

    np.save("a.npy", stacked(spots, spots))
    np.save("bare.npy", stacked(REGIONS, REGIONS + 10))
    write_image("named.tif", Image(np.stack([REGIONS, REGIONS + 10]), axes.strip("YX") + "YX"))
    tifffile.imwrite("slices.tif", np.stack([REGIONS, REGIONS + 10]), metadata={"axes": "ZYX"})
    for name in ("bare.npy", "named.tif", "slices.tif"):
        assert labels_of(run(f"{BLOBS} a.npy --axes {axes} --labels {name}")) == [7, 9, 17, 19]
    left = np.indices(spots.shape)[1] < 22
    np.save("valid.npy", stacked(left, ~left))
    kept = run(f"{BLOBS} a.npy --axes {axes} --valid valid.npy")
    assert kept.numbers("x").round().tolist() == [[14], [33]]
    if axes == "CYX":
        assert labels_of(run(f"{BLOBS} a.npy --axes CYX --channel 1 --labels bare.npy")) == [17, 19]


def test_three_frames_that_are_tagged_as_colours(run, spots):
    np.save("a.npy", np.stack([spots] * 3))
    planes = {"photometric": "rgb", "planarconfig": "separate"}
    tifffile.imwrite("r.tif", np.stack([REGIONS, 0 * REGIONS, 2 * REGIONS]), **planes)
    assert labels_of(run(f"{BLOBS} a.npy --axes TYX --labels r.tif")) == [7, 9, 0, 0, 14, 18]
    tifffile.imwrite("v.tif", np.uint8([1, 0, 1])[:, None, None] + 0 * spots, **planes)
    assert set(run(f"{BLOBS} a.npy --axes TYX --valid v.tif").numbers("frame").flat) == {0, 2}


def test_as_many_frames_as_slices_are_told_apart_by_name(run):
    write_image("a.tif", Image(np.stack([jscsp.models.blob((9, 15, 15), 1.5)] * 9), "TZYX"))
    numbers = np.broadcast_to(np.arange(9, dtype=np.uint8)[:, None, None], (9, 15, 15))
    for axes, expected in (("TYX", list(range(9))), ("ZYX", [4] * 9)):
        write_image("r.tif", Image(numbers, axes))
        assert labels_of(run("blobs a.tif --sigma 1.5 --labels r.tif")) == expected


def test_labels_that_fit_in_no_way_or_in_two(run, spots):
    np.save("a.npy", np.stack([[spots] * 2] * 2))
    for shape, message in (((3, 3), "has shape (3, 3)"), ((2, 40, 48), "may be TYX or CYX")):
        np.save("r.npy", np.ones(shape, int))
        outcome = run("blobs a.npy --axes TCYX --labels r.npy")
        assert outcome.status == 1
        assert message in outcome.lines[0]
