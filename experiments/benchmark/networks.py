"""A training step of the Gaussian derivative layer, beside that of a 3 × 3 convolution."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from experiments.benchmark.filters import noise
from experiments.benchmark.race import Results
from experiments.report import METHOD_COLOURS
from jscsp import nn

Layer = Callable[[Any, jax.Array], jax.Array]

# Batch, side and channels: each end of each range, at a size that a CPU can time.
SHAPES = ((64, 28, 8), (16, 28, 64), (32, 56, 16), (16, 112, 8), (16, 112, 32))
SIDE_BY_SIDE = (32, 56, 16)
SIGMA, MAX_SIGMA = 1.5, 4


def measure(results: Results) -> None:
    bounds = {f"max_sigma = {MAX_SIGMA}": {"max_sigma": MAX_SIGMA}, "no bound": {}}
    for shape in SHAPES:
        for name, (time, kept) in race(results, shape, bounds).items():
            results.target(f"{_case(shape)}, {name} / 3×3 convolution", time, most=2)
            results.target(f"{_case(shape)}, {name}: activations kept / its", kept, most=3)
    methods = {method: {"method": method, "max_sigma": MAX_SIGMA} for method in METHOD_COLOURS}
    race(results, SIDE_BY_SIDE, methods, ", by method")


def race(
    results: Results, shape: tuple[int, int, int], options: dict[str, dict], label: str = ""
) -> dict[str, tuple[float, float]]:
    """For each set of options, the time and the activations of a step over the convolution's."""
    batch, side, channels = shape
    x = jnp.asarray(noise(batch, side, side, channels))
    params = nn.init(jax.random.key(0), channels, channels, sigma=SIGMA)
    layers = {name: (functools.partial(nn.apply, **o), params) for name, o in options.items()}
    layers["3×3"] = _convolution, (jnp.asarray(noise(3, 3, channels, channels)), params["bias"])
    times = results.race(
        _case(shape) + label,
        {name: functools.partial(_training_step(f), p, x) for name, (f, p) in layers.items()},
    )
    kept = {name: _kept_bytes(f, p, x) for name, (f, p) in layers.items()}
    return {name: (times[name] / times["3×3"], kept[name] / kept["3×3"]) for name in options}


def _case(shape: tuple[int, int, int]) -> str:
    batch, side, channels = shape
    return f"training step, {batch}×{side}×{side}×{channels}"


def _convolution(params: tuple[jax.Array, jax.Array], x: jax.Array) -> jax.Array:
    kernel, bias = params
    layout = ("NHWC", "HWIO", "NHWC")
    return lax.conv_general_dilated(x, kernel, (1, 1), "SAME", dimension_numbers=layout) + bias


def _training_step(layer: Layer) -> Callable[[Any, jax.Array], Any]:
    return jax.jit(jax.value_and_grad(lambda p, x: jnp.mean(layer(p, x) ** 2), (0, 1)))


def _kept_bytes(layer: Layer, params: Any, x: jax.Array) -> int:
    """What the forward pass hands to the backward pass."""
    pull_back = jax.eval_shape(lambda p, x: jax.vjp(layer, p, x)[1], params, x)
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(pull_back))
