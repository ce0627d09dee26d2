"""The automatic threshold and the fit, on images with known spots and beside other detectors."""

import functools
from pathlib import Path

import numpy as np
from skimage import data as pictures

import jscsp
from experiments.report import Row, new_figure, write_table
from experiments.simulate import spots
from experiments.spots.detectors import DETECTORS, levels
from experiments.spots.scoring import Scenes, best_cut, read_sets, score
from experiments.spots.simulated import SHAPE, simulated_sets
from experiments.timing import median_seconds

_SIZES = (1 / 1.5, 1, 1.25)  # a tuned detector is told the true σ times the best of these


def run(output: Path, data: Path | None = None) -> None:
    if data is not None:
        sets = read_sets(data)
        write_table(output / "detectors.csv", comparison(sets), show=True)
        write_table(output / "fits.csv", [fit_gain(*named) for named in sets.items()], show=True)
        draw(sets, output / "spots.png")
    write_table(output / "simulated.csv", on_simulations(), show=True)
    write_table(output / "empty.csv", false_spots(), show=True)
    write_table(output / "speed.csv", speed(), show=True)


def comparison(sets: dict[str, Scenes]) -> list[Row]:
    """F1 and position error, with each detector's own threshold and with the best one."""
    rows: list[Row] = []
    for set_name, scenes in sets.items():
        for name, (automatic, ranked) in DETECTORS.items():
            sizes = [scenes.sigma * factor for factor in _SIZES]
            tuned = max(best_cut([ranked(x, s) for x in scenes.images], scenes) for s in sizes)
            row = {
                "set": set_name,
                "detector": name,
                "tuned F1": tuned.f1,
                "tuned error": tuned.error,
            }
            if automatic:
                own = score([automatic(x, scenes.sigma) for x in scenes.images], scenes)
                row |= {"F1": own.f1, "error": own.error}
            rows.append(row)
    return rows


def fit_gain(name: str, scenes: Scenes) -> Row:
    """The position error of the detector, and after the fit."""
    found = [jscsp.detect_blobs(x, levels(scenes.sigma), threshold="auto") for x in scenes.images]
    fits = [
        jscsp.fit_blobs(x, blobs.position, blobs.sigma, neighbours=True, background="plane")
        for x, blobs in zip(scenes.images, found, strict=True)
    ]
    before, after = (score([np.asarray(y.position) for y in ys], scenes) for ys in (found, fits))
    return {
        "set": name,
        "detector": before.error,
        "fit": after.error,
        "ratio": after.error / before.error,
        "F1 after the fit": after.f1,
        "converged": float(np.concatenate([fit.converged for fit in fits]).mean()),
    }


def on_simulations() -> list[Row]:
    rows: list[Row] = []
    for kind, scenes in simulated_sets().items():
        row: dict[str, object] = {"images": kind}
        for name in ("jscsp", "big-fish", "photutils"):
            found = [DETECTORS[name].automatic(x, scenes.sigma) for x in scenes.images]
            row[name] = score(found, scenes).f1
        every = (jscsp.detect_blobs(x, levels(scenes.sigma), threshold=0) for x in scenes.images)
        ranked = [(np.asarray(blobs.position), np.abs(blobs.response)) for blobs in every]
        rows.append(row | {"jscsp, tuned": best_cut(ranked, scenes).f1})
    return rows


def false_spots(frames: int = 100) -> list[Row]:
    """How many spots are found in all the frames together."""
    rng, shape = np.random.default_rng(0), (frames, *SHAPE)
    kinds = {"Gaussian": rng.normal(100, 5, shape)}
    kinds |= {f"Poisson, mean {mean}": rng.poisson(mean, shape) for mean in (0.1, 1, 10, 100)}
    scales = {"σ 1 to 2.25": levels(1.5), "σ 1 to 8": np.geomspace(1, 8, 10), "σ 1.5": 1.5}
    detect = functools.partial(jscsp.detect_blobs, threshold="auto", axes=(1, 2))
    return [
        {"noise": kind} | {name: int(detect(x, s).count.sum()) for name, s in scales.items()}
        for kind, x in kinds.items()
    ]


def speed() -> list[Row]:
    """Against the fixed threshold that finds as many blobs."""
    rng = np.random.default_rng(0)
    cell = simulated_sets()["textured cell"].images[0].astype(np.float32)
    field = rng.poisson(20 + spots((2048, 2048), rng.uniform(0, 2047, (2000, 2)), 1.5, 100))
    cases = {
        "Hubble, 17 levels": (pictures.hubble_deep_field().mean(axis=-1), np.geomspace(1, 16, 17)),
        "2048², 5 levels": (field, levels(1.5)),
        "256², 5 levels": (cell, levels(1.5)),
    }
    rows: list[Row] = []
    for name, (image, sigmas) in cases.items():
        detect = functools.partial(jscsp.detect_blobs, image.astype(np.float32), sigmas)
        count = int(detect(threshold="auto").count)
        fixed = float(np.abs(np.asarray(detect(threshold=0).response)[count - 1]))
        calls = {
            key: functools.partial(detect, threshold=t)
            for key, t in (("fixed", fixed), ("auto", "auto"))
        }
        times = median_seconds(calls, rounds=15)
        rows.append(
            {"image": name, "blobs": count, **times, "ratio": times["auto"] / times["fixed"]}
        )
    return rows


def draw(sets: dict[str, Scenes], path: Path) -> None:
    """The first image of each set with its blobs and its truth, over the cut that was chosen."""
    figure = new_figure(5 * len(sets), 8)
    axes = figure.subplots(2, len(sets), squeeze=False, height_ratios=(2, 1))
    for (name, scenes), (above, below) in zip(sets.items(), axes.T, strict=True):
        image, sigmas = scenes.images[0], levels(scenes.sigma)
        above.imshow(image, cmap="gray")
        jscsp.plot.blobs(jscsp.detect_blobs(image, sigmas, threshold="auto"), ax=above)
        above.plot(*scenes.centres[0].T[::-1], ".", color="#56B4E9", markersize=2)
        above.set_title(name)
        jscsp.plot.threshold(jscsp.blob_threshold(image, sigmas), ax=below)
    figure.savefig(path)
