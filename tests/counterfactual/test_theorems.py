"""The paper's theorems where they hold, on seeded random markets."""

from dataclasses import replace

import numpy as np
import pytest

from ibpa_assets.auction import build_plan
from ibpa_assets.counterfactual import (
    Study,
    audit,
    compare,
    design_mechanisms,
    ex_ante_bound,
    simulate,
)
from ibpa_assets.market import Partition
from ibpa_assets.pricing import CurveSettings, fit_curves
from tests.markets import QUICK, random_market
from tests.optimum import optimal_revenue

TRUTHFUL = ("IBPA-matched", "IBPA-resampled")
SETTINGS = replace(QUICK, levels=48, scoring_draws=16384, refinements=0)
LOTTERIES = CurveSettings("lotteries", levels=24, draws=256, scoring_draws=256)


def assert_no_less(result, mechanism, baseline):
    uplift, error = result.uplift(mechanism, baseline)
    assert uplift > -0.005 - 2 * error, (mechanism, baseline)


@pytest.mark.parametrize("seed", range(6))
def test_theorem_1_against_the_exact_optimum(seed):
    market = random_market(seed, discrete=True)
    curves, optimum = fit_curves(market, LOTTERIES), optimal_revenue(market)
    assert optimum <= ex_ante_bound(market, curves) * 1.002
    for rule in ("matched", "resampled"):
        revenue = build_plan(market, rule, curves=curves).forecast[0]
        assert (1 - 1 / np.e) * optimum <= revenue <= optimum * (1 + 1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_theorem_2_and_truthfulness_in_a_population(seed):
    market = random_market(seed)
    study = Study(
        SETTINGS, 20_000, "lowest", ("GSP-FD", "GSP-tuned", "OPT-SB-FD", "OPT-SB-ND", *TRUTHFUL)
    )
    mechanisms = design_mechanisms(market, study, seed)
    result = simulate(market, mechanisms, 30_000, seed)
    for mechanism in TRUTHFUL:
        assert_no_less(result, mechanism, "OPT-SB-FD")
        assert_no_less(result, mechanism, "OPT-SB-ND")
    assert_no_less(result, "OPT-SB-FD", "GSP-FD")
    assert_no_less(result, "OPT-SB-FD", "GSP-tuned")
    assert audit(mechanisms["IBPA-matched"], market, types=16, draws=3000).truthful


@pytest.mark.parametrize("seed", range(4))
def test_theorem_2_against_null_disclosure_on_any_roster(seed):
    market = random_market(seed, population=False)
    result = compare(market, Study(SETTINGS, 30_000, "lowest", ("GSP-ND", "OPT-SB-ND", *TRUTHFUL)))
    for mechanism in TRUTHFUL:
        assert_no_less(result, mechanism, "OPT-SB-ND")
    assert_no_less(result, "OPT-SB-ND", "GSP-ND")


@pytest.mark.parametrize("seed", [0, 4, 5])
def test_theorems_2_and_3_between_the_extremes(seed):
    market = random_market(seed, discrete=True)
    full, pair, null = market.segments.full, Partition.from_labels("xxy"), market.segments.null
    # From the least that the publisher knows to the most, and then to the most that it tells.
    regimes = [(null, null), (pair, null), (full, null), (full, pair), (full, full)]
    mechanisms = {}
    for i, (information, disclosure) in enumerate(regimes):
        study = Study(
            LOTTERIES,
            1000,
            mechanisms=("IBPA-matched", "OPT-SB-PD"),
            information=information,
            disclosure=disclosure,
        )
        mechanisms |= {f"{name} {i}": own for name, own in design_mechanisms(market, study).items()}
    result = simulate(market, mechanisms, 100_000)
    for better, worse in [(1, 0), (2, 1), (2, 3), (3, 4)]:
        assert_no_less(result, f"IBPA-matched {better}", f"IBPA-matched {worse}")
    assert_no_less(result, "IBPA-matched 2", "OPT-SB-PD 3")
    for alike in (0, 4):  # with nothing left to bundle, IBPA is the scalar optimum
        uplift, error = result.uplift(f"IBPA-matched {alike}", f"OPT-SB-PD {alike}")
        assert abs(uplift) < 0.003 + 3 * error
