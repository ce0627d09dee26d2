"""The paper's five methods, written as a user would write them."""

import math

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erfc

import jscsp


def gaussian(x: Array, sigma: Array, order: int = 0) -> Array:
    u, previous, current = x / sigma, 0, 1
    for k in range(order):
        previous, current = current, -u * current - k * previous
    return current * jnp.exp(-u * u / 2) / (math.sqrt(2 * math.pi) * sigma ** (order + 1))


def normalised(n: Array, sigma: Array) -> Array:
    taps = jnp.exp(-(n**2) / (2 * sigma**2))
    return taps / taps.sum()


def integrated(n: Array, sigma: Array, order: int = 0) -> Array:
    if order:
        return gaussian(n + 0.5, sigma, order - 1) - gaussian(n - 0.5, sigma, order - 1)
    unit = math.sqrt(2) * sigma
    return (erfc((abs(n) - 0.5) / unit) - erfc((abs(n) + 0.5) / unit)) / 2


OWN = {
    "discrete": jscsp.Method(lambda n, sigma: jscsp.ive(n, sigma**2)),
    "sampled": jscsp.Method(gaussian, gaussian),
    "integrated": jscsp.Method(integrated, integrated),
    "hybrid_sampled": jscsp.Method(normalised),
    "hybrid_integrated": jscsp.Method(integrated),
}
