from dataclasses import replace

from ibpa_assets.counterfactual import design_mechanisms
from ibpa_assets.evidence.bootstrap import bootstrap
from ibpa_assets.evidence.held_out import check_held_out, held_out_advertisers
from ibpa_assets.synthetic import Traffic, random_market
from ibpa_assets.synthetic.markets import with_anonymous_values
from tests.evidence.cases import case_of

PLAN = "IBPA-matched"


def standing_case(advertisers):
    market = with_anonymous_values(random_market(2, advertisers=advertisers, kinds=1), 0.3)
    return case_of(market, Traffic(4000, "bayes-nash", standing=1.0), mechanisms=(PLAN,))


def test_a_plan_fitted_to_many_advertisers_holds_for_others_and_one_fitted_to_six_does_not():
    many, few = (held_out_advertisers(standing_case(size)[0]) for size in (600, 6))
    assert not check_held_out(many, PLAN).warnings
    assert check_held_out(few, PLAN).warnings


def test_fresh_bids_leave_nobody_to_hold_out():
    assert held_out_advertisers(case_of(random_market(0), Traffic(300))[0]) == []


def test_halving_only_the_days_would_understate_the_doubt_on_standing_bids(monkeypatch):
    case, report = standing_case(60)
    case = replace(case, study=replace(case.study, auctions=50_000))
    designed = design_mechanisms(case.market(), case.study)

    def spread():
        result = bootstrap(case, report, designed, 8)
        return result.interval(PLAN, "GSP-logged", 0.0)[2]

    by_advertiser = spread()
    monkeypatch.setattr("ibpa_assets.evidence.bootstrap.half_of_advertisers", lambda *_: None)
    assert by_advertiser > 1.5 * spread()
