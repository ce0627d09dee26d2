"""Gaussian scale space for JAX."""

from jscsp._kernels.bessel import ive
from jscsp._kernels.kernel import kernel

__all__ = ["ive", "kernel"]
