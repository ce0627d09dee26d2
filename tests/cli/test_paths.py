import csv
import json
from pathlib import Path

import numpy as np
import PIL.Image
import pytest
from scipy import ndimage

SCALES = "--max-sigma 4 --levels 4"


@pytest.fixture
def cross(tmp_path):
    """Lines of σ = 2 along row 20 and column 40."""
    y, x = np.mgrid[:64, :72]
    lines = np.exp(-((y - 20) ** 2) / 8) + np.exp(-((x - 40) ** 2) / 8)
    image = np.float32(100 * lines + np.random.default_rng(0).normal(size=y.shape))
    np.save(tmp_path / "cross.npy", image)
    return image


def test_tables_geojson_and_pictures_of_paths(run, cross):
    flags = "--path-table paths.csv --geojson paths.geojson --mask mask.png --plot plot.png"
    outcome = run(f"ridges cross.npy --spacing 0.5 --max-sigma 2 --levels 4 {flags}")
    assert outcome.status == 0
    assert "ridge paths: 4" in outcome.lines[0]
    plain = run(f"ridges cross.npy {SCALES} --threshold auto")
    assert list(outcome.rows[0]) == [*plain.rows[0], "path", "component", "fibre", "fibre_length"]
    assert np.abs(plain.numbers("y", "x") - (20, 40)).min(axis=1).max() < 1

    rows = list(csv.DictReader(Path("paths.csv").read_text().splitlines()))
    assert [float(row["length"]) for row in rows] == pytest.approx([21.5, 20, 15.5, 10], abs=0.3)
    assert [float(row["sigma"]) for row in rows] == pytest.approx([1] * 4, rel=0.05)
    assert all({row["first_junction"], row["last_junction"]} == {"-1", "0"} for row in rows)

    points = outcome.numbers("x", "y", "path")
    features = json.loads(Path("paths.geojson").read_text())["features"]
    assert len(features) == 4
    for number, feature in enumerate(features):
        expected = points[points[:, 2] == number, :2] / 0.5 + 0.5
        np.testing.assert_allclose(feature["geometry"]["coordinates"], expected, atol=1e-3)
        assert feature["properties"]["length"] == pytest.approx(float(rows[number]["length"]))

    mask = np.asarray(PIL.Image.open("mask.png")) > 0
    assert ndimage.label(mask, np.ones((3, 3)))[1] == 1
    assert mask[20, :35].all()
    assert Path("plot.png").stat().st_size > 0


def test_min_snr_applies_to_paths(run, cross):
    assert "ridge paths: 4" in run(f"ridges cross.npy {SCALES} --paths --min-snr 5").lines[0]
    assert "ridge paths: 0" in run(f"ridges cross.npy {SCALES} --paths --min-snr 5000").lines[0]


def test_a_closed_edge_returns_to_its_start_and_missing_pixels_are_passed_over(run):
    disc = np.float32(np.hypot(*np.indices((64, 72)) - 31.5) < 20)
    disc[31, 31] = np.nan
    np.save("disc.npy", disc)
    assert run(f"edges disc.npy {SCALES} --geojson out/").status == 0
    (feature,) = json.loads(Path("out/disc.edges.geojson").read_text())["features"]
    line = feature["geometry"]["coordinates"]
    assert line[0] == line[-1]
    assert feature["properties"]["closed"] is True


def test_curves_stay_within_the_valid_samples(run, cross):
    np.save("valid.npy", np.indices(cross.shape)[1] < 30)
    for flags in ("--paths", "--threshold auto"):
        points = run(f"ridges cross.npy {SCALES} --valid valid.npy {flags}").numbers("y", "x")
        assert len(points) >= 25
        assert (np.abs(points - (20, 14.5)) < (0.5, 15)).all()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--paths --threshold 3", "--min-saliency"),
        ("--path-table a.csv -o a.csv", "written twice"),
        ("--path-table -", "stdout"),
        ("--min-saliency high", "--min-saliency"),
    ],
)
def test_refusals(run, cross, flags, message):
    outcome = run(f"ridges cross.npy {flags}")
    assert outcome.status == 2
    assert message in outcome.lines[-1]


def test_a_tube_is_drawn_on_its_own_slices(run):
    z, y, x = np.indices((24, 20, 48))
    np.save("tube.npy", np.exp(-((z - 10 - x / 12) ** 2 + (y - 10) ** 2) / 4.5).astype("f4"))
    assert run(f"ridges tube.npy --axes ZYX {SCALES} --geojson tube.geojson").status == 0
    features = json.loads(Path("tube.geojson").read_text())["features"]
    assert {feature["properties"]["path"] for feature in features} == {0}
    assert sorted(feature["geometry"]["plane"]["z"] for feature in features) == [10, 11, 12, 13, 14]
    for feature in features:
        depth = np.array(feature["geometry"]["coordinates"])[:, 2] - 0.5
        assert np.abs(depth - feature["geometry"]["plane"]["z"]).max() < 0.6
