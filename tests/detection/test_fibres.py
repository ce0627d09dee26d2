"""Whole fibres, meshes and the tubes of a microscope."""

import numpy as np
import pytest

import jscsp

SIGMAS = np.geomspace(1, 6, 9)


def line(distance):
    return np.exp(-(distance**2) / 4.5)


@pytest.mark.parametrize("degrees", [90, 55, 35])
def test_crossing_fibres_stay_whole(degrees, rng):
    (y, x), angle = np.indices((128, 128)) - 63.5, np.radians(degrees)
    image = (
        line(y)
        + line(y * np.cos(angle) - x * np.sin(angle))
        + line(np.hypot(y - 50, np.maximum(abs(x + 40) - 15, 0)))
    )
    paths = jscsp.trace_ridges(rng.normal(image, 0.03), SIGMAS)
    slanted = 127 / max(np.cos(angle), np.sin(angle))
    np.testing.assert_allclose(np.sort(paths.fibre_length)[1:], [127, slanted], rtol=0.03)
    assert len(np.unique(paths.component)) == 2


def test_a_fine_mesh_is_not_taken_for_noise(each_engine, rng):
    y, x = np.indices((120, 120)) % 12 - 6
    paths = jscsp.trace_ridges(rng.normal(np.maximum(line(y), line(x)), 0.05), SIGMAS)
    assert paths.length.sum() == pytest.approx(20 * 119, rel=0.05)


def test_rounding_makes_no_edges():
    y, x = np.indices((128, 128))
    disc = np.rint(50 + 0.1 * x + 80 * (np.hypot(x - 64, y - 64) < 30))
    assert jscsp.trace_edges(disc, SIGMAS).closed.tolist() == [True]


@pytest.mark.parametrize("aspect", [None, (3, 1, 1)])
def test_a_fibre_that_is_three_times_as_wide_in_z(aspect, rng):
    z, y, _ = np.indices((24, 32, 64))
    x = rng.normal(100 * np.exp(-((z - 12) ** 2 + (y - 16) ** 2) / 2.88), 3)
    paths = jscsp.trace_ridges(x, SIGMAS[:5] / 10, spacing=(0.3, 0.1, 0.1), aspect=aspect)
    np.testing.assert_allclose(paths.length, [6.3], rtol=0.05)
    np.testing.assert_allclose(np.median(paths.position[:, :2], axis=0), [3.6, 1.6], atol=0.03)


def test_a_faint_line_with_bright_beads(rng):
    y, x = np.indices((64, 200))
    beads = 200 * np.exp(-((y - 32) ** 2 + (x % 20 - 10) ** 2) / 12.5)
    paths = jscsp.trace_ridges(rng.normal(30 * line(y - 32) + beads, 3), SIGMAS)
    np.testing.assert_allclose(paths.length, [199], rtol=0.05)
