"""A user's `Method`: equal to the built-in ones, right for other kernels, and refused by name."""

import pickle
import types

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy import stats
from scipy import ndimage
from skimage import data

import jscsp
from experiments.own_methods import OWN, gaussian, normalised
from jscsp import Method

IMAGE = np.float32(data.camera()[100:140, 200:248] / 255)
LINE = IMAGE[20]
SIGMAS = [0.8, 1.4, 2.4, 4]
LAYER = jax.tree.map(np.asarray, jscsp.nn.init(jax.random.key(0), 1, 2, ndim=1))
SETTINGS = {"stretch": 1.0}


def exponential(n, sigma):
    taps = jnp.exp(-abs(n) / sigma)
    return taps / taps.sum()


def exponential_taps(sigma):
    """The same in closed form, whose spectrum has no end."""
    return np.tanh(0.5 / sigma) * np.exp(-np.abs(np.arange(-2000, 2001)) / sigma)


def assert_alike(found, expected, share=2e-5):
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert np.isfinite(theirs).any()
        np.testing.assert_allclose(ours, theirs, atol=share * np.nanmax(np.abs(theirs)))


@pytest.mark.parametrize("name", OWN)
def test_the_papers_methods_written_anew(name):
    def results(method):
        slope = jax.grad(lambda s: jscsp.derivative(LINE, s, 2, method=method, max_sigma=2).var())
        return (
            [jscsp.smooth(LINE, sigma, method=method) for sigma in (0, 0.3, 2)],
            jscsp.jet(LINE + 100, 0.7, 3, method=method, mode="nearest"),
            slope(0.9),
            jscsp.select_scale(LINE, SIGMAS, method=method).sigma,
        )

    assert_alike(results(OWN[name]), results(name), 1e-4)


USES = {
    "calibrated blobs": lambda **m: jscsp.detect_blobs(IMAGE, SIGMAS, calibrate=True, **m)[:3],
    "noise": lambda **m: jscsp.blob_threshold(IMAGE, SIGMAS, **m).floor,
    "edges": lambda **m: jscsp.detect_edges(IMAGE, SIGMAS, min_snr=5, **m).sigma,
    "points": lambda **m: jscsp.select_scale(LINE, SIGMAS, at=np.c_[:48], **m).sigma,
    "local": lambda **m: jscsp.local.jet(LINE, np.linspace(0.5, 2, 48), 1, **m),
    "nn": lambda **m: jax.grad(lambda p: jscsp.nn.apply(p, LINE[:, None], **m).var())(LAYER)[
        "log_sigma"
    ],
    "models": lambda **m: jscsp.models.edge(9, 4.0, **m),
    "metrics": lambda **m: jscsp.metrics.spread_offset([0.5, 2], 1, **m),
    "chunked": lambda **m: np.asarray(jscsp.chunked.smooth(IMAGE, 1.0, chunks=24, **m)),
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize(
    "name", ["hybrid_sampled", pytest.param("integrated", marks=pytest.mark.slow)]
)
def test_it_goes_wherever_a_name_does(name, use):
    assert_alike(USES[use](method=OWN[name]), USES[use](method=name), 2e-4)


@pytest.mark.parametrize("mode", ["reflect", "constant"])
def test_a_kernel_that_is_no_gaussian_takes_no_gaussians_shortcut(each_engine, rng, mode):
    x, method = rng.random(700, np.float32), Method(exponential)
    for sigma in (0.4, 40.0):  # a Gaussian of 40 runs in stages, which drop high frequencies
        expected = ndimage.convolve1d(np.float64(x), exponential_taps(sigma), mode=mode)
        assert_alike(jscsp.smooth(x, sigma, method=method, mode=mode), expected, 5e-6)


def test_an_unbounded_sigma_and_its_slope(each_engine):
    def expected(sigma):
        return ndimage.convolve1d(np.float64(LINE), exponential_taps(sigma))

    run = jax.jit(lambda s: jscsp.smooth(LINE, s, method=Method(exponential)))
    value, slope = jax.jvp(run, (3.0,), (1.0,))
    assert_alike(value, expected(3.0))
    assert_alike(slope, (expected(3.001) - expected(2.999)) / 0.002, 1e-3)
    assert np.isnan(run(300.0)).all()


@given(sigma=st.floats(0.05, 20), gain=st.sampled_from([1.0, 2.5]))
def test_the_radius_follows_the_tail_and_the_sum_is_kept(sigma, gain):
    method = Method(lambda n, s: gain * exponential(n, s))
    found = jscsp.smooth(np.pad([1.0], 500), sigma, method=method)
    assert np.abs(found - gain * exponential_taps(sigma)[1500:-1500]).sum() < 4e-6 * gain
    assert 0 < np.count_nonzero(found) < 40 * sigma + 12


def test_a_derivative_that_is_wider_than_its_smoothing():
    def wide(n, sigma, order):
        return (gaussian(n + 6, sigma) - gaussian(n - 6, sigma)) / 12

    slope = jscsp.derivative(np.arange(48.0), 1.0, 1, method=Method(gaussian, wide))
    np.testing.assert_allclose(slope[15:-15], 1, atol=1e-5)


def test_a_map_of_sigma_gets_as_many_levels_as_the_kernel_needs():
    sigma, method = np.linspace(0.1, 2, 48), Method(exponential)
    each = [ndimage.convolve1d(LINE, exponential_taps(s))[i] for i, s in enumerate(sigma)]
    assert_alike(jscsp.local.smooth(LINE, sigma, method=method), np.array(each))
    box = Method(lambda n, s: jnp.clip(s - abs(n) + 1, 0, 1) / (2 * s + 1))
    with pytest.raises(ValueError, match="too abruptly"):
        jscsp.local.smooth(LINE, sigma, method=box)


def reads_a_global(n, sigma):
    return normalised(n, SETTINGS["stretch"] * sigma)


def test_a_changed_variable_gives_todays_values(monkeypatch):
    array, record = np.ones((), np.float32), types.SimpleNamespace()
    methods = [
        Method(reads_a_global),
        Method(lambda n, sigma: normalised(n, stretch * sigma)),
        Method(lambda n, sigma: normalised(n, array * sigma)),
        Method(lambda n, sigma: normalised(n, record.stretch * sigma)),
    ]
    for stretch in (1.0, 2.0, 1.0):
        monkeypatch.setitem(SETTINGS, "stretch", stretch)
        array[...] = record.stretch = stretch
        for method in methods:
            expected = ndimage.gaussian_filter1d(LINE, stretch, truncate=8)
            assert_alike(jscsp.smooth(LINE, 1.0, method=method), expected)


def test_what_is_traced_or_computed_later_has_the_values_at_the_call():
    method = Method(lambda n, sigma: normalised(n, stretch * sigma))
    stretch = 1.5
    lazy = jscsp.chunked.smooth(LINE, 1.0, method=method, chunks=24)
    traced = jax.jit(lambda s: jscsp.smooth(LINE, s, method=method, max_sigma=1)).trace(1.0)
    stretch = 3.0
    for result in (lazy, pickle.loads(cloudpickle.dumps(lazy)), traced.lower().compile()(1.0)):
        assert_alike(np.asarray(result), ndimage.gaussian_filter1d(LINE, 1.5, truncate=8))


def test_a_variable_that_changes_inside_one_trace():
    class Settings:
        stretch = 1.0

    def sweep(method, change, sigma):
        results = []
        for stretch in (1.0, 2.0):
            change(stretch)
            results.append(jscsp.smooth(LINE, sigma, method=method, max_sigma=2))
        return results

    record = types.SimpleNamespace(inner=types.SimpleNamespace(table={}))
    nested = Method(lambda n, sigma: normalised(n, record.inner.table["a"] * sigma))
    found = jax.jit(lambda s: sweep(nested, lambda a: record.inner.table.update(a=a), s))(1.5)
    assert_alike(found, [ndimage.gaussian_filter1d(LINE, s, truncate=8) for s in (1.5, 3)])
    of_class = Method(lambda n, sigma: normalised(n, Settings.stretch * sigma))
    with pytest.raises(ValueError, match="changed between a call and its compilation"):
        jax.jit(lambda s: sweep(of_class, lambda a: setattr(Settings, "stretch", a), s))(1.5)


@pytest.mark.parametrize(
    "profile", [lambda u: 1 / jnp.cosh(2 * u), lambda u: jnp.exp(-jnp.sqrt(3 * u**2))]
)
def test_a_formula_whose_autodiff_is_nan_still_has_its_slope(profile):
    method = Method(lambda n, sigma: profile(n / sigma) / profile(n / sigma).sum())

    def smoothed(sigma):
        return jscsp.smooth(LINE, sigma, method=method)

    expected = (smoothed(2.55) - smoothed(2.45)) / 0.1
    assert_alike(jax.jvp(smoothed, (2.5,), (1.0,))[1], expected, 2e-3)
    assert np.isfinite(jscsp.metrics.selection_error(2.0, "laplacian", method=method))


def test_a_kernel_that_changes_in_steps_selects_scales():
    def binomial(n, sigma):
        half = jnp.round(2 * sigma**2)
        return stats.binom.pmf(half + n, 2 * half, 0.5)

    options = {"method": Method(binomial), "polarity": "bright"}
    ridge, sigmas = jscsp.models.ridge(81, 3.0), np.geomspace(1, 8, 13)
    dense = jscsp.select_scale(ridge, sigmas, gamma=0.75, **options).sigma[40]
    point = jscsp.select_scale(ridge, sigmas, gamma=0.75, at=40, **options).sigma
    curve = jscsp.detect_ridges(ridge, sigmas, **options).sigma[40]
    np.testing.assert_allclose([dense, point, curve], 3, rtol=0.1)


def test_an_unchanged_method_compiles_once(caplog):
    record = types.SimpleNamespace(stretch=1.0)
    opaque = Method(lambda n, sigma: normalised(n, record.stretch * sigma))
    for _ in range(2):
        caplog.clear()
        with jax.log_compiles():
            for method in (opaque, Method(lambda n, sigma: 2 * normalised(n, sigma))):
                jscsp.smooth(LINE, 1.0, method=method)
    assert "XLA compilation" not in caplog.text


def test_filters_are_differentiable_in_what_a_kernel_reads(x64):
    def loss(stretch, sigma, method=None):
        method = method or Method(lambda n, s: normalised(n, stretch * s))
        return jscsp.derivative(np.float64(LINE), sigma, 1, method=method, max_sigma=3).var()

    expected = jax.grad(loss, 1)(None, 2.4, "hybrid_sampled")
    slopes = jax.jit(jax.grad(loss, (0, 1)))(1.2, 2.0)
    np.testing.assert_allclose(slopes, expected * np.array([2.0, 1.2]), rtol=1e-9)

    def blobs(stretch):
        return jscsp.detect_blobs(
            LINE, SIGMAS, method=Method(lambda n, s: gaussian(n, stretch * s))
        )

    with pytest.raises(ValueError, match="reads a traced array"):
        jax.jvp(blobs, (1.0,), (1.0,))


@pytest.mark.parametrize(
    ("functions", "fault"),
    [
        ([lambda n, s: jnp.sin(n / s) / n], "is not finite"),
        ([lambda n, s: gaussian(n - 0.1, s)], "is not symmetric: it must be even"),
        ([gaussian, lambda n, s, k: gaussian(n, s)], "order 1 .* not symmetric: it must be odd"),
        ([lambda n, s: s / (n * n + s * s)], "has a tail that never ends"),
        ([lambda n, s: jnp.ones_like(n)], "has a tail that never ends"),
        ([lambda n, s: 0 * n], "sums to 0"),
        ([lambda n, s: jnp.array([1, 2, 1])], "one real tap for each offset"),
        ([lambda n, s: np.exp(-n * n)], "written in jax.numpy"),
        ([gaussian, lambda n, s, k: {2: n}[k]], "order 1 .* KeyError"),
    ],
)
def test_a_faulty_kernel_is_refused_by_name(functions, fault):
    with pytest.raises(ValueError, match=fault) as error:
        jscsp.derivative(LINE, 1.0, 1, method=Method(*functions, name="mine"))
    assert "'mine'" in str(error.value)


def test_a_kernel_is_refused_only_at_the_scales_where_it_is_faulty():
    method = Method(lambda n, s: normalised(n - (s > 3).astype(s.dtype), jnp.sqrt(s * s - 0.25)))
    run = jax.jit(lambda s: jscsp.smooth(LINE, s, method=method, max_sigma=4))
    assert_alike(run(1.3), ndimage.gaussian_filter1d(LINE, 1.2, truncate=8))
    assert np.isnan([run(0.4), run(3.5)]).all()
    with pytest.raises(ValueError, match=r"not finite, at σ = 0\.4"):
        jscsp.select_scale(LINE, [0.4, 1, 2], at=3, method=method)


def test_other_mistakes():
    with pytest.raises(ValueError, match=r"pass jscsp\.Method\(function\)"):
        jscsp.smooth(LINE, 1.0, method=normalised)
    with pytest.raises(TypeError, match="pass a name as name="):
        Method(normalised, "mine")
    with pytest.raises(TypeError, match="needs a continuous Gaussian"):
        jscsp.fit_blobs(LINE, [[3.0]], 1.0, method=Method(normalised))
