"""Fitted scales against the truth, the Cramér-Rao bound and a loop over SciPy."""

import math
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special
from skimage import data

import jscsp
from experiments.report import Row, write_table
from experiments.timing import median_seconds, seconds

NOISE = 0.01  # of a spot's height
BACKGROUND = 0.2
CELL = 36  # each spot has a square of this side to itself
SPOT_SIGMAS = (0.5, 0.7, 1.0, 1.5, 2.0, 3.0)
BLUR_SIGMAS = (0.2, 0.3, 0.5, 1.0, 2.0, 4.0, 8.0)


def run(output: Path) -> None:
    write_table(output / "blur.csv", blur_recovery(), show=True)
    write_table(output / "accuracy.csv", [spot_accuracy(sigma) for sigma in SPOT_SIGMAS], show=True)
    write_table(output / "speed.csv", speed(), show=True)


def blur_recovery() -> list[Row]:
    """`fit_scale` on a photograph and its blurred copy, from a third and from three times σ."""
    sharp = jnp.asarray(data.camera()[100:356, 150:406], jnp.float32)

    @jax.jit
    def recover(blurred: jax.Array, start: float) -> jscsp.ScaleFit:
        return jscsp.fit_scale(lambda s: jnp.mean((jscsp.smooth(sharp, s) - blurred) ** 2), start)

    rows: list[Row] = []
    for sigma in BLUR_SIGMAS:
        fits = [recover(jscsp.smooth(sharp, sigma), start) for start in (sigma / 3, sigma * 3)]
        rows.append(
            {
                "sigma": sigma,
                "largest error": max(abs(float(fit.sigma) - sigma) for fit in fits),
                "most steps": max(int(fit.steps) for fit in fits),
                "converged": all(fit.converged for fit in fits),
            }
        )
    return rows


def spot_accuracy(sigma: float, side: int = 45) -> Row:
    """`side`² spots of one width, found by `detect_blobs` and then fitted."""
    rng = np.random.default_rng(round(100 * sigma))
    image, centres = spot_field(np.full(side**2, sigma), rng)
    blobs = jscsp.detect_blobs(image, np.geomspace(0.4, 5, 12), threshold_rel=0.3)
    fit = jscsp.fit_blobs(image, blobs.position, blobs.sigma)
    centres = centres[np.asarray(blobs.position // CELL).astype(int) @ [side, 1]]
    good = np.asarray(fit.converged)
    sigma_rms = rms(np.asarray(fit.sigma)[good] - sigma)
    position_rms = rms((np.asarray(fit.position) - centres)[good])
    bound = rms([cramer_rao_bound(sigma, shift) for shift in centres - centres.round()])
    return {
        "sigma": sigma,
        "found": good.size,
        "converged": f"{good.sum()} of {side**2}",
        "RMS error %": 100 * sigma_rms / sigma,
        "bound %": 100 * bound / sigma,
        "error / bound": sigma_rms / bound,
        "sigma_error / scatter": rms(np.asarray(fit.sigma_error)[good]) / sigma_rms,
        "position_error / scatter": rms(np.asarray(fit.position_error)[good]) / position_rms,
        "detect_blobs RMS error %": 100 * rms(np.asarray(blobs.sigma) - sigma) / sigma,
    }


def speed(side: int = 100) -> list[Row]:
    """All spots by `fit_blobs` and by SciPy, with the same model, patches and starts."""
    rng = np.random.default_rng(0)
    sigmas = rng.uniform(0.5, 3, side**2)
    image, centres = spot_field(sigmas, rng)
    starts = rough_starts(centres, sigmas, rng)
    jax.clear_caches()
    first = seconds(lambda: jscsp.fit_blobs(image, *starts))
    ours = median_seconds({"ours": lambda: jscsp.fit_blobs(image, *starts)}, rounds=3)["ours"]
    fitted = np.asarray(jscsp.fit_blobs(image, *starts).sigma)
    rows: list[Row] = [
        {"fit": "fit_blobs, first call", "seconds": first},
        {"fit": "fit_blobs", "seconds": ours},
    ]
    variants = {
        "least_squares, defaults": {},
        "least_squares, method='lm' and exact Jacobian": {"method": "lm", "jac": jacobian},
    }
    for name, options in variants.items():
        widths: list[float] = []
        fits = (scipy_sigma(image, *start, **options) for start in zip(*starts, strict=True))
        theirs = seconds(lambda widths=widths, fits=fits: widths.extend(fits))
        rows.append(
            {
                "fit": name,
                "seconds": theirs,
                "times slower": theirs / ours,
                "largest relative difference in sigma": np.abs(fitted / widths - 1).max(),
            }
        )
    return rows


def spot_field(sigmas: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A noisy square image of spots at random sub-pixel positions, and those positions."""
    side = math.isqrt(len(sigmas))
    within = CELL // 2 + rng.uniform(-0.5, 0.5, (len(sigmas), 2))
    rows, columns = (profile(np.arange(CELL) - within[:, [d]], sigmas[:, None]) for d in (0, 1))
    cells = (rows[:, :, None] * columns[:, None]).reshape(side, side, CELL, CELL)
    image = BACKGROUND + cells.swapaxes(1, 2).reshape(side * CELL, side * CELL)
    corners = CELL * np.indices((side, side)).reshape(2, -1).T
    return rng.normal(image, NOISE).astype(np.float32), corners + within


def rough_starts(
    centres: np.ndarray, sigmas: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The nearest pixel, and a width that is too large at fine scales and up to 10% off besides."""
    return centres.round(), np.hypot(sigmas, 0.45) * rng.uniform(0.9, 1.1, len(sigmas))


def profile(x: np.ndarray, sigma: np.ndarray | float) -> np.ndarray:
    """A Gaussian of height 1, averaged over the pixels at `x`."""
    area = special.ndtr((x + 0.5) / sigma) - special.ndtr((x - 0.5) / sigma)
    return math.sqrt(2 * math.pi) * sigma * area


def residuals(parameters: np.ndarray, grid: list[np.ndarray], patch: np.ndarray) -> np.ndarray:
    height, background, row, column, sigma = parameters
    spot = np.outer(profile(grid[0] - row, sigma), profile(grid[1] - column, sigma))
    return (background + height * spot - patch).ravel()


def jacobian(parameters: np.ndarray, grid: list[np.ndarray], patch: np.ndarray) -> np.ndarray:
    height, _, *centre, sigma = parameters
    factors = []
    for x in (grid[0] - centre[0], grid[1] - centre[1]):
        value = profile(x, sigma)
        low, high = (np.exp(-(((x + edge) / sigma) ** 2) / 2) for edge in (-0.5, 0.5))
        factors.append((value, low - high, (value + (x - 0.5) * low - (x + 0.5) * high) / sigma))
    (a, a_centre, a_sigma), (b, b_centre, b_sigma) = factors
    columns = [
        np.outer(a, b),
        np.ones(patch.shape),
        height * np.outer(a_centre, b),
        height * np.outer(a, b_centre),
        height * (np.outer(a_sigma, b) + np.outer(a, b_sigma)),
    ]
    return np.reshape(columns, (5, -1)).T


def cramer_rao_bound(sigma: float, shift: np.ndarray) -> float:
    """The least standard error of σ when all five parameters are unknown, on a whole cell."""
    grid = [np.arange(CELL) - CELL // 2] * 2
    columns = jacobian(np.array([1, BACKGROUND, *shift, sigma]), grid, np.empty((CELL, CELL)))
    return NOISE * math.sqrt(np.linalg.inv(columns.T @ columns)[-1, -1])


def scipy_sigma(image: np.ndarray, centre: np.ndarray, sigma: float, **options: object) -> float:
    half = math.ceil(4 * sigma + 1.999)
    grid = [np.arange(-half, half + 1) + int(middle) for middle in centre]
    patch = image[grid[0][0] : grid[0][-1] + 1, grid[1][0] : grid[1][-1] + 1].astype(float)
    start = [np.ptp(patch), patch[0].mean(), *centre, sigma]
    return optimize.least_squares(residuals, start, args=(grid, patch), **options).x[-1]


def rms(values: np.ndarray | list[float]) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
