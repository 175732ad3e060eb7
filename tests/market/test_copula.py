import numpy as np
import pytest
from scipy.special import ndtr, ndtri

from ibpa_assets.market.copula import correlate, make_correlated

CORRELATIONS = [-0.2, 0.0, 0.6, 1.0]


@pytest.mark.parametrize("correlation", CORRELATIONS)
def test_the_copula_is_the_normal_distribution_function_of_correlated_scores(correlation):
    normals = 3 * np.random.default_rng(0).standard_normal((20_000, 6))  # far into both tails
    centred = normals[:, 1:] - normals[:, 1:].mean(axis=1, keepdims=True)
    shared = np.sqrt((1 + 4 * correlation) / 5) * normals[:, :1]
    uniforms = correlate(normals, correlation)
    np.testing.assert_allclose(
        uniforms, ndtr(np.sqrt(1 - correlation) * centred + shared), 0, 1e-10
    )
    assert uniforms.min() >= 0 and uniforms.max() < 1


@pytest.mark.parametrize("correlation", CORRELATIONS)
def test_independent_numbers_get_the_symmetric_root_of_the_correlation_matrix(correlation):
    scores = 1.3 * np.random.default_rng(0).standard_normal((20_000, 5))
    roots, axes = np.linalg.eigh(np.where(np.eye(5), 1, correlation))
    expected = ndtri(ndtr(scores)) @ (axes * np.sqrt(np.maximum(roots, 0))) @ axes.T
    uniforms = ndtr(scores)
    make_correlated(uniforms, np.full(len(scores), correlation))
    np.testing.assert_allclose(uniforms, ndtr(expected), 0, 1e-5)
