"""Calibrated and fitted widths, on drawings and on photographs, and what they cost."""

import functools
import math
from pathlib import Path

import jax
import numpy as np
from scipy import ndimage, optimize, special
from skimage import color, data

import jscsp
from experiments import pictures
from experiments.fitting import rms
from experiments.report import Row, write_table
from experiments.simulate import Drawings, binned, drawings, structure
from experiments.timing import median_seconds, seconds

NOISE = 0.01  # of a structure's height
SIGMAS = (0.5, 0.7, 1.0, 1.5, 2.0)
LEVELS = np.geomspace(0.3, 4, 14)
DETECTORS = {"blob": jscsp.detect_blobs, "edge": jscsp.detect_edges, "ridge": jscsp.detect_ridges}
FITS = {
    "edge": jscsp.fit_edges,
    "ridge": jscsp.fit_ridges,
    "ellipse": functools.partial(jscsp.fit_blobs, tilted=True),
}
PHOTOGRAPHS = ("camera", "astronaut", "coffee", "brick", "coins", "chelsea")
CLEAN = 0.05  # the misfit over the height of an edge that is a lone step


def run(output: Path) -> None:
    cases = [(kind, ndim) for ndim in (2, 3) for kind in DETECTORS]
    rows = [row for case in cases for row in detected(*case)]
    write_table(output / "calibrated.csv", rows, show=True)
    rows = [fitted(kind, sigma) for kind in FITS for sigma in SIGMAS]
    write_table(output / "fitted.csv", rows, show=True)
    rows = [row for kind in ("edge", "ridge") for row in beside_a_neighbour(kind)]
    write_table(output / "neighbours.csv", rows, show=True)
    rows = [row for name in PHOTOGRAPHS for flag in (False, True) for row in real_edges(name, flag)]
    write_table(output / "photographs.csv", rows, show=True)
    write_table(output / "calibration-time.csv", calibration_time(), show=True)
    write_table(output / "speed.csv", speed(), show=True)


def detected_widths(kind: str, drawn: Drawings, **options: object) -> np.ndarray:
    """The widths that a detector reports within two samples of the middle of each drawing."""
    options |= {"max_count": 1} if kind == "blob" else {"threshold_rel": 0.25}
    sigma = np.asarray(DETECTORS[kind](drawn.images, LEVELS, axes=drawn.axes, **options).sigma)
    if kind != "blob":
        sigma = sigma[:, *(slice(n // 2 - 2, n // 2 + 3) for n in sigma.shape[1:])]
    return sigma[~np.isnan(sigma)]


def detected(kind: str, ndim: int) -> list[Row]:
    """The RMS error of the width in per cent, without and with calibration."""
    rng, (count, side) = np.random.default_rng(1), (300, 33) if ndim == 2 else (40, 23)
    rows = [{"detector": kind, "axes": ndim, "calibrate": flag} for flag in (False, True)]
    for sigma in SIGMAS:
        drawn = drawings(kind, sigma, count, rng, (side,) * ndim)
        for row in rows:
            widths = detected_widths(kind, drawn, calibrate=row["calibrate"])
            row[f"σ {sigma}"] = 100 * rms(widths / sigma - 1)
    return rows


def rough_start(kind: str, sigma: float) -> float:
    """About what a detector would report."""
    return math.hypot(sigma * math.sqrt(2 if kind == "ellipse" else 1), 0.55)


def fitted(kind: str, sigma: float, count: int = 200, repeats: int = 10) -> Row:
    """Fits from the nearest pixel. An ellipse is twice as long as σ; its width is the mean."""
    rng, start = np.random.default_rng(2), rough_start(kind, sigma)
    drawn = drawings(kind, sigma, count, rng)
    images = rng.normal(0.2 + np.tile(drawn.images, (repeats, 1, 1)), NOISE)
    fit = jax.device_get(FITS[kind](images, [[16, 16]], start, axes=(1, 2)))
    truth, good = sigma * math.sqrt(2 if kind == "ellipse" else 1), fit.converged
    scatter = np.std(fit.sigma[good])
    bound = rms([cramer_rao_bound(kind, sigma, *pose) for pose in zip(*drawn[1:], strict=True)])
    return {
        "structure": kind,
        "sigma": sigma,
        "converged": good.mean(),
        "bias %": float(100 * (fit.sigma[good].mean() / truth - 1)),
        "scatter %": float(100 * scatter / truth),
        "scatter / bound": float(scatter / bound),
        "sigma_error / scatter": float(rms(fit.sigma_error[good]) / scatter),
    }


def cramer_rao_bound(kind: str, sigma: float, centre: np.ndarray, direction: np.ndarray) -> float:
    """The least standard error of the width, on the samples that a fit reads.

    A curve is known to be straight and its background flat, which the fits do not assume.
    """
    is_ellipse, reach = kind == "ellipse", 4 * rough_start(kind, sigma) + 2

    def image(width: float, angle: float, long: float, *shift: float) -> np.ndarray:
        turned = np.array([math.cos(angle), math.sin(angle)])
        narrow = width / math.sqrt(long) if is_ellipse else width
        return binned(lambda u: structure(kind, u - centre - shift, turned, narrow, long), (33, 33))

    angle = math.atan2(direction[1], direction[0])
    truth = np.array([sigma * math.sqrt(2 if is_ellipse else 1), angle, 2, 0, 0])
    moves = np.eye(5) if is_ellipse else [*np.eye(5)[:2], np.r_[0, 0, 0, direction]]
    columns = [(image(*truth + 1e-4 * m) - image(*truth - 1e-4 * m)) / 2e-4 for m in moves]
    offsets = np.stack(np.indices((33, 33)), -1) - 16
    frame = np.eye(2) if is_ellipse else [direction, [-direction[1], direction[0]]]
    read = np.abs(offsets @ np.transpose(frame)).max(-1) <= (
        math.ceil(reach) if is_ellipse else reach
    )
    jacobian = np.array([*columns, image(*truth), np.ones((33, 33))])[:, read]
    return NOISE * math.sqrt(np.linalg.inv(jacobian @ jacobian.T)[0, 0])


def parallel(
    kind: str, sigma: float, gap: float, height: float, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Drawings of a curve that has another of this `height` beside it, `gap` times σ away."""
    drawn = drawings(kind, sigma, count, rng)
    centre, normal = drawn.centres[:, None, None], drawn.directions[:, None, None]
    centre = centre + gap * sigma * normal
    other = binned(lambda u: structure(kind, u - centre, normal, sigma), (33, 33))
    return drawn.images + height * other


def beside_a_neighbour(kind: str, sigma: float = 1) -> list[Row]:
    rng, rows = np.random.default_rng(4), []
    for gap, height in (2, -1), (4, -1), (4, 0.6), (6, 0.6):
        images = rng.normal(parallel(kind, sigma, gap, height, 200, rng), NOISE)
        for flag in False, True:
            options = {"axes": (1, 2), "neighbours": flag}
            fit = jax.device_get(
                FITS[kind](images, [[16, 16]], rough_start(kind, sigma), **options)
            )
            error = 100 * (fit.sigma[fit.converged] / sigma - 1)
            row = {"structure": kind, "gap": gap, "height": height, "neighbours": flag}
            row |= {"converged": fit.converged.mean()}
            rows.append(row | {"bias %": float(error.mean()) if error.size else math.nan})
    return rows


def real_edges(name: str, neighbours: bool) -> list[Row]:
    """Widths after a blur of 2 against √(σ² + 4), and after binning that by 4 against σ / 4.

    The sharp photograph's own edges, of about half a pixel, could not be measured after binning.
    """
    x = getattr(data, name)()
    x = (color.rgb2gray(x) if x.ndim == 3 else x / 255)[: len(x) // 4 * 4, : x.shape[1] // 4 * 4]
    blurred = ndimage.gaussian_filter(x, 2)
    small = blurred.reshape(len(x) // 4, 4, -1, 4).mean(axis=(1, 3))
    edges = jscsp.detect_edges(blurred, np.geomspace(1, 8, 10), threshold_rel=0.25)
    position, sigma = map(np.asarray, edges.points())
    every = 1 + neighbours * (len(sigma) // 2000)  # those fits are slow
    position, sigma = position[::every], np.clip(sigma[::every], 2.1, 2.8)
    fit = functools.partial(jscsp.fit_edges, neighbours=neighbours)
    before = fit(x, position, np.sqrt(sigma**2 - 4))
    after = fit(blurred, position, sigma)
    coarse = fit(small, position - 1.5, sigma, spacing=4)
    rows: list[Row] = []
    for change, first, second, added in ("blur", before, after, 2), ("binning", after, coarse, 0):
        error = 100 * (np.asarray(second.sigma) / np.hypot(first.sigma, added) - 1)
        both = np.isfinite(error)
        clean = np.all([y.misfit < CLEAN * y.amplitude for y in (first, second)], axis=0)
        row = {"photograph": name, "neighbours": neighbours, "change": change}
        row |= {"points": len(error), "fitted": both.sum()}
        row |= {"median error %": float(np.median(error[both])), "clean steps": clean.sum()}
        typical = float(np.median(error[clean])) if clean.any() else math.nan
        rows.append(row | {"their median error %": typical})
    return rows


def calibration_time() -> list[Row]:
    x, sigmas, rows = jax.device_put(pictures.hubble()), np.geomspace(1, 8, 12), []
    calls = {f.__name__: functools.partial(f, x, sigmas) for f in DETECTORS.values()}
    for feature in ("laplacian", "gradient_magnitude", "principal_curvature"):
        calls[f"select_scale, {feature}"] = functools.partial(
            jscsp.select_scale, x, sigmas, feature
        )
    for name, call in calls.items():
        pair = {"plain": call, "calibrated": functools.partial(call, calibrate=True)}
        times = median_seconds(pair, rounds=31)
        rows.append({"call": name, **times, "ratio": times["calibrated"] / times["plain"]})
    return rows


def speed(count: int = 10_000) -> list[Row]:
    """Edges of σ 1 by `fit_edges`, and by SciPy with the same model and samples."""
    rng, start = np.random.default_rng(3), rough_start("edge", 1)
    drawn = drawings("edge", 1, count, rng, (21, 21))
    images = rng.normal(0.2 + drawn.images, NOISE).astype(np.float32)
    ours = functools.partial(jscsp.fit_edges, images, [[10, 10]], start, axes=(1, 2))
    jax.clear_caches()
    first, warm = seconds(ours), median_seconds({"ours": ours}, rounds=3)["ours"]
    rows: list[Row] = [{"fit": "fit_edges", "seconds": warm, "first call": first}]
    for method in ("trf", "lm"):
        found = []
        each = zip(images, drawn.directions, strict=True)
        time = seconds(lambda: found.extend(scipy_sigma(*y, start, method) for y in each))  # noqa: B023
        difference = np.median(np.abs(np.ravel(ours().sigma) / found - 1))
        row = {"fit": f"least_squares, {method}", "seconds": time, "times slower": time / warm}
        rows.append(row | {"median difference in sigma": float(difference)})
    return rows


def scipy_sigma(image: np.ndarray, normal: np.ndarray, start: float, method: str) -> float:
    """The width of one edge. Unlike `fit_edges`, this is given the true normal to start from."""
    offsets, tangent = np.stack(np.indices(image.shape), -1) - 10, np.array([-normal[1], normal[0]])
    read = np.abs(offsets @ np.c_[normal, tangent]).max(axis=-1) <= 4 * start + 2
    v, t, values = offsets[read] @ normal, offsets[read] @ tangent, image[read].astype(float)

    def residuals(parameters: np.ndarray) -> np.ndarray:
        sigma, height, level, slope, shift, tilt, bend = parameters
        width = math.sqrt(sigma**2 + 1 / 12)
        d = (v - shift - tilt * t - bend * t**2) / np.sqrt(1 + (tilt + 2 * bend * t) ** 2) / width
        edges = (normal - tilt * tangent) / math.hypot(1, tilt) / width
        series = np.sum(edges**6) / 181440 * (15 + d * d * (d * d - 10))
        series -= np.sum(edges**4) / 2880 * (d * d - 3)
        profile = special.ndtr(d) - d * series * np.exp(-d * d / 2) / math.sqrt(2 * math.pi)
        return level + slope * t + height * profile - values

    first = [start, np.ptp(values), values.min(), 0, 0, 0, 0]
    return abs(optimize.least_squares(residuals, first, method=method).x[0])
