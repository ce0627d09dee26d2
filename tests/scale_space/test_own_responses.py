"""`select_from_stack` and `detect_from_stack`."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, spatial
from skimage import data

import jscsp

SIGMAS = np.geomspace(1, 6, 9)
SKY = np.float32(data.hubble_deep_field()[300:396, 400:512].mean(axis=-1) / 255)


def dome(sigmas, peak, height=1.0):
    """A parabola in log σ, whose top any three levels give exactly."""
    return height * (1 - np.log(np.divide(sigmas, peak)) ** 2 / 8)


def bump(sigmas, shape, centre, peak):
    offsets = np.moveaxis(np.indices(shape), 0, -1) - centre
    return np.multiply.outer(dome(sigmas, peak), np.exp(-np.sum(offsets**2, axis=-1) / 18))


@given(peak=st.floats(1.4, 4), height=st.sampled_from([-3e20, -1, 1e-20, 2]))
def test_the_top_of_a_parabola_on_an_uneven_grid(peak, height):
    sigmas = [1, 1.2, 2, 2.3, 4, 6]
    found = jscsp.select_from_stack(dome(sigmas, peak, height), sigmas)
    np.testing.assert_allclose(found, (peak, height, True), rtol=1e-4)


@pytest.mark.parametrize("refine", ["parabolic", None])
@pytest.mark.parametrize("polarity", ["bright", "dark", "both"])
def test_it_selects_what_select_scale_does(polarity, refine):
    stack = -jscsp.scale_space(SKY, SIGMAS, "laplacian")
    found = jscsp.select_from_stack(stack, SIGMAS, polarity=polarity, refine=refine)
    expected = jscsp.select_scale(SKY, SIGMAS, polarity=polarity, refine=refine)
    assert 0.2 < np.mean(expected.found) < 1
    np.testing.assert_allclose(found.sigma, expected.sigma, rtol=1e-3)
    np.testing.assert_allclose(found.response, -expected.response, atol=1e-6)


def test_a_sample_that_is_not_finite_has_no_scale_and_spoils_no_gradient():
    stack = np.float32(np.stack([dome(SIGMAS, 2.0)] * 3, axis=1))
    stack[7, 1], stack[:, 2] = np.nan, SIGMAS
    assert jscsp.select_from_stack(stack, SIGMAS).found.tolist() == [True, False, False]
    slopes = jax.grad(lambda y: jscsp.select_from_stack(y, SIGMAS).sigma[0])(stack)
    assert np.isfinite(slopes).all()
    assert np.count_nonzero(slopes) == 3
    assert not jax.jit(jscsp.select_from_stack)(stack, SIGMAS[::-1]).found.any()


def test_it_detects_what_detect_blobs_does(each_engine):
    stack = -jscsp.scale_space(SKY, SIGMAS, "laplacian", spacing=0.5)
    found = jscsp.detect_from_stack(stack, SIGMAS, threshold=0.02, spacing=0.5)
    expected = jscsp.detect_blobs(SKY, SIGMAS, threshold=0.02, spacing=0.5)
    assert found.count == expected.count > 10
    distance, row = spatial.KDTree(expected.position).query(found.position)
    assert distance.max() < 0.02
    np.testing.assert_allclose(found.sigma, expected.sigma[row], rtol=0.02)
    np.testing.assert_allclose(found.response, -expected.response[row], rtol=0.01)


@pytest.mark.parametrize("shape", [(70, 50), (5, 9, 8, 7)])
def test_every_maximum_of_noise_is_found(rng, shape):
    stack = np.float32(rng.normal(size=shape))
    is_top = (stack == ndimage.maximum_filter(stack, 3, mode="nearest")) & (stack > 0)
    sigmas = np.geomspace(1, 4, len(stack))
    assert jscsp.detect_from_stack(stack, sigmas, threshold=0, overlap=1).count == is_top.sum()


def test_a_batch_under_jit_is_refined_between_samples_and_levels():
    centres, peaks = np.array([[10.3, 12.6], [0, 7.2]]), [2.2, 3.7]
    stacks = np.stack([bump(SIGMAS, (21, 23), *each) for each in zip(centres, peaks, strict=True)])
    blobs = jax.jit(jax.vmap(lambda y: jscsp.detect_from_stack(y, SIGMAS, max_count=2)))(stacks)
    assert blobs.count.tolist() == [1, 1]
    np.testing.assert_allclose(blobs.position[:, 0], centres, atol=0.01)
    np.testing.assert_allclose(blobs.sigma[:, 0], peaks, rtol=1e-3)


def test_the_gradient_moves_a_maximum_with_its_response(x64):
    def found(stack):
        blobs = jscsp.detect_from_stack(stack, SIGMAS, max_count=1)
        return blobs.position[0, 0] + 10 * blobs.sigma[0]

    stack = bump(SIGMAS, (31,), 10.3, 2.2)
    change = (bump(SIGMAS, (31,), 10.3 + 1e-6, 2.2 + 1e-6) - stack) / 1e-6
    stack[:, -1] = np.nan
    assert np.vdot(jax.grad(found)(stack), change) == pytest.approx(11, rel=0.01)


def test_refuses():
    stack = np.zeros((9, 4, 5))
    for function in (jscsp.select_from_stack, jscsp.detect_from_stack):
        with pytest.raises(ValueError, match="a level for each of the 9 sigmas"):
            function(stack.T, SIGMAS)
        with pytest.raises(ValueError, match="strictly increasing"):
            function(stack, SIGMAS[::-1])
    with pytest.raises(ValueError, match="refine must be one of 'parabolic', None"):
        jscsp.select_from_stack(stack, SIGMAS, refine="gradient")
    with pytest.raises(ValueError, match="threshold must be a number"):
        jscsp.detect_from_stack(stack, SIGMAS, threshold="auto")
    with pytest.raises(ValueError, match="pass max_count"):
        jax.jit(lambda y: jscsp.detect_from_stack(y, SIGMAS))(stack)
    assert jscsp.detect_from_stack(stack[:, :0], SIGMAS).count == 0
    assert jscsp.select_from_stack(stack[:, :0], SIGMAS).sigma.shape == (0, 5)
