"""Flags that add columns or outputs."""

import numpy as np
import pytest

import jscsp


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
