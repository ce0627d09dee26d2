"""Each detector with its own automatic threshold, and with a strength by which to tune one."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import trackpy
from astropy.stats import gaussian_sigma_to_fwhm, sigma_clipped_stats
from bigfish import detection, stack
from photutils.detection import DAOStarFinder
from scipy import ndimage
from skimage import feature

import jscsp

Ranked = tuple[np.ndarray, np.ndarray]  # positions and strengths


class Detector(NamedTuple):
    """Functions of an image and the width of its spots."""

    automatic: Callable[[np.ndarray, float], np.ndarray] | None
    ranked: Callable[[np.ndarray, float], Ranked]


def levels(sigma: float) -> np.ndarray:
    return np.geomspace(sigma / 1.5, sigma * 1.5, 5)


def _ours(scales: Callable[[float], np.ndarray | float]) -> Detector:
    def automatic(image: np.ndarray, sigma: float) -> np.ndarray:
        return np.asarray(jscsp.detect_blobs(image, scales(sigma), threshold="auto").position)

    def ranked(image: np.ndarray, sigma: float) -> Ranked:
        blobs = jscsp.detect_blobs(image, scales(sigma), threshold_rel=0.02)
        return np.asarray(blobs.position), np.abs(blobs.response)

    return Detector(automatic, ranked)


def _big_fish(image: np.ndarray, sigma: float) -> np.ndarray:
    return detection.detect_spots(image, log_kernel_size=sigma, minimum_distance=sigma)


def _big_fish_ranked(image: np.ndarray, sigma: float) -> Ranked:
    filtered = stack.log_filter(image.astype(float), sigma)
    maxima = detection.local_maximum_detection(filtered, sigma)
    found, _ = detection.spots_thresholding(filtered, maxima, 0.02 * float(filtered.max()))
    return found, filtered[tuple(found.T)]


def _trackpy_ranked(image: np.ndarray, sigma: float) -> Ranked:
    diameter = 2 * round(2 * sigma) + 1
    table = trackpy.locate(image, diameter, separation=2 * sigma, percentile=30, engine="python")
    return table[["y", "x"]].to_numpy(), table["mass"].to_numpy()


def _daofind(image: np.ndarray, sigma: float, deviations: float) -> Ranked:
    _, median, deviation = sigma_clipped_stats(image)
    finder = DAOStarFinder(deviations * deviation, gaussian_sigma_to_fwhm * sigma)
    with warnings.catch_warnings(action="ignore"):  # of an image without stars
        table = finder(image - median)
    if table is None:
        return np.empty((0, 2)), np.empty(0)
    # Its magnitude is relative to the threshold.
    strength = deviation * 10 ** (-0.4 * np.asarray(table["daofind_mag"]))
    return np.column_stack([table["y_centroid"], table["x_centroid"]]), strength


def _blob_log_ranked(image: np.ndarray, sigma: float) -> Ranked:
    image, sigmas = image.astype(float), levels(sigma)
    found = feature.blob_log(image, *sigmas[[0, -1]], 5, None, log_scale=True, threshold_rel=0.04)
    responses = np.array([-(s**2) * ndimage.gaussian_laplace(image, s) for s in sigmas])
    level = np.abs(found[:, 2:] - sigmas).argmin(axis=1)
    return found[:, :2], responses[level, *found[:, :2].T.astype(int)]


DETECTORS = {
    "jscsp": _ours(levels),
    "jscsp, one σ": _ours(lambda sigma: sigma),
    "jscsp, one σ/1.5": _ours(lambda sigma: sigma / 1.5),
    "big-fish": Detector(_big_fish, _big_fish_ranked),
    # Five sigma-clipped deviations, as its manual suggests.
    "photutils": Detector(
        lambda *given: _daofind(*given, 5)[0], lambda *given: _daofind(*given, 0.2)
    ),
    "trackpy": Detector(None, _trackpy_ranked),
    "blob_log": Detector(None, _blob_log_ranked),
}
