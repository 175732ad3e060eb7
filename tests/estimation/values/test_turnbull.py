import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

from ibpa_assets.errors import InputError
from ibpa_assets.estimation.values.turnbull import turnbull

INF = np.inf


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ([(1, 5, 1), (2, 6, 1), (3, INF, 1)], [(3, 5, 1)]),
        ([(2, 2, 1), (3, 3, 5), (1, 3, 5)], [(2, 2, 1 / 6), (3, 3, 5 / 6)]),
        ([(0, 1, 1), (1, 2, 1)], [(0, 1, 0.5), (1, 2, 0.5)]),
        ([(1, 1, 3), (1, INF, 1)], [(1, 1, 0.75), (1, INF, 0.25)]),
    ],
)
def test_small_cases_have_their_known_answers(rows, expected):
    fit = turnbull(*np.transpose(rows))
    np.testing.assert_allclose(np.transpose([fit.lower, fit.upper, fit.mass]), expected, atol=1e-6)


@pytest.mark.parametrize(
    "name", ["bcos_Rad", "bcos_RadChem", "fay_shaw_example1", "gentleman_geyer"]
)
def test_published_estimates_are_reproduced(public_data, name):
    folder, (_, _, treatment) = public_data / "turnbull", name.partition("bcos_")
    data = pd.read_csv(folder / f"{'bcos' if treatment else name}.csv")
    data = data[data.treatment == treatment] if treatment else data
    published = pd.read_csv(folder / "published_npmle.csv").query("dataset == @name")
    fit = turnbull(data.left, data.right)
    found = np.transpose([fit.lower, fit.upper, fit.mass])
    np.testing.assert_allclose(found, published[["left", "right", "mass"]], atol=6e-5)


def test_a_self_consistent_point_that_is_no_maximum_is_passed_over():
    # Gentleman and Geyer's example: EM would also rest at (1/2, 0, 1/2).
    fit = turnbull([0, 1, 1, 0, 0, 2], [1, 3, 3, 2, 2, 3])
    np.testing.assert_allclose(fit.mass, 1 / 3, atol=1e-5)


def test_right_censoring_with_truncation_gives_the_product_limit():
    rng = np.random.default_rng(0)
    value, entry = rng.exponential(1, 600), rng.uniform(-0.5, 1, 600).clip(0)
    value, entry = value[value >= entry], entry[value >= entry]
    stop = entry + rng.exponential(2, len(entry))
    last, exact = np.minimum(value, stop), value <= stop
    fit = turnbull(last, np.where(exact, last, INF), floors=(entry, np.ones(len(entry))))
    events = np.sort(last[exact])[:, None]
    survival = np.cumprod(1 - 1 / ((entry <= events) & (last >= events)).sum(axis=1))
    assert fit.converged
    np.testing.assert_allclose(1 - np.cumsum(fit.mass)[: len(events)], survival, atol=1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_no_distribution_on_a_fine_grid_is_likelier(seed):
    rng = np.random.default_rng(seed)
    lower = rng.integers(0, 7, 25)
    upper = lower + rng.choice([0, 1, 2, 4, INF], 25)
    weights, grid = rng.integers(1, 5, 25), np.arange(0, 12, 0.5)[:, None]
    inside = ((grid > lower) & (grid <= upper)) | ((grid == lower) & (lower == upper))
    best = minimize(
        lambda p: weights.sum() * (p.sum() - 1) - weights @ np.log(p @ inside),
        np.full(len(grid), 1 / len(grid)),
        bounds=[(1e-12, 1)] * len(grid),
        tol=1e-13,
    )
    fit = turnbull(lower, upper, weights)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=2e-3)


def test_stopping_early_is_reported():
    rng = np.random.default_rng(0)
    lower = rng.random(500)
    assert not turnbull(lower, lower + rng.random(500), max_iterations=1).converged


@pytest.mark.parametrize("bounds", [([], []), ([2], [1]), ([np.nan], [1]), ([INF], [INF])])
def test_impossible_intervals_are_refused(bounds):
    with pytest.raises(InputError, match="run upward"):
        turnbull(*bounds)
