import numpy as np
import pytest

from experiments import simulate

CENTRES = np.array([[12.3, 14], [26, 32.6]])


@pytest.mark.parametrize("scales", ["--max-sigma 4", "--sigma 2.5"])
def test_automatic_threshold(run, spots, rng, scales):
    np.save("noisy.npy", rng.normal(spots, 10))
    np.save("empty.npy", rng.normal(0 * spots, 10))
    outcome = run(f"blobs noisy.npy empty.npy --axes YX --threshold auto {scales}")
    np.testing.assert_allclose(outcome.numbers("y", "x"), CENTRES, atol=0.5)
    assert len(outcome.lines) == 2


def test_samples_and_borders_can_be_left_out(run, spots):
    holed = spots.astype("f4")
    holed[12, 15] = np.nan
    np.save("holed.npy", holed)
    np.save("valid.npy", np.indices(spots.shape)[1] < 22)
    for flags, kept in (("", [0, 1]), ("--valid valid.npy", [0]), ("--border 12.6,0", [1])):
        outcome = run(f"blobs holed.npy --axes YX --max-sigma 4 --skip-nan {flags}")
        np.testing.assert_allclose(outcome.numbers("y", "x"), CENTRES[kept], atol=0.2)
        assert len(outcome.lines) == 1


def test_a_careful_fit_of_long_saturated_spots(run):
    centres = np.array([[20.3, 20.2], [21.4, 25.9]])
    light = simulate.spots((40, 48), centres, (3, 1.5), [900, 600]) + 50 + 2 * np.arange(48)
    np.save("long.npy", np.minimum(light, 800).astype("f4"))
    flags = "--sigma 1.5 --aspect 2,1 --neighbours --background plane --gain 2 --saturation 800"
    outcome = run(f"blobs long.npy --axes YX {flags}")
    np.testing.assert_allclose(outcome.numbers("y", "x"), centres, atol=0.01)
    np.testing.assert_allclose(
        outcome.numbers("sigma", "amplitude"), [[1.5, 900], [1.5, 600]], 0.01
    )


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ("--threshold otsu", 2, "--threshold"),
        ("--sigma 2 --levels 5", 2, "--sigma replaces"),
        ("--border 2 --exclude-border", 2, "not both"),
        ("--valid absent.png", 2, "--valid absent.png"),
        ("--valid small.npy", 1, "--valid small.npy has shape (3, 3)"),
        ("--aspect 1,2,3", 1, "--aspect must be one number"),
    ],
)
def test_bad_flags(run, spots, flags, status, message):
    np.save("small.npy", np.ones((3, 3)))
    outcome = run(f"blobs spots.png {flags}")
    assert outcome.status == status
    assert message in "".join(outcome.lines)


def test_padding_gets_one_line(run, spots, rng):
    np.save("a.npy", np.pad(rng.normal(spots + 200.0, 3), ((4, 0), (6, 0))))
    outcome = run("blobs a.npy --sigma 2 --threshold auto -q")
    (line,) = (line for line in outcome.lines if "constant" in line)
    assert line.startswith("a.npy: it has a constant region of 0")
    assert line.endswith("--valid")
