"""Two classifiers with as many parameters: one with scale channels, and an ordinary one."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jscsp import nn

Params = dict[str, Any]

CLASSES = 10
SCALES = np.float32(2 ** np.linspace(-1, 1, 5))
SIGMA_RANGE = (0.3, 6.0)  # a learned σ is kept within this


@dataclasses.dataclass(frozen=True)
class GaussianNetwork:
    """Two Gaussian derivative layers, the second read at the centre, and a linear classifier."""

    method: str

    def init(self, key: jax.Array) -> Params:
        first, second = jax.random.split(key)
        layers = nn.init_cascade(first, (1, 12, 64), sigma=1.25, ratio=3, order=(2, 4))
        return {"layers": layers, "classifier": _classifier(second, 64)}

    def __call__(self, params: Params, x: jax.Array, scales: jax.Array) -> jax.Array:
        """The logits, pooled over these scale channels."""
        first, second = params["layers"]
        # Without a bias an empty background stays zero, so the size of the canvas plays no part.
        layers = [{**first, "bias": jnp.zeros_like(first["bias"])}, second]
        features = nn.apply_cascade(
            layers,
            x,
            scales,
            at=(x.shape[1] // 2, x.shape[2] // 2),
            method=self.method,
            mode="constant",
            max_sigma=SIGMA_RANGE[1] * SCALES[-1],
        )
        return nn.pool_scales(_classify(params["classifier"], jax.nn.relu(features)))


@dataclasses.dataclass(frozen=True)
class ConvolutionalNetwork:
    """Three convolutions, the maximum over all positions, and a linear classifier."""

    def init(self, key: jax.Array) -> Params:
        *keys, last = jax.random.split(key, 4)
        shapes = [(5, 5, 1, 12), (5, 5, 12, 20), (3, 3, 20, 32)]
        layers = [{"weights": _normal(key, shape)} for key, shape in zip(keys, shapes, strict=True)]
        return {"layers": layers, "classifier": _classifier(last, 32)}

    def __call__(self, params: Params, x: jax.Array, scales: jax.Array) -> jax.Array:
        """The logits. There are no scale channels to choose."""
        # With no biases and room for the features to spread, the canvas plays no part here either.
        for layer, stride, padding in zip(params["layers"], (2, 2, 1), (2, 4, 1), strict=True):
            x = lax.conv_general_dilated(
                x,
                layer["weights"],
                (stride, stride),
                [(padding, padding)] * 2,
                dimension_numbers=("NHWC", "HWIO", "NHWC"),
            )
            x = jax.nn.relu(x)
        return _classify(params["classifier"], x.max(axis=(1, 2)))


Network = GaussianNetwork | ConvolutionalNetwork


def _normal(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    return jax.random.normal(key, shape) / math.sqrt(math.prod(shape[:-1]))


def _classifier(key: jax.Array, features: int) -> Params:
    return {"weights": _normal(key, (features, CLASSES)), "bias": jnp.zeros(CLASSES)}


def _classify(params: Params, features: jax.Array) -> jax.Array:
    return features @ params["weights"] + params["bias"]
