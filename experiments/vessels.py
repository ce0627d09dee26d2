"""Centre lines of retinal vessels, beside Sato's and Frangi's filters and Steger's detector.

The data are a folder with, for each retina, NAME.jpg, the field of view NAME_fov.png, and the
vessels as marked by two observers, NAME_manual1.png and NAME_manual2.png. The truth is the first
observer's mask, thinned.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree
from skimage import filters, io, morphology

import jscsp
from experiments.report import write_table

SIGMAS = np.geomspace(1, 8, 13)
_TOLERANCE = 3  # pixels
_RIM = 10
# The others are given their best: each setting is tried on all retinas, and the best is reported.
_TUNED_SIGMAS = SIGMAS[6:11:2]
_SHARES = (0.08, 0.12, 0.16, 0.22)  # of the field of view, taken for vessels
_STEGER_SIGMAS = (3, 4, 5)
_STEGER_THRESHOLDS = (1, 1.5, 2, 3, 4)  # of σ² L_pp in grey levels; the lower is half of it

Found = Iterator[tuple[str, str, np.ndarray]]  # a detector, its setting and its centre lines


def run(output: Path, data: Path) -> None:
    files = sorted(data.glob("*.jpg"))
    if not files:
        raise SystemExit(f"{data} holds no retinas\n{__doc__}")
    counts: dict[str, dict[str, np.ndarray]] = {}
    for file in files:
        for (detector, setting), count in score_retina(file).items():
            settings = counts.setdefault(detector, {})
            settings[setting] = settings.get(setting, 0) + count
    rows = []
    for detector, settings in counts.items():
        setting = max(settings, key=lambda name: scores(*settings[name])["F1"])
        rows.append({"detector": detector, "setting": setting} | scores(*settings[setting]))
    write_table(output / "vessels.csv", rows, show=True)


def score_retina(file: Path) -> dict[tuple[str, str], np.ndarray]:
    """For each detector and setting: how many pixels are matched, found and true."""
    green = io.imread(file)[..., 1].astype(np.float32)
    field, first, second = (
        io.imread(file.with_name(f"{file.stem}_{name}.png")) > 0
        for name in ("fov", "manual1", "manual2")
    )
    inner = ndimage.binary_erosion(field, iterations=_RIM)
    truth = np.argwhere(morphology.skeletonize(first) & inner)
    # The others take no mask, so the outside is filled from the nearest pixel inside.
    filled = green[tuple(ndimage.distance_transform_edt(~field, return_indices=True)[1])]
    found = [
        *with_jscsp(green, field),
        *with_otsu(filled, field),
        *with_tuned_filters(filled, field),
        *with_steger(filled),
        ("second observer", "", morphology.skeletonize(second)),
    ]
    return {
        (name, how): match(np.argwhere(lines & inner), truth, _TOLERANCE)
        for name, how, lines in found
    }


def with_jscsp(x: np.ndarray, field: np.ndarray) -> Found:
    paths = jscsp.trace_ridges(x, SIGMAS, polarity="dark", mask=field)
    lines = np.zeros_like(field)
    lines[tuple(np.rint(np.asarray(paths.position)).astype(int).T)] = True
    yield "trace_ridges", "", lines
    for threshold in ("auto", None):
        ridges = jscsp.detect_ridges(x, SIGMAS, polarity="dark", threshold=threshold, mask=field)
        yield f"detect_ridges, threshold={threshold}", "", np.asarray(ridges.mask)


def with_otsu(x: np.ndarray, field: np.ndarray) -> Found:
    for measure in (filters.sato, filters.frangi):
        strength = measure(x, SIGMAS[::2])
        vessels = strength > filters.threshold_otsu(strength[field])
        yield f"{measure.__name__}, Otsu's cut", "σ 1 to 8", morphology.skeletonize(vessels)


def with_tuned_filters(x: np.ndarray, field: np.ndarray) -> Found:
    for measure in (filters.sato, filters.frangi):
        strength = measure(x, _TUNED_SIGMAS)
        for share in _SHARES:
            lines = morphology.skeletonize(strength > np.quantile(strength[field], 1 - share))
            yield f"{measure.__name__}, tuned", f"σ 3 to 6, top {share:.0%}", lines


def with_steger(x: np.ndarray) -> Found:
    """Steger's line points (IEEE PAMI 20, 1998) at one scale, kept by hysteresis."""
    for sigma in _STEGER_SIGMAS:
        orders = [(1, 0), (0, 1), (2, 0), (1, 1), (0, 2)]
        ly, lx, lyy, lxy, lxx = (ndimage.gaussian_filter(x - x.mean(), sigma, o) for o in orders)
        curvature = (lyy + lxx) / 2 + np.hypot((lyy - lxx) / 2, lxy)
        angle = np.arctan2(2 * lxy, lyy - lxx) / 2
        ny, nx = np.cos(angle), np.sin(angle)
        # The bottom of the parabola across the line lies within the pixel.
        inside = np.abs(ly * ny + lx * nx) * np.maximum(abs(ny), abs(nx)) <= curvature / 2
        strength = np.where(inside & (lyy + lxx > 0), sigma**2 * curvature, 0)
        for high in _STEGER_THRESHOLDS:
            labels, _ = ndimage.label(strength > high / 2, np.ones((3, 3)))
            lines = morphology.skeletonize(np.isin(labels, labels[strength > high]))
            yield "Steger, tuned", f"σ {sigma}, threshold {high}", lines


def match(found: np.ndarray, truth: np.ndarray, within: float) -> np.ndarray:
    """The size of the largest one-to-one matching, as a flow from the found to the true."""
    near = KDTree(found).sparse_distance_matrix(KDTree(truth), within, output_type="ndarray")
    n, source = len(found), len(found) + len(truth)
    tails = np.r_[np.full(n, source), near["i"], np.arange(n, source)]
    heads = np.r_[np.arange(n), n + near["j"], np.full(len(truth), source + 1)]
    pipes = np.ones(len(tails), np.int32), np.int32([tails, heads])
    flow = csgraph.maximum_flow(sparse.csr_array(pipes, (source + 2,) * 2), source, source + 1)
    return np.array([flow.flow_value, n, len(truth)])


def scores(matched: int, found: int, true: int) -> dict[str, float]:
    precision, recall = matched / max(found, 1), matched / true
    return {"F1": 2 * matched / (found + true), "precision": precision, "recall": recall}
