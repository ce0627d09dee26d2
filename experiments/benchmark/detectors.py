"""The sweeps over scale: speed beside `blob_log`, memory and growth with size."""

import functools

import jax.numpy as jnp
import numpy as np
from scipy.spatial import KDTree
from skimage.feature import blob_log

import jscsp
from experiments import pictures
from experiments.benchmark.filters import LEVELS
from experiments.benchmark.race import Results
from experiments.memory import peak_bytes

SWEEPS = ("select_scale", "detect_blobs", "detect_edges", "detect_ridges")
_THRESHOLD = 0.05


def signals() -> dict[str, np.ndarray]:
    """A photograph, and a volume of noisy spots."""
    rng = np.random.default_rng(0)
    centres = pictures.scattered((5, 5, 5), 25.6, rng)
    volume = pictures.spots((128,) * 3, centres, rng.uniform(1.5, 4, len(centres)), (1, 1, 1))
    volume += rng.normal(0, 0.02, volume.shape).astype(np.float32)
    return {"Hubble": pictures.hubble(), "128³": volume}


def measure(results: Results) -> None:
    for name, x in signals().items():
        _beside_blob_log(results, name, x, LEVELS, 25)
        _memory(results, name, x, limit=12 if x.ndim == 2 else 16)
    _beside_blob_log(
        results, "Hubble, σ from 2 to 24", pictures.hubble(), np.geomspace(2, 24, 15), 100
    )
    _growth(results)


def _beside_blob_log(
    results: Results, name: str, x: np.ndarray, levels: np.ndarray, least: float
) -> None:
    ours = functools.partial(jscsp.detect_blobs, jnp.asarray(x), levels, threshold=_THRESHOLD)
    # blob_log takes the scales of its filters, where we take the widths of the blobs.
    low, high = levels[[0, -1]] * (2 / x.ndim) ** 0.5
    theirs = functools.partial(blob_log, x, low, high, len(levels), _THRESHOLD, log_scale=True)
    times = results.race(
        f"blobs, {name}, {len(levels)} levels", {"jscsp": ours, "scikit-image": theirs}
    )
    ratio = times["scikit-image"] / times["jscsp"]
    results.target(f"blob_log / detect_blobs, {name}", ratio, least=least)
    found = results.outputs["scikit-image"]
    distance, _ = KDTree(ours().position).query(found[:, :-1])
    shared = float(np.mean(distance < np.maximum(found[:, -1], 1.5)))
    results.target(f"share of blob_log's blobs that we find too, {name}", shared, least=0.99)


def _memory(results: Results, name: str, x: np.ndarray, limit: float) -> None:
    on_device = jnp.asarray(x)
    calls = {sweep: functools.partial(getattr(jscsp, sweep), on_device) for sweep in SWEEPS}
    for sweep, call in calls.items():
        for count in (10, 80):
            search = functools.partial(call, np.geomspace(1, 8, count))
            if count == 10:  # the first call compiles; more levels only add a small program
                search()[0].block_until_ready()
            what = f"peak memory / input, {sweep}, {name}, {count} levels"
            results.target(what, peak_bytes(search) / x.nbytes, most=limit)


def _growth(results: Results) -> None:
    small = pictures.hubble()
    images = {"1×": jnp.asarray(small), "10×": jnp.asarray(np.tile(small, (5, 2)))}
    for name, scales in (("smooth", 2.0), ("select_scale", LEVELS), ("detect_blobs", LEVELS)):
        function = getattr(jscsp, name)
        calls = {size: functools.partial(function, x, scales) for size, x in images.items()}
        times = results.race(f"{name}, Hubble tiled", calls)
        one, ten = map(peak_bytes, calls.values())
        results.target(f"10 times the pixels, time: {name}", times["10×"] / times["1×"], most=12)
        results.target(f"10 times the pixels, memory: {name}", ten / one, most=11)
    crowded = functools.partial(jscsp.detect_blobs, sigmas=np.geomspace(1, 32, 16), threshold=0)
    calls = {size: functools.partial(crowded, x) for size, x in images.items()}
    times = results.race("every maximum from σ = 1 to 32, Hubble tiled", calls)
    results.target("10 times the pixels, time: every maximum", times["10×"] / times["1×"], most=12)
