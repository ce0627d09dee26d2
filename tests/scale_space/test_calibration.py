"""`calibrate=True`, on structures that SciPy's functions draw and Gauss-Legendre's rule bins."""

import jax
import numpy as np
import pytest

import jscsp
from experiments.fitting import rms
from experiments.simulate import binned, drawings, spots, structure
from experiments.widths import DETECTORS, LEVELS, detected_widths

KINDS = {
    "laplacian": "blob",
    "det_hessian": "blob",
    "gradient_magnitude": "edge",
    "principal_curvature": "ridge",
}


def error(kind, sigma, rng, shape=(25, 25), count=12, **options):
    drawn = drawings(kind, sigma, count, rng, shape, np.array(options.get("spacing", 1)))
    widths = detected_widths(kind, drawn, calibrate=True, **options)
    assert len(widths) >= count
    return rms(widths / sigma - 1)


@pytest.mark.parametrize("kind", DETECTORS)
def test_each_detector_reports_the_true_width(kind, rng, each_engine):
    for sigma, bound in (0.5, 0.06), (0.7, 0.015), (1, 0.004), (2, 0.002), (3, 0.002):
        assert error(kind, sigma, rng) < bound


@pytest.mark.slow(every=4)
@pytest.mark.parametrize("kind", DETECTORS)
@pytest.mark.parametrize(
    "method", ["sampled", "integrated", "hybrid_sampled", "hybrid_integrated", "linear_integrated"]
)
def test_every_method(kind, method, rng):
    assert error(kind, 1, rng, method=method, include_ends=False) < 0.02


@pytest.mark.slow(every=4)
@pytest.mark.parametrize("kind", DETECTORS)
@pytest.mark.parametrize(
    ("shape", "spacing"), [((25,), 1.5), ((17, 25), (1.5, 0.8)), ((13, 19, 19), (2, 1, 1))]
)
def test_every_dimension_and_spacing(kind, shape, spacing, rng):
    assert error(kind, 1.5, rng, shape, 4, spacing=spacing) < 0.02


@pytest.mark.parametrize(("feature", "kind"), KINDS.items())
def test_a_map_of_scales_holds_the_width_and_0_for_what_is_sharper_than_any(feature, kind):
    for sigma, direction in (0.6, [0, 1]), (0.8, [0.6, 0.8]), (0.01, [0, 1]):
        image = binned(
            lambda u, d=direction, s=sigma: structure(kind, u - 12, np.array(d), s), (25, 25)
        )
        selected = jscsp.select_scale(image, LEVELS, feature, calibrate=True).sigma[12, 12]
        assert selected == pytest.approx(sigma * (sigma > 0.1), rel=0.015)


@pytest.mark.slow(every=4)
@pytest.mark.parametrize(("feature", "kind"), KINDS.items())
def test_a_point_between_samples(feature, kind, rng):
    for image, centre, _ in zip(*drawings(kind, 0.7, 5, rng, (25, 25)), strict=True):
        selected = jscsp.select_scale(image, LEVELS, feature, at=centre, calibrate=True)
        assert selected.sigma == pytest.approx(0.7, rel=0.03)


@pytest.mark.parametrize(("ndim", "gamma"), [(1, 1), (3, 1), (2, 0.8)])
def test_a_blob_has_its_own_width_whatever_the_dimension_and_gamma(ndim, gamma):
    image = spots((21,) * ndim, [[10] * ndim], 1.2)
    selected = jscsp.select_scale(image, LEVELS, gamma=gamma, calibrate=True).sigma
    assert selected[(10,) * ndim] == pytest.approx(1.2, rel=0.003)


@pytest.mark.slow
def test_the_width_changes_as_fast_as_the_true_one_does():
    def width(sigma):
        ridge = jscsp.models.ridge((5, 21), sigma, method="integrated")
        return jscsp.detect_ridges(ridge, [0.5, 0.7, 1, 1.4], calibrate=True).sigma[2, 10]

    assert jax.jit(jax.grad(width))(0.7) == pytest.approx(1, abs=0.05)


def test_only_the_widths_change_and_one_at_the_upper_end_stays(rng):
    image = rng.normal(spots((64, 64), [[12.2, 12.4], [40, 40]], [[0.7], [6]]), 0.002)
    plain, blobs = (jscsp.detect_blobs(image, LEVELS, calibrate=flag) for flag in (False, True))
    np.testing.assert_array_equal(blobs.position, plain.position)
    np.testing.assert_allclose(np.sort(blobs.sigma), [0.7, 4], rtol=0.01)
    ratios = jscsp.blob_snr(image, blobs, LEVELS, calibrate=True)
    np.testing.assert_allclose(ratios, jscsp.blob_snr(image, plain, LEVELS), rtol=1e-4)
    tiled = jscsp.chunked.detect_blobs(image, LEVELS, calibrate=True, chunks=32)
    np.testing.assert_allclose(tiled.sigma, blobs.sigma, rtol=1e-4)


def test_paths_have_calibrated_widths():
    image = binned(lambda u: structure("ridge", u - 24, np.array([0.6, 0.8]), 0.8), (49, 49))
    assert np.median(jscsp.trace_ridges(image, [0.5, 1, 2]).sigma) == pytest.approx(0.8, rel=0.03)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (jscsp.select_scale, {"feature": lambda jet: jet[2, 0]}, "needs a named feature"),
        (jscsp.select_scale, {"gamma": 2}, "needs 0 < gamma < 2"),
        (jscsp.select_scale, {"spacing": (1, 1000)}, "ratio of the spacings"),
        (jscsp.detect_blobs, {"sigmas": 1.0}, "needs a grid of sigmas"),
        (
            jscsp.detect_blobs,
            {"feature": lambda jet: jet[2, 0], "polarity": "both"},
            "'laplacian' or 'det_hessian'",
        ),
        (jscsp.detect_edges, {"calibrate": "yes"}, "calibrate must be True or False"),
    ],
)
def test_what_has_no_model_is_refused(function, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        function(np.ones((9, 9)), **{"sigmas": [1, 2, 4], "calibrate": True, **options})
