"""Gaussian scale space for JAX: exact at fine scales, and differentiable in σ."""

import importlib
from types import ModuleType

from jscsp import affine, invariants, metrics, models, nn
from jscsp._blobs import Blobs, BlobThreshold, blob_snr, blob_threshold, detect_blobs
from jscsp._curves.detect import Curves, detect_edges, detect_ridges
from jscsp._curves.paths import Paths
from jscsp._curves.trace import trace_edges, trace_ridges
from jscsp._engines import Engine, engine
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
    "BlobThreshold",
    "Blobs",
    "Curves",
    "Engine",
    "Feature",
    "Jet",
    "Paths",
    "ScaleEstimate",
    "ScaleFit",
    "affine",
    "blob_snr",
    "blob_threshold",
    "derivative",
    "detect_blobs",
    "detect_edges",
    "detect_ridges",
    "engine",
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
    "trace_edges",
    "trace_ridges",
]


def __getattr__(name: str) -> ModuleType:
    # These need optional extras, so they are imported on first use.
    if name in ("chunked", "io", "plot"):
        try:
            return importlib.import_module(f"jscsp.{name}")
        except ModuleNotFoundError as error:  # `hasattr` expects an AttributeError
            raise AttributeError(str(error)) from error
    raise AttributeError(f"module 'jscsp' has no attribute {name!r}")
