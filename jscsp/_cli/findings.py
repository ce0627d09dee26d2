"""Running a detector on one signal, and giving its result as the table and the overlay need it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jscsp._cli.pieces import Pieces, curve_paths, curve_points, detect_blobs, fit_blobs
from jscsp._cli.source import per_spatial_axis
from jscsp._detection.blobs.detect import Blobs
from jscsp._detection.blobs.threshold import Evidence, blob_snr, gather, judge
from jscsp._detection.curves import geometry
from jscsp._detection.curves.detect import Curves, detect_edges, detect_ridges
from jscsp._detection.paths.result import Paths
from jscsp._detection.paths.trace import trace_edges, trace_ridges
from jscsp._fitting.curves import fit_edges, fit_ridges
from jscsp._fitting.deblend import deblend
from jscsp._fitting.solver import FitStatus
from jscsp._tables import Columns, table
from jscsp.io._lazy import Box, LazyArray

UNCLEAR = "with no clear threshold, so the count may jump between like images; state a --min-snr"
_UNFITTED = "not fitted; those rows keep the detector's position and sigma"
_FEW_FAILURES = 0.1  # in any real image, this share of the blobs is not what the model describes
# For each kind of curve: its description for a search in pieces, its detector, tracer and fit.
_CURVES: dict[str, tuple[Callable, Callable, Callable, Callable]] = {
    "edge": (geometry.edges, detect_edges, trace_edges, fit_edges),
    "ridge": (geometry.ridges, detect_ridges, trace_ridges, fit_ridges),
}


@dataclasses.dataclass(frozen=True)
class SearchInput:
    """One frame and channel of a file, with the scales to search and the flags that describe it.

    Attributes:
        letters: The file's names for the axes of `x`.
        valid: The mask of `--valid`, in the shape of `x`.
    """

    x: np.ndarray | Pieces
    sigmas: np.ndarray
    spacing: tuple[float, ...]
    letters: str
    aspect: tuple[float, ...] | None
    valid: np.ndarray | None
    skip_nan: bool
    saturation: float | None

    @property
    def factors(self) -> np.ndarray:
        """The `aspect` along each axis."""
        return np.array(per_spatial_axis("--aspect", self.aspect or (1.0,), len(self.letters)))

    @property
    def scales(self) -> np.ndarray:
        """The `sigmas` as the detector of blobs takes them: a single one as a scalar."""
        return self.sigmas if len(self.sigmas) > 1 else self.sigmas[0]

    def options(self, *, fitting: bool = False) -> dict[str, Any]:
        """The keyword arguments that describe the signal to the library."""
        return {"spacing": self.spacing, "aspect": self.factors, "mask": self.mask(fitting=fitting)}

    def mask(self, *, fitting: bool = False) -> Any:
        """True at the samples to use, and lazy if `x` is in pieces; None to use all of them."""
        ceiling = self.saturation if fitting else None
        if self.valid is None and not self.skip_nan and ceiling is None:
            return None
        data = self.x.data if isinstance(self.x, Pieces) else self.x
        given = np.broadcast_to(True if self.valid is None else self.valid, data.shape)

        def read(box: Box) -> np.ndarray:
            mask = given[box]
            if self.skip_nan:
                mask = mask & np.isfinite(data[box])
            return mask if ceiling is None else mask & ~(data[box] >= ceiling)

        lazy = LazyArray(data.shape, np.dtype(bool), read)
        return lazy if isinstance(self.x, Pieces) else lazy[()]


@dataclasses.dataclass(frozen=True)
class Findings:
    """A detector's result.

    Attributes:
        result: What the library returned; for curves in pieces, the indices of their samples.
        columns: One row for each blob or point of a curve.
        doubts: How many rows each warning applies to.
    """

    result: Blobs | Curves | Paths | np.ndarray
    columns: Columns
    doubts: dict[str, int]


def find_blobs(
    signal: SearchInput,
    *,
    fitting: dict[str, Any] | None,
    border: tuple[float, ...] | None,
    **options: Any,
) -> Findings:
    """Detect blobs, and fit them if asked. A failed fit keeps the detector's estimate."""
    x, is_clear = signal.x, True
    if options["threshold"] == "auto" and isinstance(x, np.ndarray) and x.size:
        options["threshold"] = judge(weigh_blobs(signal, **options))
        is_clear = options["threshold"].is_clear
    options |= signal.options()
    if border:
        options["exclude_border"] = per_spatial_axis("--border", border, len(signal.letters))
    blobs = detect_blobs(x, signal.scales, **options)
    valid = np.asarray(blobs.valid)
    position, sigma, response = (np.asarray(field)[valid] for field in blobs[:3])
    columns = {"response": response}
    doubts = {"left out by --max-count": int(blobs.count) - len(sigma), UNCLEAR: int(not is_clear)}
    if is_chosen_by_snr(options) and isinstance(x, np.ndarray):
        columns["snr"] = np.asarray(blob_snr(x, blobs, signal.scales, **options))[valid]
    good = np.zeros(len(sigma), bool)
    if fitting is not None:
        # A calibrated width may be 0, where no fit could start.
        start = np.maximum(sigma, signal.sigmas[0].astype(sigma.dtype))
        fitted_position, fitted_sigma, more = _fit(signal, position, start, fitting)
        columns, good = columns | more, more["converged"]
        doubts[_UNFITTED + _advice(more["status"], fitting)] = int(sum(~good))
        position = np.where(good[:, None], fitted_position, position)
        sigma = np.where(good, fitted_sigma, sigma)
    if len(signal.sigmas) > 1:
        doubts |= _at_the_ends(sigma[~good], signal.sigmas, options)
    widths = np.outer(sigma, signal.factors)
    drawn = Blobs._make([position, widths, response, valid[valid], blobs.count])
    place = dict(zip(signal.letters.lower(), position.T, strict=True))
    return Findings(drawn, {**columns, **place, "sigma": sigma}, doubts)


def is_chosen_by_snr(flags: dict[str, Any]) -> bool:
    """Whether blobs are chosen by their signal-to-noise ratios, as an automatic threshold does."""
    return flags["min_snr"] is not None or not isinstance(flags["threshold"], float | None)


def weigh_blobs(signal: SearchInput, **options: Any) -> list[Evidence]:
    """The maxima and the noise of one signal, from which an automatic threshold is chosen."""
    assert isinstance(signal.x, np.ndarray)  # both callers hold the whole signal
    shared = {name: options[name] for name in ("feature", "polarity", "method", "mode")}
    return gather(signal.x, signal.scales, **signal.options(), **shared)[0]


def _fit(
    signal: SearchInput, position: np.ndarray, sigma: np.ndarray, options: dict[str, Any]
) -> tuple[np.ndarray, np.ndarray, Columns]:
    """Fit a Gaussian to each blob, and return the positions, the widths and all the columns."""
    # With lengths divided by the aspect, the blobs are round. The fit is scaled back afterwards.
    aspect = signal.factors.astype(position.dtype)
    steps, mask = tuple(np.divide(signal.spacing, signal.factors)), signal.mask(fitting=True)
    options = options | {"spacing": steps, "details": True}
    fit = jax.device_get(fit_blobs(signal.x, position / aspect, sigma, mask, **options))
    fit = dataclasses.replace(
        fit, position=fit.position * aspect, position_error=fit.position_error * aspect
    )
    if fit.covariance is not None:
        areas = np.outer(aspect, aspect)[None]
        scaled = {name: getattr(fit, name) * areas for name in ("covariance", "covariance_error")}
        fit = dataclasses.replace(fit, **scaled)
    sigma = fit.sigma
    if sigma.ndim == 2:  # a width for each axis, whose geometric mean stands for them all
        widths = np.where(fit.converged[:, None], sigma, np.nan)
        fit = dataclasses.replace(fit, sigma=widths * aspect, sigma_error=fit.sigma_error * aspect)
        sigma = np.exp(np.log(widths).mean(axis=1))
    return fit.position, sigma, _renamed(table(fit), signal.letters)


def _advice(status: np.ndarray, fitting: dict[str, Any]) -> str:
    """If many fits of blobs failed, the flags that were not given and would help."""
    failed = status[status != FitStatus.CONVERGED]
    flags = ["--background plane"] * (fitting.get("background") != "plane")
    flags += ["--neighbours"] * ("neighbours" not in fitting)
    flags += ["--fixed-sigma"] * (2 * int(np.sum(failed == FitStatus.TOO_NARROW)) > len(failed))
    return f"; try {' '.join(flags)}" if flags and len(failed) > _FEW_FAILURES * len(status) else ""


def find_spots(signal: SearchInput, *, gain: float | None, fit_sigma: bool) -> Findings:
    """Resolve crowded spots, by fitting all of them together."""
    if isinstance(signal.x, Pieces):
        raise ValueError("it is too large for --deblend; crop it")
    options = signal.options(fitting=True)
    spots = deblend(signal.x, signal.sigmas[0], gain=gain, fit_sigma=fit_sigma, **options)
    columns = _renamed(table(spots), signal.letters)
    widths = np.outer(columns["sigma"], signal.factors)
    drawn = Blobs._make([spots.position, widths, -spots.flux, spots.valid, spots.count])
    return Findings(drawn, columns, {})


def find_curves(
    kind: str, signal: SearchInput, *, fitting: dict[str, Any] | None, **options: Any
) -> Findings:
    """List the points of edges or ridges; in order along paths if there is a `min_saliency`."""
    structure, detect, trace, fit = _CURVES[kind]
    x, sigmas, tracing = signal.x, signal.sigmas, "min_saliency" in options
    if fitting and isinstance(x, Pieces):
        raise ValueError("it is too large for --fit; crop it")
    if kind == "ridge":
        options["aspect"] = signal.factors
    options["spacing"], mask = signal.spacing, signal.mask()
    curves: Any
    if isinstance(x, Pieces) and not tracing:
        columns, curves = curve_points(x, structure, sigmas, mask, **options)
    else:
        if isinstance(x, Pieces):
            curves = curve_paths(x, structure, sigmas, mask, **options)
        else:
            mask = None if mask is None or mask.all() else mask
            curves = (trace if tracing else detect)(x, sigmas, mask=mask, **options)
        columns = table(curves, spacing=signal.spacing)
    columns, doubts = _renamed(columns, signal.letters), {}
    if fitting:
        columns = _with_fits(fit, signal, columns, fitting)
        doubts[_UNFITTED] = int(np.sum(~columns["converged"]))
    selected = columns["sigma"][~columns["converged"]] if fitting else columns["sigma"]
    return Findings(curves, columns, doubts | _at_the_ends(selected, sigmas, options))


def _with_fits(
    fit: Callable, signal: SearchInput, points: Columns, options: dict[str, Any]
) -> Columns:
    """The points of curves with a fit at each. A failed one keeps the detector's estimates."""
    # As for blobs, with lengths divided by the aspect.
    aspect, letters = signal.factors.astype(points["sigma"].dtype)[None], signal.letters.lower()
    position = np.stack([points[letter] for letter in letters], axis=1) / aspect
    options = options | {
        "spacing": np.divide(signal.spacing, signal.factors),
        "mask": signal.mask(),
    }
    found = jax.device_get(fit(signal.x, position, points["sigma"], **options))
    normal = found.normal / aspect
    normal /= np.linalg.norm(normal, axis=1, keepdims=True)
    found = dataclasses.replace(found, position=found.position * aspect, normal=normal)
    columns = _renamed(table(found), signal.letters)
    kept = {
        name: np.where(found.converged, columns[name], points[name])
        for name in columns.keys() & points.keys()
    }
    return points | columns | kept


def _renamed(columns: Columns, letters: str) -> Columns:
    """The columns with the file's letters for the axes: in a section ZX, y_error is z_error."""
    usual = "zyx"[-len(letters) :]
    own = str.maketrans(usual, letters.lower())
    renamed = {}
    for name, values in columns.items():
        axis, underscore, rest = name.partition("_")
        axis = axis.translate(own) if set(axis) <= set(usual) else axis
        renamed[axis + underscore + rest] = values
    return renamed


def _at_the_ends(sigma: np.ndarray, sigmas: np.ndarray, options: dict[str, Any]) -> dict[str, int]:
    """Warnings for the rows at either end of the range of scales."""
    low, high = sigmas[[0, -1]].astype(sigma.dtype)
    finest, coarsest = int(np.sum(sigma <= low)), int(np.sum(sigma >= high))
    where = "calibrated to under" if options.get("calibrate") else "at"
    return {
        f"{where} the smallest sigma, {low:g}, and perhaps finer; lower --min-sigma": finest,
        f"at the largest sigma, {high:g}, and perhaps coarser; raise --max-sigma": coarsest,
    }
