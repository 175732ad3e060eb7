"""The paper's genetic solver: PyGAD with the paper's settings, on the exact choice rule.

The settings are in a footnote of the paper's section "Comparison of Mechanisms".
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ibpa_assets.pricing.bundles import all_bundles, bundle_prices
from ibpa_assets.pricing.draws import listed
from ibpa_assets.pricing.menus import FEE_SHADING, Menus, additive_menus
from ibpa_assets.pricing.problem import Candidate, Problem
from ibpa_assets.pricing.scoring import score_menus

_POPULATION, _PARENTS, _ELITES = 100, 50, 5
_CROSSOVER, _MUTATION = 0.8, 0.2
_PATIENCE = 40  # generations without a better menu, after which a level counts as solved
_BLEND_RANGE = (-0.5, 1.5)  # where a child may lie, with its parents at 0 and 1
_STEP_EXPONENTS = (-3.5, 0)  # a mutation's size is 10 to a power in this range


class Genome:
    """Menus of one class as genes in [0, 1]: each price as a share of the most worth asking."""

    def __init__(self, problem: Problem, bundles: bool) -> None:
        values = listed(problem.training[0])[0]
        self._probabilities = problem.probabilities
        self._bundles = all_bundles(len(problem.segments)) if bundles else None
        if self._bundles is None:
            worth = np.column_stack([values @ self._probabilities, values])
        else:
            worth = values @ (self._bundles * self._probabilities).T
        self.ranges = worth.max(axis=0) * 1.001 + 1e-30

    def encode(self, menus: Menus) -> np.ndarray:
        """The genes of a one-row menu that is additive or lists every bundle."""
        if self._bundles is None:
            prices = np.append(menus.fees, menus.prices)
        elif menus.option_counts[0] == len(self._bundles):
            prices = menus.option_prices[0, : len(self._bundles)]
        else:
            prices = bundle_prices(menus, 0, self._probabilities, self.ranges.max())
        return np.minimum(prices / self.ranges, 1)

    def decode(self, genes: np.ndarray) -> Menus:
        """A menu for each row of `genes`."""
        prices = genes * self.ranges
        if self._bundles is None:
            return additive_menus(prices[:, 0], prices[:, 1:])
        rows = len(genes)
        return additive_menus(np.zeros(rows), np.ones((rows, len(self._probabilities))))._replace(
            option_counts=np.full(rows, len(self._bundles)),
            option_shares=np.tile(self._bundles.astype(np.float32), (rows, 1, 1)),
            option_prices=(prices * FEE_SHADING).astype(np.float32),
        )


def evolve(
    problem: Problem, genome: Genome, cap: float, ancestors: Sequence[Candidate], seed: int
) -> Candidate:
    """The fittest menu under `cap`, from `ancestors`, blends of them and random menus."""
    import pygad

    rng = np.random.default_rng(seed)
    inherited = np.array([genome.encode(candidate.menus) for candidate in ancestors])
    population = rng.random((_POPULATION, inherited.shape[1]))
    blends = rng.dirichlet(np.ones(len(inherited)), _POPULATION // 2) @ inherited
    population[: len(blends)] = blends
    population[: len(inherited)] = inherited
    search = pygad.GA(
        num_generations=problem.settings.generations,
        initial_population=population,
        num_parents_mating=_PARENTS,
        parent_selection_type="tournament",
        keep_elitism=_ELITES,
        crossover_type=_blend,
        mutation_type=_mutate,
        fitness_func=_fitness(problem, genome, cap),
        fitness_batch_size=_POPULATION,
        stop_criteria=f"saturate_{_PATIENCE}",
        random_seed=seed,
        suppress_warnings=True,
    )
    search.run()
    best = search.population[np.argmax(search.last_generation_fitness)]
    history = np.array(search.best_solutions_fitness)
    recent_gain = float(1 - history[-_PATIENCE:][0] / history[-1]) if history[-1] > 0 else 0.0
    convergence = {
        "iterations": search.generations_completed,
        "residual": recent_gain,
        "converged": search.generations_completed < problem.settings.generations,
    }
    return Candidate(cap, genome.decode(best[None]), ancestors[0].clearing_prices, convergence)


def _fitness(problem: Problem, genome: Genome, cap: float) -> Callable[..., list[float]]:
    def fitness(search: Any, genes: np.ndarray, indices: Any) -> list[float]:
        menus = genome.decode(np.atleast_2d(np.asarray(genes, float)))
        sales = score_menus(menus, problem.groups, problem.training, problem.probabilities)
        gains = sales.revenue + problem.settings.utility_weight * sales.utility
        # A menu that oversells is offered only as often as the cap allows.
        return list(gains * cap / np.maximum(problem.usage(sales.served), cap))

    return fitness


def _blend(parents: np.ndarray, shape: tuple[int, int], search: Any) -> np.ndarray:
    """Blend crossover, which PyGAD lacks. It ignores `crossover_probability` for a custom one."""
    rng = search.numpy_random_generator
    first, second = parents[(rng.random((2, shape[0])) * len(parents)).astype(int)]
    crossed = rng.random((shape[0], 1)) < _CROSSOVER
    toward_second = crossed * rng.uniform(*_BLEND_RANGE, shape)
    return np.clip(first + toward_second * (second - first), 0, 1)


def _mutate(offspring: np.ndarray, search: Any) -> np.ndarray:
    """Steps come in every size, since one size either never settles or never explores."""
    rng = search.numpy_random_generator
    directions = rng.uniform(-1, 1, offspring.shape)
    steps = directions * 10 ** rng.uniform(*_STEP_EXPONENTS, (len(offspring), 1))
    mutated = rng.random(offspring.shape) < _MUTATION
    return np.clip(offspring + mutated * steps, 0, 1)
