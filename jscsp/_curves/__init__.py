"""Edges and ridges."""
