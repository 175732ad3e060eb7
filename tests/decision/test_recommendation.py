"""The rule, on invented results."""

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from ibpa_assets.budgets import BudgetOutcomes
from ibpa_assets.counterfactual.earnings import Earnings
from ibpa_assets.decision import recommend
from ibpa_assets.decision.coverage import Coverage
from ibpa_assets.rehearsal.decision_logs import ServedUplift
from ibpa_assets.robust import Hedge
from tests.decision.cases import (
    FAILED,
    INCONCLUSIVE,
    PASSED,
    ROBUST,
    SCALAR,
    TODAY,
    TUNED,
    audits,
    budgets,
    run,
)

KEEP, TUNE, RUN_SCALAR = "keep today's auction", "tune reserves", "run a scalar plan"
PILOT, DATA = "pilot IBPA", "get better data"
WIDE = [{"mechanism": ROBUST, "baseline": TODAY, "lower": -0.1, "upper": 0.9, "level": 0.9}]


@pytest.mark.parametrize(
    ("evidence", "action", "mechanism", "words"),
    [
        (run(), PILOT, ROBUST, "IBPA would gain 50%, against 10% from tuned reserves"),
        (run(open_low=0.18), PILOT, ROBUST, "IBPA would gain 18% to 50%"),
        (run(hedge=Hedge(fee=0.4, reserve=0.4)), PILOT, ROBUST, "VCG-fee would gain 50%"),
        (run(today="FP-logged"), PILOT, ROBUST, "slice of the traffic"),
        (run(tuned=(0.48, 0.09)), TUNE, TUNED, "50%, but that is not ahead by more than the doubt"),
        (run((0.4, 0.3)), TUNE, TUNED, "by degrees"),  # IBPA leads by 10, and may lag by 20
        (run((0.16, 0.16), robust=(0.5, -0.12)), PILOT, ROBUST, "against 16%"),  # 34 against 28
        (run((0.39, -0.09), robust=(0.52, -0.04)), PILOT, ROBUST, "against 39%"),
        (run((0.48, -0.1), robust=(0.5, 0.0)), PILOT, ROBUST, "against 48%"),  # it is safer too
        (run((0.6, -0.3)), PILOT, ROBUST, "Tuned reserves would gain 60%, but that could lose 30%"),
        (run(scalar=(0.9, 0.5)), PILOT, ROBUST, "50%"),  # with no hedge, it does not compete
        (run(scalar=(0.4, -0.05), rule="scalar"), RUN_SCALAR, SCALAR, "Try the plan"),
        (run(exact=(0.8, -0.4), rule="matched"), PILOT, ROBUST, "again with --rule robust"),
        (run(exact=(0.8, -0.1), rule="matched"), PILOT, "IBPA-matched", "IBPA would gain 80%"),
        (run(scalar=(0.4, 0), rule="scalar", audits=audits(SCALAR)), PILOT, ROBUST, "gain 50%"),
        (run(hedge=Hedge(scalar="OPT-SB-FD")), RUN_SCALAR, ROBUST, "A scalar plan would gain"),
        (run(coverage=Coverage("bids", 1, 900)), RUN_SCALAR, ROBUST, "scalar plan"),
        (run((0.01, 0), (0.02, 0), (0.029, 0)), KEEP, TODAY, "the best gives +2.9%"),
        (run((0.01, 0), robust=(0.5, -0.2)), DATA, TODAY, "could lose 20%"),
        (run((0.21, -0.3), robust=(0.15, -0.05)), DATA, TODAY, "trying higher reserves"),
        (run(coverage=Coverage("bids", 6, 69)), DATA, TODAY, "only 69 auctions"),
        (run(coverage=Coverage("bids", 50, 450, [9] * 50)), DATA, TODAY, "fewer segments"),
        (run(backtest=FAILED), DATA, TODAY, "does not reproduce today's"),
        (run(backtest=None), DATA, TODAY, "not back-tested"),
        (run(backtest=INCONCLUSIVE), TUNE, TUNED, "too inconclusive"),
        (run((0.0, 0), backtest=INCONCLUSIVE), DATA, TODAY, "Load more days"),
        (run(stress=None), DATA, TODAY, "Run again with the stress test"),
        (run((0.0, 0), intervals=WIDE), DATA, TODAY, "cannot tell that from no gain"),
        (run(audits=audits(ROBUST)), TUNE, TUNED, "10%"),
        (run(earnings=Earnings(TODAY, {}, {})), DATA, TODAY, "earns nothing"),
        (run(pacing=budgets()), KEEP, TODAY, "Without budgets it would be +50%"),
        (run(pacing=budgets(robust=None)), DATA, TODAY, "no pacing equilibrium"),
    ],
)
def test_each_case_gets_its_action_and_says_why(evidence, action, mechanism, words):
    found = recommend(evidence)
    assert (found.action, found.mechanism) == (action, mechanism)
    assert words in found.reason
    if mechanism == TODAY:
        assert found.uplift == found.worst_uplift == found.low_uplift == found.high_uplift == 0


CONTRADICTED = {"verdict": "contradicted", "uplift": -0.2}


@pytest.mark.parametrize(
    ("rehearsed", "action", "mechanism", "uplift", "words"),
    [
        ({ROBUST: CONTRADICTED}, TUNE, TUNED, 0.1, "Tuned reserves would gain 10%"),
        ({ROBUST: {"verdict": "contradicted", "uplift": 0.9}}, TUNE, TUNED, 0.1, "contradict that"),
        (dict.fromkeys([ROBUST, SCALAR, TUNED], CONTRADICTED), DATA, TODAY, 0, "part most in 'a'"),
        ({ROBUST: {"uplift": 0.42}}, PILOT, ROBUST, 0.42, "overrules the model's 50%"),
        ({ROBUST: {"uplift": 0.42, "auction_se": 0.05}}, PILOT, ROBUST, 0.5, "42% to 50%"),
        ({ROBUST: {"uplift": 0.3, "forecast": 0.3}}, PILOT, ROBUST, 0.5, "would gain 50%"),
        ({ROBUST: CONTRADICTED, TUNED: {"uplift": 0.15}}, TUNE, TUNED, 0.15, "model's 10%"),
        ({ROBUST: {"uplift": 0.55}}, PILOT, ROBUST, 0.5, "would gain 50%"),
        ({ROBUST: {"day_one": -0.3}}, PILOT, ROBUST, 0.5, "at the bids as logged, it loses 30.0%"),
        ({ROBUST: {"auction_se": 0.2}, TUNED: {"auctions": 60}}, DATA, TODAY, 0, "too few logged"),
        ({ROBUST: CONTRADICTED, TUNED: {"held_out_uplift": 0.08}}, TUNE, TUNED, 0.08, "gain 8%"),
        (
            {ROBUST: CONTRADICTED, SCALAR: CONTRADICTED, TUNED: {"day_one": -0.01}},
            DATA,
            TODAY,
            0,
            "they lose",
        ),
    ],
)
def test_the_rehearsal_has_the_last_word(rehearsed, action, mechanism, uplift, words):
    found = recommend(run(rehearsed=rehearsed))
    assert (found.action, found.mechanism) == (action, mechanism) and words in found.reason
    assert found.uplift == pytest.approx(uplift) and found.worst_uplift <= found.day_one_uplift


@pytest.mark.parametrize("columns", [{"day_one": -0.1}, {"verdict": "inconclusive"}])
def test_an_unproven_scalar_plan_is_only_a_pilot(columns):
    found = recommend(run(hedge=Hedge(scalar=SCALAR), rehearsed={ROBUST: columns}))
    assert (found.action, found.mechanism) == (PILOT, ROBUST) and "scalar plan" in found.reason


def test_the_gain_is_after_budgets_and_also_in_money():
    lower = budgets("given, values times 0.7", robust=0.04).outcomes[1:]
    paced = BudgetOutcomes(budgets(robust=0.2, today=0.9).outcomes + lower, TODAY)
    found = recommend(run(pacing=paced))
    assert (found.action, found.uplift, found.worst_uplift) == (PILOT, 0.2, 0.04)
    assert found.worst_scenario == "given, values times 0.7"
    assert (found.daily_gain, found.worst_daily_gain) == pytest.approx((360, 72))


def test_undated_logs_give_no_money_a_day():
    found = recommend(run(spend=[]))
    assert found.action == PILOT and found.daily_gain is found.daily_revenue is None


def test_after_launch_the_decision_logs_give_the_back_test_and_the_traffic():
    launched = {"coverage": Coverage("decisions", 6, 9000), "pacing": budgets("all capped")}
    for backtest, action in ((PASSED, PILOT), (FAILED, DATA)):
        found = recommend(run(backtest=backtest, daily_requests=300.0, **launched))
        assert (found.action, found.daily_revenue) == (action, 300)


@pytest.mark.parametrize(("tuned", "mechanism"), [(0.4, ROBUST), (0.48, TUNED)])
def test_after_launch_a_simpler_step_must_gain_about_as_much(tuned, mechanism):
    assert recommend(run((tuned, 0.3))).mechanism == TUNED
    assert (
        recommend(run((tuned, 0.3), coverage=Coverage("decisions", 6, 9000))).mechanism == mechanism
    )


def test_after_launch_a_poor_refit_is_no_reason_to_leave_a_plan_that_earns():
    nothing = {
        "coverage": Coverage("decisions", 6, 9000),
        **dict.fromkeys(["tuned", "scalar", "robust"], (0, 0)),
    }
    for uplift, action in (0.1, DATA), (-0.1, KEEP):
        found = recommend(
            run(**nothing, served=ServedUplift("", 9000, 1 + uplift, 1, uplift, 0.01))
        )
        assert (found.action, found.served_uplift) == (action, uplift)


def test_a_given_market_is_advised_on_the_stress_test_alone_and_says_so():
    found = recommend(run(coverage=Coverage("given", 6), backtest=None, spend=[]))
    assert found.action == PILOT and "no logs to check" in found.reason
    assert "checked against held-out logs" in found.doubt


@pytest.mark.parametrize(
    ("evidence", "words"),
    [
        (run(), "No log can show how advertisers will take"),
        (run(pacing=budgets("all capped", robust=0.2)), "Then the gain could be +20%"),
        (run(pacing=budgets("all capped", robust=0.2), open_low=0.1), "It may move as one"),
        (run(pacing=budgets(robust=0.2, gap=0.05)), "two ways, 5% of revenue apart"),
        (run(pacing=budgets(robust=None, **{TUNED: 0.05})), "found for IBPA-robust"),
        (run(audits=[]), "not audited"),
        (run(pacing=budgets("60% on return targets", robust=-0.2)), "could be -20%"),
        (run((0, 0), (0, 0), (0, 0), open_low=0.3), "IBPA-robust could gain 30%"),
    ],
)
def test_the_main_doubt_is_what_could_take_most_of_the_gain(evidence, words):
    assert words in recommend(evidence).doubt


FIGURES = st.tuples(st.floats(-0.2, 1), st.floats(-0.5, 0.5))


@settings(max_examples=200, deadline=None, derandomize=True, database=None)
@given(FIGURES, FIGURES, FIGURES, st.booleans())
@example((0.1, 0.0), (0.2, -0.3), (0.5, 0.1), True)  # in which it is
def test_ibpa_is_advised_only_when_it_is_tested_and_safe(tuned, scalar, robust, passed):
    found = recommend(run(tuned, scalar, robust, backtest=PASSED if passed else FAILED))
    assert found.worst_uplift <= found.low_uplift <= found.uplift + 1e-8 <= found.high_uplift + 2e-8
    assert found.worst_uplift >= -found.uplift / 4
    if found.action == PILOT:
        gain, worst = robust
        assert passed and gain >= 0.03 and worst >= -gain / 4
