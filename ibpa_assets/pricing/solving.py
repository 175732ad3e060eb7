"""From a pricing problem to its candidate menus, a family for each way of finding them."""

from __future__ import annotations

import numpy as np

from ibpa_assets.errors import InputError
from ibpa_assets.pricing import bundles, lotteries
from ibpa_assets.pricing.additive import SmoothedTariff
from ibpa_assets.pricing.bundles import SmoothedOptions, all_bundles, bundle_prices
from ibpa_assets.pricing.genetic import Genome, evolve
from ibpa_assets.pricing.gradient import refine
from ibpa_assets.pricing.ladder import Ladder
from ibpa_assets.pricing.posted import BundleDemand, separate_prices
from ibpa_assets.pricing.problem import Candidate, Problem
from ibpa_assets.pricing.scoring import score_menus
from ibpa_assets.pricing.two_part import two_part_tariffs

# A population has a menu for each group at each level, and gains under 0.1% from more levels.
_MOST_POPULATION_LEVELS = 48
# Listed options are slow to fit. The additive candidates still come at every level.
_MOST_LISTED_LEVELS = 24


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


def candidate_families(problem: Problem, last_fit: Ladder | None) -> dict[str, list[Candidate]]:
    """The solver's own family comes last. Each menu class includes the simpler ones' menus."""
    settings, alone = problem.settings, len(problem.groups.shares) == 1
    bundle = BundleDemand(problem)
    caps = _caps(problem, bundle)
    families = {"separate": separate_prices(problem, caps), "bundle": bundle.candidates(caps)}
    if len(problem.segments) == 1:
        return families  # with one good, Myerson's price is the best of all menus
    if last_fit is not None and len(last_fit.q):
        families["last fit"] = [
            Candidate(q, last_fit.select(np.array([k])).menus, last_fit.clearing_prices[k])
            for k, q in enumerate(last_fit.q)
        ]
    few = _thinned(problem, len(caps))
    listable = settings.menus != "additive" and len(problem.segments) <= bundles.MOST_SEGMENTS
    if settings.solver == "genetic" and alone and settings.menus != "lotteries":
        families["additive"] = _evolve(problem, caps, families, False)
        if listable:
            families["bundles"] = _evolve(problem, caps[few], families, True)
        return families
    families["two-part"] = tariffs = two_part_tariffs(problem, caps)
    if alone and settings.refinements:
        starts = [_better_start(problem, c, families.get("last fit")) for c in tariffs]
        families["additive"] = tariffs = [_refine_tariff(problem, start) for start in starts]
    if listable:
        families["bundles"] = [_refine_bundles(problem, tariffs[k]) for k in few]
    if settings.menus == "lotteries":
        programme = lotteries.LotteryProgramme(problem)
        families["lotteries"] = [_refine_lotteries(problem, programme.solve(c)) for c in caps[few]]
    return families


def _caps(problem: Problem, bundle: BundleDemand) -> np.ndarray:
    """Caps that thicken toward zero, up to the most that any seller would serve; then no cap."""
    levels = problem.settings.levels
    if len(problem.groups.shares) > 8:
        levels = min(levels, _MOST_POPULATION_LEVELS)
    uncapped = [f(problem, np.ones(1))[-1] for f in (separate_prices, two_part_tariffs)]
    served = [
        score_menus(c.menus, problem.groups, problem.training, problem.probabilities).served
        for c in (*uncapped, bundle.candidates(np.ones(1))[-1])
    ]
    most = max(float(problem.usage(np.vstack(served)).max()), 1e-6)
    return np.append(most * (np.arange(1, levels) / levels) ** 2, 1.0)


def _thinned(problem: Problem, levels: int) -> np.ndarray:
    small = sum(np.count_nonzero(d.weights) for d in problem.training) <= 64
    count = levels if small else min(levels, _MOST_LISTED_LEVELS)
    return np.unique(np.linspace(levels - 1, 0, count, endpoint=count == levels).round()).astype(
        int
    )


def _nearest(family: list[Candidate], cap: float) -> Candidate:
    return min(family, key=lambda candidate: abs(candidate.cap - cap))


def _evolve(
    problem: Problem, caps: np.ndarray, families: dict[str, list[Candidate]], listed: bool
) -> list[Candidate]:
    genome = Genome(problem, listed)
    found: list[Candidate] = []
    for level, cap in enumerate(caps):
        ancestors = [_nearest(family, cap) for family in families.values()] + found[-1:]
        seed = int(np.random.SeedSequence([problem.seed, level]).generate_state(1)[0])
        found.append(evolve(problem, genome, cap, ancestors, seed))
    return found


def _better_start(problem: Problem, fresh: Candidate, last: list[Candidate] | None) -> Candidate:
    """The last fit's menu for this cap if it still does better than the fresh one."""
    if last is None or (old := _nearest(last, fresh.cap).menus).option_counts.any():
        return fresh

    def profit(candidate: Candidate) -> float:
        sales = score_menus(
            candidate.menus, problem.groups, problem.training, problem.probabilities
        )
        gain = sales.revenue + problem.settings.utility_weight * sales.utility
        return float(gain[0] - sales.served[0] @ (problem.probabilities * fresh.clearing_prices))

    return max(fresh, fresh._replace(menus=old), key=profit)


def _refine_tariff(problem: Problem, start: Candidate) -> Candidate:
    market = (problem.training[0], problem.probabilities, problem.settings.utility_weight)
    tariff = SmoothedTariff(float(start.menus.fees[0]), start.menus.prices[0], *market)
    return refine(problem, start, [tariff])


def _refine_bundles(problem: Problem, start: Candidate) -> Candidate:
    options, chances = all_bundles(len(problem.segments)), problem.probabilities
    parts = [
        SmoothedOptions(
            options,
            bundle_prices(start.menus, g, chances, 2 * float(draws.values.max()) + 1e-30),
            draws,
            chances,
            problem.settings.utility_weight,
        )
        for g, draws in enumerate(problem.training)
    ]
    return refine(problem, start, parts)


def _refine_lotteries(problem: Problem, start: Candidate) -> Candidate:
    """Reprice the programme's lotteries for the real prior, unless it was solved exactly."""
    if all(d.exact and d.weights.size <= lotteries.MOST_TYPES for d in problem.training):
        return start
    menus = start.menus
    parts = [
        SmoothedOptions(
            menus.option_shares[g, :count].astype(float),
            np.minimum(menus.option_prices[g, :count], 2 * draws.values.max() + 1e-30),
            draws,
            problem.probabilities,
            problem.settings.utility_weight,
        )
        for g, (count, draws) in enumerate(zip(menus.option_counts, problem.training, strict=True))
    ]
    return refine(problem, start, parts)
