"""Gaussian scale space for JAX: exact at fine scales, and differentiable in σ.

It implements Lindeberg's paper on hybrid discretisations of Gaussian derivative operators (2025).
In the source, `_kernels/__init__.py` indexes the paper's equations 1 to 21, and
`_scale_space/__init__.py` those from 22 on. `_detection` and `_fitting` hold the detectors and the
fits, and `_runtime` decides how all of it runs.
"""

import importlib
from types import FunctionType, ModuleType

from jscsp import affine, invariants, local, metrics, models, nn
from jscsp._arguments.results import publish as _publish
from jscsp._detection.blobs.detect import Blobs, detect_blobs
from jscsp._detection.blobs.stack import detect_from_stack
from jscsp._detection.blobs.threshold import blob_snr, blob_threshold
from jscsp._detection.curves.detect import Curves, detect_edges, detect_ridges
from jscsp._detection.options import BlobThreshold
from jscsp._detection.paths.result import Paths
from jscsp._detection.paths.trace import trace_edges, trace_ridges
from jscsp._fitting.blobs import BlobFit, BlobFitDetails, fit_blobs
from jscsp._fitting.curves import CurveFit, fit_edges, fit_ridges
from jscsp._fitting.deblend import Spots, deblend
from jscsp._fitting.own_model import PatchFit, fit_patches
from jscsp._fitting.scale import ScaleFit, ScaleFitDetails, fit_scale
from jscsp._fitting.solver import FitStatus
from jscsp._kernels.bessel import ive
from jscsp._kernels.kernel import kernel
from jscsp._kernels.own import Method
from jscsp._runtime import Engine, engine
from jscsp._scale_space.estimate import ScaleEstimate
from jscsp._scale_space.features import Feature
from jscsp._scale_space.filters import derivative, jet, smooth
from jscsp._scale_space.jet import Jet
from jscsp._scale_space.orientation import Orientation, orientation
from jscsp._scale_space.responses import response, scale_space
from jscsp._scale_space.select import select_from_stack, select_scale
from jscsp._scale_space.stacks import FeatureStack, feature_stack, structure_tensor
from jscsp._tables import table

__all__ = [
    "BlobFit",
    "BlobFitDetails",
    "BlobThreshold",
    "Blobs",
    "CurveFit",
    "Curves",
    "Engine",
    "Feature",
    "FeatureStack",
    "FitStatus",
    "Jet",
    "Method",
    "Orientation",
    "PatchFit",
    "Paths",
    "ScaleEstimate",
    "ScaleFit",
    "ScaleFitDetails",
    "Spots",
    "affine",
    "blob_snr",
    "blob_threshold",
    "deblend",
    "derivative",
    "detect_blobs",
    "detect_edges",
    "detect_from_stack",
    "detect_ridges",
    "engine",
    "feature_stack",
    "fit_blobs",
    "fit_edges",
    "fit_patches",
    "fit_ridges",
    "fit_scale",
    "invariants",
    "ive",
    "jet",
    "kernel",
    "local",
    "metrics",
    "models",
    "nn",
    "orientation",
    "response",
    "scale_space",
    "select_from_stack",
    "select_scale",
    "smooth",
    "structure_tensor",
    "table",
    "trace_edges",
    "trace_ridges",
]
_publish(__name__)
_publish(invariants.__name__, FunctionType)  # a `Feature` may hold one


def __getattr__(name: str) -> ModuleType:
    # These need optional extras, so they are imported on first use.
    if name in ("chunked", "io", "plot"):
        try:
            return importlib.import_module(f"jscsp.{name}")
        except ModuleNotFoundError as error:  # `hasattr` expects an AttributeError
            raise AttributeError(str(error)) from error
    raise AttributeError(f"module 'jscsp' has no attribute {name!r}")
