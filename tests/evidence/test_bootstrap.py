import pickle
from dataclasses import replace

import numpy as np
import pytest

from ibpa_assets.counterfactual import design_mechanisms
from ibpa_assets.evidence.bootstrap import Bootstrap, bootstrap
from ibpa_assets.evidence.inputs import EstimationInputs
from ibpa_assets.synthetic import Traffic, random_market
from tests.evidence.cases import case_of


def replace_simulation(monkeypatch, log_ratios):
    """Mechanism a earns exp(log_ratios(half, batches)) times what b does."""

    def run(half, mechanisms, batches, size, seed):
        ratios = np.exp(log_ratios(half, batches)) * np.ones(len(batches))
        return np.column_stack([ratios, np.ones(len(batches))])

    monkeypatch.setattr(EstimationInputs, "market", lambda half: half)
    monkeypatch.setattr("ibpa_assets.evidence.bootstrap._simulate", run)
    return dict.fromkeys("ab")


@pytest.fixture(scope="module")
def drawn():
    return case_of(random_market(0), Traffic(1200, days=20), auctions=5000)


@pytest.mark.parametrize("dated", [True, False])
def test_intervals_for_a_mean_cover_it_only_if_days_are_drawn_whole(drawn, monkeypatch, dated):
    pair = replace_simulation(monkeypatch, lambda half, _: half.log.reserve.mean())
    case, report = drawn
    rng, covered = np.random.default_rng(0), []
    for seed in range(200):
        shocks = rng.normal(0, 0.1, 20)[case.log.day % 20] + rng.normal(0, 0.1, 1200)
        log = replace(case.log, reserve=shocks, day=case.log.day if dated else 0 * case.log.day - 1)
        result = bootstrap(replace(case, log=log, seed=seed), report.take(np.arange(0)), pair, 12)
        lower, upper, _ = result.interval("a", "b", np.expm1(shocks.mean()))
        covered.append(lower < 0 < upper)
    assert result.resampled == ("days" if dated else "auctions")
    assert 0.85 <= np.mean(covered) <= 0.96 if dated else np.mean(covered) < 0.5


def test_simulation_error_is_kept_out_whether_or_not_replicates_share_it():
    rng = np.random.default_rng(0)
    own, shared = rng.normal(0, 0.06, (4000, 4)), rng.normal(0, 0.06, 4)
    ours = np.exp(rng.normal(0, 0.04, (4000, 1)) + own + shared)
    revenues = np.stack([ours, np.ones_like(ours)], axis=2)
    lower, upper, error = Bootstrap(("a", "b"), revenues, "auctions", 10**6, 1).interval(
        "a", "b", 0
    )
    assert error == pytest.approx(0.04, rel=0.04)  # 0.05 with the noise left in
    assert np.log1p([lower, upper]) == pytest.approx([-1.645 * error, 1.645 * error], rel=0.01)


@pytest.mark.parametrize(
    ("noise", "precision", "fewest", "most"),
    [(0.001, 0.001, 4, 4), (0.0035, 0.001, 8, 20), (0.1, 0.001, 32, 32), (0.001, None, 32, 32)],
)
def test_replicates_simulate_until_their_noise_is_small(
    drawn, monkeypatch, noise, precision, fewest, most
):
    rng = np.random.default_rng(0)
    pair = replace_simulation(monkeypatch, lambda _, batches: rng.normal(0, noise, len(batches)))
    result = bootstrap(*drawn, pair, 40, precision=precision)
    batches = result.revenues.shape[1]
    assert fewest <= batches <= most
    assert result.variances("a", "b")[1] == pytest.approx(noise**2 / batches, rel=0.35)


def test_a_replicate_that_earns_nothing_leaves_no_interval():
    revenues = np.ones((3, 4, 2))
    revenues[1, :, 1] = 0
    assert Bootstrap(("a", "b"), revenues, "days", 10, 1).interval("a", "b", 0.1) is None


def test_replicates_travel_as_pickles_and_give_the_same_numbers(drawn):
    def elsewhere(tasks, label):
        return [pickle.loads(pickle.dumps(task))() for task in tasks]

    designed = design_mechanisms(drawn[0].market(), drawn[0].study)
    here, there = bootstrap(*drawn, designed, 3), bootstrap(*drawn, designed, 3, elsewhere)
    interval = here.interval("GSP-tuned", "GSP-logged", 0.1)
    assert interval == there.interval("GSP-tuned", "GSP-logged", 0.1)
    assert interval[0] < 0.1 < interval[1]


def test_each_replicate_refits_the_click_model(drawn, monkeypatch):
    halves = []
    pair = replace_simulation(monkeypatch, lambda half, _: halves.append(half) or 0.0)
    bootstrap(*drawn, pair, 3)
    assert len({half.clicks.slot_effects[1] for half in halves}) == 3
    assert {len(np.unique(half.log.day)) for half in halves} == {10}
