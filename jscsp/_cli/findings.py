"""What a detector found in one signal, as the table and the overlay need it."""

import dataclasses
from typing import Any

import numpy as np

from jscsp._blobs import Blobs
from jscsp._cli.pieces import detect_blobs, fit_blobs
from jscsp._cli.source import per_spatial_axis
from jscsp._cli.usable import Usable
from jscsp._curves.detect import Curves
from jscsp._curves.paths import Paths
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

    result: Blobs | Curves | Paths
    columns: dict[str, np.ndarray]
    doubts: dict[str, int]


def find_blobs(
    x: np.ndarray,
    sigmas: np.ndarray,
    spacing: tuple[float, ...],
    letters: str,
    *,
    usable: Usable,
    fitting: dict[str, Any] | None,
    aspect: tuple[float, ...] | None,
    border: tuple[float, ...] | None,
    **options: Any,
) -> Findings:
    """Detect blobs, and fit them if asked. A failed fit keeps the detector's estimate."""
    factors = np.array(per_spatial_axis("--aspect", aspect or (1.0,), len(letters)))
    if border:
        options["exclude_border"] = per_spatial_axis("--border", border, len(letters))
    mask, scales = usable.mask(x, fitting=False), sigmas if len(sigmas) > 1 else sigmas[0]
    blobs = detect_blobs(x, scales, spacing=spacing, aspect=factors, mask=mask, **options)
    valid = np.asarray(blobs.valid)
    position, sigma, response = (np.asarray(field)[valid] for field in blobs[:3])
    columns = {"response": response}
    doubts = {"left out by --max-count": int(blobs.count) - len(sigma)}
    good = np.zeros(len(sigma), bool)
    if fitting is not None:
        # With the spacing divided by the aspect, the blobs are round.
        stretch = factors.astype(position.dtype)
        steps, mask = tuple(np.divide(spacing, factors)), usable.mask(x, fitting=True)
        fit = fit_blobs(x, position / stretch, sigma, mask, spacing=steps, **fitting)
        fitted_position, fitted_sigma, more = _fit_columns(fit, letters, stretch)
        columns, good = columns | more, more["converged"]
        doubts["not fitted; those rows keep the detector's position and sigma"] = int(sum(~good))
        position = np.where(good[:, None], fitted_position, position)
        sigma = np.where(good, fitted_sigma, sigma)
    if len(sigmas) > 1:
        doubts |= at_the_ends(sigma[~good], sigmas)
    drawn = Blobs._make([position, np.outer(sigma, factors), response, valid[valid], blobs.count])
    return Findings(drawn, {**columns, **by_axis(letters, "", position), "sigma": sigma}, doubts)


def _fit_columns(
    fit: BlobFit, letters: str, aspect: np.ndarray
) -> tuple[Any, Any, dict[str, np.ndarray]]:
    """The positions, the widths, and the further columns of a fit of blobs made round."""
    fit = BlobFit._make(map(np.asarray, fit))
    columns = by_axis(letters, "_error", fit.position_error * aspect)
    if fit.sigma.ndim == 2:
        widths = np.where(fit.converged[:, None], fit.sigma, np.nan)
        columns |= by_axis(letters, "_sigma", widths * aspect)
        columns |= by_axis(letters, "_sigma_error", fit.sigma_error * aspect)
        mean = np.exp(np.log(widths).mean(axis=1))
        fit = fit._replace(sigma=mean, sigma_error=np.nan * mean)
    columns |= {name: getattr(fit, name) for name in FIT_COLUMNS if name in fit._fields}
    return fit.position * aspect, fit.sigma, columns


def find_curves(
    detect: Any,
    x: np.ndarray,
    sigmas: np.ndarray,
    spacing: tuple[float, ...],
    letters: str,
    usable: Usable,
    **options: Any,
) -> Findings:
    """Detect edges or ridges, and list their points in array order."""
    curves = detect(x, sigmas, spacing=spacing, mask=usable.mask(x, fitting=False), **options)
    mask = np.asarray(curves.mask)
    sigma, response, normal, offset = (
        np.asarray(field)[mask]
        for field in (curves.sigma, curves.response, curves.normal, curves.offset)
    )
    position = (np.argwhere(mask) * spacing + offset[:, None] * normal).astype(sigma.dtype)
    columns = by_axis(letters, "", position) | by_axis(letters, "_normal", normal)
    columns |= {"sigma": sigma, "response": response}
    return Findings(curves, columns, at_the_ends(sigma, sigmas))


def by_axis(letters: str, ending: str, vectors: Any) -> dict[str, np.ndarray]:
    """A column for each component of the vectors."""
    return {letter.lower() + ending: vectors[:, axis] for axis, letter in enumerate(letters)}


def at_the_ends(sigma: np.ndarray, sigmas: np.ndarray) -> dict[str, int]:
    """Warnings for the rows at either end of the range of scales."""
    low, high = sigmas[[0, -1]].astype(sigma.dtype)
    return {
        f"at the smallest sigma, {low:g}, and perhaps finer; lower --min-sigma": int(
            np.sum(sigma <= low)
        ),
        f"at the largest sigma, {high:g}, and perhaps coarser; raise --max-sigma": int(
            np.sum(sigma >= high)
        ),
    }
