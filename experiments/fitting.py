"""Fitted scales against the truth, the Cramér-Rao bound and a loop over SciPy."""

import functools
import math
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, spatial
from skimage import data

import jscsp
from experiments.report import Row, write_table
from experiments.simulate import lattice, pairs, profile, spots
from experiments.timing import median_seconds, seconds

NOISE = 0.01  # of a spot's height
BACKGROUND = 0.2
CELL = 36  # each spot has a square of this side to itself
SPOT_SIGMAS = (0.5, 0.7, 1.0, 1.5, 2.0, 3.0)
BLUR_SIGMAS = (0.2, 0.3, 0.5, 1.0, 2.0, 4.0, 8.0)
# σ, and in photons the spot's height and the background.
PHOTONS = ((1.0, 100, 5), (1.3, 30, 10), (1.3, 100, 0), (1.3, 1000, 10))
PAIRS = (2.0, 2.5, 3.0, 4.0)  # in σ
# The detector's widths, over the spots' own; without any, the starts are the nearest pixels.
PAIR_STARTS = {"five levels": np.geomspace(1 / 1.5, 1.5, 5), "σ/1.5": 1 / 1.5, "rounded": None}
GAIN = 2.5
CAREFUL = {"neighbours": True, "background": "plane"}


def run(output: Path) -> None:
    write_table(output / "blur.csv", blur_recovery(), show=True)
    write_table(output / "accuracy.csv", [spot_accuracy(sigma) for sigma in SPOT_SIGMAS], show=True)
    write_table(output / "photons.csv", [photon_accuracy(*case) for case in PHOTONS], show=True)
    rows = [pair_accuracy(apart, starts) for starts in PAIR_STARTS for apart in PAIRS]
    write_table(output / "pairs.csv", rows, show=True)
    write_table(output / "speed.csv", speed(), show=True)
    write_table(output / "crowd_speed.csv", crowd_speed(), show=True)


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


def photon_accuracy(sigma: float, height: float, background: float, side: int = 32) -> Row:
    """Spots with photon noise, fitted with every option, against the bound for a flat level."""
    rng = np.random.default_rng(0)
    centres = lattice(side, CELL, rng)
    image = GAIN * rng.poisson(background + spots((side * CELL,) * 2, centres, sigma, height))
    starts = rough_starts(centres, np.full(side**2, sigma), rng)
    fit = jax.device_get(jscsp.fit_blobs(image, *starts, gain=GAIN, **CAREFUL))
    shifts = (centres - centres.round())[:100]
    bounds = np.array([photon_bounds(sigma, height, background, shift) for shift in shifts])
    good = fit.converged
    position, width = rms((fit.position - centres)[good]), rms(fit.sigma[good] - sigma)
    return {
        "sigma": sigma,
        "height": height,
        "background": background,
        "converged": good.mean(),
        "position / bound": position / rms(bounds[:, :2]),
        "sigma / bound": width / rms(bounds[:, 2]),
        "position_error / scatter": rms(fit.position_error[good]) / position,
        "sigma_error / scatter": rms(fit.sigma_error[good]) / width,
    }


def pair_accuracy(apart: float, starts: str, sigma: float = 1.5, side: int = 11) -> Row:
    """Pairs of spots with photon noise, where both have a start."""
    rng = np.random.default_rng(0)
    centres = pairs(lattice(side, CELL, rng), apart * sigma, rng)
    image = rng.poisson(20 + spots((side * CELL,) * 2, centres, sigma, 500))
    position, widths = centres.round(), np.full(len(centres), sigma)
    if (factors := PAIR_STARTS[starts]) is not None:
        blobs = jscsp.detect_blobs(image, sigma * factors, threshold_rel=0.3)
        position, widths = np.asarray(blobs.position), np.asarray(blobs.sigma)
    distance, nearest = spatial.KDTree(centres).query(position)
    matched = np.isin(np.arange(len(centres)), nearest[distance < sigma]).reshape(2, -1)
    resolved = matched.all(axis=0)[nearest % side**2] & (distance < sigma)
    row: Row = {"starts": starts, "apart": apart, "resolved": matched.all(axis=0).mean()}
    if not resolved.any():
        return row
    fit = jscsp.fit_blobs(image, position, widths, gain=1, **CAREFUL)
    before, after = (rms((p - centres[nearest])[resolved]) for p in (position, fit.position))
    return row | {
        "start": before,
        "fit": after,
        "fit / start": after / before,
        "position_error / scatter": rms(fit.position_error[resolved & fit.converged]) / after,
    }


def crowd_speed(count: int = 10_000) -> list[Row]:
    """The fit with neighbours and a plane against the plain one, for spots apart and at random."""
    rng = np.random.default_rng(0)
    side = math.isqrt(count)
    fields = {
        "apart": lattice(side, 20, rng),
        "at random, one in 400 pixels": rng.uniform(0, 20 * side - 1, (count, 2)),
        "at random, one in 100 pixels": rng.uniform(0, 10 * side - 1, (count, 2)),
    }
    rows: list[Row] = []
    for name, centres in fields.items():
        light = spots((20 * side,) * 2, centres, 1.5)
        image = rng.normal(BACKGROUND + light, NOISE).astype(np.float32)
        fit = functools.partial(jscsp.fit_blobs, image, centres.round(), 1.6)
        times = median_seconds(
            {"plain": fit, "neighbours": functools.partial(fit, **CAREFUL)}, rounds=2
        )
        rows.append({"spots": name, **times, "ratio": times["neighbours"] / times["plain"]})
    return rows


def speed(side: int = 100) -> list[Row]:
    """All spots by `fit_blobs` and by SciPy, with the same model, patches and starts."""
    rng = np.random.default_rng(0)
    sigmas = rng.uniform(0.5, 3, side**2)
    image, centres = spot_field(sigmas, rng)
    starts = rough_starts(centres, sigmas, rng)
    jax.clear_caches()
    first = seconds(lambda: jscsp.fit_blobs(image, *starts))

    def by_scipy(**options: object) -> list[float]:
        return [scipy_sigma(image, *start, **options) for start in zip(*starts, strict=True)]

    fits = {
        "fit_blobs": lambda: np.asarray(jscsp.fit_blobs(image, *starts).sigma),
        "least_squares, defaults": by_scipy,
        "least_squares, 'lm' and exact Jacobian": lambda: by_scipy(method="lm", jac=jacobian),
    }
    widths = {}
    calls = {name: lambda name=name: widths.update({name: fits[name]()}) for name in fits}
    times = median_seconds(calls, rounds=3, budget=0)
    return [{"fit": "fit_blobs, first call", "seconds": first}] + [
        {
            "fit": name,
            "seconds": times[name],
            "times slower": times[name] / times["fit_blobs"],
            "largest relative difference in sigma": np.abs(widths["fit_blobs"] / found - 1).max(),
        }
        for name, found in widths.items()
    ]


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


def photon_bounds(sigma: float, height: float, background: float, shift: np.ndarray) -> np.ndarray:
    """The least standard errors of the row, the column and σ under photon noise."""
    grid = [np.arange(CELL) - CELL // 2] * 2
    parameters, empty = np.array([height, background, *shift, sigma]), np.zeros((CELL, CELL))
    columns = jacobian(parameters, grid, empty)
    mean = np.maximum(residuals(parameters, grid, empty), 1e-9)
    return np.sqrt(np.diag(np.linalg.inv(columns.T @ (columns / mean[:, None]))))[2:]


def scipy_sigma(image: np.ndarray, centre: np.ndarray, sigma: float, **options: object) -> float:
    half = math.ceil(4 * sigma + 1.999)
    grid = [np.arange(-half, half + 1) + int(middle) for middle in centre]
    patch = image[grid[0][0] : grid[0][-1] + 1, grid[1][0] : grid[1][-1] + 1].astype(float)
    start = [np.ptp(patch), patch[0].mean(), *centre, sigma]
    return optimize.least_squares(residuals, start, args=(grid, patch), **options).x[-1]


def rms(values: np.ndarray | list[float]) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
