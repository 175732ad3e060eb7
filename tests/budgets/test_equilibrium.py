"""Pacing equilibria against answers worked by hand, brute force, and their own definition."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import qmc

from ibpa_assets.auction import Gsp, build_plan
from ibpa_assets.auction.batch import Outcomes
from ibpa_assets.budgets import equilibrium, pace, paced
from ibpa_assets.budgets.equilibrium import Pacing
from ibpa_assets.budgets.limits import Budgets
from ibpa_assets.budgets.pools import pool_advertisers
from ibpa_assets.counterfactual import simulate
from ibpa_assets.errors import InputError
from ibpa_assets.market import Counts
from ibpa_assets.synthetic.markets import random_market as population
from tests.budgets.markets import brute_force, fixed_values, limited, solved
from tests.markets import QUICK, U, random_market, roster

TWO_UNIFORM = roster(U(), bidders=2)


@pytest.mark.parametrize(
    ("market", "multipliers", "spend"),
    [
        # Bidding m times U[0,1] against U[0,1] costs m^2 / 6. The rival pays m / 2 - m^2 / 3.
        (limited(TWO_UNIFORM, [1 / 24]), [0.5, 1], [1 / 24, 1 / 6]),
        # When both bid m times their values, each pays m / 6.
        (limited(TWO_UNIFORM, [0.1, 0.1]), [0.6, 0.6], [0.1, 0.1]),
        # The first wins a value of m / 3 for m^2 / 6, so its return is 2 / m.
        (limited(TWO_UNIFORM, targets=[2.5]), [0.8, 1], [0.64 / 6, 0.4 - 0.64 / 3]),
        # Two autobidders each win 1 / 3 for m / 6, and bid above their values.
        (limited(TWO_UNIFORM, targets=[1.25, 1.25]), [1.6, 1.6], [1.6 / 6, 1.6 / 6]),
        # The first ties at 0.5, and wins the 60% of ties that it can afford.
        (limited(fixed_values([1], [0.5]), [0.3]), [0.5, 1], [0.3, 0.2]),
        # Both budgets together set the price.
        (limited(fixed_values([1], [1]), [0.2, 0.3]), [0.5, 0.5], [0.2, 0.3]),
        # Each wins its better segment, half of the time, and pays half the other's multiplier.
        # At 0.4 and 0.8 the two tie in the first, and the first advertiser takes half of it.
        (limited(fixed_values([1, 0.5], [0.5, 1]), [0.1, 0.2]), [0.4, 0.8], [0.1, 0.2]),
        # With no money it leaves, and its rival pays nothing.
        (limited(TWO_UNIFORM, [0.0]), [0, 1], [0, 0]),
    ],
)
def test_equilibria_worked_by_hand(market, multipliers, spend):
    result = solved(market, auctions=100_000)
    assert result.converged
    np.testing.assert_allclose(result.paced.multipliers, multipliers, rtol=0.015)
    np.testing.assert_allclose(result.ledger.spend[:-1], spend, rtol=0.015)


@pytest.mark.parametrize(
    ("budgets", "targets"),
    [
        ([0.05, 0.3, 0.2, None], [None] * 4),
        ([0.08, None, 9.0, 0.3], [None, 2.5, 1.8, None]),
    ],
)
def test_a_brute_force_twin_finds_the_same_equilibrium(budgets, targets):
    scales, effects = np.array([1.0, 1.5, 2.0, 2.5]), [1.0, 0.5]
    market = roster(U(), bidders=4, slot_effects=effects)
    scaled = [replace(a, scale=s) for a, s in zip(market.advertisers, scales, strict=True)]
    result = solved(
        limited(replace(market, advertisers=scaled), budgets, targets), auctions=150_000
    )
    values = qmc.Sobol(4, rng=0).random(2**12) * scales
    multipliers, spend = brute_force(values, effects, budgets, targets)
    assert multipliers.min() < 0.9
    np.testing.assert_allclose(result.paced.multipliers, multipliers, rtol=0.025)
    np.testing.assert_allclose(result.ledger.spend[:-1], spend, rtol=0.025)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("rule", ["gsp", "matched"])
def test_budgets_are_met_and_nobody_is_paced_with_money_left(seed, rule):
    market = random_market(seed, population=seed % 2 == 0, most_segments=3, most_bidders=5)
    mechanism = Gsp.logged(market) if rule == "gsp" else build_plan(market, settings=QUICK)
    sample = Pacing(market, 30_000).samples[-1]
    unpaced = sample.ledger(mechanism).spend[:-1]
    budgets = unpaced * np.random.default_rng(seed).uniform(0.4, 1.3, len(unpaced))
    result = solved(limited(market, budgets), mechanism, sample.auctions)
    ledger = sample.ledger(result.paced).pooled(result.pools)
    spend, joint_budgets = ledger.spend[:-1], np.bincount(result.pools, budgets)
    tolerance = np.maximum(0.01 * joint_budgets, ledger.largest_payment[:-1])
    is_paced = np.bincount(result.pools, result.paced.multipliers < 1) > 0
    assert result.converged and result.paced.multipliers.max() <= 1
    assert (spend <= joint_budgets + tolerance).all()
    assert (spend >= joint_budgets - tolerance)[is_paced].all()


def test_budgets_hold_on_auctions_that_the_search_never_saw():
    market = limited(roster(U(), U(0, 0.5), bidders=3), [0.03, 0.05])
    plans = {"plan": build_plan(market, settings=QUICK)}

    def spend(mechanisms):
        return [row["spend"] for row in simulate(market, mechanisms, 400_000).by_advertiser()][:2]

    assert min(spend(plans)) > 0.1
    assert spend(pace(market, plans, 200_000)) == pytest.approx([0.03, 0.05], rel=0.02)


def test_budgets_that_never_bind_change_nothing():
    market = limited(roster(U(), U(), bidders=3), [5.0, 5.0])
    plans = {"plan": build_plan(market, settings=QUICK), "gsp": Gsp.logged(market)}
    paced_plans = pace(market, plans, 5_000)
    assert (
        simulate(market, paced_plans, 5_000).metrics() == simulate(market, plans, 5_000).metrics()
    )


class Charging:
    """Shows every bid in slot 1, at a price that is a function of the bid."""

    def __init__(self, price):
        self.price = price

    def run(self, auctions):
        outcomes = Outcomes.blank(len(auctions.advertisers))
        outcomes.slots[:], outcomes.shown[:] = 1, 1.0
        outcomes.prices[:] = self.price(auctions.values[:, 0])
        return outcomes


def test_two_equilibria_show_as_a_gap_and_the_one_that_earns_less_is_followed():
    # Paying 0.5 for a bid of 0.5 meets the budget, and so does paying 0.4 for an unpaced bid.
    mechanism = Charging(lambda bid: np.where(bid > 0.9, 0.4, bid))
    market = limited(fixed_values([1], [2]), [0.5, 0.3])
    result = solved(market, mechanism, auctions=2_000)
    assert result.converged and result.gap == pytest.approx(1 - 0.7 / 0.8, abs=0.01)
    assert result.ledger.spend[:-1] == pytest.approx([0.4, 0.3], rel=0.01)


def test_a_search_that_does_not_converge_gives_no_answer(monkeypatch):
    for name in ("_FIRST_ROUNDS", "_LAST_ROUNDS"):
        monkeypatch.setattr(equilibrium, name, 1)
    market = limited(TWO_UNIFORM, [0.01])
    with pytest.raises(InputError, match="no pacing equilibrium was found under gsp"):
        pace(market, {"gsp": Gsp.logged(market)}, 2_000)


def test_bids_from_logs_are_already_paced_and_rise_under_a_cheaper_auction():
    market = replace(TWO_UNIFORM, equilibrium="lowest")
    today = Gsp.logged(market)
    pacing, budgets = Pacing(market, 20_000), Budgets.at_todays_spend(market, 1.0)
    assert pacing.solve(today, budgets).paced.multipliers.tolist() == [1, 1]

    class Discounted:
        def run(self, auctions):
            outcomes = today.run(auctions)
            return outcomes._replace(prices=0.8 * outcomes.prices)

    assert pacing.solve(Discounted(), budgets).paced.multipliers == pytest.approx(1.25, rel=0.01)


def test_thin_advertisers_share_a_multiplier_only_with_others_like_them():
    market = replace(population(0, advertisers=600), slots=Counts.of({1: 1.0}))
    headroom = np.resize([1.0, 1.0, 3.0, np.inf], 600)
    budgets = Budgets(market.shares * headroom, np.zeros(600), market.shares)
    pools = pool_advertisers(market, budgets, 20_000)
    assert 10 < pools.max() <= 20
    assert all(len(set(headroom[pools == pool])) == 1 for pool in set(pools))
    assert len(set(pool_advertisers(market, budgets, 10**7))) == 600


def test_auctions_that_do_not_fit_in_memory_are_drawn_again_alike(monkeypatch):
    market = population(1)
    kept = Pacing(market, 20_000).samples[-1].ledger(Gsp.logged(market))
    monkeypatch.setattr(paced, "_KEPT_CELLS", 1_000_000)
    sample = Pacing(market, 20_000).samples[-1]
    for _ in range(2):
        np.testing.assert_array_equal(sample.ledger(Gsp.logged(market)), kept)
