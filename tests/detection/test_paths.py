import functools
import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, special
from scipy.spatial import KDTree

import jscsp
from experiments.simulate import binned
from jscsp._detection.paths.graphs import close_pairs, walk

SIGMAS = np.geomspace(1, 8, 10)
SIDE = 180
POINTS = np.moveaxis(np.indices((SIDE, SIDE)), 0, -1)
CENTRE = np.array([89.3, 90.4])
RADIUS = np.linalg.norm(POINTS - CENTRE, axis=-1)
ridges = functools.partial(jscsp.trace_ridges, sigmas=SIGMAS)
edges = functools.partial(jscsp.trace_edges, sigmas=SIGMAS)


def heading(degrees):
    return np.array([np.sin(np.radians(degrees)), np.cos(np.radians(degrees))])


def bell(distance, width=2):
    return np.exp(-((distance / width) ** 2) / 2)


def across(degrees):
    return (POINTS - CENTRE) @ heading(degrees + 90)


def stroke(start, stop, width=2, points=POINTS):
    course = np.subtract(stop, start)
    along = np.clip((points - start) @ course / (course @ course), 0, 1)
    return bell(np.linalg.norm(points - start - along[..., None] * course, axis=-1), width)


def noisy(x, deviation, seed=0):
    return x + np.random.default_rng(seed).normal(0, deviation, np.shape(x))


def in_numpy(paths):
    return jax.tree.map(np.asarray, paths)


def assert_star(paths, arms, centre=CENTRE):
    assert np.sort(paths.ends).tolist() == [[-1, 0]] * arms
    np.testing.assert_allclose(paths.junctions, [centre], atol=2)


@pytest.mark.parametrize(
    ("trace", "profile"), [(ridges, bell), (edges, lambda r, w: special.ndtr(-r / w))]
)
def test_a_noisy_ring_on_a_slope_is_one_closed_path(trace, profile):
    paths = in_numpy(trace(noisy(profile(RADIUS - 70, 3) + POINTS @ [0.005, 0.01], 0.1)))
    assert paths.closed.tolist() == [True]
    assert paths.ends.tolist() == [[-1, -1]]
    assert paths.length[0] == pytest.approx(2 * np.pi * 70, rel=0.01)
    assert paths.mean_sigma[0] == pytest.approx(3, rel=0.15)


def test_a_tight_ring_keeps_the_radius_that_smoothing_takes():
    paths = ridges(bell(RADIUS - 15, 3))
    assert paths.length.tolist() == pytest.approx([2 * np.pi * 15], rel=0.007)


@given(degrees=st.floats(0, 180), width=st.sampled_from([1, 1.5, 3, 6]))
def test_length_and_width_of_a_stroke(degrees, width):
    half = 60 * heading(degrees)
    paths = in_numpy(ridges(stroke(CENTRE - half, CENTRE + half, width)))
    assert paths.length.tolist() == pytest.approx([120], rel=0.01)
    assert paths.mean_sigma[0] == pytest.approx(width, rel=0.05)
    assert -np.median(paths.response) == pytest.approx(0.354 / width**0.5, rel=0.1)
    assert paths.saliency[0] == pytest.approx(-120 * np.median(paths.response), rel=0.05)
    assert np.abs((paths.position - CENTRE) @ heading(degrees + 90)).max() < 0.25


@pytest.mark.parametrize("degrees", [0, 20, 40])
def test_a_line_runs_straight_from_border_to_border(degrees):
    for paths in (ridges(bell(across(degrees), 3)), edges(special.ndtr(across(degrees) / 3))):
        expected = (SIDE - 1) / heading(degrees)[1]
        assert paths.length.tolist() == pytest.approx([expected], rel=0.003)


@pytest.mark.parametrize("angles", [(0, 120, 240), (0, 160, 200), (0, 90, 180), (0, 90, 180, 270)])
@pytest.mark.parametrize("turn", [0, 25])
def test_junctions(angles, turn):
    x = np.max([stroke(CENTRE, CENTRE + 70 * heading(turn + a)) for a in angles], axis=0)
    paths = ridges(noisy(x, 0.05))
    assert_star(paths, len(angles))
    np.testing.assert_allclose(paths.length, 70, atol=2)


@pytest.mark.parametrize("degrees", [45, 30])
@pytest.mark.parametrize("turn", [0, 10])
def test_lines_that_cross_at_a_small_angle_have_no_bisector(degrees, turn):
    paths = in_numpy(ridges(100 * (bell(across(turn)) + bell(across(turn + degrees)))))
    assert_star(paths, 4)
    normals = np.stack([heading(turn + 90), heading(turn + degrees + 90)], axis=1)
    assert np.abs((paths.position - CENTRE) @ normals).min(axis=1).max() < 1


def test_three_regions_meet_at_a_junction_and_a_square_is_closed():
    assert_star(edges(noisy(np.where(across(20) > 0, 1, 0.5 * (across(110) > 0)), 0.02)), 3)
    square = edges((np.abs(across(20)) < 40) & (np.abs(across(110)) < 40))
    assert square.closed.tolist() == [True]
    assert square.length[0] == pytest.approx(320, rel=0.015)


def test_close_lines_stay_two_and_opposite_ones_apart():
    assert len(ridges(bell(across(10)) + bell(across(10) - 8)).length) == 2
    paths = in_numpy(
        ridges(noisy(bell(across(10)) - 0.5 * bell(across(10) - 40), 0.03), polarity="both")
    )
    assert [np.unique(np.sign(r)).tolist() for r in paths.split(paths.response)] == [[-1], [1]]


@pytest.mark.parametrize(("gap", "count"), [(4, 1), (20, 2)])
def test_only_short_gaps_are_bridged(gap, count):
    paths = ridges(noisy(bell(across(0)) * (np.abs(across(90)) > gap / 2), 0.03))
    assert len(paths.length) == count


def test_the_width_follows_a_growing_blur():
    def blur(position):
        return 1 + 5 * position[..., 1] / (SIDE - 1)

    paths = in_numpy(edges(noisy(special.ndtr(across(0) / blur(POINTS)), 0.05)))
    assert len(paths.length) == 1
    inner = paths.position[:, 1] > 8
    np.testing.assert_allclose(paths.sigma[inner], blur(paths.position[inner]), rtol=0.15)


def test_a_faint_wide_line_keeps_its_width():
    paths = ridges(noisy(bell(across(15), 5), 1))
    assert paths.mean_sigma.tolist() == pytest.approx([5], rel=0.2)


@pytest.mark.parametrize("trace", [edges, ridges])
def test_noise_slopes_and_constants_have_no_paths(trace):
    frames = [noisy(0 * RADIUS, 1, seed) for seed in range(6)]
    frames += [ndimage.gaussian_filter(30 * frames[0], 1.5).round(), frames[1] + 0.3 * across(30)]
    frames += [frames[2] * (1 + POINTS[..., 0] / 40), 0 * RADIUS, 0 * RADIUS + 7.3]
    for x in frames:
        paths = trace(x)
        assert (paths.position.shape, paths.ends.shape) == ((0, 2), (0, 2))
        assert paths.split(paths.sigma) == []


def test_tubes_in_a_volume_with_unequal_spacing():
    spacing, turn = (2, 1, 1), np.linspace(0, 3 * np.pi, 600)
    trace = functools.partial(jscsp.trace_ridges, sigmas=[1.4, 2, 2.8], spacing=spacing)
    voxels = np.moveaxis(np.indices((28, 44, 44)), 0, -1) * spacing
    axis = np.stack([10 + 36 * turn / turn[-1], 22 + 12 * np.cos(turn), 22 + 12 * np.sin(turn)], 1)
    helix = trace(noisy(bell(KDTree(axis).query(voxels, distance_upper_bound=10)[0]), 0.05))
    assert helix.length.tolist() == pytest.approx([np.hypot(36, 12 * turn[-1])], rel=0.02)
    assert KDTree(axis).query(helix.position)[0].mean() < 0.3
    fork, tips = (28, 22, 21), [(6, 20, 20), (46, 8, 16), (44, 36, 30)]
    assert_star(trace(np.max([stroke(fork, tip, 2, voxels) for tip in tips], axis=0)), 3, fork)


def test_what_lies_under_the_mask_has_no_effect():
    x, mask = noisy(100 + 20 * bell(across(20)), 1), RADIUS < 70
    mask[88:92, 90] = False
    paths = in_numpy(ridges(np.where(mask, x, np.nan), mask=mask))
    np.testing.assert_array_equal(ridges(np.where(mask, x, 0), mask=mask).position, paths.position)
    assert paths.length.tolist() == pytest.approx([140], abs=4)
    assert mask[tuple(np.rint(paths.position).astype(int).T)].all()
    assert len(ridges(x, mask=np.zeros(SIDE, bool)).length) == 0


@given(
    seed=st.integers(0, 999),
    least=st.sampled_from(["auto", 0, 2]),
    trace=st.sampled_from([edges, ridges]),
)
def test_the_tables_agree_with_each_other(seed, least, trace):
    rng = np.random.default_rng(seed)
    x = sum(stroke(*rng.uniform(-20, SIDE + 20, (2, 2)), rng.uniform(1, 4)) for _ in range(12))
    paths = in_numpy(trace(noisy(x, 0.1, seed), min_saliency=least))
    assert len(paths.length) > 3
    assert (np.diff(paths.saliency) <= 0).all()
    assert least == "auto" or paths.saliency[-1] >= least
    assert (np.diff(paths.path) >= 0).all()
    assert ((paths.position >= 0) & (paths.position <= SIDE - 1)).all()
    assert ((paths.sigma >= 1) & (paths.sigma <= 8)).all()
    assert (np.bincount(paths.ends[paths.ends >= 0]) >= 3).all()
    rows = zip(paths.split(paths.position), paths.length, paths.closed, paths.ends, strict=True)
    for line, length, closed, ends in rows:
        steps = np.linalg.norm(np.diff(line, axis=0, append=line[:1]), axis=1)
        assert steps[: len(line) - (not closed)].sum() == pytest.approx(length, abs=0.01)
        np.testing.assert_array_equal(line[[0, -1]][ends >= 0], paths.junctions[ends[ends >= 0]])


def test_an_empty_image_has_no_paths():
    assert ridges(np.zeros((0, 5))).position.shape == (0, 2)


def test_units_and_thin_stacks():
    x = noisy(bell(across(20)) + bell(across(100)), 0.05)
    plain = ridges(x)
    scaled = jscsp.trace_ridges(1e9 * x[None], 1e-6 * SIGMAS, spacing=(5, 1e-6, 1e-6))
    np.testing.assert_allclose(scaled.length, 1e-6 * np.asarray(plain.length), rtol=1e-3)
    np.testing.assert_allclose(
        scaled.junctions, [[0, *1e-6 * np.asarray(plain.junctions)[0]]], rtol=1e-3
    )


@given(order=st.permutations(range(12)), cuts=st.sets(st.integers(1, 11)), rings=st.booleans())
def test_walking_finds_the_chains_that_were_linked(order, cuts, rings):
    chains = [order[a:b] for a, b in itertools.pairwise([0, *sorted(cuts), 12]) if b - a > 1]

    def links_of(chain, closed):
        return list(itertools.pairwise([*chain, chain[0]] if closed else chain))

    links = [link for chain in chains for link in links_of(chain, rings)]
    nodes, counts, closed = walk(12, np.array(links, int).reshape(-1, 2).T)
    assert closed.tolist() == [rings] * len(chains)
    found = np.split(nodes, np.cumsum(counts))[:-1]
    walked = [sorted(link) for chain in found for link in links_of(chain, rings)]
    assert sorted(walked) == sorted(map(sorted, links))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: edges(np.zeros((4, 4, 4))), ValueError, "surfaces, not paths"),
        (lambda: ridges(np.zeros(9)), ValueError, "need an image or a volume"),
        (lambda: ridges(np.zeros((2, 9, 9)), axes=(1, 2)), ValueError, "one signal at a time"),
        (lambda: ridges(np.full((9, 9), np.nan)), ValueError, "pass mask=np.isfinite"),
        (lambda: ridges(RADIUS, min_saliency="all"), ValueError, "a number or 'auto'"),
        (lambda: ridges(RADIUS, min_saliency=-1), ValueError, "min_saliency must be at least 0"),
        (lambda: jax.jit(ridges)(RADIUS), TypeError, "cannot run under jit"),
    ],
)
def test_refusals(call, error, message):
    with pytest.raises(error, match=message):
        call()


@given(seed=st.integers(0, 999), ndim=st.sampled_from([2, 3]), count=st.integers(0, 60))
def test_close_pairs_are_all_found(seed, ndim, count):
    rng = np.random.default_rng(seed)
    centres, reach = rng.uniform(-5, 25, (30, ndim)), rng.uniform(0.5, 9, 30)
    others = rng.uniform(0, 20, (count, ndim)) * rng.choice([0, 1, 1], ndim)
    expected = np.argwhere(np.linalg.norm(centres[:, None] - others, axis=-1) <= reach[:, None])
    assert sorted(np.stack(close_pairs(centres, reach, others), 1).tolist()) == expected.tolist()


@pytest.mark.parametrize("degrees", [0, 20, 45])
def test_a_sharp_edge_has_the_same_blur_at_any_angle(degrees):
    normal = heading(degrees + 90)
    paths = edges(binned(lambda u: special.ndtr((u - CENTRE) @ normal / 1.2), (SIDE, SIDE)))
    assert paths.mean_sigma.tolist() == pytest.approx([1.2], rel=0.02)
