"""The hedges that the search tries in a market."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import product

from ibpa_assets.auction.fee_plans import PLAIN_VCG, USUAL_TERMS, FeeTerms, best_terms
from ibpa_assets.auction.mechanisms import OPT_SB_FD
from ibpa_assets.market import Market
from ibpa_assets.robust.hedging import SCALARS, Hedge

# The candidates at a doubt of 1. A doubt of d raises levels to the power d and multiplies spreads.
# The level matters most, so the rows are staggered to try many different ones.
_HEDGE_LEVELS_BY_SPREAD = {
    0.0: (1.0, 0.95, 0.9, 0.7),
    0.12: (1.0, 0.93, 0.86, 0.8, 0.74, 0.68, 0.6, 0.52),
    0.3: (1.0, 0.92, 0.84, 0.76, 0.68, 0.6),
}
_SCALAR_HEDGE_LEVELS = (1.0, 0.92, 0.85, 0.77, 0.68, 0.55)
# Where the level varies widely, reserves that suit the usual one shut whole auctions out.
_WIDE_FACTOR = 0.3
_SCALAR_HEDGE_LEVELS_UNDER_A_WIDE_FACTOR = (0.85, 0.7, 0.5, 0.3, 0.1)
# Menus are truthful only against rivals at the level that they were fitted to. Where bidders see a
# level that strays further than this, as a deviation in logs, lying can gain more than the audit
# tolerates.
MOST_FACTOR_FOR_MENUS = 0.08
_NEWCOMER_MULTIPLES = (1.2, 1.45)
_MILD_TERMS = FeeTerms(0.0, 0.5)
RESERVE_LEVELS = (1.0, 0.9, 0.8, 0.7, 0.55, 0.35, 0.1)
# Autobidders pay for the value that they win, so they call for plans that withhold little.
_OPEN_TERMS = (PLAIN_VCG, FeeTerms(0.0, 0.3), _MILD_TERMS)
_OPEN_SCALAR_LEVELS = (0.6, 0.35)
_MENUS_WHEN_PACED = 3
EXACT, NO_FEE = Hedge(), Hedge(fee=PLAIN_VCG.share, reserve=PLAIN_VCG.reserve)


def hedges_to_try(
    market: Market, width: float, weighs_utility: bool, only_fees: bool, menus: bool, seed: int
) -> list[Hedge]:
    """Menus, scalar plans and `VCG-fee`, as far as each suits the market.

    With one segment an entry fee is only a dearer price, though a reserve that follows the rivals
    can still pay where the level varies. Scalar plans ignore utility.
    """
    if only_fees or not menus:
        if weighs_utility:
            return _with_fees(*USUAL_TERMS)
        fees = _with_fees(*_promising_terms(market, seed), _MILD_TERMS)
        if only_fees:
            return fees
        if market.unknown_level > _WIDE_FACTOR:
            return fees + _scalars(_SCALAR_HEDGE_LEVELS_UNDER_A_WIDE_FACTOR, 1.0)
        return fees + _scalars(_SCALAR_HEDGE_LEVELS, width)
    if weighs_utility or width == 0:
        return _menus(width)
    scalars = _scalars(_SCALAR_HEDGE_LEVELS, width)
    if len(market.segments) == 1 and not market.unknown_level:
        return scalars
    fees = _with_fees(*_promising_terms(market, seed))
    return (_menus(width) if len(market.segments) > 1 else []) + scalars + fees


def for_paced_bids(hedges: list[Hedge]) -> list[Hedge]:
    """A few of each kind, since each costs an equilibrium, and some that withhold little."""
    menus = [hedge for hedge in hedges if hedge.family == "ibpa"]
    scalars = [hedge for hedge in hedges if hedge.scalar == OPT_SB_FD]
    if scalars:
        scalars = scalars[:3:2] + [Hedge(x, scalar=OPT_SB_FD) for x in _OPEN_SCALAR_LEVELS]
    fees = [hedge for hedge in hedges if hedge.family == "fee"] + _with_fees(*_OPEN_TERMS)
    some_menus = menus[:: math.ceil(len(menus) / _MENUS_WHEN_PACED) or 1]
    return list(dict.fromkeys(some_menus + scalars + fees))


def with_dearer_names(hedge: Hedge, width: float) -> list[Hedge]:
    multiples = (round(multiple ** min(width, 1), 4) for multiple in _NEWCOMER_MULTIPLES)
    return [replace(hedge, newcomer=multiple) for multiple in multiples]


def _menus(width: float) -> list[Hedge]:
    hedges = (
        Hedge(round(hedge_level**width, 4), round(spread * width, 4))
        for spread, hedge_levels in _HEDGE_LEVELS_BY_SPREAD.items()
        for hedge_level in hedge_levels
    )
    return list(dict.fromkeys(hedges))


def _scalars(hedge_levels: tuple[float, ...], width: float) -> list[Hedge]:
    hedges = (
        Hedge(round(hedge_level**width, 4), scalar=scalar)
        for scalar, hedge_level in product(SCALARS, hedge_levels)
    )
    return list(dict.fromkeys(hedges))


def _promising_terms(market: Market, seed: int) -> tuple[FeeTerms, ...]:
    """Those that earn most as estimated, and the next two milder. Each costs four menus' time."""
    best = USUAL_TERMS.index(best_terms(market, seed))
    return USUAL_TERMS[max(best - 2, 0) : best + 1]


def _with_fees(*terms: FeeTerms) -> list[Hedge]:
    return [Hedge(fee=each.share, reserve=each.reserve) for each in dict.fromkeys(terms)]
