"""What the discrete filters make of continuous Gaussian structures that pixels have integrated.

Everything here is in NumPy. A response has a row for each width of the structure and a column for
each scale, and is not normalised. `steps` is the spacing along each axis.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from jscsp._kernels import gaussian
from jscsp._kernels.kernel import default_tolerance, half_kernels, support_radius, whole_kernel
from jscsp._kernels.methods import Discretisation
from jscsp._scale_space.algebra import safe_divide
from jscsp._scale_space.features import Feature, laplacian

_ORDERS = range(4)
_SPOKES = 12  # directions in the cross-section of a tube
# The frequencies ω = sinh(t) / 2, in steps of t. They reach 25, where the finest width has none,
# and are dense near 0, where the coarsest has all.
_T = np.linspace(0, 4.6, 129)[1::2]
_OMEGA = np.sinh(_T) / 2


def kernels(method: Discretisation, sigmas: np.ndarray, step: float) -> np.ndarray:
    """The convolution kernels along an axis, of shape `(orders, scales, taps)`."""
    radius = support_radius(method, sigmas[-1] / step, _ORDERS[-1], default_tolerance(np.float32))
    halves = np.stack([half_kernels(method, s, _ORDERS, int(radius)) for s in sigmas / step], 1)
    return np.stack([whole_kernel(halves[order], order) / step**order for order in _ORDERS])


def blob(
    feature: Feature,
    widths: np.ndarray,
    shift: np.ndarray,
    taps: int,
    steps: np.ndarray,
    kernels: list[np.ndarray],
) -> np.ndarray:
    """-∇²L, or the D-th root of det(-H), at the centre of a blob `shift` samples from a sample.

    A blob is separable, so each derivative is a product of one factor for each axis. The centre is
    reached by a polynomial through so many `taps`. With three, as in the detector, that is done to
    the feature; with more, as at a point, to each derivative.
    """
    ndim, factors, weights = len(steps), [], []
    for d, step, along in zip(shift, steps, kernels, strict=True):
        nodes, lagrange = _interpolation(d, taps)
        x = nodes[:, None, None] - _offsets(along)
        values = gaussian.integrated(x, widths[:, None] / step) @ along[:, None].swapaxes(2, 3)
        factors.append(values if taps == 3 else np.tensordot(lagrange, values, (0, 1))[:, None])
        weights.append(lagrange if taps == 3 else np.ones(1))

    def product(pairs: list[tuple[int, int]]) -> np.ndarray:
        """That of the second derivatives along these pairs of axes, at the centre."""
        each = (f[[pair.count(k) for pair in pairs]].prod(axis=0) for k, f in enumerate(factors))
        return np.prod([np.tensordot(w, y, 1) for w, y in zip(weights, each, strict=True)], axis=0)

    if feature.function is laplacian:
        return -np.sum([product([(k, k)]) for k in range(ndim)], axis=0)
    minus, orders = -np.eye(ndim), map(list, itertools.permutations(range(ndim)))
    size = sum(np.linalg.det(minus[order]) * product([*enumerate(order)]) for order in orders)
    return np.maximum(size, 0) ** (1 / ndim)


def normals(direction: np.ndarray, across: int, rng: np.random.Generator) -> np.ndarray:
    """As rows, the unit vector in a `direction`; or for a tube along it, its spokes."""
    others = rng.normal(size=(len(direction), len(direction) - 1))
    frame = np.linalg.qr(np.column_stack([direction, others]))[0].T
    angles = np.pi * np.arange(_SPOKES) / _SPOKES
    return frame[:1] if across == 1 else np.c_[np.cos(angles), np.sin(angles)] @ frame[1:]


def curve(
    order: int,
    widths: np.ndarray,
    distances: np.ndarray,
    normals: np.ndarray,
    unit: float,
    steps: np.ndarray,
    kernels: list[np.ndarray],
    between: tuple[np.ndarray, int] | None = None,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """At each distance from a straight edge (`order` 1), ridge or tube: L_v or -L_pp, and the
    offset that a detector reads. The widths and distances are in the `unit`. A point `between`
    samples has a shift from them, and is reached through so many taps.

    The structure is a sum of plane waves exp(iω n·x) along its `normals`. A pixel multiplies each
    by a sinc, and a kernel by its Fourier transform, whose period accounts for all aliasing.
    """
    ndim, transfers, (shift, taps) = len(steps), [], between or (0 * steps, 1)
    for component, d, step, along in zip(normals.T, shift, steps, kernels, strict=True):
        wave = np.outer(component * step / unit, _OMEGA).ravel()
        nodes, lagrange = _interpolation(d, taps)
        gain = np.sinc(wave / (2 * np.pi)) * (lagrange @ np.exp(1j * np.outer(nodes, wave)))
        waves = np.exp(-1j * np.outer(_offsets(along), wave)) * gain
        transfers.append((along[: 5 - order] @ waves.view(float)).view(complex))
    # A ridge has the spectrum of a Gaussian, an edge that over iω, and a tube's spoke that times ω.
    spectrum = np.exp(-((widths[:, None] * _OMEGA) ** 2) / 2) * np.cosh(_T)
    spectrum = spectrum * (1 / (1j * _OMEGA) if order == 1 else _OMEGA ** (len(normals) > 1))
    phases = np.exp(-1j * np.multiply.outer(distances, np.outer(normals @ normals[0], _OMEGA)))
    amplitudes = (phases[:, None] * spectrum[:, None]).reshape(len(distances), len(widths), -1)

    def derivatives(order: int) -> tuple[np.ndarray, np.ndarray]:
        """All of this order along a last axis, and the one along the first normal."""
        every = list(itertools.product(range(ndim), repeat=order))
        gains = (math.prod(h[axes.count(k)] for k, h in enumerate(transfers)) for axes in every)
        values = np.stack([(amplitudes @ np.transpose(gain)).real for gain in gains], axis=-1)
        return values, values @ normals[0][np.array(every)].prod(axis=1)

    (gradient, first), (hessian, second) = derivatives(1), derivatives(2)
    if order == 1:  # the steps are those of `_detection.curves.geometry`
        offset = safe_divide(first * second, second**2 - first * derivatives(3)[1])
        return zip(np.linalg.norm(gradient, axis=-1), offset, strict=True)
    least = np.linalg.eigvalsh(hessian.reshape(*first.shape, ndim, ndim))[..., 0]
    return zip(-least, safe_divide(first, -second), strict=True)


def _interpolation(shift: float, taps: int) -> tuple[np.ndarray, np.ndarray]:
    """The offsets of the nearest samples from a point between them, and Lagrange's weights."""
    nodes = np.arange(taps) - (taps - 1) // 2 - shift
    return nodes, np.linalg.inv(np.vander(nodes, increasing=True))[0]


def _offsets(kernels: np.ndarray) -> np.ndarray:
    return np.arange(kernels.shape[-1]) - kernels.shape[-1] // 2
