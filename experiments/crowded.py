"""`deblend` beside `detect_blobs`, photutils' iterative PSF photometry, and the bound of noise."""

import warnings
from pathlib import Path

import numpy as np
from photutils.background import LocalBackground
from photutils.detection import DAOStarFinder
from photutils.psf import CircularGaussianPRF, IterativePSFPhotometry, SourceGrouper
from scipy import special
from scipy.spatial import KDTree

import jscsp
from experiments.report import Row, write_table
from experiments.spots.scoring import Scenes, read_sets, score
from experiments.thresholds import automatic_f1
from experiments.timing import median_seconds

_SIGMA, _BACKGROUND, _CELL, _CELLS = 1.3, 20, 24, 10
_FWHM = 2.3548
_PROFILES = {
    "Airy": lambda r: (2 * special.j1(1.32 * r + 1e-9) / (1.32 * r + 1e-9)) ** 2,
    "Moffat": lambda r: (1 + r**2 / 4.34) ** -2.5,
}


def run(output: Path, data: Path | None = None) -> None:
    write_table(output / "drawn.csv", [pairs() | lone_spots() | empty_frames()], show=True)
    rows = [other_profile(name, photons) for name in _PROFILES for photons in (1e3, 1e4, 1e5)]
    write_table(output / "profiles.csv", rows, show=True)
    write_table(output / "time.csv", list(map(time_over_fit_blobs, (1, 2))), show=True)
    if data is not None:
        sets = read_sets(data)
        names = [name for name in ("storm", "daostorm", "spiked", "smfish") if name in sets]
        write_table(output / "sets.csv", [real_set(name, sets[name]) for name in names], show=True)
        if "storm" in sets:
            write_table(output / "storm.csv", dense_frames(sets["storm"]), show=True)


def pairs() -> Row:
    rng = np.random.default_rng(0)
    middles, angle = _lattice(rng), rng.uniform(0, np.pi, _CELLS**2)
    half = 0.75 * _SIGMA * np.stack([np.cos(angle), np.sin(angle)], axis=1)
    x = rng.poisson(_BACKGROUND + 1000 * _light(np.vstack([middles + half, middles - half])))
    near = KDTree(jscsp.deblend(x, _SIGMA).position).query_ball_point(middles, 3 * _SIGMA)
    return {"pairs resolved": float(np.mean([len(rows) == 2 for rows in near]))}


def lone_spots(frames: int = 5) -> Row:
    rng, errors, reported, split = np.random.default_rng(1), [], [], []
    for _ in range(frames):
        centres = _lattice(rng)
        spots = jscsp.deblend(rng.poisson(_BACKGROUND + 1000 * _light(centres)), 1.1 * _SIGMA)
        tree = KDTree(spots.position)
        split += [len(rows) > 1 for rows in tree.query_ball_point(centres, 3 * _SIGMA)]
        own = tree.query(centres)[1]
        errors.append(np.c_[spots.flux[own] - 1000, spots.position[own] - centres])
        reported.append(np.c_[spots.flux_error[own], spots.position_error[own]])
    scatter, stated = (np.sqrt(np.mean(np.vstack(y) ** 2, axis=0)) for y in (errors, reported))
    bound = _cramer_rao()
    return {
        "lone spots split": float(np.mean(split)),
        "flux error / bound": scatter[0] / bound[0],
        "position error / bound": scatter[1:].mean() / bound[1:].mean(),
        "stated / true flux error": stated[0] / scatter[0],
        "stated / true position error": stated[1:].mean() / scatter[1:].mean(),
    }


def empty_frames() -> Row:
    x = np.random.default_rng(2).poisson(_BACKGROUND, (100, 128, 128))
    return {"false in 100 frames": int(jscsp.deblend(x, _SIGMA, axes=(1, 2)).count.sum())}


def other_profile(name: str, photons: float) -> Row:
    """Lone spots whose core is as wide as the Gaussian's."""
    rng = np.random.default_rng(3)
    centres, (y, x) = _lattice(rng), np.indices((_CELL * _CELLS,) * 2)
    light = sum(_PROFILES[name](np.hypot(y - a, x - b) / _SIGMA) for a, b in centres)
    frame = rng.poisson(_BACKGROUND + light * (photons * len(centres) / light.sum()))
    return real_set(f"{name}, {photons:g} photons", Scenes([frame], [centres], _SIGMA, 1))


def time_over_fit_blobs(tiles: int) -> Row:
    rng = np.random.default_rng(4)
    centres = rng.uniform(0, _CELL * _CELLS, (400, 2))
    x = np.float32(rng.poisson(_BACKGROUND + 1000 * np.tile(_light(centres), (tiles, tiles))))
    found = jscsp.deblend(x, _SIGMA).position
    calls = {
        "deblend": lambda: jscsp.deblend(x, _SIGMA),
        "fit_blobs": lambda: jscsp.fit_blobs(x, found, _SIGMA, neighbours=True),
    }
    median_seconds(calls, 3)  # fit_blobs compiles only once it has been called a few times
    return {"side": len(x), "spots": len(found), **median_seconds(calls, 3)}


def real_set(name: str, scenes: Scenes) -> Row:
    found = [np.asarray(jscsp.deblend(x, scenes.sigma).position) for x in scenes.images]
    return {"set": name, "deblend": score(found, scenes).f1, "detect_blobs": automatic_f1(scenes)}


def dense_frames(scenes: Scenes) -> list[Row]:
    rows = []
    for factor in (0.8, 1, 1.2):
        spots = [jscsp.deblend(x, factor * scenes.sigma) for x in scenes.images]
        rows.append(
            {"method": f"deblend, told {factor * scenes.sigma:.2f}"}
            | score([np.asarray(found.position) for found in spots], scenes)._asdict()
            | {"width": float(np.median([found.sigma for found in spots]))}
        )
    for cut in (3, 5, 8):
        found = [_photutils(np.float64(x), scenes.sigma, cut) for x in scenes.images]
        rows.append({"method": f"photutils, cut at {cut}"} | score(found, scenes)._asdict())
    return rows


def _photutils(x: np.ndarray, sigma: float, cut: float) -> np.ndarray:
    noise = 1.4826 * np.median(np.abs(np.diff(x))) / np.sqrt(2)
    photometry = IterativePSFPhotometry(
        CircularGaussianPRF(fwhm=_FWHM * sigma),
        (5, 5),
        DAOStarFinder(cut * noise, _FWHM * sigma),
        grouper=SourceGrouper(3 * sigma),
        mode="all",
        aperture_radius=3,
        local_bkg_estimator=LocalBackground(5, 10),
    )
    with warnings.catch_warnings(action="ignore"):  # of each fit that does not converge
        table = photometry(x - np.quantile(x, 0.25))
    found = np.c_[table["y_fit"], table["x_fit"]]
    return found[np.asarray(table["flux_fit"]) > 0]


def _lattice(rng: np.random.Generator) -> np.ndarray:
    cells = np.indices((_CELLS, _CELLS)).reshape(2, -1).T
    return (cells + 0.5) * _CELL + rng.uniform(-3, 3, cells.shape)


def _light(centres: np.ndarray) -> np.ndarray:
    """Of Gaussians with a flux of 1, integrated over the pixels."""
    edges = np.arange(_CELL * _CELLS + 1) - 0.5
    rows, columns = np.diff(special.ndtr((edges - centres.T[:, :, None]) / _SIGMA))
    return rows.T @ columns


def _cramer_rao() -> np.ndarray:
    """The least deviation of the flux and of each coordinate, with all else known."""
    centre, steps = np.array([[50.25, 50.25]]), 1e-4 * np.eye(2)
    moves = [1000 * (_light(centre + h) - _light(centre - h)) / 2e-4 for h in steps]
    slopes = np.reshape([_light(centre), *moves], (3, -1))
    information = slopes / (_BACKGROUND + 1000 * slopes[0]) @ slopes.T
    return np.sqrt(np.diag(np.linalg.inv(information)))
