import jax
import numpy as np
import pytest
from scipy import stats

from experiments.digits import data, networks, summary


@pytest.mark.parametrize("size", [0.5, 1, 2])
def test_resizing_scales_a_spot_about_the_centre(size):
    line = np.exp(-((np.arange(28) - 16) ** 2) / 18)
    profile = data.resized(np.outer(line, line)[None], size, 49)[0, :, :, 0].sum(axis=1)
    offsets = np.arange(49) - 24
    mean = np.average(offsets, weights=profile)
    assert mean == pytest.approx(2 * size, abs=0.02)
    assert np.cov(offsets, aweights=profile.clip(0), ddof=0) == pytest.approx(9 * size**2, rel=0.04)


def test_the_two_networks_have_as_many_parameters():
    gaussian, convolutional = (
        sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(network.init, jax.random.key(0))))
        for network in (networks.GaussianNetwork("discrete"), networks.ConvolutionalNetwork())
    )
    assert gaussian == pytest.approx(convolutional, rel=0.01)


def test_the_least_significant_difference_is_scipys(rng):
    groups = list(rng.normal(size=(2, 3)))
    interval = stats.tukey_hsd(*groups).confidence_interval()
    half_width = (interval.high - interval.low)[0, 1] / 2
    assert summary.least_significant(groups) == pytest.approx(half_width)
