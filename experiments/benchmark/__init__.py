"""Speed and memory beside other libraries, and against the project's targets."""

import platform
from importlib import metadata
from pathlib import Path

import jax

import jscsp
from experiments.benchmark import (
    chart,
    coarse,
    detectors,
    filters,
    gradients,
    networks,
    release,
    stacks,
    starts,
    transformations,
)
from experiments.benchmark.race import Results
from experiments.report import write_table

PARTS = (filters, coarse, transformations, gradients, networks, starts, detectors, stacks, release)
PACKAGES = ("jax", "opencv-python-headless", "diplib", "scipy", "scikit-image", "pyscsp", "dm-pix")


def run(output: Path) -> None:
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in PACKAGES)
    print(f"{jax.devices()[0].device_kind}, Python {platform.python_version()}, {versions}")
    print(f"{jscsp.engine()}\n")
    results = Results()
    for part in PARTS:
        part.measure(results)
        # After every part, so that an interrupted run keeps what it has measured.
        write_table(output / "times.csv", results.times, show=part is PARTS[-1])
        write_table(output / "targets.csv", results.targets, show=part is PARTS[-1])
    chart.draw(results.times).savefig(output / "benchmark.png")
