"""Affine Gaussians in 2-D: elongated kernels, smoothing and directional derivatives.

`sigma` and `order` are pairs: along the direction `angle`, and across it. The angle is in
radians and turns from the first filtered axis towards the second; "across" is a quarter turn
further. At `angle=0` the pairs are those of the axes. Everything is differentiable in both scales
and in the angle.

The kernel is a sampled Gaussian, so `method` is `"hybrid_sampled"` (the default: normalised, with
central differences) or `"sampled"`. Keep both scales above about 0.7 samples: a thinner oblique
kernel falls between the samples, and smooths less along its length than it should.
"""

from jscsp.affine._filters import derivative, kernel, smooth

__all__ = ["derivative", "kernel", "smooth"]
