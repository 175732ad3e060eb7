"""Budgets and the recommendation in real runs."""

import numpy as np
import pytest

from tests.defs.helpers import fresh_home, no_frills, published, write_config


def test_without_a_file_the_gain_is_shown_by_the_capped_share(demo_home):
    rows = published(demo_home, "FROM budget_outcomes")
    uplifts = published(demo_home, "FROM uplifts WHERE baseline = 'GSP-logged'")
    assert all(row["converged"] for row in rows)
    assert max(abs(row["uplift"]) for row in rows if row["capped_share"] == 1) < 0.03
    uncapped = {row["mechanism"]: row["uplift"] for row in rows if row["capped_share"] == 0}
    assert len(uplifts) == 9
    assert all(uncapped[row["mechanism"]] == pytest.approx(row["uplift"]) for row in uplifts)


def test_the_summary_opens_with_the_recommendation_and_its_gain_is_the_mechanisms(tiny_demo):
    home, outcome = tiny_demo
    (advice,) = published(home, "FROM recommendation")
    (plan,) = published(
        home, "FROM uplifts JOIN recommendation USING (mechanism) WHERE baseline = 'GSP-logged'"
    )
    assert advice["action"] == "pilot IBPA" and advice["uplift"] == plan["uplift"]
    (spend,) = published(home, "SELECT sum(daily_spend) AS total FROM advertiser_spend")
    assert advice["daily_gain"] == pytest.approx(plan["uplift"] * spend["total"])
    term, headline, *_ = outcome.stdout.splitlines()
    assert term.startswith("IBPA is an auction") and headline.startswith("Recommendation: Pilot")
    assert "if no budgets limit spend" in headline


def test_budgets_at_todays_spend_leave_no_reason_to_switch(ibpa, own_home, tmp_path):
    path = tmp_path / "budgets.csv"
    spend = published(own_home, "FROM advertiser_spend")
    lines = [f"{row['advertiser']},{row['daily_spend']}" for row in spend]
    scenario = ["run", "--home", own_home, "--scenario", "capped", "--budgets", path, "--json"]

    path.write_text("\n".join(["advertiser,daily_budget", *lines[:2], "nobody,5"]))
    with no_frills():
        refused = ibpa(*scenario)
    assert refused.status == 2 and "line 4: the logs have no advertiser 'nobody'" in refused.stderr

    path.write_text("\n".join(["advertiser,daily_budget", *lines]))
    with no_frills():
        result = ibpa(*scenario).json
    assert list(result)[:2] == ["recommendation", "plans"]
    assert result["recommendation"]["action"] == "keep today's auction"
    assert max(abs(plan["uplift"]) for plan in result["plans"]) < 0.03
    assert not any("budget" in warning for warning in result["warnings"])


def test_a_gain_that_a_plain_reserve_gives_is_no_reason_for_ibpa(
    ibpa, public_data, demo_home, tmp_path
):
    bids = public_data / "lab_auctions" / "second_price.csv"
    config = write_config(
        tmp_path, bids=[bids], segment_by=["good"], valuation_rule="auto", doubt=1
    )
    home = fresh_home(demo_home, tmp_path / "home")
    with no_frills():
        result = ibpa("run", "--config", config, "--home", home, "--json").json
    gains = {plan["mechanism"]: plan["uplift"] for plan in result["plans"]}
    assert gains["GSP-tuned"] > 0.75 * gains["IBPA-matched"] > 0.1
    assert result["recommendation"]["action"] in ("tune reserves", "get better data")
    assert result["recommendation"]["daily_gain"] is None


def test_first_price_cpm_logs_give_real_money_a_day_and_take_budgets_in_it(
    ibpa, demo_home, tmp_path
):
    bids = np.random.default_rng(0).uniform(1, 3, (3_000, 3)).round(4)
    rows = [
        f"{auction},2025-05-{1 + auction // 300:02},news,bidder-{bidder},{bid}"
        for (auction, bidder), bid in np.ndenumerate(bids)
    ]
    (tmp_path / "bids.csv").write_text("\n".join(["auction_id,date,site,advertiser,cpm", *rows]))
    daily = 100 * bids.max(axis=1).sum() / 1000 / 10  # from 1% of the traffic, over ten days
    budgets = [f"bidder-{bidder},{daily / 6}" for bidder in range(3)]
    (tmp_path / "budgets.csv").write_text("\n".join(["advertiser,daily_budget", *budgets]))
    logs = {"bids": ["bids.csv"], "segment_by": ["site"], "valuation_rule": "auto"}
    config = write_config(
        tmp_path, pricing="first-price", sampled_share=0.01, decision_only=True, **logs
    )
    home = fresh_home(demo_home, tmp_path / "home")
    with no_frills():
        outcome = ibpa("run", "--config", config, "--home", home, "--budgets", "budgets.csv")
    assert "on budgets of" in outcome.stderr
    assert "per 1,000 auctions" in (home / "report.html").read_text()
    (spend,) = published(home, "SELECT sum(daily_spend) AS total FROM advertiser_spend")
    (advice,) = published(home, "FROM recommendation")
    assert spend["total"] == pytest.approx(daily)
    assert advice["daily_revenue"] == pytest.approx(daily / 2, rel=0.02)
    assert advice["mechanism"] == "FP-logged"
