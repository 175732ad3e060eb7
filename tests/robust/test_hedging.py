from dataclasses import replace

import pytest

from ibpa_assets.auction import Plan, build_plan
from ibpa_assets.counterfactual import audit, simulate
from ibpa_assets.errors import InputError
from ibpa_assets.robust import Hedge, hedged_plan
from tests.markets import U, random_market, roster
from tests.robust.cases import SMALL, many_segments

CAUTIOUS = Hedge(level=0.75, spread=0.15)


@pytest.mark.parametrize("hedge", [CAUTIOUS, Hedge(level=0.75)])
@pytest.mark.parametrize("population", [True, False])
@pytest.mark.parametrize(("seed", "discrete"), [(0, False), (1, False), (2, False), (3, True)])
def test_a_hedged_plan_earns_its_forecast(seed, discrete, population, hedge):
    """The forecast assumes uniform quantiles in every segment, which is what truthfulness needs."""
    market = random_market(seed, population=population, discrete=discrete)
    plan = hedged_plan(market, hedge, settings=SMALL)
    (row,) = simulate(market, {"plan": plan}, 20_000).metrics()
    revenue, utility = plan.forecast
    assert abs(row["revenue"] - revenue) <= 4 * row["revenue_se"] + 0.002 * revenue
    assert row["advertiser_welfare"] == pytest.approx(utility, rel=0.05)


def test_one_bidder_is_offered_the_monopoly_price_of_the_hedged_prior():
    """Values U[0, 0.6] have the monopoly price 0.3, which U[0, 1] accepts 70% of the time."""
    plan = hedged_plan(roster(U()), Hedge(level=0.6), settings=SMALL)
    assert plan.forecast[0] == pytest.approx(0.3 * 0.7, abs=0.006)


def test_a_scalar_hedge_lowers_the_reserve_and_forecasts_on_the_believed_market():
    plan = hedged_plan(roster(U()), Hedge(level=0.6, scalar="OPT-SB-FD"), settings=SMALL)
    assert plan.rule == "scalar"
    assert plan.forecast == pytest.approx((0.3 * 0.7, 0.7**2 / 2), abs=0.001)


def test_lying_does_not_pay_but_would_without_the_believed_masses():
    market = roster(U(), U(0, 0.4), bidders=4)
    plan = hedged_plan(market, CAUTIOUS, settings=SMALL)
    assert audit(plan, market, types=24, draws=4000).truthful
    tariffs = plan.engine.tariffs
    wrong = tariffs._replace(masses=tariffs.masses * [1, 0.3])
    broken = replace(plan, engine=replace(plan.engine, tariffs=wrong))
    assert not audit(broken, market, types=24, draws=4000).truthful


def test_lying_does_not_pay_among_specialists():
    plan = hedged_plan(many_segments(), CAUTIOUS, settings=SMALL)
    assert audit(plan, many_segments(), types=16, draws=3000).truthful


def test_no_hedge_is_the_exact_plan():
    market = random_market(0)
    exact = build_plan(market, settings=SMALL)
    unhedged = hedged_plan(market, Hedge(), settings=SMALL)
    assert unhedged.hash == replace(exact, mechanism="IBPA-robust").hash


def test_a_hedged_plan_is_an_ordinary_plan_file(tmp_path):
    plan = hedged_plan(roster(U(), U()), Hedge(0.8), settings=replace(SMALL, menus="bundles"))
    plan.save(tmp_path / "plan.ibpa")
    loaded = Plan.load(tmp_path / "plan.ibpa")
    assert (loaded.rule, loaded.hash) == ("matched", plan.hash)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"level": 0}, "a positive level"),
        ({"spread": -1}, "a spread that is not negative"),
        ({"scalar": "GSP"}, "'GSP' is not a choice of scalar plan"),
        ({"scalar": "OPT-SB-FD", "spread": 1}, "no entry fee"),
    ],
)
def test_an_impossible_hedge_is_refused(fields, cause):
    with pytest.raises(InputError, match=cause):
        Hedge(**fields)
