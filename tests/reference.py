"""The discretisations written with SciPy alone, as the tests' independent reference."""

from pathlib import Path

import numpy as np
from scipy import ndimage, special, stats

METHODS = ("discrete", "sampled", "integrated", "hybrid_sampled", "hybrid_integrated")
ALL_METHODS = (*METHODS, "linear_integrated")
MODES = ("reflect", "mirror", "nearest", "wrap", "constant")
_PAD_MODES = {"reflect": "symmetric", "mirror": "reflect", "nearest": "edge", "wrap": "wrap"}


def gaussian(x, sigma, order):
    """A derivative of the Gaussian; order -1 is its integral, and -2 the integral of that."""
    if order == -2:
        return x * gaussian(x, sigma, -1) + sigma**2 * gaussian(x, sigma, 0)
    if order == -1:
        return stats.norm.cdf(x, scale=sigma)
    hermite = special.eval_hermitenorm(order, x / sigma)
    return (-1 / sigma) ** order * hermite * stats.norm.pdf(x, scale=sigma)


def kernel(sigma, order, method, radius):
    n = np.arange(-radius, radius + 1.0)
    if method == "sampled":
        return gaussian(n, sigma, order)
    if method == "integrated":
        return gaussian(n + 0.5, sigma, order - 1) - gaussian(n - 0.5, sigma, order - 1)
    if order:
        mask = [1, -2, 1] if order > 1 else [0.5, 0, -0.5]
        return np.convolve(kernel(sigma, max(order - 2, 0), method, radius + 1), mask, "valid")
    if method == "discrete":
        return special.ive(n, sigma**2)
    if method == "hybrid_sampled":
        return gaussian(n, sigma, 0) / gaussian(np.arange(-3000, 3001), sigma, 0).sum()
    if method == "hybrid_integrated":
        return kernel(sigma, 0, "integrated", radius)
    return sum(w * gaussian(k - abs(n), sigma, -2) for k, w in ((-1, 1), (0, -2), (1, 1)))


def derivative(x, sigma, order, method="discrete", mode="reflect", cval=0.0):
    """Each axis' equivalent kernel, applied to the signal after one extension of all axes."""
    sigmas, orders = np.broadcast_to(sigma, x.ndim), np.broadcast_to(order, x.ndim)
    radii = [int(9 * s) + 14 for s in sigmas]
    x = np.asarray(x, float)
    for axis, (name, r) in enumerate(zip(np.broadcast_to(mode, x.ndim), radii, strict=True)):
        options = {"constant_values": cval} if name == "constant" else {"mode": _PAD_MODES[name]}
        x = np.pad(x, [(r * (other == axis),) * 2 for other in range(x.ndim)], **options)
    for axis, (s, n, r) in enumerate(zip(sigmas, orders, radii, strict=True)):
        x = ndimage.convolve1d(x, kernel(s, int(n), method, r), axis)
        x = x.take(np.arange(r, x.shape[axis] - r), axis)
    return x


def assert_near(actual, expected, tolerance):
    """Equal shapes, and equal values within `tolerance` of the expected peak."""
    assert np.shape(actual) == np.shape(expected)
    atol = tolerance * np.nanmax(np.abs(expected))
    np.testing.assert_allclose(actual, expected, rtol=0, atol=atol)


def spots(shape, centres, widths, heights=1.0, spacing=1.0):
    """Gaussians of these heights, averaged over each pixel; all lengths in physical units."""
    steps = np.broadcast_to(spacing, len(shape))
    image = np.zeros(shape)
    for centre, width, height in zip(
        centres, *np.broadcast_arrays(widths, heights, np.zeros(len(centres)))[:2], strict=True
    ):
        spot = height
        for length, middle, step in zip(shape, centre, steps, strict=True):
            edges = gaussian((np.arange(length + 1) - 0.5) * step - middle, width, -1)
            spot = np.multiply.outer(spot, np.diff(edges) * width * np.sqrt(2 * np.pi) / step)
        image += spot
    return image


def table(name):
    """Values worked out from the paper's definitions with SciPy; nan where no extremum exists."""
    path = Path(__file__).parent / "data" / f"{name}.csv"
    return np.genfromtxt(path, dtype=None, delimiter=",", names=True, encoding="utf-8")
