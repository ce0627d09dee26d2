from pathlib import Path

import numpy as np
import PIL.Image
import pytest
import tifffile
from scipy.special import erf

import jscsp
from jscsp._cli.detect import Scales
from jscsp._cli.overlay import write_overlay
from jscsp.io import read_image

SPOTS = [[12.3, 14, 2], [26, 32.6, 3]]


def test_blobs_needs_only_a_file(run, spots):
    result = run("blobs spots.png")
    assert result.status == 0
    assert result.out.startswith('file,frame,channel,z,y,x,sigma,response,unit\n"spots.png",,,,12.')
    assert result.lines == ["spots.png: blobs: 2 (YX 40x48, sigma 1 to 16)"]
    np.testing.assert_allclose(result.numbers("y", "x", "sigma"), SPOTS, atol=0.15)
    blobs = jscsp.detect_blobs(spots, np.geomspace(1, 16, 17))
    np.testing.assert_array_equal(result.numbers("response")[:, 0].astype("f4"), blobs.response)


def test_colour_is_reduced_to_luminance_or_to_one_channel(run, spots):
    PIL.Image.fromarray(np.dstack([spots, 0 * spots, 0 * spots])).save("red.png")
    grey = run("blobs spots.png").numbers("response")
    red = run("blobs red.png")
    assert "luminance" in red.lines[0]
    np.testing.assert_allclose(red.numbers("response"), 0.2126 * grey, rtol=1e-4)
    np.testing.assert_array_equal(run("blobs red.png --channel 0").numbers("response"), grey)
    assert run("blobs red.png --channel 1").rows == []
    assert "--channel must be from 0 to 2, got 3" in run("blobs red.png --channel 3").lines[0]


def test_each_frame_and_channel_is_searched_alone(run, spots):
    stack = np.zeros((2, 5, *spots.shape), np.uint8)
    stack[1, 3] = spots
    tifffile.imwrite("a.tif", stack, ome=True, metadata={"axes": "CTYX"})
    result = run("blobs a.tif --plot a.svg")
    assert result.numbers("frame", "channel").tolist() == [[3, 1], [3, 1]]
    assert result.lines[1] == "a.tif: the plot shows the first 9 of 10 signals"
    assert "frame 3, channel 1" in Path("a.svg").read_text()
    assert run("blobs a.tif --channel 1").out == result.out


def test_volume_is_measured_in_its_own_unit(run):
    z, y, x = np.mgrid[:12, :20, :20] * np.reshape([1, 0.5, 0.5], (3, 1, 1, 1))
    volume = np.exp(-((z - 6) ** 2 + (y - 4.5) ** 2 + (x - 5.2) ** 2) / 4.5).astype("f4")
    metadata = {"axes": "ZYX", "unit": "micron", "spacing": 1}
    tifffile.imwrite("a.tif", volume, imagej=True, resolution=(2, 2), metadata=metadata)
    result = run("blobs a.tif --max-sigma 2 --plot a.png")
    np.testing.assert_allclose(
        result.numbers("z", "y", "x", "sigma"), [[6, 4.5, 5.2, 1.5]], atol=0.1
    )
    assert result.rows[0]["unit"] == "um"
    assert "(ZYX 12x20x20, spacing 1,0.5,0.5 um, sigma 0.5 to 2); wrote a.png" in result.lines[0]


def test_overlay_of_a_signal(tmp_path):
    blob = jscsp.Blobs(np.array([[20.0]]), np.array([3.0]), np.ones(1), np.ones(1, bool), 1)
    write_overlay(tmp_path / "a.pdf", [("", np.arange(48), blob)], (1.0,), "X", dark=False)
    assert (tmp_path / "a.pdf").read_bytes().startswith(b"%PDF")


def test_columns_follow_the_letters_not_the_storage(run, spots):
    np.save("a.npy", spots.T)
    found = run("blobs a.npy --axes xy").numbers("y", "x", "sigma")
    np.testing.assert_allclose(found, SPOTS, atol=0.15)


def test_blobs_at_an_end_of_the_range_are_reported(run):
    y, x = np.mgrid[:40, :48]
    image = np.exp(-(y**2 + x**2) / (2 * 20**2)).astype("f4")
    image[30, 40] += 1
    np.save("a.npy", image)
    assert run("blobs a.npy -q").lines == [
        "a.npy: 1 at the smallest sigma, 1, and perhaps finer; lower --min-sigma",
        "a.npy: 1 at the largest sigma, 16, and perhaps coarser; raise --max-sigma",
    ]


def test_max_count_says_what_it_left_out(run, spots):
    result = run("blobs spots.png -q --max-count 1")
    np.testing.assert_allclose(result.numbers("y", "x", "sigma"), SPOTS[:1], atol=0.15)
    assert result.lines == ["spots.png: 1 left out by --max-count"]


def test_fit(run, spots):
    result = run("blobs spots.png --fit --plot a.png")
    np.testing.assert_allclose(result.numbers("y", "x", "sigma"), SPOTS, atol=0.04)
    np.testing.assert_allclose(
        result.numbers("amplitude", "background"), [[200, 20], [120, 20]], rtol=0.03
    )
    errors = result.numbers("y_error", "x_error", "sigma_error")
    assert ((errors > 0) & (errors < 0.02)).all()  # each patch holds the other spot's tail
    assert [row["converged"] for row in result.rows] == ["1", "1"]


def test_fit_per_axis(run):
    y, x = np.mgrid[:40, :48]
    np.save("a.npy", np.exp(-((y - 20.3) ** 2) / 18 - (x - 22) ** 2 / 8).astype("f4"))
    result = run("blobs a.npy --per-axis")
    widths = result.numbers("y_sigma", "x_sigma", "sigma")
    np.testing.assert_allclose(widths, [[3, 2, 6**0.5]], atol=0.03)
    assert result.numbers("y_sigma_error", "x_sigma_error").max() < 1e-3
    assert result.rows[0]["z_sigma"] == result.rows[0]["sigma_error"] == ""


def test_planes_tagged_as_colours_are_reported(run, spots):
    tifffile.imwrite("a.tif", np.stack([spots] * 4), photometric="rgb", planarconfig="separate")
    (warning,) = run("blobs a.tif -q").lines
    assert warning.endswith("if they are not, pass --axes ZYX")
    assert run("blobs a.tif --axes TYX").numbers("frame").max() == 3


def test_a_completed_voxel_size_keeps_its_unit(run, spots):
    tifffile.imwrite("a.tif", spots, ome=True, metadata={"PhysicalSizeX": 0.2})
    assert run("blobs a.tif").lines[0].endswith("--spacing Y,0.2")
    assert run("blobs a.tif --spacing 0.2,0.2").rows[0]["unit"] == "um"
    assert run("blobs a.tif --spacing 1").rows[0]["unit"] == "pixel"


def test_failed_fit_keeps_its_row_and_is_reported(run):
    hot_pixel = np.zeros((40, 48), np.uint8)
    hot_pixel[20, 20] = 255
    np.save("a.npy", hot_pixel)
    result = run("blobs a.npy --fit -q")
    (row,) = result.rows
    assert (row["x"], row["sigma"], row["amplitude"], row["converged"]) == ("20.0", "1.0", "", "0")
    assert "1 not fitted" in result.lines[0]


def test_samples_that_are_not_finite_are_reported(run, spots):
    image = spots.astype("f4")
    image[-1, 0] = np.nan
    np.save("a.npy", image)
    result = run("blobs a.npy -q --plot a.png")
    assert "1 samples are NaN or infinite" in result.lines[-1]


@pytest.mark.parametrize(
    ("command", "profile"),
    [("edges", lambda u: erf(u / np.sqrt(2))), ("ridges", lambda u: np.exp(-u * u / 2))],
)
def test_curves(run, command, profile):
    np.save("a.npy", np.tile(profile((np.arange(48) - 20.3) / 3), (40, 1)).astype("f4"))
    result = run(f"{command} a.npy --mask mask.png --plot plot.png")
    points = result.numbers("y", "x", "sigma", "x_normal")
    np.testing.assert_allclose(points[:, 0], np.arange(40), atol=1e-3)
    np.testing.assert_allclose(np.abs(points[:, 1:]), np.tile([20.3, 3, 1], (40, 1)), atol=0.15)
    expected = np.tile(255 * (np.arange(48) == 20), (40, 1))
    np.testing.assert_array_equal(read_image("mask.png").data, expected)
    assert np.ptp(read_image("plot.png").data, axis=-1).max() > 100  # the curve is coloured


def test_mask_of_a_stack_needs_a_format_that_holds_it(run):
    stack = np.zeros((40, 48, 2), "f4")
    stack[:, :, 1] = erf((np.arange(48) - 20.3) / 4)
    np.save("a.npy", stack)
    assert "write .tif or .npy" in run("edges a.npy --axes YXT --mask mask.png").lines[0]
    assert run("edges a.npy --axes YXT --mask masks").status == 0
    mask = read_image("masks/a.edges.tif")
    assert (mask.axes, mask.data.sum(axis=(0, 1)).tolist()) == ("YXT", [0, 40 * 255])


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ((None, None, None), (0.5, 4, 13)),
        ((10, None, None), (10, 40, 9)),
        ((None, 0.4, 5), (0.1, 0.4, 5)),
    ],
)
def test_default_scales_follow_the_finest_axis_and_give_way(flags, expected):
    sigmas = Scales(*flags, default_high=8).grid((2, 0.5))
    assert (sigmas[0], sigmas[-1], len(sigmas)) == expected
