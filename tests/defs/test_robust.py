"""The demo's robust plan, in every table that speaks of it."""

import numpy as np

from ibpa_assets.auction import Plan
from ibpa_assets.market import Market
from ibpa_assets.robust import stress_test
from tests.defs.helpers import published

ROBUST = "IBPA-robust"


def test_the_robust_plan_is_promoted_compared_and_audited(demo_home):
    for table in ("auction_plan", "advertiser_changes", "segment_changes"):
        assert published(demo_home, f"SELECT DISTINCT mechanism FROM {table}") == [
            {"mechanism": ROBUST}
        ]
    audits = published(demo_home, "FROM incentive_audit WHERE scenario = 'assumed'")
    truthful = {row["mechanism"]: row["truthful"] for row in audits}
    assert truthful.keys() == {ROBUST, "IBPA-matched", "IBPA", "OPT-SB-ND", "VCG-fee"}
    assert truthful[ROBUST]
    (chosen,) = published(demo_home, "SELECT level, spread FROM hedge_candidates WHERE chosen")
    assert published(demo_home, "SELECT level, spread FROM hedge") == [chosen]


def test_the_stress_test_agrees_with_the_comparison_as_estimated(demo_home):
    rows = published(
        demo_home,
        """SELECT mechanism, s.uplift - u.uplift AS gap, s.uplift_se, u.uplift_se AS other_se
        FROM stress_test s JOIN uplifts u USING (mechanism), simulation
        WHERE value_factor = 1 AND baseline = today""",
    )
    assert len(rows) == 5
    for row in rows:
        assert abs(row["gap"]) < 4 * np.hypot(row["uplift_se"], row["other_se"]), row


def test_the_published_plan_has_the_published_worst_case_on_fresh_draws(demo_home):
    market, plan = Market.load(demo_home / "market.npz"), Plan.load(demo_home / "plan.ibpa")
    fresh = stress_test(market, plan, auctions=10_000, seed=5).worst("plan")
    query = "FROM stress_test WHERE mechanism = '{}' ORDER BY uplift LIMIT 1"
    (robust,), (exact,) = (published(demo_home, query.format(m)) for m in (ROBUST, "IBPA-matched"))
    assert abs(fresh.uplift - robust["uplift"]) < 4 * np.hypot(fresh.uplift_se, robust["uplift_se"])
    assert exact["uplift"] < -0.2 < 2 * fresh.uplift


def test_no_figure_for_the_advised_plan_lies_below_what_the_first_screen_owns_up_to(demo_home):
    (advice,) = published(demo_home, "FROM recommendation")
    today = "baseline = 'GSP-logged'"
    counted = {
        "joint_stress": "uplift",
        "stress_test WHERE within_doubt": "uplift",
        "rehearsal": "low_uplift",
        f"sensitivity WHERE {today}": "uplift",
        f"uplift_intervals WHERE {today}": "lower",
    }
    others = {
        "budget_outcomes": "uplift",
        "autobidder_outcomes": "uplift",
        "assumptions": "low_uplift",
    }
    for tables, floor in (counted, "worst_uplift"), (others, "left_out_uplift"):
        for table, column in tables.items():
            rows = published(demo_home, f"FROM {table}")
            lowest = min(row[column] for row in rows if row["mechanism"] == ROBUST)
            assert lowest >= min(advice["worst_uplift"], advice[floor] or 1) - 1e-12, table
