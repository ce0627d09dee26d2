import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree
from scipy import ndimage, optimize
from skimage import data

from jscsp import nn
from tests import reference
from tests.reference import METHODS, MODES, assert_near

KEY = jax.random.key(0)


def test_parameters_are_a_plain_dict_of_strongly_typed_arrays():
    params = nn.init(KEY, 40, 50, sigma=2)
    names = ["0_0", "1_0", "0_1", "2_0", "1_1", "0_2"]
    shapes = {"log_sigma": (), "weights": dict.fromkeys(names, (40, 50)), "bias": (50,)}
    assert jax.tree.map(jnp.shape, params) == shapes
    assert not any(leaf.weak_type for leaf in jax.tree.leaves(params))
    assert params["log_sigma"] == pytest.approx(np.log(2))
    assert np.var(list(params["weights"].values())) == pytest.approx(1 / 240, rel=0.05)


def test_agrees_with_scipy(rng, x64):
    x, sigma = rng.random((2, 12, 14, 3)), np.array([1.5, 1.2])
    params = {**nn.init(KEY, 3, 4, sigma=sigma), "bias": np.arange(4.0)}
    expected = params["bias"]
    for name, weights in params["weights"].items():
        order = [int(count) for count in name.split("_")]
        derivative = ndimage.gaussian_filter(x, sigma, order, axes=(1, 2), truncate=10)
        expected = expected + np.prod(sigma**order) * derivative @ np.asarray(weights)
    np.testing.assert_allclose(nn.apply(params, x, method="sampled"), expected, atol=1e-10)


def by_scipy(params, x, gamma=1, spacing=1, **options):
    """The layer on one item, from the reference filters."""
    sigma = np.exp(np.float64(params["log_sigma"]))
    y = np.asarray(params["bias"])
    for name, weights in params["weights"].items():
        order = np.array(name.split("_"), int)
        channels = [
            reference.derivative(channel, sigma / spacing, order, **options)
            for channel in np.moveaxis(x, -1, 0)
        ]
        unit = np.prod(sigma ** (gamma * order) / spacing**order)
        y = y + unit * np.stack(channels, -1) @ np.asarray(weights)
    return y


@pytest.mark.parametrize(("method", "mode"), list(zip(METHODS, MODES[::-1], strict=True)))
def test_everywhere_and_at_one_sample_agree_with_the_reference(rng, method, mode):
    x, params = rng.random((7, 9, 2), np.float32), nn.init(KEY, 2, 3, sigma=(0.6, 2.0))
    options = {"method": method, "mode": mode, "cval": 2, "gamma": 0.5, "spacing": np.r_[0.5, 2]}
    expected = by_scipy(params, x, **options)
    assert_near(nn.apply(params, x, **options), expected, 1e-5)
    assert_near(nn.apply(params, x, at=(1, -1), **options), expected[1, -1], 1e-5)


@settings(max_examples=6)
@given(st.integers(1, 4), st.integers(0, 3), st.sampled_from(MODES), st.randoms())
def test_any_dimension_order_and_place_of_the_axes(ndim, order, mode, random):
    params = nn.init(KEY, 1, 2, sigma=0.3, order=order if ndim < 4 else 1, ndim=ndim)
    x = np.random.default_rng(0).random((1, *(3, 4, 2, 1)[:ndim], 1), np.float32)
    axes = random.sample(range(ndim + 1), ndim)
    spatial = range(1, ndim + 1)
    y = nn.apply(params, np.moveaxis(x, spatial, axes), axes=axes, mode=mode)
    assert_near(np.moveaxis(y, axes, spatial)[0], by_scipy(params, x[0], mode=mode), 1e-5)


@pytest.mark.parametrize("options", [{}, {"method": "sampled"}, {"at": 2}])
def test_a_nan_that_the_loss_leaves_out_spoils_no_gradient(rng, options):
    params, x = nn.init(KEY, 1, 2, ndim=1), rng.random((2, 40, 1), np.float32)
    spoilt = x.copy()
    spoilt[0, 39] = spoilt[1, 2] = np.nan

    @jax.jit
    @functools.partial(jax.value_and_grad, argnums=(0, 1))
    def near(params, x):
        return jnp.sum(nn.apply(params, x, max_sigma=8, **options)[0, :2] ** 2)

    assert_near(ravel_pytree(near(params, spoilt))[0], ravel_pytree(near(params, x))[0], 1e-6)


def test_a_coarse_scale_on_a_pedestal_keeps_its_digits(rng):
    x = rng.random((200, 1), np.float32) + 300
    params = {"log_sigma": np.log(30), "weights": {"2": np.ones((1, 1))}, "bias": np.zeros(1)}
    assert_near(nn.apply(params, x), by_scipy(params, x), 1e-3)


def test_chosen_derivatives_axes_and_dtype(x64):
    params = {"log_sigma": -1.0, "weights": {"2": np.array([[5.0]])}, "bias": np.ones(1)}
    x = np.tile(np.arange(-12, 13, dtype=np.float32)[:, None, None] ** 2, (1, 2, 1))
    y = nn.apply(params, x, axes=0, gamma=0)
    assert y.dtype == np.float32
    np.testing.assert_allclose(y[12], [[11], [11]], rtol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"mode": "mirror"},
        {"mode": "nearest", "max_sigma": 0.6},
        {"method": "integrated"},
        {"at": 1, "mode": "wrap"},
    ],
)
def test_derivatives_in_parameters_and_input(rng, x64, options):
    inputs, unravel = ravel_pytree((nn.init(KEY, 2, 3, sigma=0.5, ndim=1), rng.random((9, 2))))

    def loss(inputs):
        return jnp.sum(jnp.sin(nn.apply(*unravel(inputs), **options)))

    both = jax.jit(jax.value_and_grad(loss))
    expected = optimize.approx_fprime(np.asarray(inputs), lambda at: both(at)[0])
    np.testing.assert_allclose(both(inputs)[1], expected, atol=1e-5)


def test_second_derivatives_in_two_dimensions(rng, x64):
    inputs, unravel = ravel_pytree((nn.init(KEY, 2, 3, sigma=(0.4, 0.5)), rng.random((2, 4, 5, 2))))
    direction = rng.normal(size=inputs.shape)
    both = jax.value_and_grad(lambda v: jnp.sum(jnp.sin(nn.apply(*unravel(v), max_sigma=0.6))))
    along = jax.jit(lambda v: jax.jvp(both, (v,), (direction,)))
    (_, gradient), (slope, bend) = jax.device_get(along(inputs))
    ahead, behind = (jax.device_get(along(inputs + step * direction)[0]) for step in (1e-6, -1e-6))
    assert slope == pytest.approx((ahead[0] - behind[0]) / 2e-6, rel=1e-6)
    assert slope == pytest.approx(gradient @ direction)
    assert_near(bend, (ahead[1] - behind[1]) / 2e-6, 1e-6)


@pytest.mark.parametrize("options", [{}, {"max_sigma": 2}, {"method": "sampled"}])
def test_the_backward_pass_keeps_under_three_times_the_input(options):
    x = jax.ShapeDtypeStruct((16, 28, 28, 8), np.float32)
    layer = functools.partial(nn.apply, **options)
    pull_back = jax.eval_shape(lambda *args: jax.vjp(layer, *args)[1], nn.init(KEY, 8, 8), x)
    assert x.size <= sum(leaf.size for leaf in jax.tree.leaves(pull_back)) < 3 * x.size


def test_gradients_convolve_in_the_one_layout_that_is_quick_inside_a_loop():
    slope = jax.grad(lambda *args: jnp.sum(nn.apply(*args, max_sigma=1) ** 2), (0, 1))
    text = jax.jit(slope).lower(nn.init(KEY, 2, 3), np.ones((2, 4, 4, 2))).as_text()
    layouts = re.findall(r"convolution.*dim_numbers = (.*?), window", text)
    assert layouts == ["[b, 0, 1, f]x[0, 1, i, o]->[b, 0, 1, f]"] * 3


def test_a_student_recovers_a_teachers_sigma_of_a_third_of_a_pixel():
    x = data.camera()[150:182, 230:262, None] / 64 - 2
    teacher = nn.init(KEY, 1, 2, sigma=0.3, order=1)
    target = nn.apply(teacher, x)
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, 1500))

    def step(carry, _):
        params, state = carry
        slope = jax.grad(lambda p: jnp.mean((nn.apply(p, x, max_sigma=2) - target) ** 2))(params)
        with jax.numpy_dtype_promotion("standard"):
            update, state = optimizer.update(slope, state)
        return (optax.apply_updates(params, update), state), None

    student = nn.init(jax.random.key(1), 1, 2, sigma=1.0, order=1)
    (student, _), _ = jax.lax.scan(step, (student, optimizer.init(student)), length=1500)
    assert np.exp(student["log_sigma"]) == pytest.approx(0.3, rel=0.01)


def test_a_traced_sigma_above_its_bound_gives_nan():
    layer = jax.jit(lambda params: nn.apply(params, np.ones((8, 1)), max_sigma=0.5))
    assert np.isnan(layer(nn.init(KEY, 1, 1, order=0, ndim=1))).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"in_channels": 0}, "in_channels must be at least 1"),
        ({"sigma": 0}, "sigma must be finite and > 0"),
        ({"sigma": (1, 2, 3)}, "one value per filtered axis"),
        ({"order": 17}, "order must be from 0 to 16"),
        ({"ndim": 0}, "ndim must be from 1"),
    ],
)
def test_bad_init(changes, message):
    with pytest.raises(ValueError, match=message):
        nn.init(KEY, **{"in_channels": 1, "out_channels": 1, **changes})


@pytest.mark.parametrize(
    ("changes", "shape", "axes", "error", "message"),
    [
        ({}, (8, 3), None, ValueError, "2 spatial axes and then 3 channels"),
        ({}, (3, 8, 8), None, ValueError, r"got shape \(3, 8, 8\)"),
        ({}, (8, 8, 3), (0, -1), ValueError, "not the last"),
        ({}, (8, 8, 3), 0, ValueError, "axes must name 2 axes"),
        ({"sigma": 1}, (8, 8, 3), None, TypeError, "params must be a dict of"),
        ({"weights": {"xy": 1}}, (8, 8, 3), None, ValueError, r"got \['xy'\]"),
        ({"weights": np.ones(3)}, (8, 8, 3), None, ValueError, "got ndarray"),
        ({"bias": np.ones(1)}, (8, 8, 3), None, ValueError, "a bias of shape"),
    ],
)
def test_bad_apply(changes, shape, axes, error, message):
    params = {"log_sigma": 0.0, "weights": {"0_1": np.ones((3, 2))}, "bias": np.ones(2), **changes}
    with pytest.raises(error, match=message):
        nn.apply(params, np.ones(shape), axes=axes)


@pytest.mark.parametrize(
    ("at", "error", "message"),
    [
        (3, ValueError, r"one index per filtered axis \(2\)"),
        ((0, 8), ValueError, "at must be from -8 to 7"),
        ((0.5, 1), TypeError, "at must be an integer"),
    ],
)
def test_bad_point(at, error, message):
    with pytest.raises(error, match=message):
        nn.apply(nn.init(KEY, 1, 1), np.ones((8, 8, 1)), at=at)
