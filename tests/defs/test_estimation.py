import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import ibpa_assets as ibpa
from ibpa_assets.defs.logs import log_recipes
from ibpa_assets.defs.steps import RECIPES
from ibpa_assets.market import Market
from ibpa_assets.settings import Settings
from ibpa_assets.synthetic import Traffic, random_market, write_logs
from ibpa_assets.warehouse import Home, fetch_rows, open_warehouse
from ibpa_assets.warehouse.bid_logs import StoredBidLogs
from tests.defs.helpers import materialize, published, recipes_named

ASSETS = [each for each in RECIPES if each.group == "estimation"] + recipes_named("backtest")


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Estimate and back-test. Gives a function from a query to its rows."""
    monkeypatch.setattr("ibpa_assets.defs.asset.describe_plot", lambda *_: {})

    def run(**keys):
        settings = Settings(home=tmp_path / "home", auctions=50_000, **keys)
        assert materialize([*log_recipes(settings), *ASSETS], settings).success

        def query(text):
            with open_warehouse(Home(settings.home)) as con:
                return pd.DataFrame(fetch_rows(con, text))

        return query

    return run


def test_tables_agree_with_the_files(demo_home):
    bids = pd.read_parquet(demo_home / "demo" / "bids.parquet")
    bids["segment"] = bids.behavior + "|" + bids.income
    auctions = bids.groupby("auction_id").agg(
        segment=("segment", "first"), slots=("slots", "first"), bidders=("bid", "size")
    )
    tables = {
        "segment": "segment_probabilities",
        "slots": "slot_counts",
        "bidders": "bidder_counts",
    }
    for column, table in tables.items():
        found = {row[column]: row["probability"] for row in published(demo_home, f"FROM {table}")}
        assert found == pytest.approx(auctions[column].value_counts(normalize=True).to_dict())
    for unit in ("advertiser", "segment"):
        rows = pd.DataFrame(published(demo_home, f"FROM {unit}_summary"))
        expected = bids.groupby(unit)[["bid", "quality"]].mean().loc[rows[unit]]
        np.testing.assert_allclose(rows[["mean_bid", "mean_quality"]], expected, rtol=1e-6)


def test_ebay_runs_with_a_click_report_from_elsewhere(run, public_data):
    query = run(
        bids=public_data / "ebay_bids" / "final_bids.csv",
        clicks=public_data / "yandex_clicks" / "clicks.csv",
        segment_by="item,days",
    )
    slots = query("FROM slot_effects")
    assert len(slots) == 10 and slots.slot[slots.tied].tolist() == [9]
    # Nobody who shops for a watch is taken to want a games console.
    wanted = query("FROM prior_segments WHERE wanted > 0.05")
    assert (wanted.groupby("prior").segment.agg(lambda s: s.str[:4].nunique()) == 1).all()
    # Watches differ far more than organisers do, and the model has one factor for both.
    warnings = query("FROM run_notes WHERE level = 'warning'").message
    assert warnings.str.contains(r"runs from 0\.[12]\d in 'palm.* in 'cartier").any()


def test_without_a_factor_ebays_identical_goods_are_reproduced(run, public_data):
    bids = public_data / "ebay_bids" / "final_bids.csv"
    query = run(bids=bids, segment_by="item,days", common_factor=0)
    gaps = query("FROM backtest WHERE measure = 'revenue' AND segment LIKE 'palm%'").gap
    assert len(gaps) and gaps.abs().max() < 0.15


def test_slots_with_equal_effects_go_through(run, public_data, tmp_path):
    logs = write_logs(
        tmp_path, random_market(0, slots=3, advertisers=200), Traffic(1000, distinct=True), 0
    )
    clicks = public_data / "open_bandit" / "clicks_random.csv"
    query = run(**logs.settings | {"clicks": clicks, "valuation_rule": "intervals"})
    assert query("FROM slot_effects").effect.tolist()[:2] == [1, 1]
    assert np.isfinite(query("FROM valuation_distributions").upper).all()


def test_click_reports_give_segment_effects_and_missing_quality_scores(run, tmp_path):
    market = random_market(1, segments=3, advertisers=80, kinds=1)
    segments = replace(market.segments, click_effects=np.array([0.5, 1, 1.5]))
    market = replace(market, segments=segments, quality_spread=None)
    logs = write_logs(tmp_path, market, Traffic(4000, clicks_by_segment=True, distinct=True), 0)
    query = run(**logs.settings, columns={"quality": ""}, sample_bids=8000)
    effects = query("FROM segment_click_effects").effect
    np.testing.assert_allclose(effects / effects[1], [0.5, 1, 1.5], rtol=0.04)
    scores = query("FROM quality_scores")
    assert set(scores.source) == {"clicks"}
    assert np.corrcoef(scores.quality, market.qualities)[0, 1] > 0.97
    assert query("FROM check_results").passed.all()
    with open_warehouse(Home(tmp_path / "home")) as con:
        whole = StoredBidLogs(con).sample(10**9, 0)
        part = StoredBidLogs(con).sample(len(whole.bid) // 4, 0)
    assert len(whole) == 4000 and abs(len(part) - 1000) < 10
    found = (
        np.searchsorted(whole.offsets, np.flatnonzero(np.isin(whole.bid, part.bid)), "right") - 1
    )
    np.testing.assert_array_equal(whole.take(np.unique(found)).segment, part.segment)


@pytest.mark.parametrize("priors", ["advertiser", "pooled"])
def test_one_anonymous_bid_gives_a_market_and_says_that_it_is_thin(run, tmp_path, priors):
    (tmp_path / "bids.csv").write_text("auction_id,site,bid,reserve\n1,a,5,2\n")
    query = run(bids=tmp_path / "bids.csv", segment_by="site", priors=priors)
    (advertiser,) = Market.load(tmp_path / "home" / "work" / "market.npz").advertisers
    assert advertiser.name == "(anonymous)" and 4 < advertiser.prior.means[0] < 8
    notes = " ".join(query("FROM run_notes").message)
    assert "too thin" in notes and "taken as its bidder's value" in notes
    assert "There is no back-test" in notes


def stored_market(tmp_path):
    return Market.load(tmp_path / "home" / "work" / "market.npz")


@pytest.mark.parametrize("priors", ["advertiser", "pooled"])
def test_a_dataframe_of_ebay_bids_gives_the_runs_market(run, public_data, tmp_path, priors):
    path = public_data / "ebay_bids" / "final_bids.csv"
    query = run(bids=path, segment_by="item,days", priors=priors)
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", UserWarning)
        estimate = ibpa.estimate(pd.read_csv(path), segment_by=["item", "days"], priors=priors)
    assert estimate.market.fingerprint == stored_market(tmp_path).fingerprint
    warned = query("FROM run_notes").query("level == 'warning' and asset != 'backtest'")
    as_for_a_frame = {text.replace(str(path), "the bids DataFrame") for text in warned.message}
    assert warned.size and as_for_a_frame <= {str(warning.message) for warning in raised}


@pytest.mark.parametrize(
    ("priors", "change", "figure"),
    [
        (
            "advertiser",
            "UPDATE slot_effects SET effect = effect / 2 WHERE slot = 2",
            lambda market: market.slot_effects[1],
        ),
        (
            "pooled",
            "UPDATE valuation_distributions SET lower = lower / 2, upper = upper / 2",
            lambda market: market.priors[0].means[0],
        ),
    ],
)
def test_the_market_follows_its_upstreams_tables(run, tmp_path, priors, change, figure):
    logs = write_logs(
        tmp_path, random_market(0, segments=2, slots=2), Traffic(600, distinct=True), 0
    )
    keys = logs.settings | {"priors": priors}
    query = run(**keys, skip="backtest")
    before, settings = stored_market(tmp_path), Settings(home=tmp_path / "home", **keys)
    assert materialize(recipes_named("market"), settings).success
    assert stored_market(tmp_path).fingerprint == before.fingerprint
    query(change)
    assert materialize(recipes_named("market"), settings).success
    assert figure(stored_market(tmp_path)) == pytest.approx(figure(before) / 2)
