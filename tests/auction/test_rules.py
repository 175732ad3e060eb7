"""What the rules guarantee in every auction, on seeded random markets."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import stats

from ibpa_assets.auction import build_plan
from ibpa_assets.counterfactual import Study, design_mechanisms, simulate
from ibpa_assets.errors import InputError
from ibpa_assets.market import read_market
from ibpa_assets.pricing import fit_curves
from tests.auction import twin
from tests.auction.batches import drawn, realised
from tests.markets import NOTHING, QUICK, U, fitted, random_market, roster
from tests.serving.plans import EXAMPLES

CASES = [
    *((seed, population, False, "additive") for seed in range(3) for population in (True, False)),
    (3, True, True, "additive"),
    (5, True, True, "bundles"),
    (5, True, True, "lotteries"),
    (4, False, True, "lotteries"),
]
TRUTHFUL = ["matched", "resampled"]


@cache
def designed(seed, population, discrete, menus):
    market = random_market(seed, population=population, discrete=discrete, most_bidders=8)
    return market, fit_curves(market, replace(QUICK, menus=menus, scoring_draws=16384))


def uniformity(plan, market):
    """The largest gap in any segment between the quantiles' distribution and the uniform."""
    auctions = drawn(market, 60_000)
    segments, quantiles = realised(auctions)[0], plan.run(auctions).quantiles
    own = [quantiles[segments == t] for t in range(len(market.segments))]
    return max(stats.kstest(q, "uniform").statistic - 2 / np.sqrt(len(q)) for q in own)


@pytest.mark.parametrize("case", [case for case in CASES if case[-1] == "additive"], ids=str)
@pytest.mark.parametrize(
    ("billing", "equilibrium"), [("flat", "lowest"), ("proportional", "highest")]
)
def test_the_kernels_agree_with_their_numpy_twin(case, billing, equilibrium):
    market, curves = designed(*case)
    study, auctions = Study(QUICK, 5000, equilibrium, billing=billing), drawn(market, 3000)
    mechanisms = design_mechanisms(market, study, curves=curves)
    del mechanisms["VCG-fee"]  # its twin is in test_entry_fee.py
    for name, mechanism in mechanisms.items():
        for ours, theirs in zip(
            mechanism.run(auctions), twin.run(mechanism, auctions), strict=False
        ):
            np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-12, err_msg=name)


@pytest.mark.parametrize("rule", TRUTHFUL)
@pytest.mark.parametrize("case", CASES, ids=str)
def test_a_truthful_rule_is_feasible_uniform_and_never_bills_above_the_bid(case, rule):
    market, curves = designed(*case)
    plan, auctions = build_plan(market, rule, curves=curves), drawn(market, 20_000)
    out, auction = plan.run(auctions), np.arange(20_000).repeat(np.diff(auctions.offsets))
    taken = (auction * 100 + out.slots)[out.slots > 0]
    assert len(np.unique(taken)) == len(taken) > 0
    assert (out.slots <= auctions.slots[auction]).all()
    assert ((out.shown >= 0) & (out.shown <= (out.slots > 0))).all()
    assert (out.prices <= realised(auctions)[1]).all()
    assert uniformity(plan, market) < 0.005


@pytest.mark.parametrize("billing", ["flat", "proportional"])
@pytest.mark.parametrize("rule", TRUTHFUL)
@pytest.mark.parametrize("case", CASES, ids=str)
def test_simulated_revenue_and_utility_are_the_curves_forecast(case, rule, billing):
    market, curves = designed(*case)
    plan = build_plan(market, rule, curves=curves, billing=billing)
    (row,) = simulate(market, {"plan": plan}, 50_000).metrics()
    for key, expected in zip(("revenue", "advertiser_welfare"), plan.forecast, strict=True):
        assert row[key] == pytest.approx(expected, abs=4 * row[f"{key}_se"] + 1e-3 * expected)


def test_the_published_rule_fails_those_checks_when_segments_differ():
    market = roster(U(), NOTHING, bidders=10)
    curves = fit_curves(market, replace(QUICK, levels=100))
    plan, curve = build_plan(market, "published", curves=curves), curves["average/prior"]
    promised = np.sum(np.diff(curve.revenue) / np.diff(curve.q) * -np.diff((1 - curve.q) ** 10))
    assert promised == pytest.approx(0.6517, rel=3e-3)  # more than the whole surplus, 0.4545
    (row,) = simulate(market, {"plan": plan}, 400_000).metrics()
    assert row["revenue"] == pytest.approx(0.4091, abs=4 * row["revenue_se"])
    assert uniformity(plan, market) > 0.2
    auctions, (market, curves) = drawn(fitted("unequal")[0], 2000), fitted("unequal")
    flat = build_plan(market, "published", curves=curves).run(auctions)
    assert (flat.prices > realised(auctions)[1]).any()


def test_quantiles_stay_uniform_where_a_fee_is_as_small_as_rounding():
    market = read_market(EXAMPLES / "specialists.toml")
    assert uniformity(build_plan(market, settings=Study.coarse().curves), market) < 0.005


def test_the_resampled_rule_refuses_average_caps_and_names_the_segment():
    market, curves = fitted("unequal")
    with pytest.raises(InputError, match="does not exist here: in segment 'A'.*Use matched caps"):
        build_plan(market, "resampled", curves=curves, caps="average")


def test_tied_bids_win_equally_often():
    market, curves = fitted("unequal")
    auctions = drawn(market, 20_000)
    auctions.values[:] = 0.9
    wins = build_plan(market, "published", curves=curves).run(auctions).slots.reshape(-1, 4).sum(0)
    assert wins.sum() == 20_000 and stats.chisquare(wins).pvalue > 0.001


def test_twenty_slots_in_one_segment_earn_myersons_revenue():
    effects, bidders = 0.9 ** np.arange(20), 25
    market = roster(U(), bidders=bidders, slot_effects=effects)
    values = np.linspace(0.5, 1, 2001)
    ranks = stats.beta.pdf(values, bidders - np.arange(20)[:, None], np.arange(1, 21)[:, None])
    exact = effects @ np.trapezoid(ranks * (2 * values - 1), values)
    plans = {
        rule: build_plan(market, rule, settings=replace(QUICK, levels=100, scoring_draws=16384))
        for rule in ("published", *TRUTHFUL, "scalar")
    }
    for row in simulate(market, plans, 30_000).metrics():
        assert row["revenue"] == pytest.approx(exact, abs=4 * row["revenue_se"])
