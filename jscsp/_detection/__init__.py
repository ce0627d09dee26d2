"""Detectors of blobs, edges and ridges, with automatic scale selection."""
