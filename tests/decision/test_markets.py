"""Markets built to deserve each action get it, from a real analysis."""

from dataclasses import replace

import pytest

from ibpa_assets import analyse
from ibpa_assets.market import Counts, Distribution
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


PLANS = {
    "keep today's auction": {"IBPA-robust"},
    "tune reserves": {"GSP-tuned"},
    "run a scalar plan": {"IBPA-robust", "OPT-SB-FD", "OPT-SB-ND"},
    "pilot IBPA": {"IBPA-robust"},
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("action", MARKETS)
def test_a_market_gets_the_action_that_it_was_built_for(action):
    effort = {"levels": 16, "draws": 1024, "auctions": 20_000, "audit_types": 4, "audit_draws": 500}
    analysis = analyse(MARKETS[action](), **effort)
    advice = analysis.recommendation
    assert advice.action == action, advice.reason
    assert "no logs to check" in advice.reason and analysis.plan.mechanism in PLANS[action]
    earned = analysis.comparison.to_frame().set_index("mechanism").revenue[analysis.plan.mechanism]
    assert analysis.plan.forecast.revenue == pytest.approx(earned, rel=0.05)
    is_a_plan = action != "keep today's auction"
    assert (analysis.plan.mechanism == advice.mechanism) == is_a_plan
