"""Blobs: extrema over space and scale."""

from jscsp._blobs import tiled
from jscsp._blobs.detect import detect_blobs
from jscsp._blobs.detector import Border, Detector, parse_detector
from jscsp._blobs.rows import Blobs
from jscsp._blobs.threshold import BlobThreshold, blob_threshold

__all__ = [
    "BlobThreshold",
    "Blobs",
    "Border",
    "Detector",
    "blob_threshold",
    "detect_blobs",
    "parse_detector",
    "tiled",
]
