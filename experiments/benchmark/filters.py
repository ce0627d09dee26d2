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

SHAPES = ((512, 512), (1024, 1024), (2048, 2048), (1000, 1333))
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
    against_opencv, against_scipy = {}, {}
    for shape in SHAPES:
        for sigma in SIGMAS:
            times = _race(results, shape, sigma, ["OpenCV", "SciPy"])
            against_opencv[shape, sigma] = times["jscsp"] / times["OpenCV"]
            against_scipy[shape, sigma] = times["SciPy"] / times["jscsp"]
    for sigma in SIGMAS:
        others = ["DIPlib", "scikit-image", "pyscsp", "dm_pix"]
        _race(results, EVERY_LIBRARY_AT, sigma, others, suffix=", other libraries")
    mean = statistics.geometric_mean(against_opencv.values())
    results.target("smooth / OpenCV, geometric mean of 20 cases", mean, most=1)
    results.target("smooth / OpenCV, worst case", max(against_opencv.values()), most=1.5)
    results.target("SciPy / smooth, worst case", min(against_scipy.values()), least=5)
    usual = [((1024, 1024), sigma) for sigma in (1, 2, 4)]
    worst = max(map(against_opencv.get, usual)), min(map(against_scipy.get, usual))
    results.target("smooth / OpenCV, 1024², worst of σ = 1, 2, 4", worst[0], most=1.5)
    results.target("SciPy / smooth, 1024², worst of σ = 1, 2, 4", worst[1], least=6)


def _volumes(results: Results) -> None:
    for side in (128, 256):
        ratios = []
        for sigma in (1, 2, 4):
            times = _race(results, (side,) * 3, sigma, ["DIPlib", "SciPy"])
            ratios.append(min(times["DIPlib"], times["SciPy"]) / times["jscsp"])
        what = f"best of DIPlib and SciPy / smooth, {side}³, worst of σ = 1, 2, 4"
        results.target(what, min(ratios), least=2)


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
        "OpenCV": (lambda: _opencv(x, taps), "discrete"),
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


def _opencv(x: np.ndarray, taps: np.ndarray) -> np.ndarray:
    return cv2.sepFilter2D(x, -1, taps, taps, borderType=cv2.BORDER_REFLECT)


def _scale_space(results: Results) -> None:
    x = noise(1024, 1024)
    kernels = [np.asarray(jscsp.kernel(float(sigma))) for sigma in LEVELS]

    def opencv_loop() -> np.ndarray:
        levels = np.empty((len(LEVELS), *x.shape), x.dtype)
        for level, sigma, taps in zip(levels, LEVELS, kernels, strict=True):
            options = {"ksize": 1, "scale": sigma**2, "borderType": cv2.BORDER_REFLECT}
            cv2.Laplacian(_opencv(x, taps), -1, level, **options)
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
    results.target("OpenCV loop / scale_space", times["OpenCV"] / times["jscsp"], least=1.5)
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
