import numpy as np
import pytest
from scipy.special import ndtr

from ibpa_assets.market.sampling import Quantiles, correlate, even_draws
from tests.markets import random_market


@pytest.mark.parametrize("correlation", [-0.2, 0.0, 0.6, 1.0])
def test_the_copula_is_the_normal_distribution_function_of_correlated_scores(correlation):
    normals = 3 * np.random.default_rng(0).standard_normal((20_000, 6))  # far into both tails
    centred = normals[:, 1:] - normals[:, 1:].mean(axis=1, keepdims=True)
    shared = np.sqrt((1 + 4 * correlation) / 5) * normals[:, :1]
    uniforms = correlate(normals, correlation)
    np.testing.assert_allclose(
        uniforms, ndtr(np.sqrt(1 - correlation) * centred + shared), 0, 1e-10
    )
    assert uniforms.min() >= 0 and uniforms.max() < 1


@pytest.mark.parametrize("seed", range(3))
def test_columns_of_values_are_each_segments_quantiles(seed):
    prior = random_market(seed).priors[0]
    uniforms = np.random.default_rng(seed).random((len(prior.marginals), 500), np.float32)
    expected = [m.quantile(row) for m, row in zip(prior.marginals, uniforms, strict=True)]
    np.testing.assert_allclose(Quantiles([prior.marginals]).by_column(uniforms), expected, 1e-9)
    values, weights = even_draws(prior, 4096, seed)
    np.testing.assert_allclose(weights @ values, prior.means, 0.01)
