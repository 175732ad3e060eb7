"""From a pricing problem to its candidate menus: a family for each way of finding them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ibpa_assets.errors import InputError
from ibpa_assets.pricing import bundles, lotteries
from ibpa_assets.pricing.additive import SmoothedTariff
from ibpa_assets.pricing.bundles import SmoothedOptions, all_bundles, bundle_prices
from ibpa_assets.pricing.draws import Draws
from ibpa_assets.pricing.genetic import Genome, evolve
from ibpa_assets.pricing.gradient import refine
from ibpa_assets.pricing.interpolation import interpolated, levels_to_solve
from ibpa_assets.pricing.ladder import Ladder
from ibpa_assets.pricing.posted import BundleDemand, separate_prices
from ibpa_assets.pricing.problem import Candidate, Problem
from ibpa_assets.pricing.scoring import Sales, score_menus
from ibpa_assets.pricing.settings import GENETIC, POSTED_PRICES
from ibpa_assets.pricing.two_part import two_part_tariffs

# The names of the families that other steps look up.
SEPARATE, PURE_BUNDLE, _LAST_FIT = "separate prices", "pure bundle", "last fit"
Families = dict[str, list[Candidate]]

# A population has a menu for each group at each level, and gains under 0.1% from more levels.
_MOST_POPULATION_LEVELS, _FEW_GROUPS = 48, 8
# Listed options are slow to fit, except on a few types. Additive menus still come at every level.
_MOST_LISTED_LEVELS, _FEW_TYPES = 24, 64
# Fitting k prices to n draws gains a share of the order of k / n on those draws alone. A step that
# gains under this part of that share earns nothing on other draws.
_NOISE = 0.005


def require_tractable(problem: Problem) -> None:
    """Refuse a menu class that the market is too large for, before any work."""
    menus, size, groups = problem.settings.menus, len(problem.segments), len(problem.groups.shares)
    listable = size <= bundles.MOST_SEGMENTS and groups <= lotteries.MOST_GROUPS
    remedy = f"Use {'bundles' if listable else 'additive'} menus."
    if menus != "additive" and groups > lotteries.MOST_GROUPS:
        cause = f"{menus} menus take up to {lotteries.MOST_GROUPS} kinds of bidder, not {groups}"
        raise InputError(cause, remedy)
    if menus == "bundles" and not listable:
        cause = f"bundles menus take up to {bundles.MOST_SEGMENTS} segments, not {size}"
        raise InputError(cause, remedy)
    if menus == "lotteries" and not all(map(lotteries.is_tractable, problem.priors)):
        raise InputError(
            f"lotteries menus take up to {lotteries.MOST_SEGMENTS} segments, or a discrete prior "
            f"of up to {lotteries.MOST_TYPES} value vectors, and this market has {size} segments",
            remedy,
        )


def candidate_families(problem: Problem, last_fit: Ladder | None) -> Families:
    """Candidate menus by family, from the simplest to the solver's own, which comes last.

    Each family starts from those before it, and each menu class includes the simpler ones' menus.
    """
    settings = problem.settings
    solver = settings.solver_for(len(problem.groups.shares), len(problem.segments))
    bundle = BundleDemand(problem)
    caps = _caps(problem, bundle)
    families = {SEPARATE: separate_prices(problem, caps), PURE_BUNDLE: bundle.candidates(caps)}
    if solver == POSTED_PRICES:
        return families
    if last_fit is not None and len(last_fit.q):
        families[_LAST_FIT] = last_fit.candidates()
    listed_levels = _listed_levels(problem, len(caps))
    lists_bundles = settings.menus != "additive" and len(problem.segments) <= bundles.MOST_SEGMENTS
    if solver == GENETIC:
        families["additive"] = _evolve(problem, caps, families, bundles=False)
        if lists_bundles:
            families["bundles"] = _evolve(problem, caps[listed_levels], families, bundles=True)
        return families

    families |= _additive_families(problem, caps, families.get(_LAST_FIT))
    if lists_bundles:
        tariffs = list(families.values())[-1]
        families["bundles"] = [_refine_bundles(problem, tariffs[k]) for k in listed_levels]
    if settings.menus == "lotteries":
        programme = lotteries.LotteryProgramme(problem)
        solutions = [programme.solve(cap) for cap in caps[listed_levels]]
        families["lotteries"] = [_refine_lotteries(problem, solution) for solution in solutions]
    return families


def _caps(problem: Problem, bundle: BundleDemand) -> np.ndarray:
    """Caps that thicken toward zero, up to the most that any seller would serve; then no cap."""
    levels, no_cap = problem.settings.levels, np.ones(1)
    if len(problem.groups.shares) > _FEW_GROUPS:
        levels = min(levels, _MOST_POPULATION_LEVELS)
    uncapped = (
        separate_prices(problem, no_cap),
        two_part_tariffs(problem, no_cap),
        bundle.candidates(no_cap),
    )
    served = np.vstack([_training_sales(problem, family[-1]).served for family in uncapped])
    most = max(float(problem.usage(served).max()), 1e-6)
    return np.append(most * (np.arange(1, levels) / levels) ** 2, 1.0)


def _listed_levels(problem: Problem, levels: int) -> np.ndarray:
    """The levels at which options are listed: evenly spaced down from the loosest."""
    types = sum(np.count_nonzero(draws.weights) for draws in problem.training)
    if types <= _FEW_TYPES or levels <= _MOST_LISTED_LEVELS:
        return np.arange(levels)
    spaced = np.linspace(levels - 1, 0, _MOST_LISTED_LEVELS, endpoint=False)
    return np.unique(spaced.round()).astype(int)


def _additive_families(
    problem: Problem, caps: np.ndarray, last_fit: Sequence[Candidate] | None
) -> Families:
    """Two-part tariffs, and for a lone advertiser those tariffs refined by gradient."""
    if len(problem.groups.shares) > 1 or not problem.settings.refinements:
        return {"two-part": two_part_tariffs(problem, caps)}
    # On a small discrete prior the best prices jump from cap to cap, so every level is solved.
    solved = caps if problem.training[0].exact else caps[levels_to_solve(len(caps))]
    tariffs = two_part_tariffs(problem, solved)
    refined = [_refine_tariff(problem, _better_start(problem, each, last_fit)) for each in tariffs]
    return {"two-part": interpolated(tariffs, caps), "additive": interpolated(refined, caps)}


def _training_sales(problem: Problem, candidate: Candidate) -> Sales:
    draws, probabilities = problem.training, problem.probabilities
    return score_menus(candidate.menus, problem.groups, draws, probabilities, cumulative=False)


def _nearest(family: Sequence[Candidate], cap: float) -> Candidate:
    return min(family, key=lambda candidate: abs(candidate.cap - cap))


def _evolve(
    problem: Problem, caps: np.ndarray, families: Families, bundles: bool
) -> list[Candidate]:
    """The genetic solver's menus. Each descends from every family's nearest, and the last one."""
    genome = Genome(problem, bundles)
    evolved: list[Candidate] = []
    for level, cap in enumerate(caps):
        ancestors = [_nearest(family, cap) for family in families.values()] + evolved[-1:]
        seed = int(np.random.SeedSequence([problem.seed, level]).generate_state(1)[0])
        evolved.append(evolve(problem, genome, cap, ancestors, seed))
    return evolved


def _better_start(
    problem: Problem, fresh: Candidate, last_fit: Sequence[Candidate] | None
) -> Candidate:
    """The last fit's menu for this cap if it still does better than the fresh one."""
    if last_fit is None or (earlier := _nearest(last_fit, fresh.cap).menus).option_counts.any():
        return fresh

    def profit(candidate: Candidate) -> float:
        sales = _training_sales(problem, candidate)
        gain = sales.revenue + problem.settings.utility_weight * sales.utility
        return float(gain[0] - sales.served[0] @ (problem.probabilities * fresh.clearing_prices))

    return max(fresh, fresh._replace(menus=earlier), key=profit)


def _refine_tariff(problem: Problem, start: Candidate) -> Candidate:
    draws = problem.training[0]
    tariff = SmoothedTariff(
        float(start.menus.fees[0]),
        start.menus.prices[0],
        draws,
        problem.probabilities,
        problem.settings.utility_weight,
    )
    noise = 0.0 if draws.exact else _NOISE * len(tariff.point) / draws.weights.size
    return refine(problem, start, [tariff], noise)


def _refine_bundles(problem: Problem, start: Candidate) -> Candidate:
    """Price every bundle, starting from what it costs under an additive menu."""
    options, parts = all_bundles(len(problem.segments)), []
    for g, draws in enumerate(problem.training):
        prices = bundle_prices(start.menus, g, problem.probabilities, _prohibitive(draws))
        parts.append(_smoothed_options(problem, options, prices, draws))
        if problem.settings.refinements:
            parts[-1].seed_unsold_options()
    return refine(problem, start, parts)


def _refine_lotteries(problem: Problem, start: Candidate) -> Candidate:
    """Reprice the programme's lotteries for the real prior, unless it was solved exactly."""
    if all(each.exact and each.weights.size <= lotteries.MOST_TYPES for each in problem.training):
        return start
    menus, parts = start.menus, []
    for g, draws in enumerate(problem.training):
        count = menus.option_counts[g]
        options = menus.option_shares[g, :count].astype(float)
        prices = np.minimum(menus.option_prices[g, :count], _prohibitive(draws))
        parts.append(_smoothed_options(problem, options, prices, draws))
    return refine(problem, start, parts)


def _smoothed_options(
    problem: Problem, options: np.ndarray, prices: np.ndarray, draws: Draws
) -> SmoothedOptions:
    weight = problem.settings.utility_weight
    return SmoothedOptions(options, prices, draws, problem.probabilities, weight)


def _prohibitive(draws: Draws) -> float:
    """A price that no draw would pay, and that unlike NOT_FOR_SALE a solver can work with."""
    return 2 * float(draws.values.max()) + 1e-30
