from dataclasses import replace

import numpy as np
import pytest

from ibpa_assets.errors import InputError
from ibpa_assets.estimation.priors.observations import held_out_auctions
from ibpa_assets.evidence.backtesting import Backtest, backtest
from ibpa_assets.market import Distribution
from ibpa_assets.synthetic import Traffic, random_market
from tests.estimation.logs import hiding_low_bids
from tests.evidence.cases import case_of


@pytest.fixture(scope="module")
def case():
    market = random_market(2)
    segments = replace(market.segments, click_effects=np.linspace(0.6, 1.4, 6))
    market = replace(market, segments=segments, reserves=(Distribution.points([0.2, 0.8]),) * 6)
    return case_of(market, Traffic(16_000, "lowest", clicks_by_segment=True))[0]


def gaps(result):
    return {row["measure"]: row["gap"] for row in result.overall}


@pytest.mark.parametrize("change", [lambda log: log, hiding_low_bids], ids=["whole", "truncated"])
def test_the_true_model_passes_everywhere(case, change):
    result = backtest(replace(case, log=change(case.log)), 100_000)
    assert result.by_days and len(result.rows) == 3 * 7
    assert all(row["passed"] for row in result.rows)
    assert max(map(abs, gaps(result).values())) < 0.04


def test_the_wrong_equilibrium_fails(case):
    result = backtest(replace(case, study=replace(case.study, equilibrium="highest")), 50_000)
    assert gaps(result)["revenue"] > 0.1
    assert [row["passed"] for row in result.overall] == [False, False, True]


def test_a_late_change_in_one_segment_is_found_there(case):
    log = case.log
    changed = log.per_bid((log.segment == 1) & (log.day > np.quantile(log.day, 0.75)))
    result = backtest(replace(case, log=replace(log, bid=log.bid * (1 + changed))), 50_000)
    assert {row["segment"] for row in result.rows if not row["passed"]} - {None} == {"segment-002"}
    assert result.failed_share == pytest.approx(np.mean(log.segment == 1), abs=0.02)


def test_the_estimate_knows_nothing_of_the_held_out_days(case):
    """Each advertiser's late bids are scaled by its own factor, which moves any shared choice."""
    log = case.log
    is_late = log.per_bid(held_out_auctions(log, np.random.default_rng(0)))
    factors = np.exp(np.random.default_rng(1).normal(0, 1, log.advertiser.max() + 1))
    moved = replace(case, log=replace(log, bid=log.bid * factors[log.advertiser] ** is_late))
    moved = replace(moved, pooling=replace(moved, pooling=None).estimate().values.pooling)
    before, after = (backtest(each, 5_000).overall[0] for each in (case, moved))
    assert after["logged"] > 1.1 * before["logged"]
    assert after["simulated"] == before["simulated"]


def test_too_few_auctions_are_refused(case):
    with pytest.raises(InputError, match="at least 120 auctions"):
        backtest(replace(case, log=case.log.take(np.arange(50))))


def on_segments(*segments):
    """Each is its name, its held-out auctions, its gap and whether it passed."""
    keys = "segment", "held_out_auctions", "gap", "passed"
    rows = [(None, 250_000, 0.0, True), *segments]
    rows = [dict(zip(keys, row, strict=True)) | {"measure": "revenue"} for row in rows]
    return Backtest(rows, True, 0.1).findings().verdicts["segments_match_logs"].message


def test_what_is_said_of_the_segments_agrees_with_their_rows():
    large = "large", 249_989, 0.01, True
    assert on_segments(large, ("thin", 11, 0.9, False)) == (
        "Segments that fail: 1 of the 2 tested, with 11 of 250,000 held-out auctions."
    )
    assert on_segments(large, ("thin", 11, -0.4, True)).endswith("-40.0%, which may be chance.")
    assert on_segments().startswith("No segment has the 10")
