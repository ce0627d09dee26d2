import numpy as np
import pytest

from jscsp.io import read_image
from jscsp.io._open import open_image


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.tif"


@pytest.fixture
def stack(rng):
    return rng.integers(0, 256, (5, 32, 48), np.uint8)


@pytest.fixture
def read(rng):
    """`read_image`, which also checks that pieces of the file are pieces of the whole."""

    def read(path, axes=None, series=None):
        whole = read_image(path, axes=axes, series=series)
        with open_image(path, axes, series) as image:
            for _ in range(6):
                ends = [np.sort(rng.choice(n + 1, 2, replace=False)) for n in whole.data.shape]
                box = tuple(slice(*pair) for pair in ends)
                np.testing.assert_array_equal(image.data[box], whole.data[box], strict=True)
        return whole

    return read
