import numpy as np
import pytest

from jscsp import models
from tests import reference
from tests.reference import METHODS, assert_near


@pytest.mark.parametrize("method", METHODS)
def test_models_are_sharp_signals_smoothed(x64, method):
    rows, columns = np.indices((20, 31)) - np.array([10, 15])[:, None, None]
    sharp = {
        models.blob: (rows == 0) & (columns == 0),
        models.ridge: columns == 0,
        models.edge: np.sign(columns) / 2,
    }
    for model, signal in sharp.items():
        expected = reference.derivative(signal, 0.4, 0, method, "nearest")
        if model is not models.blob:  # these are blurred across only
            expected /= reference.kernel(0.4, 0, method, 20).sum()
        assert_near(model(rows.shape, 0.4, method=method), expected, 1e-12)


def test_refuses_bad_shapes():
    with pytest.raises(ValueError, match="at least one axis"):
        models.blob((), 1.0)
    with pytest.raises(ValueError, match="shape must be at least 0"):
        models.edge((3, -1), 1.0)
