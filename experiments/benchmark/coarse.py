"""Smoothing at coarse scales: against a fine scale, and against OpenCV and a recursive filter."""

import functools

import diplib
import jax.numpy as jnp
import numpy as np

import jscsp
from experiments.benchmark.filters import noise, opencv
from experiments.benchmark.race import Results, differs_from

_CASES = (
    ((2048, 2048), (8, 11, 16, 32, 64, 128, 256), 1.5),
    ((160, 160, 160), (8, 11, 16, 32, 64, 128, 256), 1.5),
    ((3_000_000,), (8, 11, 16, 64, 700, 5000), 2),
)


def measure(results: Results) -> None:
    for shape, sigmas, limit in _CASES:
        x, name = jnp.asarray(noise(*shape)), "×".join(map(str, shape))
        calls = {f"σ = {s}": functools.partial(jscsp.smooth, x, s) for s in (4, *sigmas)}
        fine, *coarse = results.race(f"coarse scales, {name}", calls).values()
        results.target(f"the slowest coarse σ / σ = 4, {name}", max(coarse) / fine, most=limit)
    for sigma in (16, 64):
        _rivals(results, sigma)


def _rivals(results: Results, sigma: float) -> None:
    x = noise(2048, 2048)
    calls = {
        "jscsp": functools.partial(jscsp.smooth, jnp.asarray(x), sigma),
        "OpenCV": functools.partial(opencv, x, np.asarray(jscsp.kernel(float(sigma)))),
        "DIPlib, recursive": lambda: np.asarray(diplib.Gauss(x, [sigma], [0], "IIR")),
    }
    errors = {"OpenCV": differs_from(calls["jscsp"]())}
    times = results.race(f"coarse scales, 2048×2048, σ = {sigma}", calls, errors)
    for rival, least in (("OpenCV", 10), ("DIPlib, recursive", 3)):
        ratio = times[rival] / times["jscsp"]
        results.target(f"{rival} / smooth, 2048², σ = {sigma}", ratio, least=least)
