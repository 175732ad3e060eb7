"""The rule, on invented tables."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ibpa_assets.decision import Evidence, recommend

TODAY, TUNED, SCALAR, ROBUST = "GSP-logged", "GSP-tuned", "OPT-SB-ND", "IBPA-robust"
KEEP, TUNE, RUN_SCALAR = "keep today's auction", "tune reserves", "run a scalar plan"
PILOT, DATA = "pilot IBPA", "get better data"


def run(tuned=(0.1, 0.0), scalar=(0.2, -0.3), robust=(0.5, 0.1), today=TODAY, exact=None, **tables):
    """Each mechanism is a gain and a worst case."""
    gains = {TUNED: tuned, SCALAR: scalar, ROBUST: robust, "IBPA-matched": exact or robust}
    return {
        "log_summary": [{"auctions": 50_000, "segments": 6}],
        "simulation": [{"today": today}],
        "auction_plan": [{"mechanism": ROBUST, "best_scalar": SCALAR}],
        "check_results": checks(backtest=True, incentive_audit=True),
        "advertiser_spend": [{"daily_spend": 2000.0, "looks_capped": False}],
        "uplifts": [
            {"mechanism": name, "baseline": today, "uplift": gain, "uplift_se": 0.001}
            for name, (gain, _) in gains.items()
        ],
        "stress_test": [
            {"scenario": "low", "mechanism": name, "within_doubt": True, "uplift": worst}
            for name, (_, worst) in gains.items()
        ],
    } | tables


def checks(**passed):
    return [{"asset": asset, "passed": verdict} for asset, verdict in passed.items()]


def budgets(scenario="given", today=1.0, gap=0.0, **uplifts):
    uplifts = {TUNED: 0.0, SCALAR: 0.0, ROBUST: uplifts.pop("robust", 0.0)} | uplifts
    row = {"scenario": scenario, "start_gap": gap, "revenue": today}
    return [
        row | {"scenario": "none capped", "mechanism": TODAY, "revenue": 1.0, "uplift": 0.0},
        row | {"mechanism": TODAY, "uplift": 0.0},
        *(row | {"mechanism": name, "uplift": uplift} for name, uplift in uplifts.items()),
    ]


def advice(tables, **options):
    return recommend(Evidence(lambda table: tables.get(table, []), 0.1, **options))


INCONCLUSIVE = [{"segment": None, "gap": -0.15}]
WIDE = [{"mechanism": ROBUST, "baseline": TODAY, "lower": -0.1, "upper": 0.9, "level": 0.9}]


@pytest.mark.parametrize(
    ("tables", "action", "mechanism", "words"),
    [
        (run(), PILOT, ROBUST, "IBPA would gain 50%, against 20% from a scalar plan"),
        (run(today="FP-logged"), PILOT, ROBUST, "slice of the traffic"),
        (run(tuned=(0.35, -0.1)), TUNE, TUNED, "most of the 50% from IBPA"),
        (run(tuned=(0.35, -0.3)), TUNE, TUNED, "by degrees"),
        (run((0.35, -0.3), exact=(0.8, -0.4)), PILOT, ROBUST, "35%, but that could lose 30%"),
        (run((0.35, -0.05), exact=(0.8, -0.4)), TUNE, TUNED, "most of the 50% from IBPA"),
        (run(scalar=(0.4, -0.05)), RUN_SCALAR, SCALAR, "--rule scalar"),
        (
            run(scalar=(0.6, -0.5)),
            PILOT,
            ROBUST,
            "A scalar plan would gain 60%, but that could lose 50%",
        ),
        (run(hedge=[{"scalar": "OPT-SB-FD"}]), RUN_SCALAR, ROBUST, "A scalar plan would gain"),
        (run(log_summary=[{"auctions": 900, "segments": 1}]), RUN_SCALAR, ROBUST, "scalar plan"),
        (run((0.01, 0), (0.02, 0), (0.029, 0)), KEEP, TODAY, "the best gives +2.9%"),
        (run((0.01, 0), robust=(0.5, -0.2)), DATA, TODAY, "could lose 20%"),
        (run((0.21, -0.3), robust=(0.15, 0.05)), DATA, TODAY, "trying higher reserves"),
        (run(log_summary=[{"auctions": 69, "segments": 6}]), DATA, TODAY, "only 69 auctions"),
        (run(segment_probabilities=[{"auctions": 9}] * 50), DATA, TODAY, "fewer segments"),
        (run(check_results=checks(backtest=False)), DATA, TODAY, "does not reproduce today's"),
        (run(check_results=[]), DATA, TODAY, "not back-tested"),
        (run(backtest=INCONCLUSIVE), TUNE, TUNED, "too inconclusive"),
        (run((0.0, 0), backtest=INCONCLUSIVE), DATA, TODAY, "Load more days"),
        (run(stress_test=[]), DATA, TODAY, "Run again with the stress test"),
        (run((0.0, 0), uplift_intervals=WIDE), DATA, TODAY, "cannot tell that from no gain"),
        (run(check_results=checks(backtest=True, incentive_audit=False)), TUNE, TUNED, "10%"),
        (run(uplifts=[]), DATA, TODAY, "earns nothing"),
        (run(budget_outcomes=budgets()), KEEP, TODAY, "Without budgets it would be +50%"),
        (run(budget_outcomes=budgets(robust=None)), DATA, TODAY, "no pacing equilibrium"),
    ],
)
def test_each_case_gets_its_action_and_says_why(tables, action, mechanism, words):
    found = advice(tables)
    assert (found.action, found.mechanism) == (action, mechanism)
    assert words in found.reason
    if mechanism == TODAY:
        assert found.uplift == found.worst_uplift == 0


def test_the_gain_is_after_budgets_and_also_in_money():
    paced = budgets(robust=0.2, today=0.9) + budgets("given, values times 0.7", robust=0.04)[1:]
    found = advice(run(budget_outcomes=paced))
    assert (found.action, found.uplift, found.worst_uplift) == (PILOT, 0.2, 0.04)
    assert found.worst_scenario == "given, values times 0.7"
    assert (found.daily_gain, found.worst_daily_gain) == pytest.approx((360, 72))


def test_undated_logs_give_no_money_a_day():
    found = advice(run(advertiser_spend=[]))
    assert found.action == PILOT and found.daily_gain is found.daily_revenue is None


def test_after_launch_the_decision_logs_give_the_back_test_and_the_traffic():
    launched = {"learned_market": [{"requests": 9000}], "budget_outcomes": budgets("all capped")}
    for passed, action in ((True, PILOT), (False, DATA)):
        tables = run(check_results=checks(decision_backtest=passed), **launched)
        found = advice(tables, daily_requests=300.0)
        assert (found.action, found.daily_revenue) == (action, 300)


def varied(uplift):
    row = {"mechanism": ROBUST, "baseline": TODAY, "is_base": False}
    return [row | {"assumption": "correlation", "uplift": uplift}]


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        (run(), "No log can show how advertisers will take"),
        (run(budget_outcomes=budgets("60% capped", robust=0.2)), "capped, the gain is +20%"),
        (
            run(budget_outcomes=budgets("60% capped", robust=0.2), sensitivity=varied(0.1)),
            "the correlation of an advertiser’s values across segments",
        ),
        (run(budget_outcomes=budgets(robust=0.2, gap=0.05)), "two ways, 5% of revenue apart"),
        (run(budget_outcomes=budgets(robust=None, **{TUNED: 0.05})), "found for IBPA-robust"),
        (run(check_results=checks(backtest=True)), "not audited"),
        (
            run(autobidder_outcomes=[{"mechanism": ROBUST, "uplift": -0.2, "capped_share": 0.6}]),
            "60% of spend comes from autobidders that keep today’s return, revenue changes by -20%",
        ),
        (run((0, 0), (0, 0), (0, 0), sensitivity=varied(0.3)), "IBPA-robust would gain 30%"),
    ],
)
def test_the_main_doubt_is_what_could_take_most_of_the_gain(tables, words):
    assert words in advice(tables).doubt


FIGURES = st.tuples(st.floats(-0.2, 1), st.floats(-0.5, 0.5))


@settings(max_examples=200, deadline=None, derandomize=True, database=None)
@given(FIGURES, FIGURES, FIGURES, st.booleans())
def test_ibpa_is_advised_only_when_it_is_tested_safe_and_well_ahead(tuned, scalar, robust, passed):
    found = advice(run(tuned, scalar, robust, check_results=checks(backtest=passed)))
    assert found.worst_uplift <= found.uplift and found.worst_uplift >= -found.uplift
    if found.action == PILOT:
        gain, worst = robust
        assert passed and gain >= 0.03 and worst >= -gain / 4 and 1.5 * tuned[0] <= gain
