import jax
import numpy as np
import pytest

from jscsp._blobs.overlap import overlapped


def shared_volume(distance, a, b, ndim):
    """The share of the smaller ball that lies in the other, by the textbook formulas."""
    small = np.minimum(a, b)
    d = np.clip(distance, np.abs(a - b) + 1e-9, a + b)
    if ndim == 1:
        return (a + b - d) / (2 * small)
    if ndim == 3:
        return (a + b - d) ** 2 * (d**2 + 2 * d * (a + b) - 3 * (a - b) ** 2) / (16 * d * small**3)
    angles = [
        np.arccos(np.clip((d**2 + r**2 - s**2) / (2 * d * r), -1, 1)) for r, s in ((a, b), (b, a))
    ]
    segments = [r**2 * (t - np.sin(2 * t) / 2) for r, t in zip((a, b), angles, strict=True)]
    return sum(segments) / (np.pi * small**2)


@pytest.mark.parametrize(("ndim", "side", "overlap"), [(1, 6000, 0.8), (2, 200, 0.5), (3, 70, 0.1)])
@pytest.mark.parametrize("wraps", [False, True])
def test_matches_a_comparison_of_all_pairs(rng, ndim, side, overlap, wraps):
    position, radius = rng.uniform(0, side, (640, ndim)), rng.uniform(1, 6, 640)
    strength = rng.random(640) * (rng.random(640) > 0.2)
    steps = np.abs(position[:, None] - position)
    distance = np.linalg.norm(np.minimum(steps, side - steps) if wraps else steps, axis=-1)
    shared = shared_volume(distance, radius[:, None], radius, ndim)
    worst = np.where(strength > strength[:, None], shared, 0).max(axis=1)
    prune = jax.jit(overlapped, static_argnums=(3, 4))
    lost = np.asarray(prune(position, radius, strength, overlap, (side,) * ndim if wraps else None))
    clear = (strength > 0) & (np.abs(worst - overlap) > 1e-3)
    assert 50 < lost[clear].sum() < 500
    np.testing.assert_array_equal(lost[clear], worst[clear] > overlap)
