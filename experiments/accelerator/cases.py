"""Every public numerical function, as a function of a signal x and a scale s near 1.

A map of selected scales is read where there is a structure. Elsewhere it rests on near ties, which
float32 may break the other way on any device.
"""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import special
from skimage import data

import jscsp
from experiments import pictures
from jscsp import affine, invariants, local, metrics, models, nn
from jscsp._arguments.checks import PyTree


class Case(NamedTuple):
    functions: str  # the public names, with spaces between them
    call: Callable[[Array, Array], PyTree]
    x: np.ndarray
    gradient: str = "x"  # the arguments that it is taken in: "x", "x and s", or none
    is_short: bool = False  # whether the short form runs it


_RNG = np.random.default_rng(0)
_PHOTOGRAPH = data.camera()[100:230, 180:330] / 255
_VOLUME = _PHOTOGRAPH[:, :144].reshape(20, 26, 36)
_GRAIN = _RNG.normal(0, 0.003, (72, 80))
_CENTRES = pictures.scattered((3, 3), 24, _RNG)
_SPOTS = pictures.spots(_GRAIN.shape, _CENTRES, np.linspace(1.3, 2.9, 9), (1, 1))
_SPOTS = _SPOTS * np.linspace(1, 2, 80) + 0.2 + _GRAIN
_ON_SPOTS = tuple(np.int32(np.round(_CENTRES)).T)
_RADIUS = np.hypot(*(np.indices(_GRAIN.shape) - np.array([35.2, 40.4])[:, None, None])) - 24.1
_DISC, _RING = special.ndtr(-_RADIUS / 1.9) + _GRAIN, np.exp(-((_RADIUS / 1.9) ** 2) / 2) + _GRAIN
_ON_CIRCLE = np.nonzero(np.abs(_RADIUS) < 0.1)
_STARTS = np.transpose(_ON_CIRCLE)[::5] + 0.3
_POINTS = _RNG.uniform(0, 129, (5000, 2))
_SCALES = _RNG.uniform(0.6, 3, len(_POINTS))
_SIGMAS = np.geomspace(1, 5, 6)
_COVARIANCE = np.array([[5, 1.5], [1.5, 1]])
_OWN = jscsp.Method(lambda n, s: 1 / (s * jnp.cosh(jnp.clip(2 * n / s, -60, 60))))
_NOT_OF_A_JET = {"directional_derivative", "eigenvalues", "eigenvectors"}
# The size of a gradient, and what is divided by it, have a kink where it is 0.
_SMOOTH_FEATURES = ("difference_of_gaussians", "hessian_eigenvalues", "structure_eigenvalues")


def _like(x: Array, values: ArrayLike) -> np.ndarray:
    return np.asarray(values, x.dtype)


def _at(index: tuple, maps: Sequence[Array]) -> list[Array]:
    return [y[index] for y in maps]


def _curves(detect: Callable, x: Array) -> PyTree:
    curves = detect(x, _SIGMAS)
    return _at(_ON_CIRCLE, (curves.sigma, curves.response, curves.normal**2, curves.offset**2))


def _stack(x: Array) -> Array:
    return -jscsp.scale_space(x, _SIGMAS, "laplacian")


def _invariants(x: Array, s: Array) -> PyTree:
    waves = (jnp.sin((k + 3) * x + k) for k in range(16))
    jet = jscsp.Jet(dict(zip(np.ndindex(4, 4), waves, strict=True)))
    matrix = jet.hessian + _like(x, np.diag([0, 9]))[None, None]
    return (
        [
            getattr(invariants, name)(jet)
            for name in invariants.__all__
            if name not in _NOT_OF_A_JET
        ],
        invariants.directional_derivative(jet, s),
        invariants.eigenvalues(matrix),
        invariants.eigenvectors(matrix) ** 2,
    )


def _fit_patches(x: Array, _: Array) -> PyTree:
    def spot(p: Array, offset: Array) -> Array:
        return p[0] + p[1] * jnp.exp(-jnp.sum((offset - p[2:4]) ** 2, -1) / (2 * p[4] ** 2))

    start = _like(x, [[0.2, 1, 0, 0, 2]] * len(_CENTRES))
    return jscsp.fit_patches(x, np.round(_CENTRES), spot, start, 8).parameters


def _fit_scale(x: Array, _: Array) -> PyTree:
    def loss(sigma: Array, x: Array, blurred: Array) -> Array:
        return jnp.mean((jscsp.smooth(x, sigma, max_sigma=3) - blurred) ** 2)

    return jscsp.fit_scale(loss, _like(x, 1), args=(x, jscsp.smooth(x**1.2, 1.7))).sigma


def _with_weights(x: Array, parameters: PyTree) -> PyTree:
    """Random numbers differ between float32 and float64, so these take their place."""
    return jax.tree.map(lambda y: _like(x, np.cos(np.arange(y.size)).reshape(y.shape)), parameters)


def _layer(x: Array, s: Array) -> PyTree:
    parameters = _with_weights(x, nn.init(jax.random.key(0), 3, 4))
    return nn.apply(parameters | {"log_sigma": jnp.log(s)}, x.reshape(130, 50, 3), max_sigma=2)


def _cascade(x: Array, _: Array) -> PyTree:
    parameters = _with_weights(x, nn.init_cascade(jax.random.key(0), (1, 3, 2)))
    options = {"activation": jnp.tanh, "at": (30, 40), "max_sigma": 4}
    return nn.pool_scales(
        nn.apply_cascade(parameters, x[..., None], [0.7, 1], **options), "logsumexp"
    )


def _metrics(x: Array, s: Array) -> PyTree:
    return (
        metrics.spread(x[0] + 1),
        metrics.continuous_spread(s, 1),
        metrics.spread_offset(0.5 * s, method="sampled", max_sigma=1),
        metrics.selection_error(s, "gradient_magnitude", max_sigma=1.4),
    )


def _of_module(module: ModuleType) -> str:
    return " ".join(f"{module.__name__.removeprefix('jscsp.')}.{name}" for name in module.__all__)


def _paths(paths: jscsp.Paths) -> PyTree:
    return paths.length.max(), paths.mean_sigma[paths.length.argmax()]


_BOTH = "x and s"
CASES = {
    "kernels": Case(
        "ive kernel affine.kernel",
        lambda x, s: (
            jscsp.ive(np.arange(150), 40 * s * x[0]),
            jscsp.kernel(3 * s, 2, radius=20),
            affine.kernel(covariance=s * _like(x, _COVARIANCE), radius=9, max_sigma=3),
        ),
        _PHOTOGRAPH,
        _BOTH,
    ),
    "smooth": Case("smooth", lambda x, s: jscsp.smooth(x, 3 * s, max_sigma=4), _PHOTOGRAPH, _BOTH),
    "smooth, with no bound on σ": Case(
        "smooth", lambda x, s: jscsp.smooth(x, 9 * s), _PHOTOGRAPH, _BOTH
    ),
    "smooth, σ = 40": Case("smooth", lambda x, _: jscsp.smooth(x, 40, mode="nearest"), _PHOTOGRAPH),
    "smooth, masked": Case(
        "smooth",
        lambda x, _: jscsp.smooth(x, 2, mask=_PHOTOGRAPH[::-1] % 0.02 > 0.005),
        _PHOTOGRAPH,
    ),
    "derivative, of a user's kernel": Case(
        "derivative", lambda x, _: jscsp.derivative(x, 1.5, (1, 0), method=_OWN), _PHOTOGRAPH
    ),
    "jet, on a pedestal": Case(
        "jet", lambda x, _: jscsp.jet(x, 6, mode="mirror"), np.round(255 * _PHOTOGRAPH) + 3e4
    ),
    "response, in 3-D": Case(
        "response", lambda x, _: jscsp.response(x, 1.5, "det_hessian"), _VOLUME
    ),
    "scale_space": Case("scale_space", lambda x, _: _stack(x), _PHOTOGRAPH),
    "scale_space, of a batch": Case(
        "scale_space",
        lambda x, _: jscsp.scale_space(
            x, _SIGMAS, "gradient_magnitude", axes=(1, 2), method="integrated"
        ),
        _VOLUME,
    ),
    "select_scale": Case(
        "select_scale",
        lambda x, _: _at(_ON_SPOTS, jscsp.select_scale(x, _SIGMAS)[:2]),
        _SPOTS,
        is_short=True,
    ),
    "select_scale, at points": Case(
        "select_scale",
        lambda x, _: jscsp.select_scale(x, _SIGMAS, position=_CENTRES)[:2],
        _SPOTS,
        is_short=True,
    ),
    "select_from_stack": Case(
        "select_from_stack",
        lambda x, _: _at(_ON_SPOTS, jscsp.select_from_stack(_stack(x), _SIGMAS)[:2]),
        _SPOTS,
    ),
    "detect_blobs": Case(
        "detect_blobs", lambda x, _: jscsp.detect_blobs(x, _SIGMAS, max_count=9)[:3], _SPOTS
    ),
    "detect_from_stack": Case(
        "detect_from_stack",
        lambda x, _: jscsp.detect_from_stack(_stack(x), _SIGMAS, max_count=9)[:3],
        _SPOTS,
    ),
    "blob_threshold": Case(
        "blob_threshold", lambda x, _: jscsp.blob_threshold(x, _SIGMAS).noise, _SPOTS, ""
    ),
    "blob_snr": Case(
        "blob_snr",
        lambda x, _: jscsp.blob_snr(x, jscsp.detect_blobs(x, _SIGMAS, max_count=9)),
        _SPOTS,
        "",
    ),
    "detect_edges": Case("detect_edges", lambda x, _: _curves(jscsp.detect_edges, x), _DISC),
    "detect_ridges": Case("detect_ridges", lambda x, _: _curves(jscsp.detect_ridges, x), _RING),
    "trace_edges": Case(
        "trace_edges", lambda x, _: _paths(jscsp.trace_edges(x, _SIGMAS)), _DISC, "", is_short=True
    ),
    "trace_ridges": Case(
        "trace_ridges", lambda x, _: _paths(jscsp.trace_ridges(x, _SIGMAS)), _RING, ""
    ),
    "fit_blobs": Case(
        "fit_blobs", lambda x, _: jscsp.fit_blobs(x, _CENTRES + 0.3, 2.0)[:3], _SPOTS, is_short=True
    ),
    "fit_edges": Case("fit_edges", lambda x, _: jscsp.fit_edges(x, _STARTS, 2.0).sigma, _DISC),
    "fit_ridges": Case("fit_ridges", lambda x, _: jscsp.fit_ridges(x, _STARTS, 2.0).sigma, _RING),
    "fit_patches": Case("fit_patches", _fit_patches, _SPOTS),
    "fit_scale": Case("fit_scale", _fit_scale, _SPOTS),
    "deblend": Case(
        "deblend",
        lambda x, _: jnp.sort(jscsp.deblend(x, 1.5).flux),
        pictures.spots(_GRAIN.shape, _CENTRES, [1.5] * 9, (1, 1)) + 5 * _GRAIN,
        "",
    ),
    "feature_stack": Case(
        "feature_stack structure_tensor",
        lambda x, _: (
            jscsp.feature_stack(x, [1, 3], _SMOOTH_FEATURES).values,
            jscsp.structure_tensor(x, 1, 3),
        ),
        _PHOTOGRAPH,
    ),
    "orientation": Case(
        "orientation",
        lambda x, _: jscsp.orientation(x, 1, 3).coherence,
        data.grass()[:90, :70] / 255,
    ),
    "invariants": Case(_of_module(invariants), _invariants, _PHOTOGRAPH, _BOTH),
    "local.smooth": Case(
        "local.smooth",
        lambda x, s: local.smooth(x, s * _like(x, 0.5 + _PHOTOGRAPH), max_sigma=1.6),
        _PHOTOGRAPH,
        _BOTH,
    ),
    "local.jet": Case(
        "local.jet", lambda x, _: local.jet(x, 0.5 + _PHOTOGRAPH / 2, 1), _PHOTOGRAPH
    ),
    "local.jet_at, from patches": Case(
        "local.jet_at",
        lambda x, s: local.jet_at(x, _POINTS[:50], s * _like(x, _SCALES[:50]), max_sigma=4),
        _PHOTOGRAPH,
        _BOTH,
    ),
    "local.jet_at, from levels": Case(
        "local.jet_at",
        lambda x, s: local.jet_at(x, _POINTS, s * _like(x, _SCALES), 1, max_sigma=4),
        _PHOTOGRAPH,
        _BOTH,
        is_short=True,
    ),
    "affine": Case(
        "affine.smooth affine.derivative affine.jet",
        lambda x, s: (
            affine.smooth(x, (3 * s, 1.0), 0.5, max_sigma=4),
            affine.derivative(x, (3.0, 1.0), 0.5, (1, 0)),
            affine.jet(x, s * _like(x, _COVARIANCE), 1, max_sigma=3),
        ),
        _PHOTOGRAPH,
        _BOTH,
    ),
    "nn.apply": Case("nn.init nn.apply", _layer, _PHOTOGRAPH, _BOTH, is_short=True),
    "nn.apply_cascade": Case("nn.init_cascade nn.apply_cascade nn.pool_scales", _cascade, _SPOTS),
    "models": Case(
        _of_module(models),
        lambda x, s: [getattr(models, name)(x.shape, 2 * s) * x for name in models.__all__],
        _SPOTS,
        _BOTH,
    ),
    "metrics": Case(_of_module(metrics), _metrics, _PHOTOGRAPH, _BOTH),
}
