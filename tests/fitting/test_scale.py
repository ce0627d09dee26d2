import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from scipy import ndimage, optimize, special
from scipy.optimize import curve_fit
from skimage import data

import jscsp


def bowl(sigma, best=2.0):
    return jnp.log(sigma / best) ** 2


LOSSES = {
    "bowl": bowl,
    "tiny": lambda s: 1e-20 * (s - 2) ** 2,
    "huge": lambda s: 1e20 * (s - 2) ** 2,
    "offset": lambda s: 1000 + bowl(s),
    "concave flanks": lambda s: -jnp.exp(-4 * bowl(s)),
    "NaN above": lambda s: bowl(s) * jnp.where(s > 2.1, jnp.nan, 1),
    "flat": lambda s: 0 * s,
    "NaN": lambda s: jnp.nan * s,
    "maximum": lambda s: -bowl(s, 1.0),
    "inflection": lambda s: jnp.log(s) ** 3,
    "to zero": lambda s: s**2,
    "to infinity": lambda s: 1 / s,
    "into NaN": lambda s: bowl(s) * jnp.where(s > 1.5, jnp.nan, 1),
}


@jax.jit
def fit_numbered(number, start):
    return jscsp.fit_scale(lambda s: lax.switch(number, list(LOSSES.values()), s), start)


def fit_named(name, start=1.0):
    return fit_numbered(list(LOSSES).index(name), start)


@pytest.mark.parametrize("name", list(LOSSES)[:6])
@pytest.mark.parametrize("start", [0.3, 1.0, 2.0, 2.05])
def test_finds_the_minimum(name, start):
    fit = fit_named(name, start)
    assert fit.converged
    assert fit.sigma == pytest.approx(2, rel=1e-6)
    assert fit.loss == pytest.approx(float(LOSSES[name](fit.sigma)), rel=1e-3)
    assert fit.steps < 30


@pytest.mark.parametrize("name", list(LOSSES)[6:])
def test_admits_failure(name):
    assert not fit_named(name).converged


@pytest.mark.parametrize("start", [-1.0, 0.0, np.nan])
def test_a_bad_traced_start_does_not_converge(start):
    fit = fit_named("tiny", start)
    assert not fit.converged
    assert np.isnan(fit.sigma)


def test_valleys_and_saddles_are_not_minima():
    def fit(weights, start):
        def loss(s):
            u = jnp.log(s)
            terms = [(jnp.sum(s**2) - 4) ** 2, u[0] ** 2, u[1] ** 2, 100 * (s[1] - s[0] ** 2) ** 2]
            return jnp.sum(weights * jnp.stack(terms))

        return jscsp.fit_scale(loss, start)

    valley, saddle, unused, rosenbrock = [1, 0, 0, 0], [0, 1, -1, 0], [0, 1, 0, 0], [0, 1, 0, 1]
    weights = np.array([valley, saddle, unused, rosenbrock], np.float32)
    fits = jax.vmap(fit)(weights, np.array([[1, 3], [2, 1], [2, 2], [0.3, 2]], np.float32))
    np.testing.assert_array_equal(fits.converged, [False, False, False, True])
    np.testing.assert_allclose(fits.sigma[3], 1, rtol=1e-5)


def test_a_pytree_agrees_with_scipy(x64):
    def loss(scales):
        a, (b, c) = scales["one"], scales["pair"]
        return (a - b) ** 2 + (b * c - 3) ** 2 + 1 / c + c + bowl(a)

    fit = jscsp.fit_scale(loss, {"one": 1, "pair": np.array([1.0, 4.0], np.float32)})
    best = optimize.minimize(lambda v: loss({"one": v[0], "pair": v[1:]}), [2, 2, 2], tol=1e-9)
    assert fit.converged
    np.testing.assert_allclose([fit.sigma["one"], *fit.sigma["pair"]], best.x, rtol=1e-6)


@pytest.mark.parametrize(("start", "value"), [(np.float32, np.float32), (np.float64, np.float32)])
def test_float32_under_x64(start, value, x64):
    fit = jscsp.fit_scale(lambda s: (s.astype(value) - 2.1) ** 2, start(1))
    assert (fit.sigma.dtype, fit.loss.dtype) == (start, value)
    assert fit.converged
    assert fit.sigma == pytest.approx(2.1, rel=1e-6)


def test_adam_survives_nan_and_admits_running_out_of_steps():
    def fit(start):
        return jscsp.fit_scale(LOSSES["NaN above"], start, optimizer=optax.adam(0.1))

    fits = jax.vmap(fit)(np.array([1.0, 1e-12], np.float32))
    np.testing.assert_array_equal(fits.converged, [True, False])
    assert fits.sigma[0] == pytest.approx(2, rel=1e-6)
    assert fits.steps[1] == 300


def test_short_steps_are_not_convergence():
    fit = jscsp.fit_scale(bowl, 1.0, optimizer=optax.sgd(1e-5), max_steps=20, tolerance=1e-3)
    assert (bool(fit.converged), int(fit.steps)) == (False, 20)


def test_derivatives_are_those_of_the_minimum(x64):
    def best(a, included):
        return jscsp.fit_scale(lambda s: jnp.where(included, a / s, 0) + s, 1.0).sigma

    # The minimum of a/σ + σ is at √a; without its first term there is none.
    both = jax.jit(jax.vmap(jax.value_and_grad(jax.grad(best)), (None, 0)))
    first, second = both(4.0, np.array([True, False]))
    np.testing.assert_allclose(first, [1 / 4, np.nan], rtol=1e-9)
    assert second[0] == pytest.approx(-1 / 32, rel=1e-9)


def test_a_loss_is_read_afresh_at_every_call():
    def loss(sigma):
        return bowl(sigma, best)

    for best in (2.0, 3.0):
        assert jscsp.fit_scale(loss, 1.0, optimizer=optax.sgd(0.3)).sigma == pytest.approx(best)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"loss": 1.0}, TypeError, "loss must be a function"),
        ({"loss": lambda s: (s, s)}, TypeError, "got tuple"),
        ({"loss": lambda s: s[None]}, TypeError, r"shape \(1,\)"),
        ({"loss": lambda s: s > 0}, TypeError, "got bool"),
        ({"sigma": 0.0}, ValueError, "sigma must be finite and > 0"),
        ({"sigma": {"a": np.nan}}, ValueError, "sigma must be finite"),
        ({"sigma": []}, ValueError, "at least one"),
        ({"optimizer": optax.adam}, TypeError, "such as optax.adam"),
        ({"tolerance": 0}, ValueError, "tolerance must be > 0"),
        ({"max_steps": -1}, ValueError, "max_steps"),
    ],
)
def test_bad_arguments(changes, error, message):
    with pytest.raises(error, match=message):
        jscsp.fit_scale(**{"loss": bowl, "sigma": 1.0, **changes})


def test_recovers_the_blur_of_a_photograph_from_a_factor_of_three_off():
    sharp = data.camera()[150:214, 230:294].astype(float)

    def recover(blurred, start):
        return jscsp.fit_scale(lambda s: jnp.mean((jscsp.smooth(sharp, s) - blurred) ** 2), start)

    sigmas = np.repeat([0.2, 0.5, 2.0, 8.0], 2)
    taps = [special.ive(np.arange(-60, 61), sigma**2) for sigma in sigmas]
    blurred = [ndimage.convolve1d(ndimage.convolve1d(sharp, k, 0), k, 1) for k in taps]
    fits = jax.jit(jax.vmap(recover))(np.array(blurred), sigmas * np.tile([1 / 3, 3], 4))
    assert fits.converged.all()
    np.testing.assert_allclose(fits.sigma, sigmas, rtol=0, atol=1e-4)


def test_each_device_of_a_shard_map_finds_its_own_scale():
    def fitted(best, start):
        return jscsp.fit_scale(lambda sigma: bowl(sigma, best[0]), start).sigma[None]

    batch, mesh = (
        jax.sharding.PartitionSpec("batch"),
        jax.sharding.Mesh(np.array(jax.devices()[:2]), "batch"),
    )
    each = jax.shard_map(
        fitted, mesh=mesh, in_specs=(batch, jax.sharding.PartitionSpec()), out_specs=batch
    )
    np.testing.assert_allclose(jax.jit(each)(jnp.array([0.5, 3.0]), 1.0), [0.5, 3], rtol=1e-4)


def peak_loss(sigma, free, x, y, noise):
    mean = free["level"] + free["height"] * jnp.exp(-(((x - free["centre"]) / sigma) ** 2) / 2)
    return jnp.sum(((mean - y) / noise) ** 2) / 2


@pytest.mark.parametrize(("light", "length"), [(1, 1), (1e4, 1e-6), (1e-6, 1e3)])
def test_free_parameters_and_errors_are_those_of_curve_fit_in_any_units(light, length, rng):
    def model(x, sigma, centre, height, level):
        return level + height * np.exp(-(((x - centre) / sigma) ** 2) / 2)

    x = np.linspace(-8, 8, 200)
    y = rng.normal(model(x, 1.5, 0.4, 3, -1), 0.02)
    best, covariance = curve_fit(model, x, y, [1, 0, 1, 0], np.full(200, 0.02), absolute_sigma=True)
    free = {"centre": 0.0, "height": float(light), "level": 0.0}
    args = np.float32(length * x), np.float32(light * y), 0.02 * light
    fit = jscsp.fit_scale(peak_loss, float(length), free=free, args=args, details=True)
    assert fit.converged
    units, errors = np.array([length, length, light, light]), np.sqrt(np.diag(covariance))
    found = np.array(jax.tree.leaves((fit.sigma, fit.free))) / units
    assert np.all(np.abs(found - best) < 0.02 * errors)
    stated = np.array(jax.tree.leaves((fit.sigma_error, fit.free_error))) / units
    np.testing.assert_allclose(stated, errors, rtol=0.01)
    assert list(jscsp.table(fit))[:4] == ["sigma", "sigma_error", "centre", "height"]


def test_new_args_compile_nothing_and_a_changed_variable_is_seen(caplog, rng):
    def loss(sigma, sharp, blurred):
        return jnp.sum((jscsp.smooth(sharp, factor * sigma) - blurred) ** 2)

    pairs = [
        (x, jscsp.smooth(x, s))
        for x, s in zip(np.float32(rng.normal(size=(2, 32))), (1, 2), strict=True)
    ]
    factor = 1
    jscsp.fit_scale(loss, 1.5, args=pairs[0])
    with jax.log_compiles():
        fit = jscsp.fit_scale(loss, 1.4, args=pairs[1])
    assert "XLA compilation" not in caplog.text
    assert fit.sigma == pytest.approx(2, rel=1e-4)
    factor = 2
    assert jscsp.fit_scale(loss, 1.4, args=pairs[1]).sigma == pytest.approx(1, rel=1e-4)


def test_the_error_of_a_deviation_is_the_textbook_one_and_nan_without_a_minimum(rng):
    def loss(sigma, x):
        return jnp.sum(jnp.log(sigma) + (x / sigma) ** 2 / 2)

    x = np.float32(rng.normal(0, 3, 50))
    fit = jscsp.fit_scale(loss, 1.0, args=(x,), details=True)
    assert fit.sigma_error == pytest.approx(np.sqrt(np.mean(x**2) / 100), rel=1e-3)
    assert fit.free is None
    assert np.isnan(jscsp.fit_scale(loss, 1.0, args=(0 * x,), details=True).sigma_error)
    with pytest.raises(TypeError, match="args must be a tuple"):
        jscsp.fit_scale(loss, 1.0, args=x)
