"""Smoothing, a scale space and a jet. Every library gets float32 and the same kernel radius."""

import functools
import statistics

import cv2
import diplib
import dm_pix
import jax
import jax.numpy as jnp
import numpy as np
import skimage.filters
from pyscsp import discscsp
from scipy import ndimage

import jscsp
from experiments.benchmark.race import Call, Results, differs_from

SHAPES = ((512, 512), (1024, 1024), (2048, 2048), (4096, 4096), (1000, 1333))
SIGMAS = (0.5, 1, 2, 4, 16)
EVERY_LIBRARY_AT = (1024, 1024)
LEVELS = np.geomspace(1, 8, 12)
_TOLERANCE = 1e-6  # the default of jscsp in float32


def noise(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).random(shape, np.float32)


def case_name(shape: tuple[int, ...], sigma: float) -> str:
    return f"smooth {'×'.join(map(str, shape))}, σ = {sigma:g}"


def measure(results: Results) -> None:
    _images(results)
    _volumes(results)
    _scale_space(results)
    _jet(results)


def _images(results: Results) -> None:
    races = {(shape, s): _race(results, shape, s, ["OpenCV"]) for shape in SHAPES for s in SIGMAS}
    ratios = [times["jscsp"] / times["OpenCV"] for times in races.values()]
    mean = statistics.geometric_mean(ratios)
    results.target(f"smooth / OpenCV, geometric mean of {len(ratios)} cases", mean, most=0.5)
    results.target("smooth / OpenCV, worst case", max(ratios), most=1.1)
    fine = (races[(2048, 2048), sigma] for sigma in (0.5, 1))
    worst = max(times["jscsp"] / times["copy"] for times in fine)
    results.target("smooth / an array copy, 2048², worst of σ = 0.5, 1", worst, most=2)

    others = ["SciPy", "DIPlib", "scikit-image", "pyscsp", "dm_pix"]
    races = [_race(results, EVERY_LIBRARY_AT, s, others, ", other libraries") for s in SIGMAS]
    worst = min(times["SciPy"] / times["jscsp"] for times in races)
    least = 6 if jscsp.engine().name == "native" else 2
    results.target("SciPy / smooth, 1024², worst case", worst, least=least)


def _volumes(results: Results) -> None:
    for side in (128, 256):
        races = [_race(results, (side,) * 3, sigma, ["DIPlib"]) for sigma in (1, 2, 4)]
        worst = min(times["DIPlib"] / times["jscsp"] for times in races)
        results.target(f"DIPlib / smooth, {side}³, worst of σ = 1, 2, 4", worst, least=5)


def _race(
    results: Results, shape: tuple[int, ...], sigma: float, rivals: list[str], suffix: str = ""
) -> dict[str, float]:
    x = noise(*shape)
    on_device = jnp.asarray(x)
    taps = np.asarray(jscsp.kernel(float(sigma)))
    radius = len(taps) // 2
    blur = jax.jit(lambda x: dm_pix.gaussian_blur(x[..., None], sigma, len(taps)))
    # Each rival, and the method of ours that has its kernel.
    table: dict[str, tuple[Call, str]] = {
        "OpenCV": (lambda: opencv(x, taps), "discrete"),
        "SciPy": (lambda: ndimage.gaussian_filter(x, sigma, radius=radius), "hybrid_sampled"),
        "DIPlib": (
            lambda: np.asarray(diplib.Gauss(x, [sigma], [0], "FIR", ["mirror"], radius / sigma)),
            "hybrid_sampled",
        ),
        "scikit-image": (
            lambda: skimage.filters.gaussian(x, sigma, mode="reflect", truncate=radius / sigma),
            "hybrid_sampled",
        ),
        "pyscsp": (lambda: discscsp.scspconv(x, sigma, "discgauss", _TOLERANCE), "discrete"),
        "dm_pix": (lambda: blur(on_device), "hybrid_sampled"),
    }
    errors = {
        # These two have borders of their own.
        name: differs_from(
            jscsp.smooth(x, sigma, method=table[name][1]), radius * (name in ("dm_pix", "DIPlib"))
        )
        for name in rivals
    }
    calls = {"jscsp": lambda: jscsp.smooth(on_device, sigma), "copy": x.copy}
    calls |= {name: table[name][0] for name in rivals}
    return results.race(case_name(shape, sigma) + suffix, calls, errors)


def opencv(x: np.ndarray, taps: np.ndarray) -> np.ndarray:
    return cv2.sepFilter2D(x, -1, taps, taps, borderType=cv2.BORDER_REFLECT)


def _scale_space(results: Results) -> None:
    x = noise(1024, 1024)
    kernels = [np.asarray(jscsp.kernel(float(sigma))) for sigma in LEVELS]

    def opencv_loop() -> np.ndarray:
        levels = np.empty((len(LEVELS), *x.shape), x.dtype)
        for level, sigma, taps in zip(levels, LEVELS, kernels, strict=True):
            options = {"ksize": 1, "scale": sigma**2, "borderType": cv2.BORDER_REFLECT}
            cv2.Laplacian(opencv(x, taps), -1, level, **options)
        return levels

    def pyscsp_loop() -> list[np.ndarray]:
        smoothed = (discscsp.scspconv(x, sigma, "discgauss", _TOLERANCE) for sigma in LEVELS)
        return [
            discscsp.applyNjetfcn(level, "Laplace", sigma, "discgaussvar")
            for level, sigma in zip(smoothed, LEVELS, strict=True)
        ]

    ours = functools.partial(jscsp.scale_space, jnp.asarray(x), LEVELS, "laplacian")
    calls = {"jscsp": ours, "OpenCV": opencv_loop, "pyscsp": pyscsp_loop}
    errors = dict.fromkeys(["OpenCV", "pyscsp"], differs_from(ours()))
    times = results.race("12 Laplacian levels, 1024×1024", calls, errors)
    results.target("scale_space / OpenCV loop", times["jscsp"] / times["OpenCV"], most=0.5)
    results.target("pyscsp loop / scale_space", times["pyscsp"] / times["jscsp"], least=10)


def _jet(results: Results) -> None:
    x = jnp.asarray(noise(1024, 1024))
    differences, direct = (
        ("discrete", "hybrid_sampled", "hybrid_integrated"),
        ("sampled", "integrated"),
    )
    calls = {m: functools.partial(jscsp.jet, x, 4, 4, method=m) for m in differences + direct}
    times = results.race("15 derivatives, 1024×1024, σ = 4", calls)
    ratio = min(map(times.get, direct)) / max(map(times.get, differences))
    results.target("best direct / worst difference method, 15 derivatives", ratio, least=3)
