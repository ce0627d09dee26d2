"""What researchers run most: gradients, with the size of their programs, and reads at points."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jscsp
from experiments import pictures
from experiments.benchmark.filters import LEVELS, noise
from experiments.benchmark.race import Results

_SIGMAS = np.geomspace(1, 4, 8)
_STARTS = np.float32(np.random.default_rng(0).uniform(10, 50, (5, 2)))
# For a batch of small images: the results that a loss reads, and the most fusions in its gradient.
_PROGRAMS = {
    "detect_blobs": (lambda x: jscsp.detect_blobs(x, _SIGMAS, axes=(1, 2), max_count=5)[:3], 250),
    "select_scale at points": (
        lambda x: jscsp.select_scale(x, _SIGMAS, at=_STARTS, axes=(1, 2))[:2],
        110,
    ),
    "fit_blobs": (lambda x: jscsp.fit_blobs(x, _STARTS, 2.0, axes=(1, 2))[:2], 140),
}
_SWEEPS = {
    "scale_space": lambda x: [jscsp.scale_space(x, LEVELS, "laplacian") ** 2],
    "select_scale": lambda x: jscsp.select_scale(x, LEVELS)[:1],
    "detect_blobs": lambda x: jscsp.detect_blobs(x, LEVELS, max_count=1000)[:3],
}


def measure(results: Results) -> None:
    for name, (function, most) in _PROGRAMS.items():
        text = _gradient(function).lower(noise(6, 64, 64)).compile().as_text()
        results.target(f"fusions in the gradient of {name}", text.count(" fusion("), most=most)
    hubble = jnp.asarray(pictures.hubble())
    calls = {name: functools.partial(_gradient(f), hubble) for name, f in _SWEEPS.items()}
    results.race("gradients in the Hubble picture, 12 levels", calls)
    _points(results, hubble[:256, :256])


def _gradient(function: Callable) -> Callable:
    return jax.jit(jax.grad(lambda x: sum(map(jnp.nansum, function(x)))))


def _points(results: Results, x: jax.Array) -> None:
    rng, few = np.random.default_rng(0), 200
    position, sigma = jnp.asarray(rng.uniform(0, 255, (40_000, 2))), rng.uniform(1.5, 10, 40_000)
    calls = {
        "jet_at": functools.partial(jscsp.local.jet_at, x, position, sigma),
        "scale_space": functools.partial(jscsp.scale_space, x, np.geomspace(1.5, 10, 12)),
    }
    times = results.race("40,000 points of 256², and 12 levels", calls)
    results.target(
        "jet_at at 40,000 points / scale_space", times["jet_at"] / times["scale_space"], most=25
    )
    patches = jscsp.local.jet_at(x, position[:few], sigma[:few], max_sigma=10)
    errors = jax.tree.map(
        lambda a, b: abs(a[:few] - b).max() / abs(b).max(), results.outputs["jet_at"], patches
    )
    results.target(
        "their largest difference from patches / the peak",
        float(max(jax.tree.leaves(errors))),
        most=1e-3,
    )
