"""Scales found by minimising a loss: any loss, or the misfit of a Gaussian blob."""
