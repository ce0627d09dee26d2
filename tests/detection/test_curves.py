import functools

import jax
import numpy as np
import pytest
from scipy import ndimage, special

import jscsp

SIGMAS = np.geomspace(1, 8, 10)
POINTS = np.moveaxis(np.indices((120, 120)), 0, -1)
CENTRE = np.array([59.3, 59.8])
DETECTORS = {
    "edge": functools.partial(jscsp.detect_edges, sigmas=SIGMAS),
    "ridge": functools.partial(jscsp.detect_ridges, sigmas=SIGMAS),
}
each_kind = pytest.mark.parametrize("kind", DETECTORS)


def profile(kind, distance, width):
    return (
        special.ndtr(distance / width) if kind == "edge" else np.exp(-((distance / width) ** 2) / 2)
    )


def located(curves, region=True, spacing=1):
    mask = np.asarray(curves.mask) & region
    shift = np.asarray(curves.offset)[..., None] * np.asarray(curves.normal)
    return mask, np.argwhere(mask) * spacing + shift[mask], np.asarray(curves.sigma)[mask]


def neighbours(mask):
    return ndimage.convolve(mask.astype(int), np.ones((3,) * mask.ndim, int), mode="constant") - 1


@each_kind
@pytest.mark.parametrize("width", [1.5, 6])
@pytest.mark.parametrize("degrees", [0, 17, 45, 90, 121])
def test_straight_lines_are_thin_whole_and_in_place(kind, width, degrees):
    normal = np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
    curves = DETECTORS[kind](profile(kind, (POINTS - CENTRE) @ normal, width))
    inner = (np.abs(POINTS - CENTRE) < 25).all(axis=-1)
    mask, points, sigma = located(curves, inner)
    assert len(points) >= 48
    assert (neighbours(np.asarray(curves.mask))[mask] == 2).all()
    assert np.abs((points - CENTRE) @ normal).max() < 0.1
    np.testing.assert_allclose(sigma, width, rtol=0.1)
    alignment = np.asarray(curves.normal)[mask] @ normal
    assert (alignment if kind == "edge" else np.abs(alignment)).min() > 0.999


@each_kind
@pytest.mark.parametrize("degrees", [0, 6, 30])
def test_lines_sharper_than_the_finest_level_have_no_gaps(kind, degrees):
    across = (POINTS - CENTRE) @ [np.cos(np.radians(degrees)), np.sin(np.radians(degrees))]
    curves = DETECTORS[kind](
        across > 0 if kind == "edge" else np.abs(across) < 0.7, threshold_rel=0.3
    )
    mask, _, _ = located(curves, (np.abs(POINTS - CENTRE) < 25).all(axis=-1))
    assert mask.sum() >= 48
    assert (neighbours(np.asarray(curves.mask))[mask] == 2).all()


@each_kind
@pytest.mark.parametrize("width", [1.5, 3])
def test_a_ring_is_one_closed_curve(kind, width):
    radius = np.linalg.norm(POINTS - CENTRE, axis=-1)
    mask, points, sigma = located(DETECTORS[kind](profile(kind, radius - 42, width)))
    assert ndimage.label(mask, np.ones((3, 3)))[1] == 1
    assert (neighbours(mask)[mask] == 2).all()
    assert np.abs(np.linalg.norm(points - CENTRE, axis=1) - 42).max() < 0.2
    np.testing.assert_allclose(sigma, width, rtol=0.1)


@each_kind
@pytest.mark.parametrize("x", [0 * POINTS[..., 0], 7.3 + 0 * POINTS[..., 0], POINTS[..., 0]])
def test_constants_have_no_curves_and_no_frame(kind, x):
    curves = DETECTORS[kind](x)
    inner = np.s_[30:-30] if np.ptp(x) else np.s_[:]  # a reflected ramp does bend at its ends
    assert not curves.mask[inner].any()
    assert curves.normal.shape == (120, 120, 2)
    assert np.isnan(curves.sigma[inner]).all()


@each_kind
def test_dtype_intensity_and_thresholds(kind):
    x = np.round(200 * profile(kind, POINTS[..., 1] - 70.2, 2))
    expected = DETECTORS[kind](x.astype(np.float32))
    for same in (x.astype("u1"), x.astype(">u2"), 1e-15 * x, 1e15 * x):
        np.testing.assert_allclose(DETECTORS[kind](same).sigma, expected.sigma, rtol=1e-3)
    peak = {"edge": 0.28, "ridge": -0.35}[kind] * 200 / 2**0.5
    np.testing.assert_allclose(expected.response[:, 70], peak, rtol=0.05)
    assert DETECTORS[kind](x, threshold=0.9 * abs(peak)).mask.sum() == 120
    assert DETECTORS[kind](x, threshold=1.1 * abs(peak)).mask.sum() == 0


@each_kind
def test_a_nan_is_reported_and_stays_local(kind):
    x = profile(kind, POINTS[..., 1] - 70.2, 2)
    x[0, 70] = np.nan
    curves = DETECTORS[kind](x)
    assert np.isnan(curves.response[:20, 70]).all()
    assert curves.mask[70:, 70].all()


def test_ridges_of_width_2_and_6_and_a_blob_that_is_none():
    x = sum(profile("ridge", POINTS[..., 1] - at, width) for at, width in ((15, 2), (55, 6)))
    x += profile("ridge", np.linalg.norm(POINTS - (75, 100), axis=-1), 3)
    curves = DETECTORS["ridge"](x)
    assert np.unique(np.nonzero(curves.mask)[1]).tolist() == [15, 55]
    np.testing.assert_allclose(curves.sigma[75, (15, 55)], (2, 6), rtol=0.05)


@pytest.mark.parametrize("width", [1, 2, 4])
def test_a_ridge_has_an_edge_on_each_flank_and_none_on_top(width):
    across = (POINTS - CENTRE) @ [np.sin(0.1), np.cos(0.1)]
    curves = DETECTORS["edge"](profile("ridge", across, width))
    assert (curves.mask[30:90].sum(axis=1) == 2).all()


def test_dark_ridges_are_the_bright_ridges_of_the_negative(rng):
    x = ndimage.gaussian_filter1d(rng.normal(size=200), 2)
    detect = functools.partial(jscsp.detect_ridges, sigmas=[1, 1.5, 2], threshold=0.02)
    dark, bright, both = detect(x, polarity="dark"), detect(-x), detect(x, polarity="both")
    assert dark.mask.sum() > 5
    np.testing.assert_array_equal(dark.mask, bright.mask)
    np.testing.assert_allclose(dark.response, -bright.response, atol=1e-5)
    np.testing.assert_array_equal(both.mask & (both.response > 0), dark.mask)


@pytest.mark.parametrize("course", [(0, 0, 1), (1, 0, 0), (0.3, 0.5, 0.81), (0.6, 0.6, -0.53)])
def test_tubes_in_an_anisotropic_volume(course):
    spacing, centre = np.array([1.5, 1, 1]), (16.2, 15.6, 15.3)
    course = course / np.linalg.norm(course)
    points = np.moveaxis(np.indices((22, 32, 32)), 0, -1) * spacing - centre
    x = profile("ridge", np.linalg.norm(np.cross(points, course), axis=-1), 2.5)
    curves = jscsp.detect_ridges(x, [2, 2.4, 2.9], spacing=spacing)
    mask, found, sigma = located(curves, (np.abs(points) < 7).all(axis=-1), spacing)
    assert len(found) >= 9
    assert (neighbours(np.asarray(curves.mask))[mask] == 2).all()
    assert np.linalg.norm(np.cross(found - centre, course), axis=1).max() < 0.2
    np.testing.assert_allclose(sigma, 2.5, rtol=0.1)


@pytest.mark.slow(every=2)
def test_ends_of_the_range_batches_and_gradients():
    n = np.arange(40.0)
    x = np.stack([profile("edge", n - 20.2, width) for width in (1.3, 4)], axis=1)
    detect = functools.partial(jscsp.detect_edges, sigmas=[1, 1.5, 2], axes=0)
    assert detect(x).sigma[20, 1] == 2
    assert detect(x, include_ends=False).mask.sum(axis=0).tolist() == [1, 0]

    def position(shift):
        return detect(jax.scipy.special.ndtr((n - shift) / 1.3)).offset[20]

    moves = jax.jit(jax.value_and_grad(position))
    assert moves(20.2)[0] == pytest.approx(0.2, abs=0.05)
    assert moves(20.2)[1] == pytest.approx(float(moves(20.25)[0] - moves(20.15)[0]) / 0.1, rel=0.01)


def test_empty_signals_and_refusals():
    assert jscsp.detect_edges(np.zeros((0, 4)), SIGMAS).normal.shape == (0, 4, 2)
    with pytest.raises(ValueError, match="ridges are defined for 1 to 3 filtered axes"):
        jscsp.detect_ridges(np.zeros((2,) * 4), SIGMAS)
    with pytest.raises(ValueError, match="polarity must be one of"):
        jscsp.detect_ridges(np.zeros(4), SIGMAS, polarity=None)
    with pytest.raises(ValueError, match="at least 3"):
        jscsp.detect_edges(np.zeros(4), [1, 2])


def test_a_bead_does_not_set_the_threshold_for_lines():
    x = 100 * profile("ridge", POINTS[..., 1] - 40, 2)
    x += 3000 * profile("ridge", np.linalg.norm(POINTS - (60, 80), axis=-1), 2)
    mask = np.asarray(DETECTORS["ridge"](x).mask)
    assert mask[:, 40].all()
    assert mask.sum() == 120


def test_a_ridge_on_a_plane_that_rises_along_it():
    x = 20 * profile("ridge", POINTS[..., 1] - 60, 5) + 0.75 * POINTS[..., 0]
    curves = DETECTORS["ridge"](x)
    assert np.asarray(curves.mask)[5:-5, 60].all()
    np.testing.assert_allclose(curves.sigma[20:-20, 60], 5, rtol=0.02)


@each_kind
def test_the_automatic_threshold_keeps_a_faint_wide_curve_at_its_width(kind, rng):
    noise = rng.normal(0, 0.2, (120, 120))
    assert DETECTORS[kind](noise, threshold="auto").mask.sum() <= 5
    curves = DETECTORS[kind](noise + profile(kind, POINTS[..., 1] - 60, 5), threshold="auto")
    _, points, sigma = located(curves)
    assert np.sum(np.abs(points[:, 1] - 60) < 2) >= 0.9 * max(len(points), 120)
    assert np.median(sigma) == pytest.approx(5, rel=0.2)


@each_kind
def test_what_lies_under_the_mask_has_no_effect(kind, rng):
    x = 100 + 20 * profile(kind, POINTS[..., 1] - 60, 2) + rng.normal(size=(120, 120))
    valid = np.linalg.norm(POINTS - CENTRE, axis=-1) < 45
    detect = functools.partial(DETECTORS[kind], threshold="auto", mask=valid)
    curves = detect(np.where(valid, x, np.nan))
    np.testing.assert_array_equal(detect(np.where(valid, x, 0)).response, curves.response)
    mask = np.asarray(curves.mask)
    assert not mask[~valid].any()
    assert 85 <= mask[:, 59:62].sum() == mask.sum()


def test_each_item_of_a_batch_has_its_own_noise_also_under_jit(rng):
    line = profile("edge", POINTS[:40, :40, 1] - 20, 1.5)
    x = np.stack([line + rng.normal(0, s, line.shape) for s in (0.02, 5)], axis=-1)
    detect = functools.partial(
        jscsp.detect_edges, sigmas=[1, 1.5, 2], threshold="auto", axes=(0, 1)
    )
    mask = np.asarray(detect(x).mask)
    assert mask.sum(axis=(0, 1)).tolist() == [40, 0]
    np.testing.assert_array_equal(jax.jit(detect)(x).mask, mask)
    with pytest.raises(ValueError, match="threshold must be a number or 'auto'"):
        detect(x, threshold="otsu")
