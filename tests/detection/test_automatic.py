"""`threshold="auto"` and `blob_threshold`."""

import functools

import jax
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial import KDTree

import jscsp
from experiments.simulate import lattice, spots

pytestmark = [pytest.mark.usefixtures("each_engine"), pytest.mark.engines_in_turn]
SHAPE = (256, 256)
SIGMAS = np.geomspace(1, 2.25, 5)
detect = functools.partial(jscsp.detect_blobs, sigmas=SIGMAS, threshold="auto")


def missed_and_false(blobs, centres):
    position = np.asarray(blobs.position)[np.asarray(blobs.valid)]
    pairs = ((position, centres), (centres, position))
    return [int(np.sum(KDTree(one).query(other)[0] > 1.5)) for one, other in pairs]


def texture(sigma, rng):
    field = ndimage.gaussian_filter(rng.normal(size=SHAPE), sigma)
    return field / field.std()


@pytest.fixture
def centres(rng):
    return lattice(10, 25, rng)


@pytest.fixture
def cluttered(centres, rng):
    heights = 250 * rng.lognormal(0, 0.2, 100)
    return rng.poisson(200 + 20 * texture(2, rng) + spots(SHAPE, centres, 1.5, heights))


@pytest.mark.parametrize("photons", [None, 0.2, 2, 50, "uneven"])
@pytest.mark.slow(every=3)
def test_empty_frames_hold_next_to_nothing(photons, rng):
    if photons == "uneven":
        photons = 10 + 200 * np.sin(np.linspace(0, np.pi, 256)) ** 8
    shape = (15, *SHAPE)
    frames = rng.normal(100, 5, shape) if photons is None else rng.poisson(photons, shape)
    assert np.sum(detect(frames, axes=(1, 2)).count) <= 2


def test_a_constant_holds_nothing():
    assert detect(np.full(SHAPE, 7.0)).count == 0


@pytest.mark.parametrize("name", ["laplacian", "det_hessian"])
@pytest.mark.parametrize("noise", [0, 1])
def test_a_single_spot(name, noise, rng):
    images = rng.normal(spots(SHAPE, [(100.3, 30.8)], 1.5, 7), noise, (5, *SHAPE))
    found = [missed_and_false(detect(x, feature=name), [(100.3, 30.8)]) for x in images]
    missed, false = np.sum(found, axis=0)
    assert missed == 0
    assert false <= noise  # noise passes in a few frames of a hundred


@pytest.mark.parametrize("faint", [3, 50, 90])
def test_faint_spots_beside_ones_fifty_times_as_bright(faint, centres, rng):
    heights = np.where(np.arange(100) < faint, 6, 300)
    image = rng.normal(spots(SHAPE, centres, 1.5, heights), 1)
    missed, false = missed_and_false(detect(image), centres)
    assert missed == 0
    assert false <= 1


def test_a_crowd_is_not_taken_for_texture(rng):
    centres = lattice(42, 6, rng)
    image = rng.poisson(10 + spots(SHAPE, centres, 1.2, 200 * rng.lognormal(0, 0.3, 42**2)))
    assert sum(missed_and_false(detect(image), centres)) < 0.01 * len(centres)


def test_texture_is_cut_off(cluttered, centres):
    assert sum(missed_and_false(detect(cluttered), centres)) <= 3
    chosen = jscsp.blob_threshold(cluttered, SIGMAS)
    assert chosen.cut > chosen.floor[2]
    assert chosen.maxima[chosen.accepted].min() >= chosen.cut
    assert chosen.accepted.sum() == detect(cluttered, overlap=1).count


def test_correlated_noise_is_cut_off(centres, rng):
    image = texture(0.8, rng) + spots(SHAPE, centres, 1.5, 10)
    assert sum(missed_and_false(detect(image), centres)) <= 3


@pytest.mark.parametrize("count", [1, 20])
def test_smoothed_noise_far_over_the_floor_is_cut_off(count, centres, rng):
    image = texture(1.2, rng) + spots(SHAPE, centres[:count], 1.5, 25)
    assert missed_and_false(detect(image), centres[:count]) == [0, 0]


def test_haze_between_nuclei_is_cut_off(rng):
    centres = lattice(5, 50, rng)
    image = rng.poisson(60 * np.exp(0.2 * texture(5, rng)) + spots(SHAPE, centres, 5, 800))
    assert missed_and_false(detect(image, sigmas=SIGMAS * 5 / 1.5), centres) == [0, 0]


def test_a_bead_does_not_make_a_crowd_the_background(rng):
    centres = lattice(42, 6, rng)
    heights = np.where(np.arange(42**2) == 900, 20000, 200) * rng.lognormal(0, 0.3, 42**2)
    blobs = detect(rng.poisson(10 + spots(SHAPE, centres, 1.2, heights)))
    apart = np.linalg.norm(centres - centres[900], axis=1) > 10  # the bead hides its neighbours
    assert missed_and_false(blobs, centres[apart])[0] < 0.01 * len(centres)


def test_a_hot_pixel_hides_no_spot():
    centres = 20 + 28 * np.indices((3, 3)).reshape(2, -1).T
    image = 100 + spots(SHAPE, centres, 2, 300)
    image[34, 34] = 8000
    assert missed_and_false(detect(image), [*centres, (34, 34)]) == [0, 0]


def test_gain_offset_dtype_and_sign_do_not_matter(cluttered):
    expected = detect(cluttered.astype("u2")).position
    for other in (1e-18 * cluttered, 1e18 * cluttered, 3.7 * cluttered - 20000):
        np.testing.assert_allclose(detect(other).position, expected, atol=0.01)
    np.testing.assert_allclose(detect(-cluttered, polarity="dark").position, expected, atol=0.01)


def test_each_item_has_its_own_cut_under_jit_too(cluttered, centres, rng):
    frames = np.stack([cluttered, rng.normal(0, 1000, SHAPE), cluttered / 100]).astype("f4")
    each = functools.partial(detect, axes=(1, 2), mask=np.arange(256) < 215, max_count=120)
    plain, traced = each(frames), jax.jit(each)(frames)
    assert plain.count[0] == plain.count[2]
    first = jax.tree.map(lambda field: field[0], plain)
    assert missed_and_false(first, centres[centres[:, 1] < 212])[0] == 0
    assert missed_and_false(first, centres[centres[:, 1] < 218])[1] == 0
    assert plain.count[1] == 0
    np.testing.assert_allclose(traced.position, plain.position, atol=1e-3)


def test_the_floor_is_a_multiple_of_the_response_to_noise(rng):
    frames = rng.normal(0, [[[2]], [[20]]], (2, *SHAPE))
    chosen = jscsp.blob_threshold(frames, 1.5, axes=(1, 2))
    np.testing.assert_allclose(chosen.noise, [2, 20], rtol=0.05)
    spread = np.std(jscsp.response(frames, 1.5, "laplacian", axes=(1, 2)), axis=(1, 2))
    np.testing.assert_allclose(chosen.floor[:, 0] / spread, 5.1, rtol=0.1)
    assert not chosen.cut.any()


def test_tiles_give_the_same_blobs(cluttered, centres):
    options = {"threshold": "auto", "mask": np.indices(SHAPE).sum(axis=0) < 400, "aspect": (1, 1.1)}
    whole = detect(cluttered, **options)
    tiled = jscsp.chunked.detect_blobs(cluttered, SIGMAS, chunks=100, **options)
    assert missed_and_false(whole, centres[centres.sum(axis=1) < 395])[0] == 0
    np.testing.assert_allclose(tiled.position, whole.position, atol=1e-3)


def test_refusals():
    with pytest.raises(ValueError, match="a number or 'auto'"):
        detect(np.ones(SHAPE), threshold="otsu")
    with pytest.raises(TypeError, match="plain call only"):
        jax.jit(lambda x: jscsp.blob_threshold(x, SIGMAS))(np.ones(SHAPE))
