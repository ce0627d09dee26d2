"""Blobs: extrema over space and scale."""

from jscsp._blobs.chosen import BlobThreshold
from jscsp._blobs.detect import detect_blobs
from jscsp._blobs.detector import Border, parse_detector
from jscsp._blobs.steps import Blobs, blob_job, tile_overlap
from jscsp._blobs.threshold import blob_snr, blob_threshold

__all__ = [
    "BlobThreshold",
    "Blobs",
    "Border",
    "blob_job",
    "blob_snr",
    "blob_threshold",
    "detect_blobs",
    "parse_detector",
    "tile_overlap",
]
