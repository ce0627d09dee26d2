import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from skimage import data, transform

import jscsp

MIDDLE = np.s_[16:-16, 16:-16]


def stripes(angle, period, spacing=(1, 1)):
    y, x = np.indices((48, 48)) * np.reshape(spacing, (2, 1, 1))
    return np.sin(2 * np.pi / period * (x * np.cos(angle) - y * np.sin(angle)) + 0.3)


def degrees_off(direction, angle):
    return np.degrees(np.arcsin(np.abs(np.asarray(direction) @ [np.sin(angle), -np.cos(angle)])))


@given(
    angle=st.floats(0, np.pi),
    period=st.sampled_from([3, 4, 9]),
    sigma=st.sampled_from([0, 0.5, 1.0]),
    height=st.sampled_from([1e-30, 1e-18, 1, 1e30]),
)
def test_stripes_of_any_period_and_height(angle, period, sigma, height):
    found = jscsp.orientation(height * stripes(angle, period), sigma, 2.0)
    assert degrees_off(found.direction[MIDDLE], angle).max() < (0.5 if period == 3 else 0.05)
    np.testing.assert_allclose(found.coherence[MIDDLE], 1, atol=1e-3)


@pytest.mark.parametrize("method", ["discrete", "hybrid_sampled", "sampled"])
def test_directions_are_in_the_units_of_the_spacing(method):
    spacing, angle = (1e-9, 0.6e-9), np.radians(22.5)
    x = stripes(angle, 4e-9, spacing)
    found = jscsp.orientation(x, 1e-9, 1.5e-9, spacing=spacing, method=method)
    assert degrees_off(found.direction[MIDDLE], angle).max() < 0.05


def test_coherence_compares_two_patterns_that_cross():
    y, x = np.indices((48, 48)) * (np.pi / 3)
    found = jscsp.orientation(np.sin(y) + 2 * np.sin(x), 1.0, 5.0, mode="wrap")
    np.testing.assert_allclose(found.coherence, (4 - 1) / (4 + 1), atol=1e-4)
    np.testing.assert_allclose(found.direction[7, 9], [1, 0], atol=1e-4)


def test_fibres_and_sheets_in_a_volume():
    frame = np.array([[2, 3, 6], [3, -6, 2], [6, 2, -3]]) / 7
    _, u, v = np.tensordot(frame, np.indices((30, 30, 30)), 1) * (np.pi / 2)
    found = jscsp.orientation(
        np.stack([np.sin(u) + np.sin(v), np.sin(u)]), 0.7, 2.0, axes=(1, 2, 3)
    )
    fibre, sheet = found.direction[:, 15, 15, 15]
    np.testing.assert_allclose(fibre, frame[0], atol=2e-3)
    np.testing.assert_allclose([sheet @ frame[1], sheet @ sheet], [0, 1], atol=2e-3)
    np.testing.assert_allclose(found.coherence[:, 15, 15, 15], 1, atol=1e-3)


def test_the_directions_of_a_photograph_turn_with_it():
    def at_the_centre(degrees):
        image = transform.rotate(np.float32(data.brick()[150:271, 190:311]), degrees, order=5)
        return jscsp.orientation(image, 0.5, 8.0).direction[60, 60]

    upright = np.arctan2(*at_the_centre(0)[::-1])
    assert degrees_off(at_the_centre(22.5), upright + np.radians(22.5)) < 0.2


def test_flat_masked_and_far_samples():
    x = np.float32(stripes(0.4, 5))
    x[:, :12], x[24, 24], x[0, 47] = 0, np.nan, 1e20
    found = jscsp.orientation(x, 0.5, 1.0, mask=~np.isnan(x))
    assert degrees_off(found.direction[36, 30], 0.4) < 0.1
    assert np.isfinite(found.direction).all()
    flat = np.ones((9, 9), np.float32)
    assert not jscsp.orientation(flat, 1.0, 1.0).coherence.any()
    slope = jax.grad(lambda x: sum(y.sum() for y in jax.tree.leaves(jscsp.orientation(x, 1, 1))))
    assert np.isfinite(slope(flat)).all()


def test_the_direction_is_differentiable(x64):
    y, x = np.indices((31, 31)) - 15.0

    def found(angle):
        image = jax.numpy.sin(x * jax.numpy.cos(angle) - y * jax.numpy.sin(angle))
        return jax.numpy.arctan2(*jscsp.orientation(image, 0.5, 1.5).direction[15, 15, ::-1])

    assert jax.grad(found)(0.4) == pytest.approx(1, abs=1e-3)
