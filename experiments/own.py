"""What users bring: their own kernels, their own responses and any covariance."""

import functools
import itertools
import re
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.patches import Circle
from scipy import signal, stats
from skimage import color, data, transform

import jscsp
from experiments.own_methods import OWN
from experiments.report import Row, new_figure, write_table
from experiments.timing import median_seconds
from jscsp import affine
from jscsp._arguments.installation import enable_x64

PAGE = Path(__file__).parent.parent / "docs" / "own.md"
SIGMAS = np.geomspace(1, 4, 8)
CAMERA = data.camera() / 255


def grey(name: str) -> np.ndarray:
    image = getattr(data, name)()
    image = color.rgb2gray(image) if image.ndim == 3 else image / 255
    return np.float32(image[: image.shape[0] // 2 * 2, : image.shape[1] // 2 * 2])


def turned(sigmas: tuple[float, ...], seed: int | None = None) -> np.ndarray:
    """The covariance with these widths, in a random frame, or else at 0.6 rad."""
    turn = np.array([[np.cos(0.6), -np.sin(0.6)], [np.sin(0.6), np.cos(0.6)]])
    if seed is not None:
        turn = stats.special_ortho_group.rvs(len(sigmas), random_state=seed)
    return turn @ np.diag(np.square(sigmas)) @ turn.T


def agreement(name: str, dtype: type) -> Row:
    """The largest differences from the built-in method, over the largest value."""
    x, points = dtype(CAMERA[100:228, 200:328]), np.random.default_rng(0).integers(0, 128, (200, 2))

    def values(sigma: float, method: object) -> object:
        return jscsp.jet(x, sigma, method=method, max_sigma=4)

    measures = {
        "values": lambda m: [values(s, m) for s in (0.3, 1, 4)],
        "slopes in σ": lambda m: [
            jax.jvp(lambda s: values(s, m), (dtype(s),), (dtype(1),))[1] for s in (0.3, 1, 4)
        ],
        "selected scales": lambda m: jscsp.select_scale(x, SIGMAS, at=points, method=m).sigma,
    }
    row: dict[str, object] = {"method": name, "dtype": dtype.__name__}
    for label, measure in measures.items():
        pairs = list(zip(*(jax.tree.leaves(measure(m)) for m in (name, OWN[name])), strict=True))
        assert all(np.array_equal(np.isnan(a), np.isnan(b)) for a, b in pairs)
        row[label] = max(float(np.nanmax(abs(a - b)) / np.nanmax(abs(a))) for a, b in pairs)
    return row


def times() -> Iterator[Row]:
    """The time of each method written anew, over that of the built-in one."""
    x = jnp.asarray(np.tile(CAMERA, (2, 2)), float)
    points = np.random.default_rng(0).integers(0, 1024, (1000, 2))
    slope = jax.grad(lambda s, method: jscsp.smooth(x, s, method=method, max_sigma=4).var())
    calls = {
        **{f"smooth, σ = {s}": functools.partial(jscsp.smooth, x, s) for s in (0.5, 1, 4)},
        **{f"jet, σ = {s}": functools.partial(jscsp.jet, x, s) for s in (1, 4)},
        "gradient in σ": functools.partial(jax.jit(slope, static_argnums=1), 2.0),
        "select_scale": functools.partial(jscsp.select_scale, x, SIGMAS),
        "select_scale at points": functools.partial(jscsp.select_scale, x, SIGMAS, at=points),
        "detect_blobs": functools.partial(jscsp.detect_blobs, x, SIGMAS),
    }
    for label, call in calls.items():
        row: dict[str, object] = {"call": label}
        for name, own in OWN.items():
            both = {m: functools.partial(call, method=m) for m in (name, own)}
            if label == "gradient in σ":
                both = {m: functools.partial(call, m) for m in (name, own)}
            seconds = median_seconds(both, rounds=101 if "smooth" in label else 21)
            row[name] = seconds[own] / seconds[name]
        yield row


def covariance_errors(ndim: int) -> Row:
    """The worst error of the covariance over its trace, in float32, for widths from 0.1 to 3."""
    worst = np.zeros(2)
    widths = itertools.combinations_with_replacement((0.1, 0.3, 1, 3), ndim)
    for sigmas, seed in itertools.product(widths, range(4)):
        covariance, impulse = turned(sigmas, seed), np.pad(np.ones((1,) * ndim), 24)
        both = affine.kernel(covariance=covariance), affine.smooth(impulse, covariance=covariance)
        for k, taps in enumerate(map(np.float64, both)):
            n = np.indices(taps.shape).reshape(ndim, -1) - len(taps) // 2
            error = np.abs(n * taps.ravel() @ n.T - covariance).max() / np.trace(covariance)
            worst[k] = max(worst[k], error)
    return {"dimensions": ndim, "kernel": worst[0], "smoothed impulse": worst[1]}


def learned(x: np.ndarray, truth: np.ndarray) -> Row:
    """Adam from the identity, against a blurred copy with 1% noise."""
    noise = np.random.default_rng(0).normal(0, 0.01 * x.std(), x.shape)
    blurred, optimiser = affine.smooth(x, covariance=truth) + noise, optax.adam(0.05)

    def loss(root: jax.Array) -> jax.Array:
        return jnp.mean((affine.smooth(x, covariance=root @ root.T, max_sigma=5) - blurred) ** 2)

    def step(_: int, state: tuple) -> tuple:
        change, moments = optimiser.update(jax.grad(loss)(state[0]), state[1])
        return state[0] + change, moments

    start = jnp.eye(x.ndim)
    root = np.asarray(jax.lax.fori_loop(0, 600, step, (start, optimiser.init(start)))[0])
    widths = np.sqrt(np.linalg.eigvalsh([root @ root.T, truth]))
    return {
        "widths": widths[1].round(2).tolist(),
        "worst error of a width": float(np.abs(widths[0] / widths[1] - 1).max()),
        "error of the matrix": float(np.linalg.norm(root @ root.T - truth) / np.linalg.norm(truth)),
    }


def against_scipy(name: str) -> Row:
    """The time of `fftconvolve` with the same kernel over ours, on 1024²."""
    image, row = np.tile(grey(name), (2, 2)), {"image": name}
    for sigma in (1, 2, 4, 8, 16):
        covariance = turned((sigma, 0.4 * sigma))
        weights = np.asarray(affine.kernel(covariance=covariance))
        calls = {
            "ours": functools.partial(affine.smooth, jnp.asarray(image), covariance=covariance),
            "scipy": functools.partial(signal.fftconvolve, image, weights, "same"),
        }
        seconds = median_seconds(calls, rounds=21)
        row[f"σ = {sigma}"] = seconds["scipy"] / seconds["ours"]
    return row


def harris_laplace() -> Callable[..., np.ndarray]:
    """The manual's example, so that what is measured is what is shown."""
    names = {"jnp": jnp, "np": np, "jscsp": jscsp}
    exec(
        re.search(r"^def harris_laplace.*?\n\n", PAGE.read_text("utf-8"), re.DOTALL | re.MULTILINE)[
            0
        ],
        names,
    )
    return names["harris_laplace"]


def corners(name: str, output: Path) -> Row:
    """The share of the corners of a half-size copy that lie within 3 pixels and 25% of the scale of
    one in the full image. Those whose double scale is past the grid are left out."""
    detect, sigmas, image = harris_laplace(), np.geomspace(1.5, 24, 17), grey(name)
    small, full = detect(transform.downscale_local_mean(image, 2), sigmas), detect(image, sigmas)
    small = 2 * small[small[:, 2] < sigmas[-2] / 2] + [0.5, 0.5, 0]
    distance = np.linalg.norm(small[:, None, :2] - full[None, :, :2], axis=-1)
    is_found = (distance < 3) & (np.abs(np.log(small[:, None, 2] / full[:, 2])) < np.log(1.25))
    figure = new_figure(6, 6)
    axes = figure.subplots()
    axes.imshow(image, cmap="gray")
    for (y, x, sigma), again in zip(small, is_found.any(axis=1), strict=True):
        axes.add_patch(Circle((x, y), 1.5 * sigma, fill=False, color="C9" if again else "C1"))
    figure.savefig(output / f"corners-{name}.png")
    return {"image": name, "corners": len(small), "found again": float(is_found.any(axis=1).mean())}


def run(output: Path) -> None:
    def table(name: str, rows: object) -> None:
        write_table(output / f"{name}.csv", list(rows), show=True)

    table("speed-of-covariances", map(against_scipy, ("camera", "astronaut")))
    table("speed-of-methods", times())
    with enable_x64(True):
        table("agreement", [agreement(name, t) for t in (np.float32, np.float64) for name in OWN])
    table("covariances", map(covariance_errors, (2, 3)))
    volume = np.float32(np.random.default_rng(0).random((32, 32, 32)))
    tasks = (
        (grey("camera")[100:228, 200:328], turned((3, 1.2))),
        (volume, turned((2.5, 1.4, 0.8), 0)),
    )
    table("learning", itertools.starmap(learned, tasks))
    names = "camera", "astronaut", "coffee", "chelsea", "rocket", "coins"
    table("corners", [corners(name, output) for name in names])
