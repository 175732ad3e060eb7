"""Markets built to deserve each action get it, from real plans and a real stress test."""

from dataclasses import replace

import pytest

from ibpa_assets import stress_test
from ibpa_assets.decision import Evidence, recommend
from ibpa_assets.market import Counts, Distribution
from ibpa_assets.pricing import CurveSettings
from tests.markets import U, roster


def logged(market, reserve=0.0):
    reserves = (Distribution.points([reserve]),) * len(market.segments)
    return replace(market, reserves=reserves, equilibrium="lowest")


def of_all_sizes():
    """No common reserve suits advertisers whose values are a hundredfold apart."""
    market = roster(U(0.6, 1.4), bidders=6)
    advertisers = [
        replace(advertiser, scale=3.0**place, share=3.0**-place)
        for place, advertiser in enumerate(market.advertisers)
    ]
    return replace(market, advertisers=advertisers, bidders=Counts.of({2: 1.0}))


MARKETS = {
    "keep today's auction": lambda: logged(roster(U(), bidders=2), reserve=0.5),
    "tune reserves": lambda: logged(roster(U(), bidders=2)),
    "run a scalar plan": lambda: logged(of_all_sizes()),
    # Reserves are already at their best, and independent segments leave much to gain by bundling.
    "pilot IBPA": lambda: logged(roster(*[U()] * 8, bidders=2), reserve=0.5),
}


@pytest.mark.parametrize("action", MARKETS)
def test_a_market_gets_the_action_that_it_was_built_for(action):
    market = MARKETS[action]()
    test = stress_test(market, auctions=20_000, settings=CurveSettings.coarse())
    uplifts = [row | {"baseline": test.today} for row in test.rows() if row["value_factor"] == 1]
    scalars = [row for row in uplifts if row["mechanism"].startswith("OPT-SB")]
    best_scalar = max(scalars, key=lambda row: row["revenue"])["mechanism"]
    tables = {
        "log_summary": [{"auctions": 50_000, "segments": len(market.segments)}],
        "simulation": [{"today": test.today}],
        "auction_plan": [{"mechanism": "IBPA-robust", "best_scalar": best_scalar}],
        "hedge": [test.choice.row()],
        "uplifts": uplifts,
        "stress_test": test.rows(),
    }
    for passed, expected in ((True, action), (False, "get better data")):
        tables["check_results"] = [{"asset": "backtest", "passed": passed}]
        advice = recommend(Evidence(lambda table: tables.get(table, [])))
        assert advice.action == expected, advice.reason
