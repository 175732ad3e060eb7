import pickle
from dataclasses import dataclass, replace

import numpy as np
import pytest

from ibpa_assets.counterfactual import design_mechanisms
from ibpa_assets.evidence.bootstrap import Bootstrap, bootstrap
from ibpa_assets.evidence.inputs import EstimationInputs
from ibpa_assets.synthetic import Traffic, random_market
from tests.evidence.cases import case_of


@dataclass
class Found:
    """Stands in for a comparison."""

    value: float
    error: float = 0.0

    def uplift(self, mechanism, baseline):
        return self.value, self.error


@pytest.fixture(scope="module")
def drawn():
    return case_of(random_market(0), Traffic(1200, days=20), auctions=5000)


@pytest.mark.parametrize("dated", [True, False])
def test_intervals_for_a_mean_cover_it_only_if_days_are_drawn_whole(drawn, monkeypatch, dated):
    monkeypatch.setattr(
        EstimationInputs, "score", lambda case, _: Found(np.expm1(case.log.reserve.mean()))
    )
    case, report = drawn
    rng, covered = np.random.default_rng(0), []
    for seed in range(200):
        shocks = rng.normal(0, 0.1, 20)[case.log.day % 20] + rng.normal(0, 0.1, 1200)
        log = replace(case.log, reserve=shocks, day=case.log.day if dated else 0 * case.log.day - 1)
        result = bootstrap(replace(case, log=log, seed=seed), report.take(np.arange(0)), {}, 12)
        lower, upper, _ = result.interval("a", "b", np.expm1(shocks.mean()))
        covered.append(lower < 0 < upper)
    assert result.resampled == ("days" if dated else "auctions")
    assert 0.85 <= np.mean(covered) <= 0.96 if dated else np.mean(covered) < 0.5


def test_simulation_error_is_kept_out():
    logs = np.random.default_rng(0).normal(0, 0.05, 4000)
    replicates = [Found(np.expm1(x), 0.03 * np.exp(x)) for x in logs]
    lower, upper, error = Bootstrap(replicates, "auctions", 10**6).interval("a", "b", 0.0)
    assert error == pytest.approx(0.04, rel=0.04)
    assert np.log1p([lower, upper]) == pytest.approx([-1.645 * error, 1.645 * error], rel=0.01)


def test_a_replicate_that_earns_nothing_leaves_no_interval():
    assert Bootstrap([Found(0.1), Found(np.nan)], "days", 10).interval("a", "b", 0.1) is None


def test_replicates_travel_as_pickles_and_give_the_same_numbers(drawn):
    def elsewhere(tasks, label):
        return [pickle.loads(pickle.dumps(task))() for task in tasks]

    designed = design_mechanisms(drawn[0].market(), drawn[0].study)
    here, there = bootstrap(*drawn, designed, 3), bootstrap(*drawn, designed, 3, elsewhere)
    interval = here.interval("GSP-tuned", "GSP-logged", 0.1)
    assert interval == there.interval("GSP-tuned", "GSP-logged", 0.1)
    assert interval[0] < 0.1 < interval[1]


def test_each_replicate_refits_the_click_model(drawn):
    result = bootstrap(*drawn, {}, 3, lambda tasks, label: [task.func.__self__ for task in tasks])
    assert len({case.clicks.slot_effects[1] for case in result.replicates}) == 3
    assert {len(np.unique(case.log.day)) for case in result.replicates} == {10}
