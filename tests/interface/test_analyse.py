"""`ibpa.analyse` gives a run's answer, and every setting takes effect or is refused."""

from dataclasses import replace
from typing import get_args

import numpy as np
import pandas as pd
import pytest

import ibpa_assets as ibpa
from ibpa_assets.analysis.options import StudyOptions
from ibpa_assets.analysis.step import Step, options_of
from ibpa_assets.auction import Plan
from ibpa_assets.interface.keys import OF_ANALYSIS
from ibpa_assets.settings import Settings
from ibpa_assets.settings.pipeline import OptionalStep
from tests.defs.helpers import QUICK, fresh_home, no_frills, published, up_to_rounding, write_config
from tests.markets import U, roster

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

EVERY_STEP = {key: value for key, value in QUICK.items() if key != "skip"}


@pytest.fixture
def command(request):
    """The command line, under a name that does not hide the package."""
    return request.getfixturevalue("ibpa")


@pytest.fixture(scope="module")
def estimate(demo_home):
    logs = (pd.read_parquet(demo_home / "demo" / f"{kind}.parquet") for kind in ("bids", "clicks"))
    return ibpa.estimate(*logs, **EVERY_STEP, sampled_share=1 / 20_000)


def budgets_of(home, times=1.0):
    query = f"SELECT advertiser, {times} * daily_spend AS daily_budget FROM advertiser_spend"
    return pd.DataFrame(published(home, query))


def assert_same(analysis, home):
    """The short way's answer is the full run's, and so is each row of the evidence that it has."""
    (advice,) = published(home, "FROM recommendation")
    assert analysis.recommendation._asdict() == up_to_rounding(advice)
    assert analysis.plan.hash == Plan.load(home / "candidate.ibpa").hash
    tables = {
        "counterfactual_metrics": analysis.comparison.metrics(),
        "stress_test": analysis.stress_test.rows(),
        "assumptions": analysis.assumptions.to_dict("records"),
        "gain_sources": analysis.gain_sources.replace({np.nan: None}).to_dict("records"),
        "backtest": analysis.backtest.rows,
        "budget_outcomes": analysis.budget_outcomes.tables()["budget_outcomes"],
    }
    for table, result in (
        ("uplift_intervals", analysis.intervals),
        ("sensitivity", analysis.sensitivity),
    ):
        tables |= {table: result.rows} if result else {}
    for table, rows in tables.items():
        stored = published(home, f"FROM {table}")
        assert rows or not stored
        for row in rows:
            assert up_to_rounding(row) in [{key: s[key] for key in row} for s in stored]


def test_the_demos_logs_give_the_demos_answer_from_steps_that_read_every_key(
    estimate, demo_home, monkeypatch
):
    read, run = set(), Step.run

    def recording(step, *arguments):
        read.update(step.keys)
        return run(step, *arguments)

    monkeypatch.setattr(Step, "run", recording)
    analysis = ibpa.analyse(estimate)
    assert_same(analysis, demo_home)
    weighed = {"GSP-logged", "GSP-tuned", "IBPA-robust"}
    assert {row["mechanism"] for row in analysis.intervals.rows} == weighed
    assert set(analysis.comparison.mechanisms) == weighed | {"OPT-SB-FD", "OPT-SB-ND"}
    assert analysis.plan.mechanism == "IBPA-robust" and "pilot IBPA" in repr(analysis)
    assert read == OF_ANALYSIS - {"budgets", "skip", "workers", "scheduler"}


def test_budgets_and_a_doubt_give_what_a_run_gives(estimate, command, own_home, tmp_path):
    budgets, skip = budgets_of(own_home, 5), "bootstrap,correlation,disclosure,frontier,information"
    budgets.to_csv(tmp_path / "budgets.csv", index=False)
    flags = "--scenario=x", "--budgets=budgets.csv", "--set=doubt=0.5", f"--skip={skip}"
    with no_frills():
        assert command("run", "--home", own_home, *flags).status == 0
    analysis = ibpa.analyse(estimate, budgets=budgets, doubt=0.5, skip=skip)
    assert_same(analysis, own_home / "scenarios" / "x")
    assert (
        analysis.intervals is None and analysis.plan.hash != Plan.load(own_home / "plan.ibpa").hash
    )
    assert "given budgets" in analysis.assumptions.set_index("assumption").assumed["budgets"]


def test_ebays_inconclusive_back_test_gives_one_answer_and_replaces_no_plan(
    command, public_data, demo_home, tmp_path, monkeypatch
):
    keys = QUICK | {"bids": public_data / "ebay_bids" / "final_bids.csv", "segment_by": "item,days"}
    keys |= {"common_factor": 0, "doubt": 1, "auctions": 3000, "skip": [*QUICK["skip"], "audit"]}
    home = fresh_home(demo_home, tmp_path / "home")
    with no_frills():
        first = command(
            "run", "--config", write_config(tmp_path, **keys), "--home", home, "--json"
        ).json
        opening = (home / "report.html").read_text().partition("<nav")[0]
        assert "Plan version 1 is not advised" in opening
        assert_same(ibpa.analyse(ibpa.estimate(**keys)), home)
        second = command("run", "--set=doubt=0", "--auctions=500", "--home", home, "--json").json[
            "promotion"
        ]
    monkeypatch.setattr("ibpa_assets.serving.server.run_server", lambda *_: None)
    warning = command("serve", home / "plan.ibpa").stderr
    assert "Warning: Plan version 1 " in warning
    assert "is not advised and did not pass the back-test" in warning
    assert Plan.load(home / "plan.ibpa").hash == first["promotion"]["hash"] != second["hash"]
    assert not second["promoted"] and "so version 1 stays in force" in second["reason"]


def test_the_long_way_compares_every_mechanism(estimate, demo_home):
    skip = "audit,backtest,bootstrap,sensitivity,stress"
    comparison = ibpa.analyse(estimate, decision_only=False, doubt=0, skip=skip).comparison
    run = published(demo_home, "SELECT mechanism FROM counterfactual_metrics")
    assert list(comparison.mechanisms) == [row["mechanism"] for row in run]


def test_settings_given_to_estimate_reach_its_comparison(demo_home):
    logs = {kind: demo_home / "demo" / f"{kind}.parquet" for kind in ("bids", "clicks")}
    capped = {"budgets": budgets_of(demo_home), "sampled_share": 1 / 20_000, "doubt": 0}
    comparison = ibpa.estimate(**logs, **QUICK, **capped).compare()
    assert abs(comparison.uplift("IBPA-robust", "GSP-logged")[0]) < 0.03
    assert comparison.uplift("IBPA-robust", "IBPA-matched")[0] == 0  # with no doubt, no hedge


def test_a_budget_for_nobody_is_named_by_its_row(estimate):
    budgets = pd.DataFrame({"advertiser": ["nobody"], "daily_budget": [5.0]})
    with pytest.raises(ibpa.InputError, match="the budgets DataFrame, row 1 .* 'nobody'"):
        ibpa.analyse(estimate, budgets=budgets)


@pytest.mark.parametrize(
    ("keys", "of_estimate", "of_market"),
    [
        ({"correlation": 0.5}, "shapes the estimate", "needs logs"),
        ({"micros": True}, "shapes the estimate", "needs logs"),
        ({"plan_name": "other"}, "needs a home", "needs a home"),
        ({"inbox": "inbox"}, "needs a home", "needs a home"),
        ({"dout": 2}, "Did you mean 'doubt'", "Did you mean 'doubt'"),
        ({"budgets": 5}, "this is not a table", "with_budgets"),
        ({"log_days": -3}, "log_days cannot be -3", "log_days cannot be -3"),
    ],
)
def test_a_setting_that_cannot_take_effect_is_refused(estimate, keys, of_estimate, of_market):
    for market, message in ((estimate, of_estimate), (roster(U(), bidders=2), of_market)):
        with pytest.raises(ibpa.InputError, match=message):
            ibpa.analyse(market, **keys)


def test_estimate_warns_of_a_setting_that_only_a_run_reads(tmp_path):
    bids = pd.DataFrame({"auction_id": [1, 1], "site": "a", "bid": [1.0, 2.0]})
    with pytest.warns(UserWarning, match="The setting schedule has no effect"):
        ibpa.estimate(bids, segment_by="site", schedule="0 7 * * *")


def test_stating_a_default_changes_no_steps_options():
    stated = Settings(**Settings().model_dump())
    options = options_of(StudyOptions, stated)
    assert options == options_of(StudyOptions, Settings()) and options.stopping_at(0.001) == 0.001
    more = replace(options, auctions=2_000_000)
    assert more.stopping_at(0.001) is None and more.stopping_at(0.001, is_coarse=True) == 0.001
    assert [options.in_a_crowd(50_000, n) for n in (0, 20, 100, 1000)] == [
        50_000,
        50_000,
        10_000,
        2500,
    ]


def test_each_word_of_skip_leaves_out_a_step():
    from ibpa_assets.defs.steps import RECIPES

    words = {recipe.step.optional for recipe in RECIPES if recipe.step} - {None}
    assert words == set(get_args(OptionalStep))
