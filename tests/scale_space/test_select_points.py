import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy import optimize, special
from skimage import data

import jscsp
from jscsp._scale_space.grid import parse_grid
from jscsp._scale_space.select_points import parse_position
from tests import reference
from tests.reference import METHODS, MODES

MODELS = {
    "laplacian": jscsp.models.blob,
    "det_hessian": jscsp.models.blob,
    "gradient_magnitude": jscsp.models.edge,
    "principal_curvature": jscsp.models.ridge,
}
LEVELS = np.geomspace(0.1, 5, 80)
FEW = np.geomspace(1, 8, 6)
SPOT = reference.gaussian(np.arange(64) - 30, 2.0, 0)


def select_on_models(sizes, levels, feature, method):
    models = np.stack([MODELS[feature]((63, 63), size, method=method) for size in sizes])
    options = {"at": (31, 31), "axes": (1, 2), "polarity": "bright", "method": method}
    return jscsp.select_scale(models, levels, feature, **options)


@pytest.mark.parametrize("feature", MODELS)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow(every=5)
def test_matches_the_reference_table(x64, feature, method):
    table = reference.table("selected_scales")
    rows = table[(table["feature"] == feature) & (table["method"] == method)]
    assert len(rows) == 7
    estimate = select_on_models(rows["sigma0"], LEVELS, feature, method)
    np.testing.assert_allclose(estimate.sigma, rows["selected_sigma"], atol=1e-5)
    np.testing.assert_array_equal(estimate.found, ~np.isnan(rows["selected_sigma"]))


def test_the_answer_does_not_depend_on_the_grid(x64):
    select = functools.partial(
        select_on_models, np.geomspace(0.4, 3, 7), feature="laplacian", method="discrete"
    )
    coarse, fine = select(np.geomspace(0.1, 5, 12)), select(LEVELS)
    assert fine.found.all()
    np.testing.assert_allclose(coarse.sigma, fine.sigma, atol=1e-6)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.slow(every=4)
def test_near_a_border_matches_scipy(x64, mode):
    x = reference.spots((12,), [(2.3,)], 0.8)

    def response(sigma):
        return sigma**2 * reference.derivative(x, sigma, 2, mode=mode, cval=0.1)[2]

    best = optimize.minimize_scalar(response, bounds=(0.5, 2), options={"xatol": 1e-9})
    estimate = jscsp.select_scale(x, [0.5, 1, 2, 4], at=2, polarity="bright", mode=mode, cval=0.1)
    np.testing.assert_allclose(estimate[:2], (best.x, best.fun), atol=1e-6)


def test_scale_and_response_are_differentiable_in_the_image(x64, rng):
    select = jax.jit(lambda x: jscsp.select_scale(x, [0.2, 0.5, 1], at=4, gamma=0.5)[:2])
    x = jscsp.models.blob(9, 0.5) + 0.01 * rng.random(9)
    check_grads(select, (x,), order=1, modes=["fwd", "rev"])
    check_grads(jax.jit(jax.grad(lambda x: select(x)[0])), (x,), order=1, modes=["rev"])


def test_polarity_flat_signals_nan_and_extreme_intensities():
    spoilt = SPOT.copy()
    spoilt[33] = np.nan
    x = np.stack([SPOT, 1e-15 * SPOT, 1e15 * SPOT, -SPOT, 0 * SPOT + 7, spoilt])
    estimate = jscsp.select_scale(x, FEW, at=[[30]], axes=1, polarity="bright")
    assert estimate.found[:, 0].tolist() == [True] * 3 + [False] * 3
    np.testing.assert_allclose(estimate.sigma[:, 0], [2 * 2**0.5] * 3 + [np.nan] * 3, rtol=0.02)


def test_unit_gaussians_of_width_3_and_6_in_physical_units():
    x = reference.spots((60, 200), [(60, 40), (60, 140)], [3, 6], spacing=(2, 1))
    estimate = jscsp.select_scale(x, FEW, at=[(30, 40), (30, 140)], spacing=(2, 1))
    # Averaging over a pixel of 2 × 1 adds a standard deviation of 0.46.
    np.testing.assert_allclose(estimate.sigma, np.hypot([3, 6], 0.46), rtol=0.03)
    np.testing.assert_allclose(estimate.response, -0.5, rtol=0.03)


def test_a_detectors_rows_are_positions_for_their_own_signals(each_engine):
    centres, spacing = [[(20.6, 9.3)], [(8.2, 12.1), (33.0, 5.5)]], (1.4, 0.6)
    x = np.stack([reference.spots((32, 30), c, 2.0, spacing=spacing) for c in centres], axis=-1)
    options = {"axes": (0, 1), "spacing": spacing}
    blobs = jscsp.detect_blobs(x, FEW[:4], **options)
    position = np.asarray(blobs.position)
    paired = jscsp.select_scale(x, FEW[:4], position=position, paired=True, **options)
    assert paired.found.tolist() == [[True, False], [True, True]]
    np.testing.assert_allclose(paired.sigma, blobs.sigma, rtol=0.02)
    every = jscsp.select_scale(x, FEW[:4], at=np.nan_to_num(position) / spacing, **options)
    np.testing.assert_allclose(paired.sigma[1], every.sigma[1, 1], rtol=1e-5)


def test_the_last_sample_is_inside_at_any_spacing():
    for step in np.geomspace(0.01, 7, 40):
        grid = parse_grid(np.zeros(64), {"spacing": step})
        points = parse_position(np.float32([63 * step]), (64,), grid)
        assert 63 - 1e-4 < points[0] <= 63


def test_the_last_sample_of_an_axis_too_long_for_float32_is_inside():
    length, grid = 2**24 + 4, parse_grid(np.zeros(1), {})
    assert parse_position([length - 1], (length,), grid) == np.float32(length - 1)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_a_position_past_the_end_of_an_axis_that_wraps_is_read_there(transform):
    def sigma(x, position):
        return jscsp.select_scale(x, FEW, position=position, mode="wrap").sigma

    expected = sigma(SPOT, [[30.3], [30.3], [30.3], [31]])
    found = transform(sigma)(np.roll(SPOT, 33), np.float32([[63.3], [-0.7], [127.3], [-1e-9]]))
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_a_position_that_is_nan_along_a_thin_axis_finds_nothing():
    found = jscsp.select_scale(SPOT[None], FEW, position=[[0, 30], [np.nan, 30]]).found
    assert found.tolist() == [True, False]


def test_the_gradient_inside_a_shard_map():
    mesh, rows = jax.sharding.Mesh(jax.devices()[:2], "a"), jax.sharding.PartitionSpec("a")
    x = np.float32([SPOT, np.roll(SPOT, 1)])
    slope = jax.grad(lambda x: jscsp.select_scale(x, FEW, at=30, axes=1).sigma.sum())
    sharded = jax.jit(jax.shard_map(slope, mesh=mesh, in_specs=rows, out_specs=rows))
    reference.assert_near(sharded(x), np.asarray(slope(x)), 1e-4)


def test_a_point_that_is_nan_spoils_no_gradient():
    def total(x):
        return jnp.nansum(jscsp.select_scale(x, FEW, position=[[30.2], [np.nan]]).sigma)

    assert 0 < np.abs(jax.grad(total)(SPOT.astype(np.float32))).max() < np.inf


@pytest.mark.parametrize(
    ("feature", "method", "sigmas"),
    [
        ("det_hessian", "sampled", np.geomspace(0.3, 3, 9)),
        ("gradient_magnitude", "integrated", [0.3, 1, 4]),
        ("principal_curvature", "discrete", [0.5, 1, 2, 4]),
    ],
)
@pytest.mark.slow(every=3)
def test_tabulated_kernels_give_the_scales_of_traced_ones(x64, rng, feature, method, sigmas):
    x, at = data.camera()[100:160, 200:260] + 3e4, rng.uniform(0, 59, (50, 2))
    select = functools.partial(jscsp.select_scale, feature=feature, at=at, method=method)
    expected = jax.jit(functools.partial(select, max_sigma=4))(x, np.array(sigmas))
    assert expected.found.sum() > 10
    np.testing.assert_allclose(select(x, sigmas)[:2], expected[:2], rtol=1e-9)


def test_a_kernel_that_changes_in_steps_is_not_tabulated(x64):
    box = jscsp.Method(lambda n, s: jnp.clip(2 * s + 0.5 - jnp.abs(n), 0, 1) / (4 * s))
    select = functools.partial(jscsp.select_scale, SPOT, at=30, method=box)
    expected = jax.jit(functools.partial(select, max_sigma=8))(FEW)
    assert expected.found
    np.testing.assert_allclose(select(FEW)[:2], expected[:2], rtol=1e-6)


def test_own_features():
    plain = jscsp.select_scale(-SPOT, FEW, lambda jet: jet[2], at=30, refine="parabolic")
    assert plain.sigma == pytest.approx(2 * 2**0.5, rel=0.02)
    assert plain.response > 0
    knowing = jscsp.Feature(lambda jet: jet[2], bright="minimum")
    options = {"at": 30, "axes": 1, "polarity": "dark", "refine": None}
    dark = jscsp.select_scale(np.stack([-SPOT, SPOT]), FEW, knowing, **options)
    np.testing.assert_allclose(dark.sigma, [FEW[3], np.nan], rtol=1e-6)
    assert dark.response[0] > 0


def test_invalid_traced_arguments_find_nothing():
    select = jax.jit(lambda sigmas, at: jscsp.select_scale(SPOT, sigmas, at=at, refine=None))
    assert select(FEW, 30).found
    for sigmas, at in [(FEW, 94), (FEW, -34), (FEW[::-1], 30), (FEW - 1, 30)]:
        assert jnp.isnan(select(sigmas, at).sigma)


def test_no_points():
    assert jscsp.select_scale(SPOT, FEW, at=np.zeros((0, 1), int)).found.shape == (0,)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"sigmas": [0, 1, 2]}, ValueError, "sigmas must be finite and > 0"),
        ({"sigmas": [1, 3, 2]}, ValueError, "strictly increasing, got 2 after 3"),
        ({"sigmas": [1, 2]}, ValueError, "at least 3 and at most 10000 levels"),
        ({"sigmas": np.linspace(1, 2, 10_001)}, ValueError, "at most 10000 levels"),
        ({"at": 64}, ValueError, r"at holds \[64\], outside the signal"),
        ({"position": 127, "spacing": 2}, ValueError, r"holds \[127.0\].* from 0 to \[126.0\]"),
        ({"position": 3, "at": 3}, ValueError, "not both"),
        ({"paired": True}, ValueError, "needs points"),
        ({"x": [SPOT] * 2, "axes": 1, "at": [[3]] * 3, "paired": True}, ValueError, r"\(2,\)"),
        ({"at": True}, TypeError, "at must hold indices"),
        ({"at": (3, 3)}, ValueError, r"at must have shape \(..., 1\)"),
        ({"refine": "cubic"}, ValueError, "refine must be one of 'gradient'"),
        ({"polarity": "light"}, ValueError, "polarity must be one of 'bright'"),
        (
            {"polarity": "dark", "feature": lambda jet: jet[2]},
            ValueError,
            "what a bright structure",
        ),
    ],
)
def test_refuses(arguments, error, message):
    with pytest.raises(error, match=message):
        jscsp.select_scale(**{"x": SPOT, "sigmas": FEW, **arguments})


@pytest.mark.parametrize("mode", ["nearest", "constant", "mirror"])
@pytest.mark.slow(every=3)
def test_between_the_samples_of_a_short_signal_as_if_it_were_padded(mode):
    step = special.erf((np.arange(12) - 5.5) / (3 * np.sqrt(2)))
    padded = np.pad(step, 300, {"nearest": "edge", "mirror": "reflect"}.get(mode, mode))
    select = functools.partial(
        jscsp.select_scale, sigmas=[1, 2, 4, 8, 16, 32], feature="gradient_magnitude", gamma=0.9
    )
    at = np.array([[5.5], [0.25], [10.7]])
    actual, expected = select(step, at=at, mode=mode), select(padded, at=at + 300)
    assert actual.found[0]
    np.testing.assert_allclose(actual.sigma, expected.sigma, rtol=1e-3)
    if mode == "nearest":
        assert actual.sigma[0] == pytest.approx(7.77, abs=0.01)
    # The same weights give a jet at a point, also in the half sample past each end.
    at = np.array([[-0.5], [11.5]])
    np.testing.assert_allclose(
        jscsp.local.jet_at(step, at, 20, 1, mode=mode)[0],
        jscsp.local.jet_at(padded, at + 300, 20, 1)[0],
        atol=1e-5,
    )


@pytest.mark.parametrize("bright", [None, "maximum"])
@pytest.mark.slow(every=2)
def test_a_feature_that_is_cut_off_at_zero(bright):
    feature = jscsp.Feature(lambda jet: jnp.maximum(-jet[2, 0] - jet[0, 2], 0), bright=bright)
    at = np.stack(np.mgrid[32:512:60, 32:512:60], axis=-1).reshape(-1, 2)
    sigma, response, found = jax.device_get(
        jscsp.select_scale(data.brick(), [1, 2, 4, 8, 16], feature, at=at)
    )
    assert np.array_equal(np.isfinite(sigma), found)
    assert found.sum() > 30
    # Each is a true extremum of the Laplacian, of the right size and sign.
    around = sigma[found] * np.array([[0.95], [1], [1.05]])
    points = np.broadcast_to(at[found], (*around.shape, 2))
    jet = jscsp.local.jet_at(data.brick(), points, around, gamma=1, max_sigma=17)
    values = -np.asarray(jscsp.invariants.laplacian(jet))
    np.testing.assert_allclose(response[found], values[1], rtol=1e-3)
    assert np.all(np.argmax(np.abs(values), axis=0) == 1)
