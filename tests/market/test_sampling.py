import numpy as np
import pytest

from ibpa_assets.market.sampling import Quantiles, even_draws
from tests.markets import random_market


@pytest.mark.parametrize("seed", range(3))
def test_columns_of_values_are_each_segments_quantiles(seed):
    prior = random_market(seed).priors[0]
    uniforms = np.random.default_rng(seed).random((len(prior.marginals), 500), np.float32)
    expected = [m.quantile(row) for m, row in zip(prior.marginals, uniforms, strict=True)]
    np.testing.assert_allclose(Quantiles([prior.marginals]).by_column(uniforms), expected, 1e-9)
    values, weights = even_draws(prior, 4096, seed)
    np.testing.assert_allclose(weights @ values, prior.means, 0.01)
