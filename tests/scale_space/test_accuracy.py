import jax
import numpy as np
import pytest
from pyscsp import discscsp
from scipy import ndimage
from skimage import data

import jscsp
from tests import reference
from tests.reference import ALL_METHODS, METHODS, MODES, assert_near
from tests.scale_space.calls import unbounded

pytestmark = [pytest.mark.usefixtures("each_engine"), pytest.mark.engines_in_turn]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("mode", MODES)
def test_matches_the_extended_signal(x64, rng, method, mode):
    # The second kernel is longer than its axis.
    x, sigma = rng.random((11, 9)), (0.45, 7.0)
    jet = jscsp.jet(x, sigma, method=method, mode=mode, cval=0.7)
    for order, actual in jet.derivatives.items():
        assert_near(actual, reference.derivative(x, sigma, order, method, mode, 0.7), 1e-8)


@pytest.mark.parametrize(
    ("method", "mode"), list(zip(ALL_METHODS, MODES[:2] * 2 + ("wrap",) * 2, strict=True))
)
def test_unbounded_sigma_matches_at_every_scale(x64, rng, method, mode):
    x = rng.random(45)
    for sigma in (0.2, 0.59, 0.61, 3.0):
        actual = unbounded(jscsp.derivative, x, sigma, order=3, method=method, mode=mode)
        assert_near(actual, reference.derivative(x, sigma, 3, method, mode), 1e-8)


@pytest.mark.parametrize("mode", ["nearest", "constant"])
def test_long_signal_with_a_long_kernel(x64, rng, mode):
    x = rng.random(9000)
    actual = jscsp.derivative(x, 20.0, 1, mode=mode, cval=2)
    assert_near(actual, reference.derivative(x, 20, 1, mode=mode, cval=2), 1e-8)


@pytest.mark.parametrize(
    ("shape", "mode"),
    [((1301, 1250), "mirror"), ((131, 115, 110), "constant"), ((1_600_001,), "wrap")],
)
def test_tiles_join_without_seams(rng, shape, mode):
    x = rng.random(shape, np.float32)
    expected = ndimage.gaussian_filter(x, 0.9, mode=mode, truncate=7)
    assert_near(jscsp.smooth(x, 0.9, method="hybrid_sampled", mode=mode), expected, 2e-6)


def test_large_batches_and_channels(rng):
    x = rng.random((3, 450, 400, 3), np.float32)
    expected = ndimage.gaussian_filter(x, (0, 0.6, 0.9, 0), truncate=7)
    assert_near(jscsp.smooth(x, (0.9, 0.6), axes=(-2, 1), method="hybrid_sampled"), expected, 2e-6)


def test_four_dimensions_and_high_order(x64, rng):
    x, order = rng.random((4, 3, 2, 5)), (1, 0, 2, 5)
    assert_near(jscsp.derivative(x, 0.1, order), reference.derivative(x, 0.1, order), 1e-8)


def test_smoothing_matches_pyscsp(x64, rng):
    x = rng.random((30, 31))
    assert_near(jscsp.smooth(x, 0.45), discscsp.scspconv(x, 0.45, "discgauss", 1e-12), 1e-7)


@pytest.mark.parametrize(
    ("pedestal", "order", "sigma", "tolerance", "mode"),
    [
        (30000, 2, 8, 1e-3, "reflect"),
        (30000, 2, 8, 1e-3, "constant"),
        (0, 4, 4, 1e-2, "reflect"),
        (0, 4, 8, 1e-2, "reflect"),
        (0, 4, 16, 1e-2, "reflect"),
    ],
)
def test_float32_on_a_photograph(pedestal, order, sigma, tolerance, mode):
    x = data.camera()[::2, ::2].astype(np.float32) + pedestal
    inner = np.s_[64:-64, 64:-64] if mode == "constant" else np.s_[:]
    for index, actual in jscsp.jet(x, sigma, order, gamma=1, mode=mode).derivatives.items():
        expected = sigma ** sum(index) * reference.derivative(x, sigma, index, mode=mode)
        assert_near(np.asarray(actual)[inner], expected[inner], tolerance)


@pytest.mark.parametrize("sigma", [16, 60, 2])
@pytest.mark.slow(every=4)
def test_first_derivatives_of_noise_on_a_pedestal(each_engine, rng, sigma):
    x = np.float32(30000 + rng.normal(size=(401, 401)))
    traced = jax.jit(lambda s: jscsp.derivative(x, s, (0, 1), max_sigma=64))(float(sigma))
    jet = jscsp.jet(x, sigma, 1)
    for order, others in (((1, 0), []), ((0, 1), [traced])):
        expected = reference.derivative(x - 30000, sigma, order)
        for actual in (jscsp.derivative(x, sigma, order), jet[order], *others):
            assert_near(actual, expected, 2e-5)


def test_spacing_and_gamma(x64, rng):
    x = rng.random((11, 9))
    actual = jscsp.derivative(x, (0.9, 0.2), (1, 2), spacing=(2, 0.5), gamma=0.75)
    unit = 0.9**0.75 * 0.2**1.5 / (2 * 0.5**2)
    assert_near(actual, unit * reference.derivative(x, (0.45, 0.4), (1, 2)), 1e-8)


def test_complex_input_keeps_cval_real(rng):
    real, imaginary = rng.random((2, 20))
    expected = reference.derivative(real, 0.5, 0, mode="constant", cval=3)
    expected = expected + 1j * reference.derivative(imaginary, 0.5, 0, mode="constant")
    assert_near(jscsp.smooth(real + 1j * imaginary, 0.5, mode="constant", cval=3), expected, 1e-6)


def test_a_loop_over_scales_shares_programs(rng, caplog):
    x = rng.random(37, np.float32)
    jax.clear_caches()  # another test may have compiled this shape
    with jax.log_compiles():
        for sigma in np.linspace(0.5, 8, 100):
            jscsp.smooth(x, sigma)
    assert 1 <= caplog.text.count("Finished XLA compilation") <= 6
