"""The table of mechanisms, and what follows from it."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from ibpa_assets.auction.mechanisms import MECHANISM_TABLE, PLAN_RULES, mechanisms_where, today_name
from ibpa_assets.counterfactual import MECHANISMS, Study, design_mechanisms, simulate
from ibpa_assets.counterfactual.storage import load_mechanism, save_mechanism
from ibpa_assets.market import Advertiser, Distribution, Market, Prior, Segments, read_market
from ibpa_assets.pricing import CurveSettings

QUICK = Study(CurveSettings(levels=5, draws=256, scoring_draws=256, refinements=0), 20_000)
EXAMPLE = Path(__file__).parents[2] / "examples" / "two-segments.toml"


def two_uniform_bidders(**fields):
    prior = Prior((Distribution.uniform(),))
    roster = Advertiser("a", prior), Advertiser("b", prior)
    return Market(Segments.of({"all": 1}), [1.0], roster, **fields)


def test_the_table_and_the_settings_load_no_compiled_code():
    script = "import sys, ibpa_assets.auction.mechanisms, ibpa_assets.settings; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"numba", "dagster"} & set(loaded)


def test_the_released_defaults_keep_their_order():
    released = ("GSP-FD", "GSP-ND", "GSP-tuned", "OPT-SB-FD", "OPT-SB-ND", "IBPA", "IBPA-matched")
    assert MECHANISMS[: len(released)] == released


def test_every_rule_deploys_a_mechanism_and_only_the_published_one_is_untruthful():
    assert all(mechanisms_where(rule=rule) for rule in PLAN_RULES)
    untruthful = [n for n in mechanisms_where(family="ibpa") if not MECHANISM_TABLE[n].truthful]
    assert untruthful == ["IBPA"]


def test_every_entry_can_be_designed_and_runs_the_same_from_its_file(tmp_path):
    market = replace(read_market(EXAMPLE), reserves=(Distribution.points([0.3]),) * 2)
    designed = design_mechanisms(market, replace(QUICK, mechanisms=tuple(MECHANISM_TABLE)))
    assert set(MECHANISM_TABLE) - set(designed) == {"FP-logged"}
    loaded = {}
    for name, mechanism in designed.items():
        save_mechanism(mechanism, tmp_path / name)
        loaded[name] = load_mechanism(tmp_path / name, MECHANISM_TABLE[name].family)
    assert simulate(market, loaded, 2000).metrics() == simulate(market, designed, 2000).metrics()


@pytest.mark.parametrize(
    ("fields", "chosen", "today", "revenue"),
    [
        # Two uniform bidders: E[min] = 1/3, E[max] = 2/3, and 5/12 at the best reserve.
        ({}, None, "GSP-FD", 5 / 12),
        ({"equilibrium": "truthful"}, None, "GSP-logged", 1 / 3),
        ({"pricing": "first-price"}, None, "FP-logged", 1 / 3),
        ({"pricing": "first-price", "equilibrium": "truthful"}, None, "FP-logged", 2 / 3),
        ({"pricing": "first-price", "equilibrium": "truthful"}, "lowest", "FP-logged", 1 / 3),
    ],
)
def test_todays_auction_follows_the_market_unless_the_study_says(fields, chosen, today, revenue):
    market = two_uniform_bidders(**fields)
    study = replace(QUICK, mechanisms=("GSP-FD",), equilibrium=chosen)
    comparison = simulate(market, design_mechanisms(market, study), study.auctions)
    row = comparison.metrics()[0]
    assert today_name(market) == comparison.today == row["mechanism"] == today
    assert abs(row["revenue"] - revenue) < 4 * row["revenue_se"]


def test_tuned_reserves_keep_todays_pricing(tmp_path):
    market = two_uniform_bidders(pricing="first-price", equilibrium="truthful")
    designed = design_mechanisms(market, replace(QUICK, mechanisms=("GSP-logged", "GSP-tuned")))
    assert list(designed) == ["FP-logged", "GSP-tuned"]
    save_mechanism(designed["GSP-tuned"], tmp_path / "tuned")
    designed["GSP-tuned"] = load_mechanism(tmp_path / "tuned", "position")
    # Bidders who pay their values leave a reserve nothing to gain.
    uplift, _ = simulate(market, designed, 20_000).uplift("GSP-tuned", "FP-logged")
    assert np.isclose(uplift, 0, atol=1e-3)
