from dataclasses import replace

import numpy as np
import pytest

from ibpa_assets.evidence.sensitivity import sensitivity
from ibpa_assets.synthetic import Traffic
from tests.estimation.logs import lognormal, market_of
from tests.evidence.cases import case_of

MARKET = market_of([lognormal(1)] * 6, effects=(1, 0.6), bidders=3)


@pytest.fixture(scope="module")
def result():
    return sensitivity(case_of(MARKET, Traffic(2000), mechanisms=("IBPA-matched",))[0])


def uplift(revenues):
    return revenues["IBPA-matched"] / revenues["GSP-logged"] - 1


def test_each_assumption_has_its_base_among_its_settings(result):
    assert set(result.base_settings) == {assumption for assumption, _ in result.scenarios}
    assert all(result.scenarios[key] == result.base for key in result.base_settings.items())
    assert result.base_settings["valuation_rule"] == "highest"


def test_assumptions_move_the_answer_as_theory_says(result):
    found = {setting: uplift(revenues) for (_, setting), revenues in result.scenarios.items()}
    assert found["0.9"] < found["0.5"] < found["0"]
    lowest = result.scenarios["equilibrium", "lowest"]
    assert lowest["GSP-logged"] < 0.9 * result.base["GSP-logged"]
    assert lowest["IBPA-matched"] == result.base["IBPA-matched"]


def test_anchoring_keeps_each_ratio_to_the_base(result):
    anchored = result.anchored({"IBPA-matched": 3.0, "GSP-logged": 2.0})
    assert uplift(anchored.base) == pytest.approx(0.5)
    key = ("correlation", "0.9")
    change = (1 + uplift(result.scenarios[key])) / (1 + uplift(result.base))
    assert 1 + uplift(anchored.scenarios[key]) == pytest.approx(1.5 * change)


def test_a_wild_bid_that_decides_the_papers_answer_is_noticed(result):
    assert result.without_top["GSP-logged"] == pytest.approx(result.base["GSP-logged"], rel=0.03)
    paper = {"priors": "pooled", "outlier_share": 0, "cap_quantile": 1, "top_piece": "paper"}
    case, _ = case_of(MARKET, Traffic(2000), **paper)
    wild = np.append([2e6, 1e6], case.log.bid[2:])
    found = sensitivity(replace(case, log=replace(case.log, bid=wild)))
    assert found.threshold < 100
    assert found.without_top["GSP-logged"] < 0.1 * found.base["GSP-logged"]
