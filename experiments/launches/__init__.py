"""What XLA's GPU compiler makes of each sweep for an A100. It fails if a count passes its bound."""

from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jscsp
from experiments.launches.cost import cost, floats
from experiments.report import write_table

_SIGMAS = np.geomspace(1, 8, 12)
_IMAGE = floats(1024, 1024)
_POINTS = floats(1000, 2)
_MOST_SCRATCH, _MOST_FOR_A_GRADIENT = 64, 80


def _gradient(function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    return jax.grad(lambda *arguments: jnp.nansum(function(*arguments) ** 2))


# The work, its arguments, and the most launches, waits, traffic and operations.
_CASES = {
    "smooth": (lambda x: jscsp.smooth(x, 16.0), [_IMAGE], (12, 0, 13, 700)),
    "smooth, traced σ": (
        lambda x, s: jscsp.smooth(x, s, max_sigma=16),
        [_IMAGE, floats()],
        (12, 0, 13, 700),
    ),
    "scale_space": (lambda x: jscsp.scale_space(x, _SIGMAS), [_IMAGE], (40, 0, 107, 4500)),
    "scale_space, Laplacian": (
        lambda x: jscsp.scale_space(x, _SIGMAS, "laplacian"),
        [_IMAGE],
        (40, 0, 117, 4500),
    ),
    "select_scale": (lambda x: jscsp.select_scale(x, _SIGMAS), [_IMAGE], (60, 0, 285, 4500)),
    "select_scale, 1000 points": (
        lambda x, at: jscsp.select_scale(x, _SIGMAS, at=at),
        [_IMAGE, _POINTS],
        (150, 2, 173, 4500),
    ),
    "detect_edges": (lambda x: jscsp.detect_edges(x, _SIGMAS), [_IMAGE], (100, 0, 500, 14000)),
    "detect_ridges": (lambda x: jscsp.detect_ridges(x, _SIGMAS), [_IMAGE], (100, 0, 500, 14000)),
    "detect_blobs": (
        lambda x: jscsp.detect_blobs(x, _SIGMAS, max_count=1000),
        [_IMAGE],
        (150, 6, 282, 4500),
    ),
    "detect_blobs, 12 images": (
        lambda x: jscsp.detect_blobs(x, _SIGMAS, axes=(1, 2), max_count=50),
        [floats(12, 256, 256)],
        (180, 6, 350, 6000),
    ),
    "fit_blobs": (
        lambda x, at: jscsp.fit_blobs(x, at, 1.5),
        [_IMAGE, _POINTS],
        (300, 6, np.inf, 100),
    ),
    "detect_blobs, automatic": (
        lambda x: jscsp.detect_blobs(x, _SIGMAS, threshold="auto", max_count=1000),
        [_IMAGE],
        (400, 10, 300, 7000),
    ),
    "local.smooth": (
        lambda x, s: jscsp.local.smooth(x, s, max_sigma=8),
        [_IMAGE, _IMAGE],
        (160, 0, 280, 10000),
    ),
    "local.jet": (
        lambda x, s: jscsp.local.jet(x, s, 2, max_sigma=8),
        [_IMAGE, _IMAGE],
        (280, 0, 800, 20000),
    ),
    "local.jet_at": (
        lambda x, at, s: jscsp.local.jet_at(x, at, s, max_sigma=8),
        [_IMAGE, _POINTS, floats(1000)],
        (40, 0, 50, 200),
    ),
    "structure_tensor": (lambda x: jscsp.structure_tensor(x, 1, 4), [_IMAGE], (15, 0, 40, 700)),
    "feature_stack": (lambda x: jscsp.feature_stack(x, [1, 2, 4]), [_IMAGE], (45, 0, 160, 2200)),
    "gradient of scale_space": (
        _gradient(lambda x: jscsp.scale_space(x, _SIGMAS, "laplacian")),
        [_IMAGE],
        (100, 0, 550, 12000),
    ),
    "gradient of select_scale": (
        _gradient(lambda x: jscsp.select_scale(x, _SIGMAS).sigma),
        [_IMAGE],
        (250, 0, 1200, 17000),
    ),
    "gradient of select_scale, 1000 points": (
        _gradient(lambda x, at: jscsp.select_scale(x, _SIGMAS, at=at).sigma),
        [_IMAGE, _POINTS],
        (150, 2, 400, 4500),
    ),
    "gradient of detect_blobs": (
        _gradient(lambda x: jscsp.detect_blobs(x, _SIGMAS, max_count=1000).position),
        [_IMAGE],
        (360, 6, 950, 13500),
    ),
}


def run(output: Path) -> None:
    rows, over = [], []
    for name, (function, arguments, bounds) in _CASES.items():
        counts = cost(function, *arguments)
        rows.append({"work": name, **counts._asdict()})
        scratch = _MOST_FOR_A_GRADIENT if name.startswith("gradient") else _MOST_SCRATCH
        if np.any(np.greater([*counts[:4], counts.scratch], [*bounds, scratch])):
            over.append(name)
    write_table(output / "launches.csv", rows, show=True)
    if over:
        raise SystemExit(f"over their bounds: {'; '.join(over)}")
