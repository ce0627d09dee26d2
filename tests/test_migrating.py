"""Each row of the tables in docs/migrating.md, run as it is written."""

import functools
import re
from pathlib import Path

import numpy as np
import pytest
from pyscsp import affscsp, discscsp, gaussders
from scipy import ndimage
from scipy.spatial import KDTree
from skimage import data, feature, filters, morphology

import jscsp
from tests.reference import assert_near

PAGE = (Path(__file__).parent.parent / "docs/migrating.md").read_text(encoding="utf-8")
# For each table, the first piece of code in its first two columns, and the text of any third.
TABLES = [
    re.findall(r"^\| `(.+?)`.*? \| `(.+?)`.*?(?: \| (.*))? \|$", table, re.MULTILINE)
    for table in re.findall(r"^\|---.*\n((?:\|.*\n)+)", PAGE, re.MULTILINE)
]
PYSCSP, METHODS, SCIPY, SKIMAGE = TABLES
PHOTO = data.camera()[100:200:2, 200:320:2] / 255
INNER = np.s_[16:-16, 16:-16]


def names_in(*modules):
    return {name: value for module in modules for name, value in vars(module).items()}


def both_sides(theirs, ours, **values):
    numbers = {"σ": 1.7, "σ1": 2.0, "σ2": 1.3, "φ": 0.4, "π": np.pi, "m": 2, "n": 1, "r": 3}
    numbers |= {"xorder": 2, "yorder": 1, "a": 2, "b": 8, "count": 7, "c": 0.01}
    given = {"x": PHOTO, "rgb": np.stack([PHOTO, PHOTO**2, 1 - PHOTO], -1)} | numbers | values
    given |= {"np": np, "partial": functools.partial, "ndimage": ndimage}
    given |= {"feature": feature, "filters": filters, "morphology": morphology}
    x, sigma = given["x"], given["σ"]
    foreign = names_in(ndimage, gaussders, affscsp, discscsp) | given
    own = names_in(jscsp.invariants, jscsp) | given
    if "smoothed" in theirs:
        foreign["smoothed"], own["local_jet"] = discscsp.scspconv(x, sigma), jscsp.jet(x, sigma, 4)
    return eval(theirs, foreign), eval(ours, own)


def test_every_row_is_read():
    rows = re.findall(r"^\|", PAGE, re.MULTILINE)
    assert sum(len(table) + 2 for table in TABLES) == len(rows)


@pytest.mark.parametrize(("theirs", "ours", "_"), PYSCSP)
def test_pyscsp(x64, theirs, ours, _):
    for name, method, _ in METHODS if "name" in theirs else METHODS[:1]:
        expected, actual = both_sides(theirs, ours, name=eval(name), method=eval(method))
        actual = np.asarray(actual)
        if actual.ndim == 1:  # each library chooses its own radius
            actual, expected = (y[len(y) // 2 - 6 : len(y) // 2 + 7] for y in (actual, expected))
        if actual.shape == PHOTO.shape:  # pyscsp reflects the smoothed image anew
            actual, expected = actual[2:-2, 2:-2], expected[2:-2, 2:-2]
        assert_near(actual, expected, 2e-3)


@pytest.mark.parametrize(("theirs", "ours", "agreement"), SCIPY)
def test_scipy(x64, theirs, ours, agreement):
    for sigma in (1.7, 0.8 if agreement.startswith("from") else 0.4):
        expected, actual = both_sides(theirs, ours, σ=sigma)
        assert_near(actual, expected, 2e-2 if "laplace" in theirs else 2e-3)


@pytest.mark.parametrize(("theirs", "ours", "agreement"), SKIMAGE)
def test_scikit_image(theirs, ours, agreement):
    if agreement == "alike":
        check_alike(theirs, ours)
        return
    expected, actual = map(np.asarray, both_sides(theirs, ours, σ=2.0))
    if "eigvals" in theirs:
        expected = np.moveaxis(expected[::-1], 0, -1)
    elif "hessian_matrix" in theirs:
        expected = np.moveaxis(expected[[[0, 1], [1, 2]]], (0, 1), (2, 3))
    place = INNER if "away" in agreement else np.s_[:]
    assert_near(actual[place], expected[place], 1e-2)


def check_alike(theirs, ours):
    """Every point of either result lies near one of the other."""
    y, x = np.indices((80, 90))
    discs = (np.hypot(y - 25, x - 30) < 6) | (np.hypot(y - 55, x - 60) < 8)
    ring = 1 - np.exp(-((np.hypot(y - 40, x - 45) - 25) ** 2) / 8)
    image = ring if "sato" in theirs else ndimage.gaussian_filter(discs.astype(float), 1)
    sigmas = np.geomspace(2, 8, 7) if "blob" in theirs else np.geomspace(1, 3, 4)
    expected, actual = both_sides(theirs, ours, x=image, sigmas=sigmas, b=12)
    expected = np.argwhere(expected) if expected.dtype == bool else expected[:, :2]
    actual = actual.position if hasattr(actual, "position") else np.argwhere(actual)
    assert len(expected) >= 2
    assert KDTree(actual).query(expected)[0].max() < 2
    assert KDTree(expected).query(actual)[0].max() < 2
