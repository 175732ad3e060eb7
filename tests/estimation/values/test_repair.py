import numpy as np
import pytest
from scipy.optimize import minimize

from ibpa_assets.estimation.values.repair import repair_effects, repair_prices, scratch_for


def costs(effect, price):
    return np.diff(effect * price, append=0) / np.diff(effect, append=0)


def auction(seed, most):
    rng = np.random.default_rng(seed)
    steps = rng.integers(3, most + 1)
    effect = np.cumprod(np.append(1, rng.uniform(0.6, 0.95, steps - 1)))
    return effect, np.sort(rng.lognormal(0, 0.5, steps))[::-1].copy(), steps


def least_change(weighted_costs, steps):
    return minimize(
        lambda d: np.sum((1 - d) ** 2),
        np.ones(steps),
        constraints={"type": "ineq", "fun": lambda d: -np.diff(weighted_costs(d))},
        method="SLSQP",
        options={"ftol": 1e-13, "maxiter": 500},
    )


@pytest.mark.parametrize("seed", range(25))
def test_weighting_prices_agrees_with_a_general_solver(seed):
    effect, price, steps = auction(seed, 20)
    best = least_change(lambda d: costs(effect, price * d), steps)
    repaired = price.copy()
    repair_prices(effect, repaired, steps, *scratch_for(steps))
    np.testing.assert_allclose(repaired / price, best.x, atol=1e-5)


def test_weighting_slot_effects_is_feasible_and_as_small_as_a_general_solver_finds():
    compared = 0
    for seed in range(30):
        effect, price, steps = auction(seed, 6)
        repaired = effect.copy()
        assert repair_effects(repaired, price, steps, *scratch_for(steps))
        assert (np.diff(costs(repaired, price)) < 1e-6).all()
        best = least_change(lambda d, e=effect, p=price: costs(e * d, p), steps)
        if best.success and best.fun > 1e-9 and (np.diff(effect * best.x) < 0).all():
            assert np.sum((1 - repaired / effect) ** 2) <= best.fun + 1e-6
            compared += 1
    assert compared >= 10


def test_tied_prices_defeat_the_printed_form_but_not_weighted_prices():
    effect, price = np.array([1, 0.6, 0.3]), np.array([4.0, 4.0, 1.0])
    assert not repair_effects(effect, price, 3, *scratch_for(3))
    assert effect.tolist() == [1, 0.6, 0.3]
    repair_prices(effect, price, 3, *scratch_for(3))
    assert (np.diff(costs(effect, price)) < 1e-9).all()
