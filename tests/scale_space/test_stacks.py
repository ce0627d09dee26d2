"""The structure tensor, eigenvectors, stacks of features, corners and tables."""

import jax
import numpy as np
import pytest
from scipy import ndimage
from skimage import feature

import jscsp
from jscsp import invariants
from tests import reference


@pytest.mark.parametrize("shape", [(40, 44), (22, 24, 26)])
def test_a_stack_against_scipy(shape, rng):
    x, ndim = np.float32(rng.random(shape)), len(shape)
    stack = jscsp.feature_stack(x, [1.5], method="sampled")
    axes = np.eye(ndim, dtype=int)

    def blur(y, sigma=1.5, order=0):
        return ndimage.gaussian_filter(y, sigma, order, truncate=7)

    gradient = np.array([blur(x, order=a) for a in axes])
    hessian = [blur(x, order=a + b) for k, a in enumerate(axes) for b in axes[k:]]
    tensor = [blur(a * b) for k, a in enumerate(gradient) for b in gradient[k:]]
    expected = [
        blur(x),
        np.linalg.norm(gradient, axis=0),
        ndimage.gaussian_laplace(x, 1.5, truncate=7),
        blur(x) - blur(x, 0.99),
        *feature.hessian_matrix_eigvals(hessian)[::-1],
        *feature.structure_tensor_eigenvalues(tensor)[::-1],
    ]
    np.testing.assert_allclose(stack.values, np.stack(expected, -1), atol=3e-6)
    assert stack.names[4] == "hessian_eigenvalues_0 sigma=1.5"


def test_tiles_masks_and_own_features(rng):
    x, features = np.float32(rng.random((90, 70))), ["structure_eigenvalues", invariants.kappa]
    whole = jscsp.feature_stack(x, [0, 1], features)
    tiled = jscsp.chunked.feature_stack(x, [0, 1], features, chunks=30)
    assert tiled.names == whole.names
    np.testing.assert_allclose(tiled.values.compute(), whole.values, atol=1e-6)
    np.testing.assert_allclose(
        jscsp.chunked.structure_tensor(x, 1, 2, chunks=40).compute(),
        jscsp.structure_tensor(x, 1, 2),
        atol=1e-7,
    )
    np.testing.assert_array_equal(
        *(
            jscsp.feature_stack(np.where(x < 0.9, x, hidden), 1, mask=x < 0.9).values
            for hidden in (0, np.nan)
        )
    )


def test_a_stack_in_chunks_takes_a_mask(rng):
    valid = rng.random((24, 400)) < 0.9
    x = np.where(valid, rng.random(valid.shape), np.nan).astype(np.float32)
    tiled = jscsp.chunked.feature_stack(x, 1, mask=valid, chunks=100).values
    assert tiled.numblocks[1] == 4
    np.testing.assert_allclose(tiled, jscsp.feature_stack(x, 1, mask=valid).values, atol=1e-5)


@pytest.mark.parametrize("degrees", [0, 11, 22.5, 45, 107])
def test_the_orientation_of_noisy_stripes(degrees, rng):
    normal = np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
    x = rng.normal(np.sin(np.moveaxis(np.indices((128, 128)), 0, -1) @ normal * 0.4), 0.3)
    found = invariants.eigenvectors(jscsp.structure_tensor(x, 1.5, 12))[64, 64, :, -1]
    assert abs(found[0] * normal[1] - found[1] * normal[0]) < np.radians(0.5)


@pytest.mark.parametrize("size", [1, 2, 3, 4])
def test_eigenvectors_and_their_gradient_where_values_are_equal(size, rng):
    matrix = rng.normal(size=(50, size, size))
    matrix += matrix.mT
    values, vectors = invariants.eigenvalues(matrix), np.asarray(invariants.eigenvectors(matrix))
    np.testing.assert_allclose(values, np.linalg.eigvalsh(matrix), atol=1e-5)
    np.testing.assert_allclose(matrix @ vectors, vectors * np.asarray(values)[:, None], atol=1e-5)
    assert np.isfinite(jax.jacrev(invariants.eigenvectors)(np.eye(size))).all()


def test_corners_are_blobs_of_kappa():
    x = np.zeros((64, 64))
    x[20:44, 20:44] = 1
    corner = jscsp.Feature(invariants.kappa, gamma=0.875)
    found = jscsp.detect_blobs(
        jscsp.smooth(x, 1.0), [1, 1.5, 2.2, 3.3], feature=corner, polarity="both", threshold_rel=0.5
    )
    assert found.count == 4
    np.testing.assert_allclose(np.abs(found.position - 31.5), 10, atol=2.5)
    with pytest.raises(ValueError, match="noise is known"):
        jscsp.detect_blobs(x, 2.0, feature=corner, polarity="both", min_snr=5)


def test_tables_of_batches():
    blob = np.asarray(jscsp.models.blob((21, 31), 2.0))
    frames = np.stack([blob, 0 * blob, blob])
    columns = jscsp.table(jscsp.detect_blobs(frames, [1, 2, 4], axes=(1, 2), max_count=3))
    assert list(columns) == ["frame", "y", "x", "sigma", "response"]
    np.testing.assert_allclose(
        [columns[n] for n in ("frame", "y", "x")], [[0, 2], [10, 10], [15, 15]], atol=1e-3
    )
    ridges = jscsp.detect_ridges(jscsp.models.ridge((9, 31), 2.0), [0.5, 1, 2], spacing=0.5)
    np.testing.assert_allclose(jscsp.table(ridges, spacing=0.5)["x"], [7.5] * 9, atol=1e-3)
    with pytest.raises(TypeError, match="result of a detector"):
        jscsp.table(frames)


def test_an_aspect_stretches_every_scale(rng):
    x, aspect = np.float32(rng.random((40, 70))), np.array([0.5, 2])
    names = ["smoothed", "laplacian", "difference_of_gaussians"]

    def expected(sigma):
        smoothed, *second = (reference.derivative(x, sigma, k) for k in (0, (2, 0), (0, 2)))
        return [smoothed, sum(second), smoothed - reference.derivative(x, 0.66 * sigma, 0)]

    options = {"features": names, "aspect": aspect, "max_sigma": 1.2}
    for stack in (
        jscsp.feature_stack(x, [0.6, 1.2], **options),
        jax.jit(lambda s: jscsp.feature_stack(x, s, **options))(np.array([0.6, 1.2])),
        jscsp.chunked.feature_stack(x, [0.6, 1.2], chunks=20, **options),
    ):
        wanted = np.stack(expected(0.6 * aspect) + expected(1.2 * aspect), axis=-1)
        np.testing.assert_allclose(stack.values, wanted, atol=2e-6)
