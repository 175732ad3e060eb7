import numpy as np
import pytest
from scipy.stats import norm

from ibpa_assets.estimation.priors.noise import NORMAL, Scores, normal_mixture, score_bids, smoothed
from tests.estimation.logs import lognormal

INF = np.inf
CENTRES, WEIGHTS, WIDTH = np.array([-1.0, 0.3]), np.array([0.3, 0.7]), 0.8


def log_likelihood(low, high, floor, mean, spread):
    def mixed(function, x):
        return function((x - mean) / spread, CENTRES, WIDTH) @ WEIGHTS

    chance = mixed(norm.cdf, high) - mixed(norm.cdf, low) or mixed(norm.pdf, low) / spread
    return np.log(chance / mixed(norm.sf, floor))


@pytest.mark.parametrize(
    "bid",
    [(0.7, 0.7, -INF), (0.1, 0.9, -INF), (0.5, INF, -INF), (-INF, 0, -INF), (0.8, 0.8, -0.6)],
)
def test_scores_are_the_derivatives_of_the_likelihood(bid):
    scores, zero, step = Scores.zeros(1), np.zeros(1, int), 1e-3
    shapes = normal_mixture(CENTRES, WEIGHTS, WIDTH)[None]
    bounds = tuple(np.array([x], float) for x in bid)
    score_bids(zero, bounds, np.array([0.2]), np.array([0.5]), zero, shapes, scores)
    left, middle, right = (log_likelihood(*bid, 0.2 + 0.5 * k * step, 0.5) for k in (-1, 0, 1))
    narrow, wide = (log_likelihood(*bid, 0.2, 0.5 * np.exp(k * step)) for k in (-1, 1))
    expected = [(right - left) / 2, (2 * middle - left - right) / step, (wide - narrow) / 2]
    np.testing.assert_allclose(np.ravel(scores), np.array(expected) / step, atol=0.01)


@pytest.mark.parametrize("bids", [10, 10**6])
def test_a_smoothed_lognormal_is_normal(bids):
    np.testing.assert_allclose(smoothed(lognormal(1, 0.4), 0.4, bids)[:2], NORMAL[:2], atol=0.005)
