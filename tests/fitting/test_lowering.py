"""The fits, the layer and the affine filters lower for accelerators, gradients included."""

import jax
import jax.numpy as jnp
import pytest

import jscsp


def blob_width(x):
    return jscsp.fit_blobs(x[0], x[1, :1], x[2, 0], max_sigma=1).sigma


def best_scale(x):
    return jscsp.fit_scale(lambda s: jnp.sum((s - x[0]) ** 2), x[1]).sigma


def layer(x):
    params = {"log_sigma": x[0, 0], "weights": {"1": x}, "bias": x[0]}
    return jscsp.nn.apply(params, x, max_sigma=1)


def elongated(x):
    return jscsp.affine.derivative(x, x[0, :2], x[1, 0], (1, 0), max_sigma=1)


@pytest.mark.parametrize("function", [blob_width, best_scale, layer, elongated])
def test_lowers_at_full_precision_without_callbacks(function):
    both = jax.jit(jax.value_and_grad(lambda x: jnp.sum(function(x))))
    exported = jax.export.export(both, platforms=["cuda", "tpu"])(jnp.ones((8, 8)))
    text = exported.mlir_module()
    assert "stablehlo.custom_call" not in text
    for line in text.splitlines():
        if "stablehlo.dot" in line or "stablehlo.convolution" in line:
            assert "HIGHEST" in line
