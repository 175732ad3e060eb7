"""The correlation across segments, from bids that are shaded and share a common factor."""

from dataclasses import replace

import numpy as np
import pytest

from ibpa_assets.learning import draw_requests
from ibpa_assets.learning.correlation import correlation_of_bids
from tests.learning.logs import launch_market, with_factors


@pytest.mark.parametrize("truth", [0.0, 0.4, 0.85])
@pytest.mark.parametrize("common_factor", [0.0, 0.3])
def test_the_true_correlation_is_recovered(truth, common_factor):
    market = launch_market().with_correlation(truth)
    requests = draw_requests(market, 3000, seed=1)
    factors = np.random.default_rng(0).lognormal(0, common_factor, len(requests))
    requests = with_factors(requests, factors)
    shaded = replace(requests, values=0.7 * requests.values**0.95)
    assert correlation_of_bids(shaded, market) == pytest.approx(truth, abs=0.1)
    assert correlation_of_bids(shaded.between(0, 10), market) is None
