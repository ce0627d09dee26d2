"""What XLA's GPU compiler makes of each sweep for an A100. It fails if a count passes its bound."""

from pathlib import Path

import numpy as np

import jscsp
from experiments.launches.cost import cost, floats
from experiments.report import write_table

_SIGMAS = np.geomspace(1, 8, 12)
_IMAGE = floats(1024, 1024)
_MOST_SCRATCH = 64

# The work, its arguments, and the most launches, waits and traffic.
_CASES = {
    "smooth": (lambda x: jscsp.smooth(x, 16.0), [_IMAGE], (12, 0, 13)),
    "smooth, traced σ": (
        lambda x, s: jscsp.smooth(x, s, max_sigma=16),
        [_IMAGE, floats()],
        (12, 0, 13),
    ),
    "scale_space": (lambda x: jscsp.scale_space(x, _SIGMAS), [_IMAGE], (40, 0, 170)),
    "select_scale": (lambda x: jscsp.select_scale(x, _SIGMAS), [_IMAGE], (60, 0, 320)),
    "detect_edges": (lambda x: jscsp.detect_edges(x, _SIGMAS), [_IMAGE], (100, 0, 500)),
    "detect_ridges": (lambda x: jscsp.detect_ridges(x, _SIGMAS), [_IMAGE], (100, 0, 500)),
    "detect_blobs": (
        lambda x: jscsp.detect_blobs(x, _SIGMAS, max_count=1000),
        [_IMAGE],
        (150, 6, 300),
    ),
    "detect_blobs, 12 images": (
        lambda x: jscsp.detect_blobs(x, _SIGMAS, axes=(1, 2), max_count=50),
        [floats(12, 256, 256)],
        (180, 6, 350),
    ),
    "fit_blobs": (
        lambda x, at: jscsp.fit_blobs(x, at, 1.5),
        [_IMAGE, floats(1000, 2)],
        (300, 6, np.inf),
    ),
    "detect_blobs, automatic": (
        lambda x: jscsp.detect_blobs(x, _SIGMAS, threshold="auto", max_count=1000),
        [_IMAGE],
        (400, 10, 300),
    ),
    "local.smooth": (
        lambda x, s: jscsp.local.smooth(x, s, max_sigma=8),
        [_IMAGE, _IMAGE],
        (160, 0, 280),
    ),
    "local.jet": (
        lambda x, s: jscsp.local.jet(x, s, 2, max_sigma=8),
        [_IMAGE, _IMAGE],
        (280, 0, 800),
    ),
    "local.jet_at": (
        lambda x, at, s: jscsp.local.jet_at(x, at, s, max_sigma=8),
        [_IMAGE, floats(1000, 2), floats(1000)],
        (120, 0, 50),
    ),
    "structure_tensor": (lambda x: jscsp.structure_tensor(x, 1, 4), [_IMAGE], (15, 0, 40)),
    "feature_stack": (lambda x: jscsp.feature_stack(x, [1, 2, 4]), [_IMAGE], (45, 0, 160)),
}


def run(output: Path) -> None:
    rows, over = [], []
    for name, (function, arguments, bounds) in _CASES.items():
        counts = cost(function, *arguments)
        rows.append({"work": name, **counts._asdict()})
        if np.any(np.greater([*counts[:3], counts.scratch], [*bounds, _MOST_SCRATCH])):
            over.append(name)
    write_table(output / "launches.csv", rows, show=True)
    if over:
        raise SystemExit(f"over their bounds: {'; '.join(over)}")
