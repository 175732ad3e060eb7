import json
import shutil

import pytest

from ibpa_assets.auction import Plan
from ibpa_assets.report.formats import amount
from ibpa_assets.serving.standing import read_standing_bids
from tests.defs.helpers import published
from tests.report.tables import Page
from tests.serving.plans import example_plan


def largest(home):
    query = "FROM advertiser_outlook WHERE bids = 'today' ORDER BY daily_spend DESC"
    return [row["advertiser"] for row in published(home, query)]


def test_any_plan_is_rehearsed_as_the_run_does_it(ibpa, demo_home):
    rows = ibpa("rehearse", demo_home / "plan.ibpa", "--home", demo_home, "--json").json
    stored = published(demo_home, "FROM rehearsal JOIN auction_plan USING (mechanism)")
    assert [(r["bids"], r["uplift"]) for r in rows] == [(r["bids"], r["uplift"]) for r in stored]
    (advice,) = published(demo_home, "FROM recommendation")
    assert advice["worst_uplift"] <= advice["day_one_uplift"] == rows[0]["uplift"]
    today = ibpa("rehearse", demo_home / "today.ibpa", "--home", demo_home)
    assert today.stdout.count("GSP-logged") == 2 and today.stdout.count("+0.0%") == 6


def test_a_foreign_plan_or_an_older_home_is_refused_by_name(ibpa, own_home):
    example_plan().save("other.ibpa")
    refused = ibpa("rehearse", "other.ibpa", "--home", own_home)
    assert refused.status == 2 and "other.ibpa: the plan has none of the segments" in refused.stderr
    (own_home / "published" / "auctions.npz").unlink()
    assert "Run again" in ibpa("rehearse", own_home / "plan.ibpa", "--home", own_home).stderr


def test_a_statement_has_the_advertisers_own_figures_and_no_rivals(ibpa, demo_home, tmp_path):
    name, *rivals = largest(demo_home)
    told = ibpa("statement", name, "--home", demo_home, "--out", "pages/a.html", "--json").json
    html = (tmp_path / "pages" / "a.html").read_text()
    (spend,) = published(demo_home, f"FROM advertiser_spend WHERE advertiser = '{name}'")
    assert [row["bids"] for row in told["outlook"]] == ["today", "as logged", "values"]
    assert told["outlook"][0]["daily_spend"] == spend["daily_spend"]
    assert amount(spend["daily_spend"]) in Page(html).text and "synthetic" in Page(html).text
    assert len(told["bids"]) == 6 and all(row["segment"] in html for row in told["bids"])
    assert not any(rival in html for rival in rivals) and "<script" not in html

    today = ("--plan", demo_home / "today.ibpa", "--out", "b.html", "--json")
    unchanged = ibpa("statement", name, "--home", demo_home, *today).json
    assert [row["spend_change"] for row in unchanged["outlook"]] == pytest.approx([0, 0, 0])
    for arguments, cause in (
        ([name[:-1], "--out", "c.html"], "Did you mean"),
        ([name, "--out", demo_home / "report.html"], "part of the published results"),
    ):
        refused = ibpa("statement", *arguments, "--home", demo_home)
        assert refused.status == 2 and cause in refused.stderr


def test_suggested_bids_serve_and_never_replace_an_advertisers_own(ibpa, demo_home, tmp_path):
    names, plan = largest(demo_home), shutil.copy(demo_home / "plan.ibpa", tmp_path)
    own = {"format": "ibpa-standing-bids", "version": 1, "bids": {names[0]: {"base": 0.01}}}
    (tmp_path / "bids.json").write_text(json.dumps(own))
    written = ibpa("suggest", "--home", demo_home, "--out", "bids.json", "--json").json
    offers = read_standing_bids(tmp_path / "bids.json")
    assert (written["kept"], offers[names[0]].base) == (1, 0.01) and set(names) <= set(offers)
    (tmp_path / "requests.jsonl").write_text(
        json.dumps({"segment": Plan.load(plan).segments.names[0]})
    )
    served = ibpa("auction", plan, "requests.jsonl", "--standing-bids", "bids.json")
    assert served.json["winners"] and not served.stderr
