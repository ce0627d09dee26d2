"""What `jit`, `grad`, `vmap`, coarse scales and larger images cost, against jscsp itself."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jscsp
from experiments.benchmark.filters import noise
from experiments.benchmark.race import Results


def measure(results: Results) -> None:
    x = jnp.asarray(noise(1024, 1024))
    _reduced(results, x)
    _gradients(results, x)
    _mapped(results)
    times = results.race(
        "coarse scales, 1024×1024",
        {f"σ = {sigma}": functools.partial(jscsp.smooth, x, sigma) for sigma in (16, 64)},
    )
    results.target("σ = 64 / σ = 16", times["σ = 64"] / times["σ = 16"], most=2)


def _reduced(results: Results, x: jax.Array) -> None:
    fused = jax.jit(lambda x: jscsp.smooth(x, 2.0).sum())
    calls = {"one jit": lambda: fused(x), "two calls": lambda: jscsp.smooth(x, 2.0).sum()}
    times = results.race("smooth and sum, 1024×1024, σ = 2", calls)
    results.target(
        "smooth and sum, one jit / two calls", times["one jit"] / times["two calls"], most=1
    )


def _gradients(results: Results, x: jax.Array) -> None:
    for label, bound in (("max_sigma = 2", 2), ("no bound", None)):

        def loss(x: jax.Array, sigma: jax.Array, bound: float | None = bound) -> jax.Array:
            return jnp.mean((jscsp.smooth(x, sigma, max_sigma=bound) - 0.5) ** 2)

        programs = {
            "forward": loss,
            "in the image": jax.value_and_grad(loss, 0),
            "in σ": jax.value_and_grad(loss, 1),
        }
        calls = {name: functools.partial(jax.jit(f), x, 2.0) for name, f in programs.items()}
        times = results.race(f"a loss and its gradient, 1024×1024, σ = 2, {label}", calls)
        for name in ("in the image", "in σ"):
            what = f"value and gradient {name} / forward, {label}"
            results.target(what, times[name] / times["forward"], most=4)


def _mapped(results: Results) -> None:
    images, sigmas = jnp.asarray(noise(64, 256, 256)), np.geomspace(0.5, 4, 64, dtype=np.float32)
    listed = list(images)
    over_images = jax.jit(jax.vmap(lambda x: jscsp.smooth(x, 2.0)))
    over_sigma = jax.jit(jax.vmap(functools.partial(jscsp.smooth, max_sigma=4), (None, 0)))
    cases = {
        "images": (lambda: over_images(images), lambda: [jscsp.smooth(x, 2.0) for x in listed]),
        "σ": (
            lambda: over_sigma(listed[0], sigmas),
            lambda: [jscsp.smooth(listed[0], sigma) for sigma in sigmas],
        ),
    }
    for name, (mapped, loop) in cases.items():
        times = results.race(f"64 {name}, 256×256", {"vmap": mapped, "loop": loop})
        results.target(f"vmap / loop over 64 {name}", times["vmap"] / times["loop"], most=1.3)
