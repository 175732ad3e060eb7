"""Truthfulness on small discrete markets, by trying every report against every rival."""

from itertools import product

import numpy as np
import pytest
from scipy.stats import qmc

from ibpa_assets.auction import build_plan
from ibpa_assets.auction.batch import DRAWS, Auctions
from ibpa_assets.counterfactual import audit
from ibpa_assets.market import Distribution
from ibpa_assets.pricing import CurveSettings
from tests.markets import roster, support

POINTS = 512  # of a Sobol net, which integrates over the rule's own randomness
RICH, POOR = Distribution.points([0.3, 0.6, 1.0]), Distribution.points([0.1, 0.4])
MARKET = roster(RICH, POOR, bidders=3)
TYPES, CHANCES = support(MARKET.priors[0])
REPORTS = np.vstack([TYPES, list(product([0, 0.2, 0.45, 0.8, 1.3], [0, 0.25, 0.6, 1.0]))])


def utilities(plan):
    """The expected utility of each type [rows] from each report [columns]."""
    cases = np.array(list(product(range(2), range(len(TYPES)), range(len(TYPES)))))
    draws = qmc.Sobol(3 * DRAWS, rng=0).random(128 * POINTS)[: len(cases) * POINTS]
    segments, first, second = cases.repeat(POINTS, axis=0).T.copy()
    size, weights = len(segments), CHANCES[first] * CHANCES[second] / 2 / POINTS
    auctions = Auctions(
        3 * np.arange(size + 1),
        segments,
        np.ones(size, int),
        np.zeros(size),
        np.tile(np.arange(3), size),
        np.ones(3 * size),
        TYPES[np.column_stack([first, first, second]).ravel()],
        draws.reshape(-1, DRAWS),
    )
    out, columns = plan.run(auctions), []
    for report in REPORTS:
        auctions.values[::3] = report
        plan.rerun_first(auctions, out)
        columns.append((TYPES[:, segments] - out.prices[::3]) @ (weights * out.shown[::3]))
    return np.transpose(columns)


def regrets(table):
    return table.max(axis=1) - np.diagonal(table)


@pytest.mark.parametrize("billing", ["flat", "proportional"])
@pytest.mark.parametrize("rule", ["matched", "resampled"])
@pytest.mark.parametrize("menus", ["additive", "bundles", "lotteries"])
def test_no_report_beats_the_truth_and_nobody_loses(menus, rule, billing):
    plan = build_plan(MARKET, rule, settings=CurveSettings(menus, levels=12), billing=billing)
    table = utilities(plan)
    assert regrets(table).max() < 1e-3
    assert np.diagonal(table).min() > -1e-3 and np.diagonal(table).max() > 0.02


def test_a_lie_pays_under_the_published_rule_and_the_audit_finds_it():
    plan = build_plan(MARKET, "published", settings=CurveSettings(levels=12))
    table = utilities(plan)
    assert regrets(table).max() > 0.01
    found = audit(plan, MARKET, types=240, draws=4000)
    enumerated = CHANCES @ regrets(table) / (CHANCES @ np.diagonal(table))
    assert not found.truthful
    assert found.mean_gain > enumerated - 3 * found.mean_gain_sampling_se
