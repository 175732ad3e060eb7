import re

import pytest

from ibpa_assets.auction import Plan
from ibpa_assets.settings.pipeline import PRESETS
from tests.defs.helpers import (
    EXTRAS,
    QUICK,
    export_logs,
    fresh_home,
    no_frills,
    published,
    write_config,
)
from tests.helpers import CHROMIUM, TINY_DEMO
from tests.report.screens import clipped

MECHANISMS = {"GSP-FD", "GSP-ND", "GSP-tuned", "OPT-SB-FD", "OPT-SB-ND", "IBPA", "IBPA-matched"}
FIGURES = "SELECT * EXCLUDE (mlflow_run_id) FROM counterfactual_metrics"
BIDS = "auction_id,site,bid,slots\n1,a,2,1\n1,a,1,1\n"
CLICKS = "advertiser,slot,impressions,clicks\nacme,1,10,11\n"


@pytest.fixture(autouse=True)
def quickly():
    with no_frills():
        yield


def test_the_demo_ends_with_a_short_summary_whose_range_holds_the_truth(tiny_demo):
    home, outcome = tiny_demo
    (advice,) = published(home, "FROM recommendation")
    assert {row["mechanism"] for row in published(home, FIGURES)} >= MECHANISMS
    assert f"{advice['low_uplift']:+.0%} to {advice['high_uplift']:+.0%}" in outcome.stdout
    assert len(outcome.stdout.splitlines()) <= 20
    assert "synthetic" in outcome.stdout and "synthetic" in (home / "report.html").read_text()
    assert f"Report  {home / 'report.html'}\nNext: " in outcome.stdout
    (served,) = re.findall(r"the plan earns (.*)%", outcome.stdout)
    assert advice["low_uplift"] <= float(served) / 100 <= advice["high_uplift"]
    steps = re.findall(r"^\[ ?(\d+)/(\d+)\] (\w+)", outcome.stderr, re.MULTILINE)
    assert steps[0][2] == "logs" and steps[-1][:2] == (str(len(steps)),) * 2


def test_the_same_seed_gives_the_same_result_and_nothing_is_refitted(ibpa, demo_home, own_home):
    skip = ",".join(EXTRAS)
    result = ibpa(*TINY_DEMO, "--skip", skip, "--home", own_home, "--json").json
    exact = published(own_home, "FROM uplifts WHERE mechanism = 'IBPA-matched'")
    estimated = {row["baseline"]: row["uplift"] for row in exact}
    assert result["true_uplifts"] == pytest.approx(
        {name: estimated[name] for name in ("GSP-logged", "GSP-tuned")}, abs=0.06
    )
    assert (own_home / "published").readlink() != (demo_home / "published").readlink()
    assert published(own_home, FIGURES) == published(demo_home, FIGURES)
    assert result["metrics"] == published(own_home, "FROM counterfactual_metrics")
    assert result["synthetic"] and result["plan"] == str(own_home / "plan.ibpa")
    assert (result["promotion"]["version"], result["promotion"]["promoted"]) == (1, True)
    runs = "SELECT curve, mlflow_run_id FROM curve_fits"
    assert published(own_home, f"{runs} WHERE status = 'reused'") == published(demo_home, runs)
    assert published(own_home, "SELECT max(value_distance) AS most FROM drift") == [{"most": 0}]
    assert not published(own_home, "FROM duckdb_tables() WHERE table_name = 'disclosure_sweep'")


def test_the_default_demo_has_keywords_standing_bids_and_budgets(ibpa, tmp_path):
    home, skip = tmp_path / "home", "sensitivity,disclosure,information,frontier,correlation"
    result = ibpa("demo", "--size", "tiny", "--skip", skip, "--home", home, "--json").json
    (bidders,) = published(home, "FROM bidding_behaviour")
    assert bidders["standing_share"] > 0.9 and bidders["correlation_measured"]
    assert published(home, "FROM contexts") and published(home, "FROM advertiser_budgets")
    plan = result["plans"][0]
    assert (
        plan["worst_uplift"]
        <= plan["low_uplift"]
        <= result["true_served_uplift"]
        <= plan["high_uplift"]
    )
    assert "after advertisers had paced" in published(home, "FROM hedge")[0]["reason"]
    assert not CHROMIUM or clipped(home / "report.html") == []


@pytest.mark.parametrize(
    ("bids", "extra", "cause"),
    [
        ("auction_id,site,offered\n1,a,2\n", [], r"bids\.csv.*'?bid'?"),
        (BIDS + "2,a,-1,1\n", [], r"bids\.csv, line 4.*negative"),
        (BIDS + "2,a,lots,1\n", [], r"bids\.csv, line 4.*lots"),
        ("", [], r"bids\.csv.*empty"),
        (BIDS.replace(",1\n", ",2\n"), [], "need a click report"),
        (BIDS, ["--clicks", "clicks.csv"], r"clicks\.csv, line 2.*impressions"),
        (BIDS, ["--valuation-rule", "middle"], "valuation_rule cannot be 'middle'"),
        (BIDS, ["--set", "level=3"], r"Did you mean 'levels'\?"),
        (BIDS, ["--set", "levels"], "KEY=VALUE"),
        (BIDS, ["--set", "seed=1", "--seed", "2"], "seed is given twice"),
        (BIDS, ["--set", "schedule=0 25 * * *"], "schedule cannot be"),
    ],
)
def test_bad_input_exits_2_and_leaves_the_results(bids, extra, cause, ibpa, own_home, tmp_path):
    (tmp_path / "bids.csv").write_text(bids)
    (tmp_path / "clicks.csv").write_text(CLICKS)
    before = (own_home / "published").readlink()
    outcome = ibpa("run", "--bids", "bids.csv", "--segment-by", "site", "--home", own_home, *extra)
    assert (outcome.status, outcome.stdout) == (2, "")
    assert re.search(f"^Error: .*{cause}", outcome.stderr.splitlines()[-1])
    assert "Traceback" not in outcome.stderr
    assert (own_home / "published").readlink() == before


def test_a_run_without_bids_makes_no_home(ibpa, tmp_path):
    outcome = ibpa("run")
    assert outcome.status == 2 and "--bids" in outcome.stderr
    assert not list(tmp_path.iterdir())


def test_real_auctions_with_real_clicks(ibpa, public_data, demo_home, tmp_path):
    home = fresh_home(demo_home, tmp_path / "ibpa-home")
    write_config(tmp_path, valuation_rule="intervals", auctions=1000, skip=[*EXTRAS, "audit"])
    bids = "--bids", public_data / "ebay_bids" / "final_bids.csv"
    clicks = "--clicks", public_data / "yandex_clicks" / "clicks.csv"
    result = ibpa("run", *bids, *clicks, "--segment-by", "item,days", "--json").json
    assert {row["mechanism"] for row in result["metrics"]} >= MECHANISMS
    effects = [
        row["effect"] for row in ibpa("sql", "FROM slot_effects ORDER BY slot", "--json").json
    ]
    assert len(effects) == 10 and effects[6] > effects[7] == effects[8] > effects[9]
    assert len(Plan.load(home / "plan.ibpa").segments) == 9
    refused = ibpa("demo", "--size", "tiny")
    assert refused.status == 2 and "results from real logs" in refused.stderr


def test_the_papers_preset_yields_to_what_the_user_sets(ibpa, demo_home, tmp_path):
    home = fresh_home(demo_home, tmp_path / "ibpa-home")
    bids, clicks = (export_logs(demo_home, tmp_path / f"{k}.csv", k) for k in ("bids", "clicks"))
    flags = [f"--set={key}={QUICK[key]}" for key in ("draws", "auctions", "audit_draws", "skip")]
    flags += ["--set=levels=3", "--set=generations=2", "--segment-by=behavior", "--slots=4"]
    flags += ["--set=doubt=0"]  # the paper's plan has no hedge, so none is searched for
    outcome = ibpa("run", "--bids", bids, "--clicks", clicks, "--preset", "paper", *flags)
    assert outcome.status == 0, outcome.stderr
    used = published(home, "SELECT key, value::JSON ->> '$' AS value FROM run_settings")
    expected = {key: str(value).lower() for key, value in PRESETS["paper"].items()} | {"slots": "4"}
    assert {row["key"]: row["value"] for row in used}.items() >= expected.items()
    # The population's curve comes from clearing prices, whichever solver is chosen.
    query = "SELECT solver, count(DISTINCT prior) FROM curve_fits WHERE prior NOT NULL GROUP BY 1"
    fits = published(home, query)
    assert [tuple(row.values()) for row in fits] == [("genetic", 1)]
    slots = "SELECT sum(slots) AS slots FROM segment_outcomes WHERE mechanism = 'IBPA'"
    assert published(home, slots)[0]["slots"] == pytest.approx(4)
    assert Plan.load(home / "plan.ibpa").rule == "published"
