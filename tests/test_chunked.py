import dask.array as da
import jax
import numpy as np
import pytest
import xarray
import zarr
from distributed import Client, LocalCluster
from xarray.core import indexing

import jscsp
from tests import reference
from tests.reference import MODES, assert_near

SIGMAS = [0.7, 1, 1.4]


def assert_same_blobs(actual, expected):
    assert actual.count == expected.count > 20
    for mine, theirs in zip(actual[:3], expected[:3], strict=True):
        np.testing.assert_allclose(mine, theirs, atol=1e-3)


@pytest.fixture
def field(rng):
    """Spots of distinct heights, a third of them on the seams between chunks of 40."""
    centres = np.reshape(np.moveaxis(np.indices((9, 9)), 0, -1), (-1, 2)) * 40 / 3 - 0.5
    centres[::2] += rng.uniform(-1, 1, (41, 2))
    return reference.spots((120, 120), centres, 1.0, np.linspace(0.02, 1, 81)).astype(np.float32)


@pytest.mark.parametrize("mode", MODES)
def test_smooth_matches_scipy_across_seams(rng, mode):
    x = rng.integers(0, 255, (50, 45), np.uint8)
    result = jscsp.chunked.smooth(da.from_array(x, 7), 0.4, mode=mode, cval=3)
    assert result.numblocks > (1, 1)
    assert_near(result.compute(), reference.derivative(x, 0.4, 0, mode=mode, cval=3), 1e-5)


def test_response_of_a_zarr_array_with_channels(rng, tmp_path):
    x = rng.random((60, 2), np.float32)
    stored = zarr.array(x, store=str(tmp_path / "x.zarr"), chunks=(8, 1))
    result = jscsp.chunked.response(stored, 0.5, "laplacian", axes=0, chunks=(13, 1))
    expected = np.stack([reference.derivative(column, 0.5, 2) / 4 for column in x.T], axis=1)
    assert_near(result.compute(), expected, 1e-5)


@pytest.mark.parametrize("options", [{}, {"mode": "wrap", "feature": "det_hessian"}])
def test_no_blob_is_lost_or_doubled_at_seams(field, options):
    actual = jscsp.chunked.detect_blobs(da.from_array(field, 40), SIGMAS, chunks=40, **options)
    assert_same_blobs(actual, jscsp.detect_blobs(field, SIGMAS, **options))


@pytest.mark.slow
def test_on_a_cluster(field, tmp_path):
    stored = zarr.array(field, store=str(tmp_path / "x.zarr"), chunks=(40, 40))
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, scheduler_kwargs=scheduler, **options) as cluster,
        Client(cluster),
    ):
        actual = jscsp.chunked.detect_blobs(stored, SIGMAS, chunks=40)
    assert_same_blobs(actual, jscsp.detect_blobs(field, SIGMAS))


def test_nothing_to_find():
    blobs = jscsp.chunked.detect_blobs(np.zeros((120, 120), np.float32), SIGMAS, chunks=40)
    assert blobs.position.shape == (0, 2)


def test_refuses():
    with pytest.raises(TypeError, match="x must be a Dask, Zarr or NumPy array"):
        jscsp.chunked.smooth([1, 2], 1.0)
    with pytest.raises(ValueError, match="known lengths above 0"):
        jscsp.chunked.smooth(np.zeros(0), 1.0)
    with pytest.raises(ValueError, match="chunks must be one length"):
        jscsp.chunked.smooth(np.zeros(9), 1.0, chunks=(3, 3))
    with pytest.raises(ValueError, match="axes must be every axis"):
        jscsp.chunked.detect_blobs(np.zeros((9, 9)), SIGMAS, axes=0)


@pytest.mark.parametrize("chunks", [(32, -1), (32, "auto"), (32, None), {0: 32}, {-2: 32, 1: -1}])
def test_chunks_in_each_of_dasks_forms(chunks):
    assert jscsp.chunked.smooth(np.ones((96, 80)), 1.0, chunks=chunks).chunks == ((32,) * 3, (80,))


@pytest.mark.parametrize("attributes", [{}, {"units": "K"}])
def test_a_lazy_xarray_is_read_by_chunks_and_only_when_computed(rng, attributes):
    values, sizes = rng.random((96, 80), np.float32), []

    class OnDisk(xarray.backends.BackendArray):
        shape, dtype = values.shape, values.dtype

        def __getitem__(self, key):
            sizes.append(values[key.tuple].size)
            return values[key.tuple]

    stored = xarray.Variable(("y", "x"), indexing.LazilyIndexedArray(OnDisk()), attributes)
    soft = jscsp.chunked.smooth(xarray.DataArray(stored), 1.0, chunks=32)
    assert not sizes
    np.testing.assert_allclose(soft.compute(), jscsp.smooth(values, 1.0), atol=1e-6)
    assert 0 < max(sizes) < values.size / 3


@pytest.mark.parametrize(
    ("start", "sigma"),
    [((500, 110), 1), ((125, 110), 1), ((np.nan, 3), 1), ((110, 110), -1), ((110, 110), 1e9)],
)
def test_a_bad_start_fails_its_own_row_even_alone_in_a_chunk(rng, start, sigma):
    x = np.float32(rng.normal(reference.spots((120, 120), [(10, 12)], 1.2), 0.01))
    given = x, [(10, 12), start], [1, sigma]
    actual = jscsp.chunked.fit_blobs(*given, chunks=20, details=True)
    assert actual.converged.tolist() == [True, False]
    expected = jscsp.fit_blobs(*given, details=True)
    for mine, theirs in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(mine, theirs, rtol=1e-4)


def test_starts_that_are_all_outside_are_refused_with_the_whole_shape():
    with pytest.raises(ValueError, match=r"outside x, of shape \(120, 120\)"):
        jscsp.chunked.fit_blobs(np.zeros((120, 120)), [[500, 3]], 1, chunks=20)
