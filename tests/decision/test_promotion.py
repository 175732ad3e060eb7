import pytest

from ibpa_assets.decision.promotion import Verdict, allowing_for_error
from ibpa_assets.robust import StressTest
from ibpa_assets.robust.stress import StressResult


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
        "audit": Verdict(False, "Lying pays."),
        "stress": Verdict(min(new) >= 0, "Stressed."),
        "revenue": Verdict(False, "It earns less."),
    }
    revised = allowing_for_error(verdicts, 1, lambda: stress_of(new=new, current=current))
    passed = {name: verdict.passed for name, verdict in revised.items()}
    assert passed == {"audit": False, "stress": stress, "revenue": revenue}
    assert revised["revenue"].message.startswith("It earns less.")
