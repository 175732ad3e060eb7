from dataclasses import replace

import pytest

from ibpa_assets.counterfactual import Study, design_mechanisms
from ibpa_assets.market import Distribution
from ibpa_assets.pricing import fit_curves
from ibpa_assets.robust import (
    Hedge,
    HedgeChoice,
    build_plan,
    choose_hedge,
    hedged_plan,
    robust_plan,
)
from ibpa_assets.robust.changes import with_values_times
from ibpa_assets.robust.choice import Trial, best_trial, contenders
from ibpa_assets.synthetic.markets import random_market
from tests.markets import NOTHING, U, roster
from tests.robust.cases import SMALL, many_segments, stressed

SCALAR = Hedge(scalar="OPT-SB-FD")
BOLD, MILD, TIMID = Hedge(1, 0.05), Hedge(0.85, 0.15), Hedge(0.6, 0.3)


def uplifts(mechanism):
    return {r.scenario: r.uplift for r in stressed().results if r.mechanism == mechanism}


def test_the_robust_plan_survives_where_the_exact_plan_collapses():
    exact, robust = uplifts("IBPA-matched"), uplifts("IBPA-robust")
    assert exact["values times 0.7"] < 0 < min(robust.values())
    assert robust["as estimated"] > 0.7 * exact["as estimated"]
    assert stressed().choice.safe


def test_naive_bidders_make_the_hedge_deeper():
    market = many_segments()
    naive = replace(with_values_times(market, 0.62), equilibrium="truthful")
    choice = choose_hedge(replace(market, readings={"bids": naive}), settings=SMALL)
    assert choice.chosen.uplift < stressed().choice.chosen.uplift
    assert choice.chosen.worst_scenario.startswith("valuation rule bids")


def test_the_plan_approaches_the_exact_one_as_the_doubt_falls():
    market = many_segments()
    exact = build_plan(market, "matched", settings=SMALL)
    undoubted = build_plan(market, doubt=0, settings=SMALL)
    assert undoubted.hash == replace(exact, mechanism="IBPA-robust").hash
    learned = build_plan(replace(market, doubt=0.2), settings=SMALL)
    assert learned.forecast[0] > 0.97 * exact.forecast[0]


def test_one_segment_gets_a_scalar_plan():
    market = replace(roster(U(), bidders=2), reserves=(NOTHING,))
    choice = choose_hedge(market, settings=SMALL)
    assert choice.safe and choice.hedge.scalar
    assert "no better" in choice.reason


def test_nothing_is_safe_against_bidders_who_overpay():
    """In the highest equilibrium with two slots, the best bidder gives up half of its surplus."""
    market = roster(U(), bidders=3, slot_effects=(1.0, 0.1))
    choice = choose_hedge(replace(market, reserves=(NOTHING,)), settings=SMALL)
    assert not choice.safe
    assert "No plan is safe" in choice.reason
    assert choice.hedge.scalar


def test_a_utility_floor_rules_out_the_plans_that_miss_it():
    market = replace(roster(U(), U(), bidders=2), reserves=(Distribution.points([0.0]),) * 2)
    weighted = replace(SMALL, utility_weight=0.5)
    floor = hedged_plan(market, Hedge(0.8), settings=weighted).forecast[1]
    choice = choose_hedge(market, settings=weighted, utility_floor=floor)
    assert not any(trial.hedge.scalar for trial in choice.trials)
    tried = {trial.hedge for trial in choice.trials}
    assert Hedge(0.7) in tried and Hedge(0.95) not in tried


@pytest.mark.parametrize(
    ("outcomes", "winner", "words"),
    [
        # Each hedge's uplift as estimated, its worst uplift and its largest regret.
        ({BOLD: (0.5, -0.1, 0.1), MILD: (0.5, 0.1, 0.2), TIMID: (0.4, 0.2, 0.3)}, MILD, "least"),
        ({BOLD: (0.9, -0.02, 0.1), TIMID: (0.2, 0.1, 0.4)}, BOLD, "less than today's auction in"),
        ({BOLD: (0.5, -0.2, 0.1), SCALAR: (0.2, 0.01, 0.4)}, SCALAR, "no scenario"),
        ({MILD: (0.33, 0.1, 0.1), SCALAR: (0.3, 0.1, 0.15)}, SCALAR, "no better"),
        ({MILD: (0.4, 0.1, 0.1), SCALAR: (0.3, 0.1, 0.15)}, MILD, "least"),
        ({MILD: (0.5, 0.05, 0.1), SCALAR: (0.3, 0.15, 0.15)}, SCALAR, "beyond the doubt"),
        ({MILD: (0.1, -0.05, 0.1), SCALAR: (0.1, -0.2, 0.4)}, MILD, "No plan is safe"),
    ],
)
def test_regret_and_loss_count_together_and_a_scalar_plan_wins_within_the_doubt(
    outcomes, winner, words
):
    trials = tuple(
        Trial(hedge, uplift, worst, "any", regret, (uplift, worst))
        for hedge, (uplift, worst, regret) in outcomes.items()
    )
    choice = HedgeChoice(best_trial(trials), trials, doubt=1.0)
    assert choice.hedge == winner
    assert words in str(choice)
    assert choice.to_frame()["chosen"].sum() == 1


def test_only_hedges_that_could_be_the_best_of_their_family_stay_in_the_race():
    figures = {BOLD: (0.5, -0.3, 0.0), MILD: (0.5, 0.1, 0.4), TIMID: (0.4, 0.2, 0.5)}
    figures |= {Hedge(0.81): (0.5, 0.1, 0.44), SCALAR: (0.1, -0.2, 0.9)}
    trials = [
        Trial(hedge, up, worst, "any", regret) for hedge, (up, worst, regret) in figures.items()
    ]
    assert contenders(trials, 0.05) == [MILD, Hedge(0.81), SCALAR]
    assert contenders(trials, 0.3) == list(figures)


def test_the_race_ends_where_running_every_hedge_to_the_end_does(monkeypatch):
    raced = stressed().choice
    monkeypatch.setattr("ibpa_assets.robust.search.contenders", lambda x, _: [t.hedge for t in x])
    whole = choose_hedge(many_segments(), settings=SMALL)
    assert raced.hedge == whole.hedge and raced.trials != whole.trials
    assert raced.chosen.cost == pytest.approx(whole.chosen.cost, abs=0.01)


@pytest.mark.parametrize("hedge", [Hedge(), Hedge(0.9)])
def test_a_plan_that_fits_its_own_curves_is_the_one_that_is_given_them(hedge, monkeypatch):
    monkeypatch.setattr("ibpa_assets.robust.search.hedges_to_try", lambda *_: [hedge])
    market, how = roster(U(), U(0, 2), bidders=2), {"settings": SMALL, "auctions": 100, "doubt": 0}
    given = robust_plan(market, curves=fit_curves(market, SMALL), **how).plan
    assert robust_plan(market, **how).plan.hash == given.hash


def test_every_way_to_the_robust_plan_gives_the_same_one():
    market = many_segments()
    plan, choice = robust_plan(market, settings=SMALL)
    assert choice.hedge == stressed().choice.hedge != Hedge()
    study = Study(SMALL, mechanisms=("IBPA-robust",))
    assert design_mechanisms(market, study)["IBPA-robust"].hash == plan.hash
    assert build_plan(market, settings=SMALL).hash == plan.hash


def test_menus_that_fail_the_audit_give_way():
    """A large specialist that never meets itself has weak rivals in its own segments."""
    market = replace(
        random_market(4, segments=4, advertisers=6), equilibrium="lowest", distinct=True
    )
    assert choose_hedge(market, settings=SMALL, auctions=4000).hedge.family == "ibpa"
    plan, choice = robust_plan(market, settings=SMALL, auctions=4000)
    assert plan.rule != "matched" and "lying pays" in choice.reason
