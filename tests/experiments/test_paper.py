import sys

import numpy as np
import pytest

from experiments import paper_check
from experiments.__main__ import main
from experiments.paper import claims
from experiments.paper.protocol import SIZES
from experiments.paper.refinement import sweep


@pytest.mark.parametrize(
    ("feature", "method"),
    [
        ("laplacian", "sampled"),
        ("det_hessian", "discrete"),
        ("gradient_magnitude", "hybrid_sampled"),
        ("principal_curvature", "integrated"),
    ],
)
def test_selected_scales_agree_with_pyscsp(x64, feature, method):
    sizes = SIZES[::12]
    expected = [paper_check.pyscsp_scale(size, feature, method) for size in sizes]
    assert np.isfinite(expected).any()
    np.testing.assert_allclose(sweep(sizes, feature, method), expected, atol=1e-4)


def test_a_gap_loses_a_comparison():
    row = claims.compare("claim", "case", np.array([1, np.nan, 1]), np.array([2, 2, np.nan]))
    assert (row["true in"], row["gaps"], row["verdict"]) == (2, 2, "in most cases")


def test_an_unwritable_folder_gets_one_line(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(SystemExit, match=r"^cannot write to .*choose a folder with --output$"):
        main(["paper", "--output", str(tmp_path / "file" / "results")])


def test_a_missing_extra_gets_one_line(monkeypatch):
    monkeypatch.delitem(sys.modules, "experiments.paper")
    monkeypatch.setitem(sys.modules, "tqdm", None)
    with pytest.raises(SystemExit, match=r"^tqdm is not installed.*\[experiments\].*jscsp$"):
        main(["paper"])
