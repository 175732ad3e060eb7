from dataclasses import replace

import pytest

from ibpa_assets.auction import build_plan
from ibpa_assets.counterfactual import audit, audit_scenarios
from ibpa_assets.errors import InputError
from ibpa_assets.incentives.result import Audit, Audited
from ibpa_assets.market import Counts
from tests.markets import QUICK, fitted, two_specialists


def audited(name, rule, **options):
    market, curves = fitted(name)
    return audit(build_plan(market, rule, curves=curves), market, **options)


def test_lying_pays_under_the_published_rule_when_segments_differ():
    found = audited("unequal", "published", types=256)
    assert not found.truthful
    assert found.mean_gain > 0.1 and found.mean_gain > 20 * found.mean_gain_se
    assert found.worst_gain > found.mean_gain
    assert found.revenue_lost > 0.1


@pytest.mark.parametrize(
    ("name", "rule"),
    [
        ("unequal", "matched"),
        ("unequal", "resampled"),
        ("unequal", "scalar"),
        ("paper", "published"),
    ],
)
def test_no_lie_pays_under_a_truthful_rule(name, rule):
    found = audited(name, rule, types=64)
    assert found.truthful and found.losing_share == 0
    assert abs(found.mean_gain) < 0.01 and abs(found.revenue_lost) < 0.01


class Overcharging:
    """A rule that adds part of one bid to every price, so that shading that bid pays."""

    def __init__(self, engine, share):
        self.engine, self.share = engine, share

    def settle(self, inventory, auctions, out, first_only):
        self.engine.settle(inventory, auctions, out, first_only)
        out.prices[:] += self.share * (auctions.values[:, 0] - out.prices).clip(0)


def test_a_fault_in_the_kernel_is_found_without_a_model_of_it():
    market, curves = fitted("paper")
    plan = build_plan(market, curves=curves)
    found = audit(replace(plan, engine=Overcharging(plan.engine, 1.5)), market, types=32)
    assert not found.truthful and found.losing_share > 0.1


def test_the_guarantee_ends_where_rivals_are_not_the_population():
    market = two_specialists(Counts.of({4: 1}))
    generalist = replace(
        market.advertisers[0], name="c", prior=fitted("paper")[0].priors[0], share=0.9
    )
    lopsided = [replace(market.advertisers[0], name=f"a{i}", share=0.3) for i in range(4)]
    market = replace(
        market, advertisers=(*lopsided, replace(market.advertisers[1], share=0.29), generalist)
    )
    found = audit_scenarios(build_plan(market, settings=QUICK), market, types=48, draws=8000)
    assert list(found) == ["assumed", "fixed roster", "drifted priors", "second ad"]
    assert [own.truthful for own in found.values()][:3] == [True, False, False]


def test_a_plan_for_another_market_is_refused():
    market, curves = fitted("paper")
    with pytest.raises(InputError, match="other segments or advertisers"):
        audit(build_plan(market, curves=curves), two_specialists())


def test_advertisers_that_the_plan_does_not_list_are_audited_as_its_newcomer():
    market = two_specialists(Counts.of({3: 1}))
    first, second = market.advertisers
    plan = build_plan(replace(market, newcomer=replace(first, name="new")), settings=QUICK)
    renamed = replace(market, advertisers=(replace(first, name="stranger"), second))
    listed, unlisted = (audit(plan, side, types=8, draws=800) for side in (market, renamed))
    assert unlisted == listed and listed.mean_utility > 0


def test_a_gain_that_passes_as_noise_is_not_reported_as_none():
    noisy = Audit(64, 1.0, 0.023, 0.007, 0.007, 0.0, 0.0, 0.0, 0.0, 0.1, 0.0, 0.0)
    assert noisy.truthful and "lying may pay" in noisy.heading()
    assert "a gain from lying that it passes" in Audited("IBPA-matched", "assumed", noisy).finding
