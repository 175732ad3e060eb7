from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from ibpa_assets.analysis.steps.decision import _reason_to_wait
from ibpa_assets.auction.building import todays_plan
from ibpa_assets.auction.interim_allocation import Forecast
from ibpa_assets.decision import recommend
from ibpa_assets.decision.candidate import candidate_mechanism
from ibpa_assets.decision.promotion import (
    Check,
    allowing_for_error,
    checks_on,
    decide,
    over_the_limit,
    refit_check,
    revenue_check,
)
from ibpa_assets.rehearsal.comparing import AdvertiserChange
from ibpa_assets.robust import StressTest
from ibpa_assets.robust.stress import StressResult
from ibpa_assets.synthetic import random_market
from ibpa_assets.tracking.champion import Champion
from tests.decision.cases import FAILED, INCONCLUSIVE, ROBUST, SCALAR, TUNED, audits, budgets, run

VETTED, UNVETTED = Champion(1, "old", True, False), Champion(1, "old", False, False)
DEMO, SAME = Champion(1, "old", False, True), Champion(1, "new", True, False)


def stress_of(**uplifts):
    """Each plan's uplift with values low, as estimated and high, where today's auction earns 1."""
    results = [
        StressResult(str(factor), "values", factor, True, plan, 1 + uplift, uplift, 0.002)
        for plan, by_factor in uplifts.items()
        for factor, uplift in zip((0.7, 1, 1.25), by_factor, strict=True)
    ]
    return StressTest(tuple(results), "today")


@pytest.mark.parametrize(
    ("new", "current", "stress", "revenue"),
    [
        ((0.3, 0.4, 0.3), (-0.6, 0.6, 0.5), True, True),  # the current plan sits on a cliff
        ((0.4, 0.5, 0.4), (0.05, 0.6, 0.5), True, True),  # it is safe, but forgoes more
        ((0.025, 0.5, 0.4), (0.005, 0.6, 0.5), True, True),  # it is only barely safe
        ((0.3, 0.3, 0.2), (0.25, 0.6, 0.5), True, False),  # the new plan is just worse
        ((-0.05, 0.1, 0.1), (-0.5, 0.3, 0.2), True, True),  # neither is safe
        ((-0.5, 0.1, 0.1), (-0.05, 0.3, 0.2), False, False),
        ((-0.05, 0.1, 0.1), (0.1, 0.3, 0.2), False, False),
    ],
)
def test_only_a_riskier_plan_in_force_excuses_a_failed_check(new, current, stress, revenue):
    verdicts = {
        "audit": Check(False, "Lying pays."),
        "stress": Check(min(new) >= 0, "Stressed."),
        "revenue": Check(False, "It earns less."),
    }
    revised = allowing_for_error(verdicts, 1, lambda: stress_of(new=new, current=current))
    passed = {name: verdict.passed for name, verdict in revised.items()}
    assert passed == {"audit": False, "stress": stress, "revenue": revenue}
    assert revised["revenue"].message.startswith("It earns less.")


def decision(evidence, champion, unattended=False, earns_less=False, waits=False, **plan):
    """From the evidence, by way of the advice and its candidate."""
    advice = recommend(evidence)
    mechanism = candidate_mechanism(advice, evidence, evidence.rule)
    checks = checks_on(mechanism, advice, evidence) | {"revenue": Check(not earns_less, "")}
    checks |= {"approval": Check(False, "")} if waits else {}
    plan = {"version": 2, "hash": "new", "status": "candidate", "synthetic": False} | plan
    return mechanism, *decide(SimpleNamespace(**plan), checks, champion, unattended)


@pytest.mark.parametrize(
    ("evidence", "candidate", "promoted", "words"),
    [
        (run(), ROBUST, True, "is advised, and passed"),
        (run(scalar=(0.4, -0.05), rule="scalar"), SCALAR, True, "is advised, and passed"),
        (run(pacing=budgets()), ROBUST, False, "The advice is to keep today's auction. No change"),
        (run(pacing=budgets(robust=-0.03)), TUNED, False, "The advice is to keep today's auction"),
        (run(pacing=budgets(robust=-0.03, **{TUNED: -0.05})), ROBUST, False, "to keep today's"),
        (run(tuned=(0.48, 0.1)), TUNED, True, "passed the back-test, the rehearsal and the"),
        (run(tuned=(0.48, 0.1), rule="robust"), ROBUST, False, "The advice is to tune reserves"),
        (run(rehearsed={ROBUST: {"verdict": "inconclusive"}}), ROBUST, False, "pass the rehearsal"),
        (
            run((0, 0), backtest=INCONCLUSIVE),
            ROBUST,
            False,
            "is not advised and did not pass the back-test",
        ),
        (run(backtest=FAILED), ROBUST, False, "The advice is to get better data"),
        (run(audits=[]), ROBUST, False, "did not pass the audit, so version 1 stays"),
        (
            run((0, 0), audits=audits(ROBUST)),
            ROBUST,
            False,
            "not advised and did not pass the audit",
        ),
        (run((0, 0), robust=(0.5, -0.2)), ROBUST, False, "did not pass the stress check"),
        (run(exact=(0.8, -0.4), rule="matched"), "IBPA-matched", False, "is not advised"),
        (run(exact=(0.8, -0.1), rule="matched"), "IBPA-matched", True, "is advised"),
    ],
)
@pytest.mark.parametrize("unattended", [False, True])
def test_only_an_advised_plan_replaces_one(evidence, candidate, promoted, words, unattended):
    mechanism, decided, reason = decision(evidence, VETTED, unattended)
    assert (mechanism, decided) == (candidate, promoted) and words in reason


@pytest.mark.parametrize(
    ("evidence", "champion", "options", "promoted", "words"),
    [
        (run(pacing=budgets()), None, {}, True, "is not advised. It is written only because"),
        (run(backtest=INCONCLUSIVE), None, {"unattended": True}, True, "not deploy it unexamined"),
        (run(backtest=FAILED), None, {}, True, "not deploy it unexamined"),
        (run(backtest=FAILED), None, {"unattended": True}, False, "no plan is in force"),
        (run(pacing=budgets()), DEMO, {}, True, "has no other plan"),
        (run(pacing=budgets()), UNVETTED, {}, False, "version 1 stays"),
        (run(), UNVETTED, {"earns_less": True}, True, "has no plan that passed"),
        (run(), UNVETTED, {"earns_less": True, "unattended": True}, False, "version 1 stays"),
        (run(), VETTED, {"earns_less": True}, False, "the revenue check, so version 1 stays"),
        (run(), VETTED, {"status": "withdrawn"}, False, "rolled back by hand"),
        (run(), UNVETTED, {"synthetic": True}, False, "synthetic"),
        (run(), replace(VETTED, held=True), {}, False, "held since a rollback"),
        (run(), VETTED, {"waits": True}, False, "`ibpa plans promote 2` approves it"),
        (run(pacing=budgets()), None, {"waits": True}, False, "no plan is in force"),
        (run(), SAME, {}, True, "is unchanged, and stays in force."),
        (run(pacing=budgets()), SAME, {}, False, "stays in force. But it is not advised"),
    ],
)
def test_the_decision_depends_on_the_plan_in_force(evidence, champion, options, promoted, words):
    _, decided, reason = decision(evidence, champion, **options)
    assert decided == promoted and words in reason


@pytest.mark.parametrize(
    ("uplift", "before", "after"), [(-0.03, False, False), (0.01, True, False), (0.03, True, True)]
)
def test_after_launch_a_plan_must_beat_the_one_in_force_beyond_noise(uplift, before, after):
    current, coming = np.ones(100), np.zeros(100, bool)
    new = current + uplift + np.resize([0.1, -0.1], 100)  # so the standard error is 0.01
    assert revenue_check(uplift, 0.01, 1, 0.0).passed == before
    assert refit_check(new, current, coming, 1, 0.0).passed == after


def test_a_refit_that_wins_the_week_and_loses_tomorrow_is_refused():
    coming = np.arange(700) < 100
    check = refit_check(np.where(coming, 0.95, 1.1), np.ones(700), coming, 1, 0.0)
    assert not check.passed and "coming day of the week, it earns -5.00%" in check.message


def test_only_a_large_advertisers_change_needs_approval():
    changes = [AdvertiserChange("big", 0.2, 0.1, -0.3), AdvertiserChange("small", 0.01, 2.0, None)]
    assert "clicks of 'big' by -30%" in over_the_limit(changes, 0.25)
    assert over_the_limit(changes, 0.35) is None


@pytest.mark.parametrize(
    ("scenario", "blocks"), [("common factor", True), ("new name", False), ("second ad", False)]
)
def test_a_gain_from_lying_blocks_only_in_the_market_as_believed(scenario, blocks):
    failed = audits(ROBUST)[0]._replace(rivals=scenario)
    evidence = run(audits=[*audits(), failed])
    advice = recommend(evidence)
    assert checks_on(ROBUST, advice, evidence)["audit"].passed != blocks
    assert (advice.mechanism == ROBUST) != blocks


@pytest.mark.parametrize(
    ("revenue", "currency", "waits"),
    [(2e4, "USD", True), (2e-4, None, True), (0.02, "JPY", True), (0.03, None, False)],
)
def test_a_plan_whose_logs_may_be_in_other_units_waits_for_a_person(revenue, currency, waits):
    old = replace(todays_plan(random_market(0, 2, 3)), forecast=Forecast(0.02, 0), currency="USD")
    new = replace(old, forecast=Forecast(revenue, 0), currency=currency)
    options = SimpleNamespace(require_approval=False, approval_limit=None)
    assert bool(_reason_to_wait(new, old, None, options)) == waits
