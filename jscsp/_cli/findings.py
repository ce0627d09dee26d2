"""What a detector found in one signal, as the table and the overlay need it."""

import dataclasses
from typing import Any

import numpy as np

from jscsp._blobs.rows import Blobs
from jscsp._cli.pieces import detect_blobs, fit_blobs
from jscsp._curves.detect import Curves
from jscsp._fitting.blobs import BlobFit

BLOB_COLUMNS = ("z", "y", "x", "sigma", "response")
FIT_COLUMNS = (
    "amplitude",
    "background",
    "z_error",
    "y_error",
    "x_error",
    "sigma_error",
    "converged",
)
PER_AXIS_COLUMNS = tuple(f"{a}_{name}" for name in ("sigma", "sigma_error") for a in "zyx")
CURVE_COLUMNS = (*BLOB_COLUMNS, "z_normal", "y_normal", "x_normal")


@dataclasses.dataclass(frozen=True)
class Findings:
    """A detector's result.

    Attributes:
        result: What the library returned.
        columns: One row for each blob or point of a curve.
        doubts: How many rows each warning applies to.
    """

    result: Blobs | BlobFit | Curves
    columns: dict[str, np.ndarray]
    doubts: dict[str, int]


def find_blobs(
    x: np.ndarray,
    sigmas: np.ndarray,
    spacing: tuple[float, ...],
    letters: str,
    *,
    fit: bool,
    per_axis: bool,
    **options: Any,
) -> Findings:
    """Detect blobs, and fit them if asked. A failed fit keeps the detector's estimate."""
    blobs = detect_blobs(x, sigmas, spacing=spacing, **options)
    valid = np.asarray(blobs.valid)
    position, sigma, response = (
        np.asarray(field)[valid] for field in (blobs.position, blobs.sigma, blobs.response)
    )
    result: Blobs | BlobFit = blobs
    columns = {"response": response}
    doubts = {"left out by --max-count": int(blobs.count) - len(sigma)}
    if fit:
        fitted = fit_blobs(x, position, sigma, spacing=spacing, per_axis=per_axis)
        fitted = BlobFit._make(map(np.asarray, fitted))
        if per_axis:
            columns |= _by_axis(letters, "_sigma", fitted.sigma)
            columns |= _by_axis(letters, "_sigma_error", fitted.sigma_error)
            mean = np.exp(np.log(fitted.sigma).mean(axis=1))
            fitted = fitted._replace(sigma=mean, sigma_error=np.nan * mean)
        good = np.asarray(fitted.converged)
        doubts["not fitted; those rows keep the detector's position and sigma"] = int(sum(~good))
        doubts |= _at_the_ends(sigma[~good], sigmas)
        position = np.where(good[:, None], fitted.position, position)
        sigma = np.where(good, fitted.sigma, sigma)
        columns |= {name: getattr(fitted, name) for name in FIT_COLUMNS if name in fitted._fields}
        columns |= _by_axis(letters, "_error", fitted.position_error)
        result = Blobs._make([position, sigma, response, valid[valid], blobs.count])
    else:
        doubts |= _at_the_ends(sigma, sigmas)
    return Findings(result, {**columns, **_by_axis(letters, "", position), "sigma": sigma}, doubts)


def find_curves(
    detect: Any,
    x: np.ndarray,
    sigmas: np.ndarray,
    spacing: tuple[float, ...],
    letters: str,
    **options: Any,
) -> Findings:
    """Detect edges or ridges, and list their points in array order."""
    curves = detect(x, sigmas, spacing=spacing, **options)
    mask = np.asarray(curves.mask)
    sigma, response, normal, offset = (
        np.asarray(field)[mask]
        for field in (curves.sigma, curves.response, curves.normal, curves.offset)
    )
    position = (np.argwhere(mask) * spacing + offset[:, None] * normal).astype(sigma.dtype)
    columns = _by_axis(letters, "", position) | _by_axis(letters, "_normal", normal)
    columns |= {"sigma": sigma, "response": response}
    return Findings(curves, columns, _at_the_ends(sigma, sigmas))


def _by_axis(letters: str, ending: str, vectors: Any) -> dict[str, np.ndarray]:
    return {letter.lower() + ending: vectors[:, axis] for axis, letter in enumerate(letters)}


def _at_the_ends(sigma: np.ndarray, sigmas: np.ndarray) -> dict[str, int]:
    low, high = sigmas[[0, -1]].astype(sigma.dtype)
    return {
        f"at the smallest sigma, {low:g}, and perhaps finer; lower --min-sigma": int(
            np.sum(sigma <= low)
        ),
        f"at the largest sigma, {high:g}, and perhaps coarser; raise --max-sigma": int(
            np.sum(sigma >= high)
        ),
    }
