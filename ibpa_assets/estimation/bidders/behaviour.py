"""What kind of bidders the logs show, and so how their bids are to be read."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ibpa_assets.core.streams import Stream, generator
from ibpa_assets.errors import InputError
from ibpa_assets.estimation.bidders.envy_test import EnvyTest, envy_test
from ibpa_assets.estimation.bidders.prices_paid import PriceMatch, match_prices
from ibpa_assets.estimation.bidders.standing import FRESH, find_standing
from ibpa_assets.estimation.clicks.model import ClickModel
from ibpa_assets.estimation.levels.bid_levels import fit_amounts, fit_bid_levels, measure_levels
from ibpa_assets.estimation.levels.suspects import Suspect, suspects
from ibpa_assets.estimation.levels.unevenness import SegmentFactor, uneven_factors
from ibpa_assets.estimation.logs import AuctionLog, Labels
from ibpa_assets.estimation.options import EstimationOptions
from ibpa_assets.estimation.priors.observations import Observations
from ibpa_assets.estimation.priors.standing_values import measure_correlation, standing_classes
from ibpa_assets.estimation.rules import AUTO, BEST_RESPONSE, HIGHEST, VALUATION_RULES
from ibpa_assets.estimation.values.valuation import Behaviour, ValueReader
from ibpa_assets.market.pricing_rules import PRICING_RULES

_MOSTLY = 0.5
# Fresh advertisers need this many bids for priors of their own. Fewer join the standing ones.
_FEWEST_FRESH_BIDS = 200


@dataclass(frozen=True, eq=False)
class Judgement:
    """How to read the bids, and the evidence for it.

    Attributes:
        reason: A sentence that says why the valuation rule was taken.
        envy: The test of the envy-free conditions. None under first price.
        prices: The logged prices against each pricing rule's. Empty if none are logged.
        standing_share: The share of bids that come from advertisers who keep their bids.
        persistent_share: The share of the variance of log bids, within segments, that carries over
            from an advertiser's bid to its next. None if advertisers do not return.
        suspects: Columns of the logs that would explain much of a common factor.
        uneven: The segments with the least and the most of that factor, if they differ widely.
    """

    behaviour: Behaviour
    reason: str
    envy: EnvyTest | None
    prices: dict[str, PriceMatch]
    standing_share: float
    persistent_share: float | None
    suspects: Sequence[Suspect] = ()
    uneven: tuple[SegmentFactor, SegmentFactor] | None = None


def judge_bidders(
    sample: AuctionLog,
    clicks: ClickModel,
    labels: Labels,
    options: EstimationOptions,
    seed: int = 0,
    price_paid: np.ndarray | None = None,
    other_columns: Callable[[], Mapping[str, np.ndarray]] = dict,
) -> Judgement:
    """Test a sample whose quality scores are all known, and settle what `options` leave open.

    An envy-free rule takes every bid to answer its own auction's rivals, so under it no bid is
    treated as standing. `other_columns` gives the columns that might explain a common factor.
    """
    rng = generator(seed, Stream.VALUATION)
    prices = {} if price_paid is None else match_prices(sample, price_paid)
    pricing = options.pricing or _likeliest_pricing(prices)
    is_standing, persistent_share = find_standing(sample, len(labels.advertisers))
    standing_share = float(is_standing[sample.advertiser].mean())
    # Bids that stand cannot follow anything that changes from one auction to the next.
    stated = options.common_factor if standing_share <= _MOSTLY else options.common_factor or 0.0
    levels = fit_bid_levels(sample, labels, is_standing, stated, generator(seed, Stream.LEVELS))
    pooled = sample.in_units(levels.units(sample)) if levels else sample
    envy = envy_test(pooled, clicks.slot_effects, rng) if pricing == "gsp" else None
    rule, reason = _choose_rule(sample, options, envy, standing_share)
    if VALUATION_RULES[rule].envy_free:
        is_standing[:] = False
    elif standing_share and (1 - standing_share) * len(sample.bid) < _FEWEST_FRESH_BIDS:
        is_standing[:] = True
    classes = np.where(is_standing, 0, FRESH)
    behaviour, found = Behaviour(pricing, VALUATION_RULES[rule], classes, levels=levels), []
    uneven = None
    if levels and levels.factor:
        # Bids also move together when bidders answer each other, so values have the last word.
        bounds = ValueReader.of(sample, clicks, options, behaviour).bounds(sample)
        factor = measure_levels(sample, bounds, labels, is_standing, stated).factor
        if factor:
            fit = fit_amounts(sample, bounds, labels, is_standing, stated)
            found, uneven = suspects(fit, other_columns()), uneven_factors(sample, fit, labels)
        else:
            levels = replace(levels, factor=0.0) if labels.contexts else None
        behaviour = replace(behaviour, levels=levels, common_factor=factor)
    if is_standing.any():
        behaviour = _with_standing_classes(sample, clicks, options, behaviour, rng)
    return Judgement(
        behaviour, reason, envy, prices, standing_share, persistent_share, found, uneven
    )


def _with_standing_classes(
    sample: AuctionLog,
    clicks: ClickModel,
    options: EstimationOptions,
    behaviour: Behaviour,
    rng: np.random.Generator,
) -> Behaviour:
    """And with the correlation of the standing advertisers' values across segments."""
    bounds = ValueReader.of(sample, clicks, options, behaviour).bounds(sample)
    if behaviour.levels:
        bounds = bounds.over(sample.per_bid(behaviour.levels.units(sample)))
    shape = len(behaviour.standing_class), len(clicks.segment_effects)
    most = options.max_priors // 2 if options.priors != "pooled" else 1
    observations = Observations.of(sample, bounds, shape, False)
    class_of = standing_classes(observations, behaviour.is_standing, most, rng)
    correlation = measure_correlation(sample, bounds, class_of, rng)
    return replace(behaviour, standing_class=class_of, correlation=correlation)


def _likeliest_pricing(prices: dict[str, PriceMatch]) -> str:
    """GSP, unless most logged prices follow another rule, and more of them than follow GSP."""
    best = max(prices, key=lambda pricing: prices[pricing].share, default="gsp")
    return best if prices and prices[best].share > _MOSTLY else "gsp"


def _choose_rule(
    sample: AuctionLog, options: EstimationOptions, envy: EnvyTest | None, standing_share: float
) -> tuple[str, str]:
    """The valuation rule, and the reason for it. Bids count as sealed unless shown otherwise."""
    named = options.valuation_rule
    if named != AUTO:
        if envy is None and VALUATION_RULES[named].envy_free:
            cause = f"the valuation rule {named} is for GSP, and these are first-price logs"
            raise InputError(cause, "Use auto, best-response or bids, or give --pricing gsp.")
        return named, "The settings name this rule."
    if envy is None:
        title = PRICING_RULES["first-price"].title
        return BEST_RESPONSE, f"Under {title}, bidders shade against the rivals that they expect."
    if standing_share > _MOSTLY:
        return BEST_RESPONSE, (
            f"{standing_share:.0%} of bids stand unchanged from auction to auction, so they answer "
            "rivals in general and not those at hand."
        )
    if sample.slots.max() == 1:
        return HIGHEST, "With one slot a bid is its bidder's value, and every rule agrees."
    if not envy.auctions:
        return BEST_RESPONSE, "No auction could show whether bidders see each other's bids."
    finding = (
        f"{envy.broken / envy.auctions:.0%} of the {envy.auctions:,} auctions that could break "
        f"the envy-free conditions do, against {envy.broken_by_chance / envy.auctions:.0%} when "
        "bids are shuffled between auctions."
    )
    if envy.passed:
        return HIGHEST, f"{finding} So bidders see their rivals, and this rule is the cautious one."
    return BEST_RESPONSE, f"{finding} So nothing shows that bidders see their rivals' bids."
