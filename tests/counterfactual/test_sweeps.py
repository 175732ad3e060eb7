from dataclasses import replace

import numpy as np
import pytest

from ibpa_assets.counterfactual import (
    Study,
    compare,
    correlation_sweep,
    disclosure_sweep,
    information_sweep,
    welfare_frontier,
)
from ibpa_assets.errors import InputError
from tests.markets import QUICK, U, roster

STUDY = Study(replace(QUICK, refinements=0), 200_000)
PLAIN = roster(U(), U(), U(), U())
ATTRIBUTES = {"device": ("pc", "pc", "phone", "phone"), "age": ("young", "old") * 2}
MARKET = replace(PLAIN, segments=replace(PLAIN.segments, attributes=ATTRIBUTES))


def test_a_lone_bidder_is_best_told_nothing():
    rows = [row for row in disclosure_sweep(MARKET, STUDY) if row["mechanism"] == "OPT-SB"]
    assert [row["disclosure"] for row in rows] == ["none", "device", "age", "device, age"]
    np.testing.assert_allclose([row["revenue"] for row in rows[1:]], [0.27217, 0.27217, 0.25], 0.01)
    assert [row["best"] for row in rows] == [True, False, False, False]


def test_information_costs_a_scalar_auction_and_helps_ibpa():
    rows = information_sweep(MARKET, STUDY)
    scalar, ibpa = (
        [r["revenue"] for r in rows if r["mechanism"] == m] for m in ("OPT-SB", "IBPA-matched")
    )
    assert scalar[0] > scalar[1] > scalar[2]
    assert ibpa[0] == pytest.approx(scalar[0], rel=0.005) and min(ibpa) > 0.995 * ibpa[0]


def test_the_frontier_of_one_uniform_good():
    weights = np.array([0, 0.25, 0.5, 0.75, 1])
    rows = welfare_frontier(roster(U()), STUDY, weights=weights)
    prices = (1 - weights) / (2 - weights)
    np.testing.assert_allclose([r["revenue"] for r in rows], prices * (1 - prices), atol=0.008)
    np.testing.assert_allclose(
        [r["advertiser_welfare"] for r in rows], (1 - prices) ** 2 / 2, atol=0.008
    )


def test_a_floor_on_utility_is_met_at_the_least_cost_or_refused():
    study = replace(STUDY, mechanisms=("IBPA-matched",), utility_floor=0.32)
    (row,) = compare(roster(U()), study).metrics()
    assert row["advertiser_welfare"] == pytest.approx(0.324, abs=0.006)
    assert row["revenue"] == pytest.approx(0.2 * 0.8, abs=0.008)  # the price 0.2 leaves 0.32
    with pytest.raises(InputError, match="no plan leaves advertisers 0.6"):
        compare(roster(U()), replace(study, utility_floor=0.6))


def test_the_gain_from_bundling_ends_as_values_move_together():
    apart, together = correlation_sweep(PLAIN, STUDY, correlations=(0, 1))
    assert apart["uplift_over_opt_sb"] > 0.15 and apart["misfit_cost"] == 0
    assert together["uplift_over_opt_sb"] == pytest.approx(0, abs=0.005)
    assert together["misfit_cost"] > 0.02
