"""Gaussian scale space for JAX: exact at fine scales, and differentiable in σ."""

import importlib
from types import ModuleType

from jscsp import affine, invariants, metrics, models, nn
from jscsp._blobs.detect import detect_blobs
from jscsp._blobs.rows import Blobs
from jscsp._curves.detect import Curves, detect_edges, detect_ridges
from jscsp._features.feature import Feature
from jscsp._features.responses import response, scale_space
from jscsp._filtering.filters import derivative, jet, smooth
from jscsp._filtering.jet import Jet
from jscsp._fitting.blobs import BlobFit, fit_blobs
from jscsp._fitting.scale import ScaleFit, fit_scale
from jscsp._kernels.bessel import ive
from jscsp._kernels.kernel import kernel
from jscsp._selection.estimate import ScaleEstimate
from jscsp._selection.select import select_scale

__all__ = [
    "BlobFit",
    "Blobs",
    "Curves",
    "Feature",
    "Jet",
    "ScaleEstimate",
    "ScaleFit",
    "affine",
    "derivative",
    "detect_blobs",
    "detect_edges",
    "detect_ridges",
    "fit_blobs",
    "fit_scale",
    "invariants",
    "ive",
    "jet",
    "kernel",
    "metrics",
    "models",
    "nn",
    "response",
    "scale_space",
    "select_scale",
    "smooth",
]


def __getattr__(name: str) -> ModuleType:
    # These need optional extras, so they are imported on first use.
    if name in ("chunked", "io", "plot"):
        return importlib.import_module(f"jscsp.{name}")
    raise AttributeError(f"module 'jscsp' has no attribute {name!r}")
