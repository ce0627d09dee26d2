"""Blobs: extrema over space and scale."""

from jscsp._blobs.candidates import Candidates, Tile, find_candidates
from jscsp._blobs.detect import detect_blobs
from jscsp._blobs.detector import Detector, parse_detector
from jscsp._blobs.rows import Blobs
from jscsp._blobs.survivors import report

__all__ = [
    "Blobs",
    "Candidates",
    "Detector",
    "Tile",
    "detect_blobs",
    "find_candidates",
    "parse_detector",
    "report",
]
