"""Filtering: boundaries, the separable and the spectral pass, jets."""
