"""Flags that add columns or outputs."""

import numpy as np
import pytest

import jscsp
from experiments.simulate import binned, lattice, structure
from experiments.simulate import spots as draw_spots


def column(outcome, name):
    assert outcome.status == 0, outcome.lines
    return outcome.numbers(name).ravel().tolist()


@pytest.fixture
def noisy(run, spots, rng):
    for name in "ab":
        np.save(name, np.float32(rng.normal(spots, 3)))
    return np.load("a.npy")


def test_the_snr_column(run, noisy):
    sigmas = np.geomspace(1, 4, 9)
    expected = jscsp.blob_snr(noisy, jscsp.detect_blobs(noisy, sigmas, min_snr=8), sigmas)
    assert len(expected) == 2
    np.testing.assert_allclose(
        column(run("blobs a.npy --min-snr 8 --max-sigma 4"), "snr"), expected, 1e-4
    )


def test_a_pooled_run_gives_its_advice_once(run, noisy):
    outcome = run("blobs a.npy b.npy --pooled --max-sigma 2.5 -q")
    assert len(column(outcome, "snr")) == 4
    assert [line.split(",")[0] for line in outcome.lines] == ["in 2 images: 2 at the largest sigma"]


@pytest.mark.slow
def test_flux(run, rng):
    spot = np.asarray(jscsp.models.blob((41, 41), 1.5))
    np.save("a", rng.poisson(20 + 1414 * spot / spot.sum()).astype("u2"))
    for flags in ("--deblend --sigma 1.4", "--details --min-snr 8"):
        assert column(run(f"blobs a.npy {flags}"), "flux") == [pytest.approx(1414, rel=0.15)]
    assert "takes no --polarity" in run("blobs a.npy --deblend --sigma 1 --polarity dark").lines[0]


@pytest.mark.parametrize("kind", ["blob", "edge", "ridge"])
def test_calibrate_and_fit_give_the_true_width(run, kind, rng):
    image = binned(lambda u: structure(kind, u - 16.2, np.array([0.6, 0.8]), 0.7), (33, 33))
    np.save("a", np.float32(rng.normal(image, 0.001)))
    command = f"{kind}s a.npy --spacing 2 --min-sigma 1 --max-sigma 4"
    assert np.median(column(run(command), "sigma")) > 1.7
    for flags in "--calibrate", "--fit", "--calibrate --fit --min-snr 8":
        outcome = run(f"{command} {flags}")
        assert np.median(column(outcome, "sigma")) == pytest.approx(1.4, rel=0.02)
    assert 0 < float(outcome.rows[len(outcome.rows) // 2]["sigma_error"]) < 0.01


@pytest.mark.slow
def test_paths_are_fitted_with_an_aspect_and_a_length(run, rng):
    image = binned(
        lambda u: structure("ridge", (u - 24) / [2, 1], np.array([0.6, 0.8]), 1), (49, 49)
    )
    np.save("a", np.float32(rng.normal(image, 0.001)))
    outcome = run("ridges a.npy --paths --aspect 2,1 --length 8 --min-sigma 0.7")
    sigma, y, x = outcome.numbers("sigma", "y", "x").T
    assert np.median(sigma) == pytest.approx(1, rel=0.005)
    assert np.median(np.abs(0.3 * (y - 24) + 0.8 * (x - 24))) < 0.005
    assert list(outcome.rows[0])[-8:-6] == ["fibre_length", "amplitude"]


@pytest.mark.slow
def test_tilted_adds_the_covariance_with_the_letters_of_the_file(run):
    np.save(
        "a", binned(lambda u: structure("ellipse", u - 16.2, np.array([0.6, 0.8]), 1), (33, 33))
    )
    outcome = run("blobs a.npy --tilted --axes ZX")
    found = outcome.numbers("zz_covariance", "zx_covariance", "xx_covariance")
    np.testing.assert_allclose(found, [[2.08, 1.44, 2.92]], rtol=1e-3)


def test_many_failed_fits_come_with_the_flags_that_help(run, rng):
    centres = lattice(4, 24, rng)
    np.save("a", rng.normal(draw_spots((96, 96), centres, 1.5) + 0.3 * np.arange(96), 0.01))
    command = "blobs a.npy --max-sigma 3 --border 6 -q --fit"
    assert run(command).lines[0].endswith("; try --background plane --neighbours")
    assert not run(f"{command} --background plane --neighbours").lines


@pytest.mark.slow
def test_neighbours_give_the_blur_of_a_bar(run, rng):
    def edge(u):
        return structure("edge", u, np.array([0, 1]), 0.8)

    np.save(
        "a", np.float32(rng.normal(binned(lambda u: edge(u - 14) - edge(u - 17), (33, 33)), 0.002))
    )
    outcome = run("edges a.npy --max-sigma 1.2 --neighbours")
    assert np.median(column(outcome, "sigma")) == pytest.approx(0.8, rel=0.02)
