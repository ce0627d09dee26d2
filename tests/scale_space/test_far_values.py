"""A sample beyond the kernel's reach changes nothing, and float32 is enough at coarse scales."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jscsp
from jscsp import affine
from jscsp._arguments.installation import enable_x64
from tests.reference import METHODS, MODES, assert_near, spots
from tests.runtime.switch import using

FILLS = (3e38, -3.4e38, 1e20, np.nan, np.inf, -np.inf)
GRID = np.array([0.8, 1.1, 1.5], np.float32)
NEAR, FAR = np.s_[:, 20:30], np.s_[:, 62:72]
IMAGE = np.float32(
    spots((12, 110), [(5.6, 24.3)], 1.1)
    + 0.3 * spots((110,), [(28.2,)], 1)
    + np.random.default_rng(0).normal(0, 0.01, (12, 110))
)


def leaves(result):
    return [y[..., 0] if y.ndim == 3 and y.shape[-1] == 2 else y for y in jax.tree.leaves(result)]


MAPS = {
    "smooth": lambda x, s, **o: jscsp.smooth(x, s, **o),
    "masked": lambda x, s, **o: jscsp.smooth(x, s, mask=np.arange(110) % 7 > 0, **o),
    "derivative": lambda x, s, **o: jscsp.derivative(x, s, (0, 1), gamma=1, **o),
    "jet": lambda x, s, **o: jscsp.jet(x, s, gamma=0.5, **o),
    "response": lambda x, s, **o: jscsp.response(x, s, "det_hessian", **o),
    "scale_space": lambda x, s, **o: jscsp.scale_space(x, s * GRID, "laplacian", **o)[1],
    "select_scale": lambda x, s, **o: jscsp.select_scale(x, s * GRID, "det_hessian", **o),
    "edges": lambda x, s, **o: jscsp.detect_edges(x, s * GRID, threshold=0.02, **o),
    "ridges": lambda x, s, **o: jscsp.detect_ridges(x, s * GRID, threshold=0.005, **o),
    "affine": lambda x, s, method, **o: affine.derivative(x, (1.5 * s, s), 0.5, (1, 1), **o),
}
ROWS = {
    "points": lambda x, s, **o: jscsp.select_scale(x, s * GRID, "det_hessian", at=(6, 24), **o),
    "blobs": lambda x, s, **o: near_blob(
        jscsp.detect_blobs(x, s * GRID, feature="det_hessian", threshold=0.02, max_count=64, **o)
    ),
}


def near_blob(blobs):
    row = jnp.argmax(jnp.abs(blobs.position[:, 1] - 24) < 1)
    return blobs.position[row], blobs.sigma[row], blobs.response[row]


def near_results(name, x, scale, **options):
    if name in ROWS:
        return jax.tree.leaves(ROWS[name](x, scale, **options))
    return [y[NEAR] for y in leaves(MAPS[name](x, scale, **options))]


def filled(value):
    x = IMAGE.copy()
    x[FAR] = value
    return x


def assert_unchanged(name, function):
    expected = function(IMAGE)
    assert np.nanmax(np.abs(np.float32(expected[0]))) > 0
    for value in FILLS:
        for one, other in zip(function(filled(value)), expected, strict=True):
            # The FFT of the affine filters rounds differently; all else is the same to the bit.
            slack = 1e-4 * np.abs(other).max() if name == "affine" else 0
            np.testing.assert_allclose(one, other, rtol=0, atol=slack, err_msg=f"fill {value}")


@pytest.mark.parametrize("name", MAPS | ROWS)
def test_values(name):
    @settings(max_examples=1 if name == "points" else 2)
    @given(st.sampled_from(METHODS), st.tuples(*[st.sampled_from(MODES)] * 2))
    def check(method, mode):
        assert_unchanged(name, lambda x: near_results(name, x, 1.0, method=method, mode=mode))

    check()


@pytest.mark.parametrize("name", ["smooth", "jet", "scale_space"])
def test_values_on_the_portable_engine(name):
    with using("portable"):
        assert_unchanged(name, lambda x: near_results(name, x, 1.0, method="discrete"))


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.cell(k, 0)] * (k > 4))
        for k, name in enumerate(MAPS | ROWS)
    ],
)
def test_gradients(name):
    def loss(x, scale):
        results = near_results(name, x, scale, method="discrete", max_sigma=1.6)
        return sum(jnp.sum(jnp.where(jnp.isnan(y), 0, y) ** 2) for y in results if y.dtype != bool)

    slopes = jax.jit(jax.grad(loss, (0, 1)))
    assert_unchanged(name, lambda x: slopes(x, 1.0))


def test_a_loss_on_whatever_is_finite_has_a_finite_gradient(each_engine):
    def loss(sigma):
        y = jscsp.smooth(filled(np.nan), sigma, max_sigma=1)
        return jnp.sum(jnp.where(jnp.isnan(y), 0, y) ** 2)

    assert jax.grad(loss)(0.9) == pytest.approx(float(loss(0.901) - loss(0.899)) / 0.002, rel=0.01)


@pytest.mark.parametrize("corner", [-3.4e38, 1e20])
def test_a_coarse_scale(each_engine, corner):
    x = np.full((200, 200), 100, np.float32)
    x[0, 0] = corner
    smoothed = np.asarray(jscsp.smooth(x, 16.0))
    np.testing.assert_allclose([smoothed[160:], smoothed[:, 160:].T], 100, rtol=1e-6)


def test_a_scale_without_a_bound_is_local_on_the_native_engine():
    with using("native"):
        assert_unchanged("smooth", lambda x: [jax.jit(jscsp.smooth)(x, 1.0)[NEAR]])
        masked = jax.jit(lambda x, sigma: jscsp.smooth(x, sigma, mask=IMAGE < 9))
        assert_unchanged("masked", lambda x: [masked(x, 1.0)[NEAR]])


def test_a_huge_cval_stays_at_the_border(each_engine):
    x = np.tile(IMAGE, (3, 1))
    walled = jscsp.jet(x, 1.0, 1, mode="constant", cval=1e20).gradient
    assert_near(walled[12:24, 20:30], np.asarray(jscsp.jet(x, 1.0, 1).gradient[12:24, 20:30]), 1e-6)


@pytest.mark.parametrize("feature", ["laplacian", "det_hessian"])
@pytest.mark.parametrize(("width", "rise"), [(30, 0), (20, 100)])
def test_a_wide_spot_in_float32(feature, width, rise):
    x = spots((400, 400), [(190.3, 205.6)], width) + np.linspace(0, rise, 400)
    blobs = jscsp.detect_blobs(
        x, width * np.geomspace(0.7, 1.3, 5), feature=feature, threshold=0.03
    )
    row = np.argmin(np.linalg.norm(np.asarray(blobs.position) - 200, axis=1))
    np.testing.assert_allclose(blobs.position[row], (190.3, 205.6), atol=0.1)
    assert blobs.sigma[row] == pytest.approx(width, rel=0.01)


@pytest.mark.parametrize(
    ("sigma", "order"), [((32, 16), (4, 0)), ((64, 32), (1, 2)), ((64, 0.8), (4, 0))]
)
def test_a_wide_affine_kernel_in_float32(monkeypatch, sigma, order):
    actual = affine.kernel(np.float32(sigma), 0.5, order, radius=99)
    monkeypatch.setattr("jscsp._scale_space.affine_kernels._LONGEST_DIRECT", np.inf)
    with enable_x64(True):  # plain differences of the samples
        expected = np.asarray(affine.kernel(np.float64(sigma), 0.5, order, radius=99))
    assert_near(actual, expected, 1e-3)


@pytest.mark.parametrize("feature", ["laplacian", "det_hessian", "principal_curvature"])
def test_a_ramp_has_no_scale(each_engine, feature):
    rows, columns = np.indices((90, 90))
    ramps = np.float32([0.37 * rows - 1.13 * columns + offset for offset in (40, 24.4, 1000)])
    inner, x = np.s_[30:60, 30:60], ramps[0]
    estimate = jscsp.select_scale(ramps, np.geomspace(0.5, 4, 9), feature, axes=(1, 2))
    assert not estimate.found[:, *inner].any()
    if feature == "laplacian":
        points = np.moveaxis([rows, columns], 0, -1)[inner][::3, ::3]
        assert not jscsp.select_scale(x, [0.5, 1, 2, 4], at=points, refine=None).found.any()
