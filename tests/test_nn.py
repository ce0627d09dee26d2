import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree
from scipy import ndimage, optimize
from skimage import data

from jscsp import nn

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


def test_chosen_derivatives_axes_and_dtype(x64):
    params = {"log_sigma": -1.0, "weights": {"2": np.array([[5.0]])}, "bias": np.ones(1)}
    x = np.tile(np.arange(-12, 13, dtype=np.float32)[:, None, None] ** 2, (1, 2, 1))
    y = nn.apply(params, x, axes=0, gamma=0)
    assert y.dtype == np.float32
    np.testing.assert_allclose(y[12], [[11], [11]], rtol=1e-5)


def test_derivatives_in_parameters_and_input(rng, x64):
    inputs, unravel = ravel_pytree((nn.init(KEY, 2, 3, sigma=0.5, ndim=1), rng.random((9, 2))))

    @jax.jit
    @jax.value_and_grad
    def loss(inputs):
        return jnp.sum(jnp.sin(nn.apply(*unravel(inputs), max_sigma=0.6)))

    expected = optimize.approx_fprime(np.asarray(inputs), lambda at: loss(at)[0])
    np.testing.assert_allclose(loss(inputs)[1], expected, atol=1e-5)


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
