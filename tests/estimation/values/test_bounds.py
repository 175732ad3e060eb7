from dataclasses import replace

import numpy as np
import pytest

from ibpa_assets.estimation.values.bounds import (
    ENVY_FREE_RULES,
    hides_low_bids,
    value_bounds,
)
from ibpa_assets.market import Distribution
from ibpa_assets.synthetic import Traffic, random_market
from ibpa_assets.synthetic.auctions import draw_batches
from tests.estimation.logs import hiding_low_bids, log_of

INF = np.inf


def pairs(bounds):
    return np.transpose([bounds.lower, bounds.upper])


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ("intervals", [(1, 1), (7, INF), (1, 7)]),
        ("lowest", [(1, 1), (7, INF), (7, 7)]),
        ("highest", [(1, 1), (7, 7), (1, 7)]),
    ],
)
def test_each_rule_reads_a_worked_example(rule, expected):
    # The top slot costs 4 and the second 1, so an extra click costs (4 - 1/2) / (1 - 1/2).
    bounds = value_bounds(log_of([1, 9, 4], slots=2), [1, 0.5], rule)
    np.testing.assert_allclose(pairs(bounds), expected)


@pytest.mark.parametrize("effects", [[1, 0.7, 0.5, 0.2], [1, 1, 0.5, 0.5], [1, 0.6, 0.6, 0.6]])
@pytest.mark.parametrize(
    ("played", "rule"),
    [("lowest", "lowest"), ("highest", "highest"), ("mixed", "intervals"), ("lowest", "intervals")],
)
def test_bounds_hold_the_true_values(played, rule, effects):
    market = replace(random_market(0), slot_effects=np.array(effects))
    reserve = 0.6 if len(set(effects)) == 4 else 0.0
    market = replace(market, reserves=(Distribution.points([reserve]),) * 6)
    batch = next(draw_batches(market, Traffic(2000, played), 0))
    bounds = value_bounds(batch.log, effects, rule)
    assert not bounds.repaired.any()
    assert (bounds.lower <= batch.value * (1 + 1e-7)).all()
    assert (bounds.upper >= batch.value * (1 - 1e-7)).all()
    exact_winners = (bounds.lower == bounds.upper)[batch.slot > 0]
    assert exact_winners.any() == (rule != "intervals")


def test_the_wrong_rule_misses_the_true_values():
    market = random_market(0)
    batch = next(draw_batches(market, Traffic(2000, "highest"), 0))
    bounds = value_bounds(batch.log, market.slot_effects, "lowest")
    assert np.mean(bounds.lower > batch.value * 1.01) > 0.2


@pytest.mark.parametrize("repair", ["prices", "printed"])
@pytest.mark.parametrize("rule", ENVY_FREE_RULES)
def test_any_bids_give_ordered_bounds(rule, repair):
    rng = np.random.default_rng(0)
    auctions = [rng.integers(1, 12, rng.integers(1, 14)) for _ in range(1500)]
    log = log_of(*auctions, slots=rng.integers(1, 11, 1500), reserve=rng.integers(0, 4, 1500))
    log = replace(log, quality=rng.choice([1.0, 1.0, 0.4, 2.5], len(log.bid)))
    bounds = value_bounds(log, [1, 0.9, 0.5, 0.5, 0.49, 0.3, 0.2, 0.1, 0, 0], rule, repair)
    assert np.isfinite(bounds.lower).all()
    assert ((bounds.lower >= 0) & (bounds.lower <= bounds.upper) & (bounds.upper > 0)).all()
    assert set(bounds.repaired) == ({0, 1, 2} if repair == "printed" else {0, 1})


def test_bids_under_the_reserve_are_values_and_a_lone_winner_is_above_it():
    bounds = value_bounds(log_of([5, 1], reserve=2), [1])
    assert pairs(bounds).tolist() == [[2, INF], [1, 1]]


def test_a_winner_tied_with_a_loser_has_shown_its_value():
    assert pairs(value_bounds(log_of([10, 10, 5]), [1])).tolist() == [[10, 10], [10, 10], [5, 5]]


def test_the_top_bid_is_believed_only_on_request():
    log = log_of([1e9, 3])
    assert pairs(value_bounds(log, [1]))[0].tolist() == [3, INF]
    assert pairs(value_bounds(log, [1], top_bids_are_values=True))[0].tolist() == [1e9, 1e9]


def test_logs_show_whether_they_hide_bids_under_the_reserve():
    log = log_of([5, 1], [3, 4], reserve=2)
    assert not hides_low_bids(log)
    assert hides_low_bids(hiding_low_bids(log))
    assert not hides_low_bids(log_of([5, 1]))


def test_a_stray_bid_under_the_reserve_of_such_a_log_counts_only_as_a_bidder():
    bounds = value_bounds(log_of([5, 3, 1], reserve=2), [1], truncated=True)
    assert pairs(bounds).tolist() == [[3, INF], [3, 3], [2, INF]]
