import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage, special
from skimage import data

from jscsp import nn
from tests.reference import assert_near

KEY = jax.random.key(0)
PARAMS = nn.init_cascade(KEY, (1, 3, 2), sigma=0.5, order=1, ndim=1)


def test_scales_grow_by_the_ratio_and_each_layer_has_its_own_weights_and_order():
    params = nn.init_cascade(KEY, (2, 2, 2, 5), sigma=(1, 2), ratio=1.25, order=(1, 1, 2))
    sigmas = [np.exp(layer["log_sigma"]) for layer in params]
    np.testing.assert_allclose(sigmas, np.outer([1, 1.25, 1.5625], [1, 2]), rtol=1e-6)
    assert [len(layer["weights"]) for layer in params] == [3, 3, 6]
    assert params[2]["weights"]["1_1"].shape == (2, 5)
    assert not np.allclose(params[0]["weights"]["0_0"], params[1]["weights"]["0_0"])


def layer_by_layer(params, x, scale, **options):
    first, second = ({**p, "log_sigma": p["log_sigma"] + jnp.log(scale)} for p in params)
    return nn.apply(second, jnp.tanh(nn.apply(first, x, **options)), **options)


def test_each_channel_is_the_layers_in_turn_at_its_scale(rng):
    x, scales = rng.random((11, 4, 1), np.float32), [2.0, 0.7]
    options = {"mode": "nearest", "axes": 0, "method": "hybrid_sampled"}
    expected = np.stack([layer_by_layer(PARAMS, x, scale, **options) for scale in scales])
    assert_near(nn.apply_cascade(PARAMS, x, scales, activation=jnp.tanh, **options), expected, 1e-5)
    centre = nn.apply_cascade(PARAMS, x, scales, activation=jnp.tanh, at=5, **options)
    assert_near(centre, expected[:, 5], 1e-5)


def test_gradients_in_the_parameters_and_the_scales_are_those_of_the_layers(rng):
    x = rng.random((11, 1), np.float32)

    def together(params, scales):
        return jnp.sum(nn.apply_cascade(params, x, scales, activation=jnp.tanh, at=5) ** 2)

    def apart(params, scales):
        return jnp.sum(jax.lax.map(lambda s: layer_by_layer(params, x, s)[5], scales) ** 2)

    actual, expected = (
        jax.tree.leaves(jax.jit(jax.grad(f, (0, 1)))(PARAMS, np.float32([1, 2])))
        for f in (together, apart)
    )
    assert_near(np.concatenate(actual, axis=None), np.concatenate(expected, axis=None), 1e-4)


@pytest.mark.parametrize(
    ("method", "errors"), [("discrete", (0.045, 0.015)), ("sampled", (0.025, 0.004))]
)
def test_an_input_twice_the_size_moves_the_responses_one_channel_up(method, errors):
    small = data.camera()[100:228:4, 180:308:4] / 128 - 1
    # Sample k of the small picture is sample 2k of the large one, also in their mirror images.
    large = ndimage.map_coordinates(small, np.mgrid[:63, :63] / 2, order=5, mode="mirror")
    params = nn.init_cascade(KEY, (1, 4, 4, 4))
    before, after = (
        np.array(nn.apply_cascade(params, x[..., None], [1, 2, 4], method=method, mode="mirror"))
        for x in (small, large)
    )
    after = after[:, ::2, ::2]
    for channel, error in enumerate(errors):
        size = np.linalg.norm(before[channel])
        assert np.linalg.norm(after[channel + 1] - before[channel]) < error * size
        assert np.linalg.norm(after[channel] - before[channel]) > 0.3 * size


@pytest.mark.parametrize(
    ("pooling", "expected"), [("max", np.max), ("mean", np.mean), ("logsumexp", special.logsumexp)]
)
def test_pooling(rng, pooling, expected):
    y = rng.normal(size=(3, 4, 5))
    assert_near(nn.pool_scales(y, pooling), expected(y, axis=0), 1e-6)


def test_a_traced_scale_that_is_not_allowed_spoils_its_own_channel():
    cascade = jax.jit(lambda s: nn.apply_cascade(PARAMS, np.ones((6, 1)), s, at=2, max_sigma=1))
    spoilt = np.isnan(cascade(np.float32([1, 0, -1, 2])))
    assert spoilt.tolist() == [[False] * 2, [True] * 2, [True] * 2, [True] * 2]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"channels": (3,)}, "the input's channels and then each layer's"),
        ({"channels": (3, 0)}, "channels must be at least 1"),
        ({"order": (1, 2, 3)}, r"one for each layer \(2\)"),
        ({"ratio": 0.5}, "ratio must be at least 1"),
        ({"sigma": -1}, "sigma must be finite and > 0"),
    ],
)
def test_bad_init(changes, message):
    with pytest.raises(ValueError, match=message):
        nn.init_cascade(KEY, **{"channels": (1, 2, 3), **changes})


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"params": PARAMS[0]}, TypeError, "a list of one or more layers"),
        ({"params": []}, TypeError, "a list of one or more layers"),
        ({"params": PARAMS[::-1]}, ValueError, "gives 2 channels, but the next takes 1"),
        ({"scales": 2}, ValueError, "scales must be a 1-D array"),
        ({"scales": []}, ValueError, "scales must be a 1-D array"),
        ({"scales": [0, 1]}, ValueError, "scales must be finite and > 0"),
        ({"max_sigma": 0.9}, ValueError, "reaches 1, above max_sigma=0.9"),
        ({"activation": "relu"}, TypeError, "activation must be a function"),
    ],
)
def test_bad_apply(changes, error, message):
    with pytest.raises(error, match=message):
        nn.apply_cascade(**{"params": PARAMS, "x": np.ones((6, 1)), "scales": [1, 2], **changes})


@pytest.mark.parametrize(
    ("y", "pooling", "message"),
    [(1.0, "max", "at least one scale channel"), ([1.0], "sum", "pooling must be one of")],
)
def test_bad_pooling(y, pooling, message):
    with pytest.raises(ValueError, match=message):
        nn.pool_scales(y, pooling)
