import numpy as np
import pytest
import tifffile

import jscsp
from jscsp.io import read_image


def test_defaults(run, spots):
    result = run("smooth spots.png")
    assert (result.status, result.out) == (0, "")
    assert result.lines == ["spots.png: smoothed (YX 40x48, sigma 1,1); wrote spots.smooth.tif"]
    smoothed = read_image("spots.smooth.tif").data
    np.testing.assert_array_equal(smoothed, np.asarray(jscsp.smooth(spots, 1.0)), strict=True)


def test_png_is_rounded_to_the_depth_of_the_input(run, spots):
    run("smooth spots.png -o a.png")
    expected = np.rint(np.asarray(jscsp.smooth(spots, 1.0))).astype(np.uint8)
    np.testing.assert_array_equal(read_image("a.png").data, expected, strict=True)


def test_only_space_is_smoothed_and_the_metadata_survive(run, rng):
    data = rng.integers(0, 60000, (4, 2, 6, 7), np.uint16)
    metadata = {"axes": "ZCYX", "unit": "um", "spacing": 2}
    tifffile.imwrite("a.tif", data, imagej=True, resolution=(2, 4), metadata=metadata)
    run("smooth a.tif --sigma 2,0.5,0 --mode wrap -o b.tif")
    image = read_image("b.tif")
    assert (image.axes, image.spacing, image.unit) == ("ZCYX", (2, 0.25, 0.5), "um")
    expected = jscsp.smooth(data, (1, 2), axes=(0, 2), mode="wrap")
    np.testing.assert_allclose(image.data, expected, rtol=1e-5)


def test_float64_keeps_its_digits(run):
    np.save("a.npy", 1e9 + np.arange(40.0))
    run("smooth a.npy -o b.npy")
    np.testing.assert_allclose(np.load("b.npy")[15:25], 1e9 + np.arange(15, 25), rtol=1e-14)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("smooth float.npy -o a.png", "not YX of float32; write .tif or .npy"),
        ("smooth spots.png -o a.png -s 0.2 --method sampled", "does not fit in uint8"),
        ("smooth spots.png -o a.png -s 1,2,3", "--sigma must be one number, or one per spatial"),
        ("smooth spots.png -o a.png -s 1e9", "over the limit"),
    ],
)
def test_refusals_write_nothing(run, spots, tmp_path, command, message):
    np.save("float.npy", spots.astype("f4"))
    result = run(command)
    assert (result.status, len(result.lines)) == (1, 1)
    assert message in result.lines[0]
    assert not (tmp_path / "a.png").exists()


def test_nan_is_reported(run, spots):
    np.save("a.npy", np.where(spots == spots.max(), np.nan, spots).astype("f4"))
    assert run("smooth a.npy -q").lines == [
        "a.npy: 1 samples are NaN or infinite; so is the result near them"
    ]
