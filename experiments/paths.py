"""Paths on drawings whose lengths, widths and junctions are known, and the time of tracing."""

import functools
from pathlib import Path

import numpy as np
from scipy import special
from scipy.spatial import KDTree
from skimage import data

import jscsp
from experiments.report import Row, write_table
from experiments.timing import median_seconds

SIGMAS = np.geomspace(1, 8, 13)
_SIDE = 256
_POINTS = np.moveaxis(np.indices((_SIDE, _SIDE)), 0, -1)
_CENTRE = np.array([127.3, 128.4])
_TRIALS = 20
_STARS = {"Y": (0, 120, 240), "T": (0, 90, 180), "X": (0, 90, 180, 270)}
_STARS |= {f"X at {a}°": (0, a, 180, 180 + a) for a in (45, 30)}


def run(output: Path) -> None:
    rows = [ring(), *lines(), *stars(), helix(), growing_blur(), *pure_noise()]
    write_table(output / "paths.csv", rows, show=True)
    write_table(output / "times.csv", times(), show=True)


def heading(degrees: float) -> np.ndarray:
    return np.array([np.sin(np.radians(degrees)), np.cos(np.radians(degrees))])


def stroke(start: np.ndarray, stop: np.ndarray, width: float) -> np.ndarray:
    """A line of height 1 with a Gaussian profile and round tips."""
    along = np.clip((_POINTS - start) @ (stop - start) / np.sum((stop - start) ** 2), 0, 1)
    across = _POINTS - start - along[..., None] * (stop - start)
    return np.exp(-np.sum(across**2, axis=-1) / (2 * width**2))


def ring() -> Row:
    rng = np.random.default_rng(0)
    radius = np.linalg.norm(_POINTS - _CENTRE, axis=-1)
    x = np.exp(-((radius - 70) ** 2) / 18) + _POINTS @ [0.01, 0.02]
    found = [jscsp.trace_ridges(x + rng.normal(0, 0.1, x.shape), SIGMAS) for _ in range(_TRIALS)]
    right = [np.asarray(paths.closed).tolist() == [True] for paths in found]
    return _row("ring", right, found, length=2 * np.pi * 70, width=3)


def lines() -> list[Row]:
    rows = []
    for width in (1, 1.5, 3, 6):
        halves = [100 * heading(angle) for angle in np.arange(0, 180, 7.5)]
        found = [
            jscsp.trace_ridges(stroke(_CENTRE - h, _CENTRE + h, width), SIGMAS) for h in halves
        ]
        right = [len(paths.length) == 1 for paths in found]
        rows.append(_row(f"lines of width {width}", right, found, length=200, width=width))
    return rows


def stars() -> list[Row]:
    rng = np.random.default_rng(0)
    rows = []
    for name, angles in _STARS.items():
        found = []
        for turn in rng.uniform(0, 360, _TRIALS):
            x = np.max([stroke(_CENTRE, _CENTRE + 100 * heading(turn + a), 2) for a in angles], 0)
            found.append(jscsp.trace_ridges(x + rng.normal(0, 0.05, x.shape), SIGMAS))
        right = [np.sort(paths.ends).tolist() == [[-1, 0]] * len(angles) for paths in found]
        rows.append(_row(name, right, found, length=100, width=2))
    return rows


def helix() -> Row:
    rng = np.random.default_rng(0)
    spacing, turn = (2, 1, 1), np.linspace(0, 4 * np.pi, 2000)
    axis = np.stack([12 + 56 * turn / turn[-1], 32 + 16 * np.cos(turn), 32 + 16 * np.sin(turn)], 1)
    voxels = np.moveaxis(np.indices((40, 64, 64)), 0, -1) * spacing
    x = np.exp(-(KDTree(axis).query(voxels, distance_upper_bound=12)[0] ** 2) / 8)
    noisy = (x + rng.normal(0, 0.05, x.shape) for _ in range(5))
    found = [jscsp.trace_ridges(y, SIGMAS[:9], spacing=spacing) for y in noisy]
    right = [len(paths.length) == 1 for paths in found]
    return _row("helix", right, found, length=np.hypot(56, 16 * turn[-1]), width=2)


def growing_blur() -> Row:
    """The width is judged at every point, and again without the ten at the sharp end."""
    rng = np.random.default_rng(0)

    def blur(position: np.ndarray) -> np.ndarray:
        return 1 + 5 * np.asarray(position)[..., 1] / (_SIDE - 1)

    x = special.ndtr((_POINTS[..., 0] - _CENTRE[0]) / blur(_POINTS))
    found = [jscsp.trace_edges(x + rng.normal(0, 0.05, x.shape), SIGMAS) for _ in range(_TRIALS)]
    errors = np.concatenate([np.asarray(p.sigma) / blur(p.position) - 1 for p in found])
    right = [len(paths.length) == 1 for paths in found]
    row = _row("step with growing blur", right, found, length=_SIDE - 1, width=np.nan)
    inner = np.concatenate([np.asarray(paths.position)[:, 1] for paths in found]) >= 10
    worst = {"worst width error %": errors, "the same, from 10 pixels in": errors[inner]}
    return {**row, **{name: 100 * float(np.abs(error).max()) for name, error in worst.items()}}


def pure_noise() -> list[Row]:
    rng = np.random.default_rng(0)
    frames = rng.normal(size=(_TRIALS, _SIDE, _SIDE))
    return [
        {"drawing": f"noise, {trace.__name__}", "trials": len(frames)}
        | {"right": sum(len(trace(frame, SIGMAS).length) == 0 for frame in frames)}
        for trace in (jscsp.trace_edges, jscsp.trace_ridges)
    ]


def times() -> list[Row]:
    photographs = {
        "retina": data.retina()[205:1205, 205:1205, 1],
        "four photographs": np.block(
            [[data.camera(), data.brick()], [data.moon(), data.astronaut()[..., 1]]]
        )[:1000, :1000],
    }
    rows = []
    for name, photograph in photographs.items():
        for kind, options in (("edges", {}), ("ridges", {"polarity": "dark"})):
            calls = {
                verb: functools.partial(
                    getattr(jscsp, f"{verb}_{kind}"), photograph, SIGMAS, **options
                )
                for verb in ("detect", "trace")
            }
            detect, trace = median_seconds(calls, rounds=5).values()
            row = {"detect ms": 1e3 * detect, "trace ms": 1e3 * trace, "ratio": trace / detect}
            rows.append({"picture": name, "curves": kind} | row)
    return rows


def _row(
    name: str, right: list[bool], found: list[jscsp.Paths], length: float, width: float
) -> Row:
    lengths = np.concatenate([paths.length for paths in found])
    widths = np.concatenate([paths.mean_sigma for paths in found])
    return {
        "drawing": name,
        "trials": len(right),
        "right": sum(right),
        "worst length error %": 100 * float(np.abs(lengths / length - 1).max()),
        "worst width error %": 100 * float(np.abs(widths / width - 1).max()),
    }
