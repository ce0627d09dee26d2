from pathlib import Path

import numpy as np
import pytest

import jscsp
from jscsp.io import Image, write_image

RIDGES = "ridges -q --max-sigma 4 --swc a.swc"


def trees():
    """The nodes, and their length in all."""
    nodes = np.loadtxt("a.swc")
    assert nodes[:, 0].tolist() == list(range(1, len(nodes) + 1))
    assert np.all(nodes[:, 6] < nodes[:, 0])
    children = nodes[nodes[:, 6] > 0]
    steps = children[:, 2:5] - nodes[children[:, 6].astype(int) - 1, 2:5]
    return nodes, np.linalg.norm(steps, axis=1).sum()


def neuron(shape, centre, angles, radius=12, height=300):
    """Neurites of σ 1.5 and height 100, which go 80 past the rim of a disc."""
    offset = np.stack(np.indices(shape), axis=-1) - centre
    image = height * (np.linalg.norm(offset, axis=-1) <= radius)
    for angle in angles:
        course = np.array([np.sin(angle), np.cos(angle)])
        nearest = np.clip(offset @ course, 0, radius + 80)[..., None] * course
        image = np.maximum(image, 100 * np.exp(-np.sum((offset - nearest) ** 2, axis=-1) / 4.5))
    return image


def test_a_cross_is_one_tree_of_two_fibres(run):
    line = np.asarray(jscsp.models.ridge((65, 65), 2.0))
    np.save("a", line + line.T)
    outcome = run("ridges a.npy --swc a.swc --spacing 0.5")
    np.testing.assert_allclose(outcome.numbers("fibre_length"), 32, rtol=0.02)
    assert "so a.swc is not in micrometres" in outcome.lines[1]
    nodes, length = trees()
    assert np.flatnonzero(nodes[:, 6] == -1).tolist() == [0]
    assert set(nodes[:, 1]) == {3}
    assert length == pytest.approx(64, rel=0.02)


@pytest.mark.parametrize(("axes", "columns"), [("YX", [3, 2]), ("ZX", [4, 2]), ("ZY", [4, 3])])
def test_micrometres_with_each_axis_in_its_own_column(run, axes, columns):
    line = np.float32(np.exp(-((np.indices((65, 65))[0] - 32) ** 2) / 8))
    write_image("a.tif", Image(line, axes, (100, 100), "nm"))
    assert run("ridges -q a.tif --swc a.swc").lines == []
    nodes, length = trees()
    np.testing.assert_allclose(nodes[:, columns[0]], 3.2, atol=0.01)
    np.testing.assert_allclose([length, np.ptp(nodes[:, columns[1]])], 6.4, rtol=0.02)
    np.testing.assert_allclose(nodes[:, 5], 0.2 * np.sqrt(2), rtol=0.05)
    assert Path("a.swc").read_text().splitlines()[0].endswith("unit: um")


@pytest.mark.parametrize("polarity", ["bright", "dark"])
def test_neurites_are_one_tree_rooted_in_their_soma(run, rng, polarity):
    image = rng.normal(neuron((220, 220), (108, 112), 0.3 + np.arange(5) * 2 * np.pi / 5), 4)
    np.save("a", np.float32(image if polarity == "bright" else 400 - image))
    assert run(f"{RIDGES} a.npy --polarity {polarity}").status == 0
    nodes, length = trees()
    assert np.flatnonzero(nodes[:, 6] == -1).tolist() == [0]
    np.testing.assert_allclose(nodes[0, 1:6], [1, 112, 108, 0, 12], atol=0.5)
    assert (set(nodes[1:, 1]), np.sum(nodes[:, 6] == 1)) == ({3}, 5)
    assert length == pytest.approx(5 * 92, rel=0.03)
    run(f"{RIDGES} a.npy --polarity {polarity} --no-soma --overwrite")
    assert set(trees()[0][:, 1]) == {3}


def test_two_somas_share_a_fibre_and_a_meeting_of_fibres_is_none(run, rng):
    angles = np.arange(4) * np.pi / 2
    pair = np.maximum(*(neuron((220, 220), (110, x), angles) for x in (50, 170)))
    knot = neuron((220, 220), (110, 110), np.arange(6) * np.pi / 3, height=0)
    for image, kinds in ((pair, [1, 1]), (knot, [3]), (0 * knot, [])):
        np.save("a", np.float32(rng.normal(image, 4)))
        assert run(f"{RIDGES} a.npy --overwrite").status == 0
        roots = [line.split() for line in Path("a.swc").read_text().splitlines() if " -1" in line]
        assert [int(root[1]) for root in roots if root[6] == "-1"] == kinds
