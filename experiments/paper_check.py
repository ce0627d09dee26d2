"""The paper's 1000 selected scales beside the same experiment in pyscsp, and the time of both."""

import functools
import itertools
import sys
import time
from pathlib import Path

import numpy as np
from pyscsp import discscsp, gaussders
from tqdm import tqdm

from experiments.paper.protocol import CENTRE, DETECTORS, LEVELS, METHODS, SHAPE, SIZES
from experiments.paper.refinement import sweep
from experiments.report import Row, write_table
from experiments.timing import median_seconds
from jscsp._arguments.installation import enable_x64

AGREEMENT = 1e-4  # in pixels, and as a fraction of the scale where that is stricter
TOLERANCE = 1e-12  # on the tails that pyscsp cuts off; the default of jscsp is tighter still

SMOOTHING = {
    "discrete": "discgauss",
    "sampled": "samplgauss",
    "integrated": "intgauss",
    "hybrid_sampled": "normsamplgauss",
    "hybrid_integrated": "intgauss",
}
DERIVATIVE_KERNELS = {"sampled": "samplgaussdervar", "integrated": "intgaussdervar"}
NAME_AND_GAMMA = {
    "laplacian": ("Laplace", 1.0),
    "det_hessian": ("detHessian", 1.0),
    "gradient_magnitude": ("Lv", 0.5),
    "principal_curvature": ("Lpp", 0.75),
}


def run(output: Path) -> None:
    scales: list[Row] = []
    summary: list[Row] = []
    for feature, method in tqdm(list(itertools.product(DETECTORS, METHODS)), unit="sweep"):
        with enable_x64(True):
            compiled = functools.partial(sweep, SIZES, feature, method)
            ours = np.asarray(compiled())
            our_seconds = median_seconds({"jscsp": compiled}, rounds=9)["jscsp"]
        start = time.perf_counter()
        theirs = np.array([pyscsp_scale(size, feature, method) for size in SIZES])
        their_seconds = time.perf_counter() - start
        case = {"feature": feature, "method": method}
        scales += [
            case | {"sigma0": size, "jscsp": our_scale, "pyscsp": their_scale}
            for size, our_scale, their_scale in zip(SIZES, ours, theirs, strict=True)
        ]
        summary.append(case | _summarise(ours, theirs, our_seconds, their_seconds))

    total = _summarise(
        *(np.array([row[library] for row in scales]) for library in ("jscsp", "pyscsp")),
        *(sum(row[column] for row in summary) for column in ("jscsp s", "pyscsp s")),
    )
    write_table(output / "scales.csv", scales)
    summary.append({"feature": "all", "method": "all", **total})
    write_table(output / "summary.csv", summary, show=True)
    if total["disagreements"]:
        sys.exit(
            f"{total['disagreements']} of {len(scales)} selected scales differ from pyscsp's by "
            f"more than {AGREEMENT:g} or are missing on one side; see {output / 'scales.csv'}"
        )


def agree(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """Where two scales are close, or both missing."""
    close = np.abs(ours - theirs) <= AGREEMENT * np.minimum(theirs, 1)
    return close | (np.isnan(ours) & np.isnan(theirs))


def pyscsp_scale(size: float, feature: str, method: str) -> float:
    """One selected scale, with no part of jscsp: model, responses and parabola."""
    detector = DETECTORS[feature]
    model = discscsp.scspconv(_sharp(detector.structure), size, SMOOTHING[method], TOLERANCE)
    responses = [_response(model, sigma, feature, method)[CENTRE] for sigma in LEVELS]
    return strongest_peak(detector.sign * np.array(responses))


def strongest_peak(strengths: np.ndarray) -> float:
    """The top of the parabola in log σ at the highest interior maximum; NaN if there is none."""
    peaks = []
    for level in range(1, len(LEVELS) - 1):
        below, here, above = strengths[level - 1 : level + 2]
        if here > max(below, 0) and here >= above:
            shift = (above - below) / (2 * (2 * here - below - above))
            height = here + (above - below) * shift / 4
            peaks.append((height, LEVELS[level] * (LEVELS[1] / LEVELS[0]) ** shift))
    return max(peaks)[1] if peaks else np.nan


def _sharp(structure: str) -> np.ndarray:
    y, x = (index - middle for index, middle in zip(np.indices(SHAPE), CENTRE, strict=True))
    images = {"blob": (x == 0) & (y == 0), "edge": np.sign(x) / 2, "ridge": x == 0}
    return images[structure].astype(float)


def _response(image: np.ndarray, sigma: float, feature: str, method: str) -> np.ndarray:
    name, gamma = NAME_AND_GAMMA[feature]
    if method in DERIVATIVE_KERNELS:
        kernels = DERIVATIVE_KERNELS[method]
        return gaussders.gaussderNjetfcn(image, name, sigma, kernels, gamma, TOLERANCE)
    # In two steps, because `computeNjetfcn` has no say in the truncation. Of its "discgaussvar",
    # the second step uses only the normalisation.
    smoothed = discscsp.scspconv(image, sigma, SMOOTHING[method], TOLERANCE)
    return discscsp.applyNjetfcn(smoothed, name, sigma, "discgaussvar", gamma)


def _summarise(
    ours: np.ndarray, theirs: np.ndarray, our_seconds: float, their_seconds: float
) -> dict[str, float]:
    return {
        "scales": ours.size,
        "gaps": int(np.isnan(ours).sum()),
        "disagreements": int((~agree(ours, theirs)).sum()),
        "largest difference": float(np.nanmax(np.abs(ours - theirs), initial=0)),
        "jscsp s": our_seconds,
        "pyscsp s": their_seconds,
        "times faster": their_seconds / our_seconds,
    }
