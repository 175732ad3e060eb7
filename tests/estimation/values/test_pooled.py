from dataclasses import replace

import numpy as np
import pytest

from ibpa_assets.estimation.options import EstimationOptions
from ibpa_assets.estimation.values.bounds import value_bounds
from ibpa_assets.estimation.values.intervals import count_intervals
from ibpa_assets.estimation.values.pooled import fit_segments
from ibpa_assets.market import Distribution
from ibpa_assets.synthetic import Traffic, draw_logs
from tests.estimation.logs import hiding_low_bids, log_of, lognormal, market_of

PAPER = {"outlier_share": 0, "cap_quantile": 1, "top_piece": "paper"}
GRID = np.geomspace(0.2, 8, 80)


def fitted(log, effects=(1,), rule="intervals", on_grid=False, truncated=False, **settings):
    batches = [(log, value_bounds(log, effects, rule))]
    counts = count_intervals(batches, log.segment.max() + 1, on_grid, truncated)
    return fit_segments(counts, EstimationOptions(**settings))


@pytest.fixture(scope="module")
def market():
    return market_of([lognormal(1)], bidders={2: 0.3, 6: 0.7}, effects=(1, 0.6, 0.3))


@pytest.mark.parametrize("on_grid", [False, True])
@pytest.mark.parametrize("rule", ["lowest", "highest"])
def test_the_matching_rule_recovers_the_distribution(market, rule, on_grid):
    log, _ = draw_logs(market, Traffic(10_000, rule), 0)
    (fit,) = fitted(log, market.slot_effects, rule, on_grid)
    assert fit.converged
    assert np.abs(fit.distribution.cdf(GRID) - lognormal(1).cdf(GRID)).max() < 0.012


def test_the_intervals_rule_reads_higher_values_from_more_aggressive_bids(market):
    logs = (draw_logs(market, Traffic(5000, x), 0)[0] for x in ("lowest", "mixed", "highest"))
    means = [fitted(log, market.slot_effects)[0].distribution.mean for log in logs]
    assert means == sorted(means) and means[-1] > 1.1 * lognormal(1).mean


def test_batches_count_as_the_whole_log_does(market):
    log, _ = draw_logs(market, Traffic(3000), 0)
    for on_grid in (False, True):
        whole, parts = (
            count_intervals(
                ((part, value_bounds(part, market.slot_effects)) for part in map(log.take, split)),
                1,
                on_grid,
                True,
            )
            for split in (np.array_split(np.arange(3000), n) for n in (1, 7))
        )
        for name in ("intervals", "floors", "totals"):
            np.testing.assert_array_equal(getattr(whole, name), getattr(parts, name))
        assert whole.intervals.bids.sum() == len(log.bid)


def test_bids_hidden_by_varying_reserves_are_allowed_for(market):
    market = replace(market, reserves=(Distribution.points([0, 0.8, 1.3]),))
    log = hiding_low_bids(draw_logs(market, Traffic(10_000), 0)[0])
    aware, naive = (
        np.abs(fit.distribution.cdf(GRID) - lognormal(1).cdf(GRID)).max()
        for truncated in (True, False)
        for fit in fitted(log, market.slot_effects, "highest", truncated=truncated)
    )
    assert aware < 0.02 and naive > 0.15


def test_the_paper_spreads_the_top_up_to_twice_the_largest_bid():
    values = fitted(log_of([5, 1], [3, 2]), **PAPER)[0].distribution
    assert [values.lower.tolist(), values.upper.tolist()] == [[1, 2, 2], [1, 2, 10]]
    np.testing.assert_allclose(values.mass, [0.25, 0.375, 0.375], atol=1e-5)


def test_wild_bids_decide_the_papers_estimate_but_not_the_default(market):
    log, _ = draw_logs(market, Traffic(2000), 0)
    wild = replace(log, bid=np.append([2e6, 1e6], log.bid[2:]))

    def ratio(**settings):
        fits = (fitted(x, market.slot_effects, "highest", **settings)[0] for x in (wild, log))
        return np.divide(*(fit.distribution.mean for fit in fits))

    assert ratio() == pytest.approx(1, abs=0.01)
    assert ratio(**PAPER) > 10


def test_a_segment_of_lone_bids_borrows_from_the_others():
    own, borrowed = fitted(log_of([5, 1], [3, 2], [4], segment=[0, 0, 1]))
    assert borrowed.borrowed and not own.borrowed
    assert borrowed.distribution.mean == pytest.approx(own.distribution.mean, rel=1e-3)
