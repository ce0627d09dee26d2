"""Sweeps over several octaves, whose levels an accelerator gives bands of different widths."""

import re

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial import KDTree
from skimage import data

import jscsp
from tests import reference
from tests.reference import assert_near
from tests.runtime.switch import using

PHOTOGRAPH = data.camera()[100:190, 200:267].astype(np.float32)
OCTAVES = np.geomspace(1, 7, 6)


def test_the_switch_of_engines_reaches_the_lowering():
    for name, multiplies in (("portable", False), ("accelerator", True)):
        with using(name):
            text = jax.jit(lambda x: jscsp.scale_space(x, OCTAVES)).lower(PHOTOGRAPH).as_text()
        assert ("dot_general" in text) == multiplies


@pytest.mark.parametrize(("platform", "products"), [("cuda", 3), ("tpu", 6)])
def test_each_octave_has_products_of_its_own_depth(platform, products):
    sweep = jax.jit(lambda x: jscsp.scale_space(x, OCTAVES))
    image = jax.ShapeDtypeStruct((600, 600), np.float32)
    text = jax.export.export(sweep, platforms=[platform])(image).mlir_module()
    depths = re.findall(r"dot_general.*\(tensor<2x\d+x(\d+)xf32>", text)
    assert len(depths) == products
    assert len(set(depths)) == 3


@pytest.mark.parametrize("levels", [6, 45])
@pytest.mark.parametrize("mode", [("reflect", "wrap"), ("constant", "nearest")], ids="-".join)
def test_every_level_keeps_its_whole_kernel_and_its_own_reach(each_engine, levels, mode):
    sigmas, options = np.geomspace(1, 7, levels), {"mode": mode, "cval": 50}
    expected = [reference.derivative(PHOTOGRAPH, s, 0, **options) for s in sigmas]
    assert_near(jscsp.scale_space(PHOTOGRAPH, sigmas, **options), np.array(expected), 2e-6)
    x = PHOTOGRAPH.copy()
    x[45, 33] = np.nan
    spoilt = np.isnan(jscsp.scale_space(x, sigmas, **options)[:, :, 33]).sum(axis=1)
    assert (spoilt > 9 * sigmas).all()
    assert (spoilt < 21 * sigmas).all()


@pytest.mark.parametrize("mode", [("mirror", "wrap"), ("reflect", "nearest")], ids="-".join)
def test_the_gradient_of_a_sweep_is_its_transpose(each_engine, rng, mode):
    weights = rng.normal(size=(len(OCTAVES), *PHOTOGRAPH.shape)).astype(np.float32)
    direction = rng.normal(size=PHOTOGRAPH.shape)

    def loss(x):
        return jnp.sum(weights * jscsp.scale_space(x, OCTAVES, "laplacian", mode=mode))

    stack = [
        s**2 * sum(reference.derivative(direction, s, order, mode=mode) for order in np.eye(2) * 2)
        for s in OCTAVES
    ]
    terms = np.asarray(jax.grad(loss)(PHOTOGRAPH)) * direction
    assert terms.sum() == pytest.approx(np.vdot(weights, stack), abs=1e-4 * np.linalg.norm(terms))


SELECTIONS = {
    "select_scale": lambda x: jscsp.select_scale(x, OCTAVES[:4])[:2],
    "detect_blobs": lambda x: jscsp.detect_blobs(x, OCTAVES[:4], max_count=6)[:3],
}


@pytest.mark.parametrize("name", SELECTIONS)
@pytest.mark.slow(every=3)
def test_the_gradient_of_a_selection_is_its_slope(each_engine, x64, rng, name):
    x, direction = PHOTOGRAPH[:40, :37].astype(float), rng.normal(size=(40, 37))

    def loss(x):
        return sum(jnp.nansum(y) for y in SELECTIONS[name](x))

    slope = (loss(x + 1e-6 * direction) - loss(x - 1e-6 * direction)) / 2e-6
    assert np.vdot(jax.grad(loss)(x), direction) == pytest.approx(float(slope), rel=1e-4)


def test_the_native_engine_takes_nested_batches_in_one_call(rng):
    x, sigmas = rng.random((3, 20, 9), np.float32), np.float32([0.7, 1.9])

    def one(x, sigma):
        return jscsp.response(x, sigma, lambda jet: jet[1, 0], gamma=0, max_sigma=2)

    both = jax.jit(jax.vmap(jax.vmap(one, (0, None)), (None, 0)))
    with using("native"):
        assert "while" not in both.lower(x, sigmas).as_text()
        expected = [[reference.derivative(item, s, (1, 0)) for item in x] for s in sigmas]
        assert_near(both(x, sigmas), np.array(expected), 1e-5)


@pytest.mark.parametrize(
    ("picture", "mode", "spacing"),
    [
        ("hubble_deep_field", "reflect", 1),
        ("hubble_deep_field", "wrap", (1, 1.7)),
        ("cell", "mirror", 1),
    ],
)
def test_a_survey_on_the_lattice_keeps_the_maxima_of_the_whole_levels(picture, mode, spacing):
    """The native engine surveys coarse levels only where there is a threshold."""
    x = np.atleast_3d(getattr(data, picture)())[..., 0] / np.float32(255)
    options = {"polarity": "both", "overlap": 1, "mode": mode, "spacing": spacing}
    sigmas = np.geomspace(3, 24, 12)
    with using("native"):
        every, found = (jscsp.detect_blobs(x, sigmas, threshold=t, **options) for t in (0, 0.03))
    expected = np.c_[every.position, every.sigma][np.abs(every.response) >= 0.03]
    coarse = expected[:, 2] > 4
    assert coarse.sum() > 10
    distance, _ = KDTree(np.c_[found.position, found.sigma]).query(expected)
    assert np.mean(distance[coarse] < 0.05) >= 0.97
    assert (distance < 0.05).sum() == len(found.sigma)


@pytest.mark.parametrize(("first", "width"), [(8, 8), (12, 12), (4, 8), (4, 13), (1, 10)])
def test_a_survey_finds_a_blob_between_samples_once(rng, first, width):
    """Four samples then tie up to rounding, on the borders of the survey's cells too."""
    centres = [(150.5 + 141 * i, 149.5 + 143 * j) for i in range(4) for j in range(4)]
    x = reference.spots((720, 720), centres, [width] * 16, rng.uniform(0.5, 1, 16))
    x = np.float32(x + rng.normal(0, 1e-5, x.shape))
    with using("native"):
        found = jscsp.detect_blobs(x, np.geomspace(first, 24, 7), threshold=0.05, overlap=1)
    assert found.count == 16
    assert KDTree(found.position).query(centres)[0].max() < 0.05


@pytest.mark.parametrize("height", [1e3, 1e6, 1e9])
def test_a_survey_loses_no_blob_beside_a_glaring_point(height):
    x = np.float32(reference.spots((512, 512), [(200, 200), (200, 263)], [1, 9], [height, 1]))
    with using("native"):
        every, found = (
            jscsp.detect_blobs(x, np.geomspace(2, 32, 13), threshold=t) for t in (0, 0.2)
        )
    np.testing.assert_allclose(
        found.position, every.position[np.abs(every.response) >= 0.2], atol=0.01
    )
    assert np.abs(found.position - np.float32([[200, 263]])).max(axis=1).min() < 0.1
