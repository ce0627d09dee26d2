"""A sixth discretisation, fitted by gradient descent on the paper's error of scale selection.

It costs what the hybrids do: one smoothing, then central differences. Its kernel is a normalised
sampled Gaussian G that is too wide, sharpened back until its variance is exactly σ²:

    T = G + (σ² - Var G) / 2 · δxx G + b · δxx δxx G,   where G has the width √(σ² + e²)

The excess e and the weight b are cubic polynomials in 1 / (1 + 2σ²), so eight numbers are fitted.
"""

import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.ticker import PercentFormatter
from skimage import data

import jscsp
from experiments.paper.drawing import add_legend, label_ticks, plot_methods
from experiments.paper.protocol import DETECTORS, METHODS, SIZES
from experiments.report import Row, new_figure, write_table
from experiments.simulate import binned, structure
from experiments.timing import median_seconds
from jscsp.metrics import selection_error

FITTED_SIZES = np.geomspace(0.32, 3.1, 12)  # none is among the paper's 50
COARSE_SIZES = np.geomspace(3.5, 12, 8)
# The determinant of the Hessian selects what the Laplacian does, so it is not fitted.
FEATURES = ("laplacian", "gradient_magnitude", "principal_curvature")
SCALES = np.geomspace(0.1, 3, 30)  # at which the kernel itself is judged
STEPS, NEGATIVE_WEIGHT = 1500, 0.15


def sixth(parameters: jax.Array) -> jscsp.Method:
    def smoothing(n: jax.Array, sigma: jax.Array) -> jax.Array:
        t = 1 / (1 + 2 * sigma**2)
        excess, b = parameters @ jnp.stack([(1 - t) ** (3 - k) * t**k for k in range(4)])
        g = jnp.exp(-(n**2) / (2 * (sigma**2 + excess**2)))
        g /= g.sum()
        second = jnp.roll(g, 1) - 2 * g + jnp.roll(g, -1)
        fourth = jnp.roll(second, 1) - 2 * second + jnp.roll(second, -1)
        return g + (sigma**2 - jnp.sum(n**2 * g)) / 2 * second + b * fourth

    return jscsp.Method(smoothing, name="sixth")


def kernels(method: str | jscsp.Method) -> jax.Array:
    return jax.vmap(functools.partial(jscsp.kernel, method=method, radius=24))(SCALES)


def loss(parameters: jax.Array) -> jax.Array:
    """The mean size of the errors, and a price on negative taps. A gap counts as 100%."""
    method = sixth(parameters)
    errors = jnp.stack([selection_error(FITTED_SIZES, f, method=method) for f in FEATURES])
    sizes = jnp.hypot(jnp.where(jnp.isnan(errors), 1, errors), 0.003)  # rounded off at 0
    return sizes.mean() - NEGATIVE_WEIGHT * jnp.minimum(kernels(method), 0).sum(axis=1).mean()


@jax.jit
def fit() -> jax.Array:
    rate = optax.cosine_decay_schedule(0.05, STEPS)
    optimiser = optax.chain(optax.clip_by_global_norm(0.1), optax.adam(rate))

    def step(_: int, state: tuple) -> tuple:
        change, moments = optimiser.update(jax.grad(loss)(state[0]), state[1])
        return state[0] + change, moments

    start = jnp.array([[0.7, 2.1, 2.1, 0.7], [0, 0, 0, 0]])  # e = 0.7 and b = 0 at every σ
    return jax.lax.fori_loop(0, STEPS, step, (start, optimiser.init(start)))[0]


def in_any_pose(feature: str, method: str | jscsp.Method) -> np.ndarray:
    """The errors for continuous structures at random offsets and angles, seen through pixels."""
    rng, kind = np.random.default_rng(0), DETECTORS[feature].structure
    centres, angles = 24 + rng.uniform(-0.5, 0.5, (50, 2)), rng.uniform(0, np.pi, 50)
    images = [
        binned(
            lambda u, c=c, a=a, s=s: structure(kind, u - c, np.array([np.cos(a), np.sin(a)]), s),
            (49, 49),
            nodes=6,
        )
        for c, a, s in zip(centres, angles, SIZES, strict=True)
    ]
    options = {"polarity": "bright", "axes": (1, 2), "method": method}
    found = jscsp.select_scale(np.array(images), np.geomspace(0.1, 5, 80), feature, **options)
    return np.asarray(found.sigma)[:, 24, 24] / SIZES - 1


def error_rows(name: str, method: str | jscsp.Method) -> list[Row]:
    error = functools.partial(selection_error, method=method)
    trials = {
        "the paper's": lambda feature: error(SIZES, feature),
        "coarser": lambda feature: error(COARSE_SIZES, feature),
        "integrated models": lambda feature: error(SIZES, feature, model="integrated"),
        "any pose": lambda feature: in_any_pose(feature, method),
    }
    rows = []
    for trial, measure in trials.items():
        sizes = {feature: np.abs(measure(feature)) for feature in DETECTORS}
        means = {feature: 100 * float(np.nanmean(each)) for feature, each in sizes.items()}
        gaps = int(np.isnan(list(sizes.values())).sum())
        rows.append({"trial": trial, "method": name, **means, "gaps": gaps})
    return rows


def price_row(name: str, method: str | jscsp.Method) -> Row:
    taps, photograph = (
        np.asarray(kernels(method)),
        jnp.asarray(np.tile(data.camera(), (2, 2)), float),
    )
    smooth = functools.partial(jscsp.smooth, method=method)
    twice, once = smooth(smooth(photograph, 0.5), 0.5), smooth(photograph, 0.5 * 2**0.5)
    jets = {
        m: functools.partial(jscsp.jet, photograph, 1.0, method=m)
        for m in (method, "hybrid_sampled")
    }
    seconds = median_seconds(jets, rounds=41)
    return {
        "method": name,
        "negative taps": -float(np.minimum(taps, 0).sum(axis=1).min()),
        "the same from σ = 1": -float(np.minimum(taps[SCALES >= 1], 0).sum(axis=1).min()),
        "overshoot at σ = 0.5": float(jscsp.models.edge(21, 0.5, method=method).max()) - 0.5,
        "RMS change at σ = 0.1": float(np.std(smooth(photograph, 0.1) - photograph)),
        "RMS of twice less once": float(np.std(twice - once)),
        "time over hybrid_sampled": seconds[method] / seconds["hybrid_sampled"],
    }


def draw(path: Path, own: jscsp.Method) -> None:
    figure, bold = new_figure(10, 7), {"color": "black", "linewidth": 2.5, "label": "sixth"}
    *panels, last = figure.subplots(2, 2).ravel()
    for axes, feature in zip(panels, FEATURES, strict=True):
        plot_methods(axes, SIZES, {m: selection_error(SIZES, feature, method=m) for m in METHODS})
        axes.plot(SIZES, selection_error(SIZES, feature, method=own), **bold)
        detector = DETECTORS[feature]
        axes.set(xscale="log", xlabel="model size σ₀ (pixels)", ylabel="relative error")
        axes.set_title(f"{detector.title} on {detector.structure}s")
        axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        label_ticks(axes.xaxis, [1 / 3, 0.5, 1, 2, 3])
    n = np.arange(-5, 6)
    plot_methods(last, n, {"discrete": jscsp.kernel(0.5, radius=5)})
    last.plot(n, jscsp.kernel(0.5, method=own, radius=5), "o-", **bold)
    last.set(title="Two kernels of variance 0.5²", xlabel="n", ylabel="tap")
    add_legend(figure, panels[0])
    figure.savefig(path)


def run(output: Path) -> None:
    parameters = np.float64(fit()).round(3)
    print(f"parameters = {parameters.tolist()}", end="\n\n")
    methods = {name: name for name in METHODS} | {"sixth": sixth(np.float32(parameters))}
    rows = [row for item in methods.items() for row in error_rows(*item)]
    write_table(output / "errors.csv", sorted(rows, key=lambda row: row["trial"]), show=True)
    prices = [price_row(name, methods[name]) for name in ("discrete", "hybrid_sampled", "sixth")]
    write_table(output / "prices.csv", prices, show=True)
    draw(output / "sixth.png", methods["sixth"])
