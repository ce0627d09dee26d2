"""Every public numerical function, as a function of a small signal and a scale near 1."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jscsp
from jscsp import affine, invariants, metrics, models, nn
from tests.reference import spots

GRID = np.array([0.6, 0.9, 1.3], np.float32)
SIGNAL = np.float32(
    spots((48,), [(11.3,), (30.6,)], 0.8, [1, 0.7]) + np.random.default_rng(0).normal(0, 0.01, 48)
)
IMAGE = np.stack([SIGNAL, 0.8 * SIGNAL[::-1], 0.5 * np.roll(SIGNAL, 2)], axis=1)
MANY = np.linspace(5, 35, 130_000, dtype=np.float32)[:, None]  # enough to be read from levels
SHORT = {"max_sigma": 1.4, "tolerance": 1e-4}
OWN = jscsp.Method(lambda n, s: 1 / (s * jnp.cosh(jnp.clip(2 * n / s, -60, 60))))
LAYER = jax.tree.map(np.asarray, nn.init(jax.random.key(0), 3, 2, order=2, ndim=1))
CASCADE = jax.tree.map(np.asarray, nn.init_cascade(jax.random.key(0), (3, 2, 2), order=1, ndim=1))


class Function(NamedTuple):
    names: tuple[str, ...]
    raw: Callable
    x: np.ndarray = SIGNAL
    linear: bool = False
    takes_signal: bool = True  # x goes in whole, and so may be sharded
    has_nan: bool = False  # in the result, for what was not found
    is_held_fixed: bool = False  # its first result has no derivative, and the second is a multiple

    def __call__(self, x, scale):
        """The float results, with zeros for NaN."""
        leaves = [y for y in jax.tree.leaves(self.raw(x, scale)) if y.dtype == np.float32]
        return [jnp.where(jnp.isnan(y), 0, y) if self.has_nan else y for y in leaves]


def every_invariant(x, scale):
    jet = jscsp.Jet({order: jnp.sin((k + 1) * x + k) for k, order in enumerate(np.ndindex(4, 4))})
    turned = invariants.directional_derivative(jet, scale)
    others = set(invariants.__all__) - {"directional_derivative", "eigenvalues", "eigenvectors"}
    matrix = jet.hessian + jnp.broadcast_to(np.diag([0, 5]).astype(x.dtype), jet.hessian.shape)
    turned = turned, invariants.eigenvalues(matrix), invariants.eigenvectors(matrix) ** 2
    return turned, [getattr(invariants, name)(jet) for name in sorted(others)]


def cascade(x, scale):
    options = {"activation": jnp.tanh, "at": 11, "method": "hybrid_sampled", **SHORT}
    return nn.pool_scales(nn.apply_cascade(CASCADE, x, scale * GRID[:2], **options), "logsumexp")


def blob_snr(x, scale):
    """The ratio, and a multiple of it through which every transformation has to carry its value."""
    blobs = jscsp.detect_blobs(x, scale, max_count=2, **SHORT)
    ratio = jscsp.blob_snr(x, blobs, scale, **SHORT)
    return ratio, ratio * jnp.sum(x**2) * scale


def own_model(x, scale):
    def peak(parameters, offset):
        return parameters[0] * jnp.exp(-(((offset[..., 0] - parameters[1]) / scale) ** 2) / 2)

    return jscsp.fit_patches(x, [[11.0]], peak, np.float32([[1, 0]]), 4).parameters


def scale_and_level(x, scale):
    def loss(sigma, level, x):
        return jnp.mean((sigma - jnp.exp(x)) ** 2 + (level - sigma * x) ** 2)

    fit = jscsp.fit_scale(loss, scale, free=0.0, args=(x,), details=True)
    return fit.sigma, fit.free


def as_stack(x):
    return jnp.stack([0.6 * x + 0.5, x + 0.8, 0.8 * x + 0.6])


def linear(*arguments, **options):
    return Function(*arguments, linear=True, **options)


# The size of a gradient has a kink at 0, which finite differences would see.
SMOOTH_FEATURES = ("difference_of_gaussians", "hessian_eigenvalues", "structure_eigenvalues")
FUNCTIONS = {
    "ive": Function(("ive",), lambda x, s: jscsp.ive(1, (x + 1) * s)),
    "kernel": Function(
        ("kernel",), lambda x, s: jscsp.kernel(s, 1, radius=3) * x[11], takes_signal=False
    ),
    "smooth": linear(("smooth",), lambda x, s: jscsp.smooth(x, s, **SHORT)),
    "smooth, unbounded": Function(
        ("smooth",), lambda x, s: jscsp.smooth(x, 16 * s), linear=True, takes_signal=False
    ),
    "smooth, masked": Function(
        ("smooth",), lambda x, s: jscsp.smooth(x, s, mask=np.arange(48) != 12, **SHORT)
    ),
    "derivative": linear(
        ("derivative",),
        lambda x, s: jscsp.derivative(x, s, 1, gamma=1, method="sampled", mode="nearest", **SHORT),
    ),
    "Method": linear(("derivative",), lambda x, s: jscsp.derivative(x, s, 1, method=OWN, **SHORT)),
    "jet": linear(("jet",), lambda x, s: jscsp.jet(x, s, 1, mode="mirror", **SHORT)),
    "response": Function(
        ("response",), lambda x, s: jscsp.response(x, s, "det_hessian", **SHORT), IMAGE
    ),
    "scale_space": linear(("scale_space",), lambda x, s: jscsp.scale_space(x, s * GRID, **SHORT)),
    "select_scale, dense": Function(
        ("select_scale",),
        lambda x, s: jscsp.select_scale(x, s * GRID, gamma=0.75, **SHORT),
        has_nan=True,
    ),
    "select_scale, at a point": Function(
        ("select_scale",), lambda x, s: jscsp.select_scale(x, s * GRID, gamma=0.75, at=11, **SHORT)
    ),
    "select_scale, at a point of known levels": Function(
        ("select_scale",), lambda x, s: jscsp.select_scale(x * s, GRID, gamma=0.75, position=11.2)
    ),
    "detect_blobs": Function(
        ("detect_blobs",), lambda x, s: jscsp.detect_blobs(x, s * GRID, max_count=2, **SHORT)
    ),
    "select_from_stack": Function(
        ("select_from_stack",),
        lambda x, s: jscsp.select_from_stack(as_stack(x), s * GRID),
        has_nan=True,
    ),
    "detect_from_stack": Function(
        ("detect_from_stack",),
        lambda x, s: jscsp.detect_from_stack(as_stack(x), s * GRID, max_count=2),
    ),
    # On GRID itself, one edge's σ meets the end of the grid, and has a kink there.
    "detect_edges": Function(
        ("detect_edges",), lambda x, s: jscsp.detect_edges(x, 0.9 * s * GRID, **SHORT), has_nan=True
    ),
    "detect_ridges": Function(
        ("detect_ridges",), lambda x, s: jscsp.detect_ridges(x, s * GRID, **SHORT), has_nan=True
    ),
    "fit_blobs": Function(
        ("fit_blobs",), lambda x, s: jscsp.fit_blobs(x, [[11.0]], s, max_sigma=1.4)[:4]
    ),
    "fit_edges": Function(
        ("fit_edges",),
        lambda x, s: jscsp.fit_edges(x, [[11.0]], s, max_sigma=1.4),
        np.cumsum(SIGNAL),
    ),
    "fit_ridges": Function(
        ("fit_ridges",), lambda x, s: jscsp.fit_ridges(x, [[11.0]], s, max_sigma=1.4).sigma
    ),
    "fit_patches": Function(("fit_patches",), own_model),
    "fit_scale, with free parameters": Function(("fit_scale",), scale_and_level),
    "calibrate": Function(
        ("detect_blobs",),
        lambda x, s: jscsp.detect_blobs(x, s * GRID, max_count=2, calibrate=True, **SHORT),
    ),
    "fit_scale": Function(
        ("fit_scale",),
        lambda x, s: jscsp.fit_scale(lambda t: jnp.mean((t - jnp.exp(x)) ** 2), s).sigma,
    ),
    "blob_snr": Function(("blob_snr",), blob_snr, is_held_fixed=True),
    "local.smooth": Function(
        ("local.smooth",),
        lambda x, s: jscsp.local.smooth(
            x, s * jnp.linspace(0.5, 1, len(x), dtype=x.dtype), max_sigma=1.4
        ),
    ),
    "local.jet": Function(("local.jet",), lambda x, s: jscsp.local.jet(x, s, 1, max_sigma=1.4)[1]),
    "local.jet_at": Function(
        ("local.jet_at",),
        lambda x, s: jscsp.local.jet_at(x, 10 + jnp.reshape(s, 1), s, 1, max_sigma=1.4)[1],
    ),
    "local.jet_at, many points": Function(
        ("local.jet_at",),
        lambda x, s: jscsp.local.jet_at(x, MANY + s, s, 1, max_sigma=1.4)[1][::9000],
    ),
    "structure_tensor": Function(
        ("structure_tensor",), lambda x, s: jscsp.structure_tensor(x, s, 1.0, **SHORT)
    ),
    "orientation": Function(
        ("orientation",),
        lambda x, s: (
            jscsp.orientation(x + 3 * np.float32([[0, 0.1, 0.2]]), s, 1.0, **SHORT).coherence
        ),
        IMAGE,
    ),
    "feature_stack": Function(
        ("feature_stack",), lambda x, s: jscsp.feature_stack(x, s, SMOOTH_FEATURES, **SHORT).values
    ),
    "invariants": Function(tuple(f"invariants.{n}" for n in invariants.__all__), every_invariant),
    "affine.kernel": Function(
        ("affine.kernel",),
        lambda x, s: affine.kernel(s, x[11], radius=1, max_sigma=1.4),
        takes_signal=False,
    ),
    "affine.smooth": linear(
        ("affine.smooth",), lambda x, s: affine.smooth(x, (s, 0.8), 0.5, **SHORT), IMAGE
    ),
    "affine.derivative": linear(
        ("affine.derivative",),
        lambda x, s: affine.derivative(x, (1.0, 0.8), s, (1, 0), **SHORT),
        IMAGE,
    ),
    "affine.jet": linear(
        ("affine.jet",),
        lambda x, s: affine.jet(x, s * np.float32([[1, 0.3], [0.3, 0.5]]), 1, **SHORT),
        IMAGE,
    ),
    "nn.apply": Function(
        ("nn.apply",),
        lambda x, s: nn.apply(LAYER | {"log_sigma": jnp.log(s)}, x, **SHORT | {"max_sigma": 1.1}),
        IMAGE,
    ),
    "nn.apply_cascade": Function(("nn.apply_cascade", "nn.pool_scales"), cascade, IMAGE),
    "models": Function(
        tuple(f"models.{name}" for name in models.__all__),
        lambda x, s: [getattr(models, name)(5, s) * x[11] for name in models.__all__],
        takes_signal=False,
    ),
    "metrics": Function(
        tuple(f"metrics.{name}" for name in metrics.__all__),
        lambda x, s: (
            metrics.spread(x + 1),
            metrics.continuous_spread(s, 1),
            metrics.spread_offset(s, max_sigma=1.4),
            metrics.selection_error(s, "gradient_magnitude", method="sampled", max_sigma=1.4),
        ),
    ),
}

# What takes no array to transform, or gives a result whose size depends on the data.
OUTSIDE_THE_TABLE = {
    "blob_threshold",
    "deblend",
    "engine",
    "table",
    "nn.init",
    "nn.init_cascade",
    "trace_edges",
    "trace_ridges",
}
