"""What can be shown about GPUs and TPUs without one."""

import re

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest

import jscsp
from jscsp import affine, invariants, metrics, models, nn
from tests import reference
from tests.reference import assert_near

SIGMAS = [0.3, 0.4, 0.5]
EVERY_INVARIANT = [
    getattr(invariants, name)
    for name in invariants.__all__
    if name not in ("directional_derivative", "eigenvalues", "eigenvectors")
]


def all_invariants(x, sigma):
    jet = jscsp.jet(x, 0.3, 3)
    return [f(jet) for f in EVERY_INVARIANT], invariants.directional_derivative(jet, sigma)


def layer(x, sigma):
    params = nn.init(jax.random.key(0), in_channels=8, out_channels=2, order=1, ndim=1)
    return nn.apply(params | {"log_sigma": sigma}, x, max_sigma=1)


FILTERS = {
    "smooth": lambda x, s: jscsp.smooth(x, s, mask=x > 0, max_sigma=0.5),
    "derivative": lambda x, s: jscsp.derivative(x, s, (1, 0), method="sampled", max_sigma=0.5),
    "invariants": all_invariants,
}
FUNCTIONS = FILTERS | {
    "ive": lambda x, s: jscsp.ive(2, x),
    "kernel": lambda x, s: jscsp.kernel(s, 2, radius=9),
    "models": lambda x, s: [f(5, s) for f in (models.blob, models.edge, models.ridge)],
    "metrics": lambda x, s: (metrics.spread(x), metrics.spread_offset(s, max_sigma=1)),
    "spectral": lambda x, s: jscsp.smooth(x, s),
    "response": lambda x, s: jscsp.response(x, 40.0, "principal_curvature"),
    "scale_space": lambda x, s: jscsp.scale_space(x, SIGMAS),
    "select_points": lambda x, s: jscsp.select_scale(x, SIGMAS, at=(1, 2)).sigma,
    "select_dense": lambda x, s: jscsp.select_scale(x, SIGMAS).sigma,
    "detect_blobs": lambda x, s: jscsp.detect_blobs(x, SIGMAS, max_count=3).sigma,
    "detect_edges": lambda x, s: jscsp.detect_edges(x, SIGMAS).sigma,
    "detect_ridges": lambda x, s: jscsp.detect_ridges(x, SIGMAS).sigma,
    "fit_blobs": lambda x, s: jscsp.fit_blobs(x[0], x[1, :1], s, max_sigma=1).sigma,
    "fit_scale": lambda x, s: jscsp.fit_scale(lambda t: jnp.sum((t - x) ** 2), s).sigma,
    "nn": layer,
    "affine": lambda x, s: affine.derivative(x, x[0, :2], s, (1, 0), max_sigma=1),
}


def lowered(function, platforms):
    def loss(x, sigma):
        return sum(jnp.sum(leaf) for leaf in jax.tree.leaves(function(x, sigma)))

    both = jax.jit(jax.value_and_grad(loss, (0, 1)))
    text = jax.export.export(both, platforms=platforms)(jnp.ones((8, 8)), 0.4).mlir_module()
    # JAX 0.12 attaches a loop to each cumulative sum, for compilers that have no such operation.
    return re.sub(r"func\.func private @chlo\.scan\.impl.*?\n  \}", "", text, flags=re.DOTALL)


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.slow(every=3)
def test_lowers_with_its_gradient_at_full_precision_without_callbacks(name):
    text = lowered(FUNCTIONS[name], ["cuda", "tpu"])
    assert "stablehlo.custom_call" not in text
    for product in re.findall(r"stablehlo\.(?:dot|convolution).*", text):
        assert "HIGHEST" in product
    if name in FILTERS:
        assert "stablehlo.while" not in text
    if name in FILTERS or name == "scale_space":
        assert not re.search("optimization_barrier.*tensor<i1>", text)  # a CPU's fence


def test_an_export_for_the_cpu_holds_no_call_of_ours_and_gives_the_same_values(rng):
    x = rng.random((9, 11), np.float32)
    smooth = jax.jit(lambda x: jscsp.smooth(x, 0.5))
    exported = jax.export.export(smooth, platforms=["cpu"])(x)
    assert "custom_call" not in exported.mlir_module()
    assert ("@jscsp" in smooth.lower(x).as_text()) == (jscsp.engine().name == "native")
    assert_near(exported.call(x), reference.derivative(x, 0.5, 0), 1e-6)


@pytest.mark.slow
def test_a_layer_with_wide_kernels_has_no_loop():
    def wide(x, sigma):
        params = nn.init(jax.random.key(0), in_channels=8, out_channels=2, order=1, ndim=1)
        return nn.apply(params | {"log_sigma": sigma}, x, max_sigma=8)

    assert "stablehlo.while" not in lowered(wide, ["cuda"])
