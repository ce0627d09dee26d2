"""Gaussian scale space for JAX: exact at fine scales, and differentiable in σ."""

import importlib
from types import ModuleType

from jscsp import affine, invariants, local, metrics, models, nn
from jscsp._blobs import Blobs, BlobThreshold, blob_snr, blob_threshold, detect_blobs
from jscsp._curves.detect import Curves, detect_edges, detect_ridges
from jscsp._curves.paths import Paths
from jscsp._curves.trace import trace_edges, trace_ridges
from jscsp._deblending.deblend import Spots, deblend
from jscsp._engines import Engine, engine
from jscsp._features.feature import Feature
from jscsp._features.responses import response, scale_space
from jscsp._filtering.filters import derivative, jet, smooth
from jscsp._filtering.jet import Jet
from jscsp._fitting.blobs import BlobFit, BlobFitDetails, fit_blobs
from jscsp._fitting.scale import ScaleFit, fit_scale
from jscsp._fitting.verdict import FitStatus
from jscsp._kernels.bessel import ive
from jscsp._kernels.kernel import kernel
from jscsp._selection.estimate import ScaleEstimate
from jscsp._selection.select import select_scale
from jscsp._stacks.stack import FeatureStack, feature_stack
from jscsp._stacks.tensor import structure_tensor
from jscsp._tables import table

__all__ = [
    "BlobFit",
    "BlobFitDetails",
    "BlobThreshold",
    "Blobs",
    "Curves",
    "Engine",
    "Feature",
    "FeatureStack",
    "FitStatus",
    "Jet",
    "Paths",
    "ScaleEstimate",
    "ScaleFit",
    "Spots",
    "affine",
    "blob_snr",
    "blob_threshold",
    "deblend",
    "derivative",
    "detect_blobs",
    "detect_edges",
    "detect_ridges",
    "engine",
    "feature_stack",
    "fit_blobs",
    "fit_scale",
    "invariants",
    "ive",
    "jet",
    "kernel",
    "local",
    "metrics",
    "models",
    "nn",
    "response",
    "scale_space",
    "select_scale",
    "smooth",
    "structure_tensor",
    "table",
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
