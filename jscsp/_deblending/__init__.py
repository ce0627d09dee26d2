"""Crowded point sources of one width, fitted together."""
