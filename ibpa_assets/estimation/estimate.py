"""From an auction log and a click model to a market (the paper's "Estimating Primitives")."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ibpa_assets.core.streams import Stream, generator
from ibpa_assets.estimation.bidders.behaviour import judge_bidders
from ibpa_assets.estimation.bidders.standing import FRESH
from ibpa_assets.estimation.clicks.model import ClickModel
from ibpa_assets.estimation.clicks.quality import Qualities
from ibpa_assets.estimation.levels.value_levels import ValueLevels
from ibpa_assets.estimation.logs import AuctionLog, Labels
from ibpa_assets.estimation.options import EstimationOptions
from ibpa_assets.estimation.priors.advertisers import (
    bidder_shares,
    correlations_of,
    named_priors,
    newcomer_prior,
)
from ibpa_assets.estimation.priors.equivalence import estimate_price_factor
from ibpa_assets.estimation.priors.fitting import (
    Pooling,
    Values,
    fit_values,
    pooled_values,
    refit_values,
)
from ibpa_assets.estimation.priors.observations import Observations, held_out_auctions
from ibpa_assets.estimation.priors.participation import Turnout, fit_participation, visible_shares
from ibpa_assets.estimation.priors.standing_values import (
    fit_standing_values,
    joined,
    measure_correlation,
)
from ibpa_assets.estimation.priors.targeting import personal_targeting
from ibpa_assets.estimation.values.bounds import Bounds
from ibpa_assets.estimation.values.intervals import EXACT_BIDS, count_intervals
from ibpa_assets.estimation.values.pooled import SegmentValues, fit_segments
from ibpa_assets.estimation.values.ticks import between_ticks
from ibpa_assets.estimation.values.valuation import Behaviour, ValueReader
from ibpa_assets.market import Advertiser, Counts, Distribution, Market, Prior, Segments

# No logged bid stands for more than this many bidders that the reserve hid.
_MOST_HIDDEN = 25.0
# Every segment and advertiser needs a positive weight, even if the sample missed it.
_ABSENT_STRATUM_AUCTIONS = 1e-3
_ABSENT_SEGMENT_AUCTIONS = 0.5
_ABSENT_ADVERTISER_BIDS = 0.1
_RESERVE_PIECES = 48


@dataclass(frozen=True, eq=False)
class Estimate:
    """A market, and what lies behind it.

    Attributes:
        values: Each advertiser's scale and each class's value distributions.
        priors: One for each class and own fit.
        logged: The chance that an auction draws a bid, and so is logged. Shape [segments].
        bids: The number of bids in the sample. Shape [priors, segments].
        targeting_rates: The chance that a bidder wants the segment. Shape [priors, segments].
        untargeted: How many segments each of the market's advertisers is known not to want.
        units: What each auction's values were divided by: a draw of its level and common factor.
    """

    market: Market
    values: Values
    priors: list[Prior]
    logged: np.ndarray
    bids: np.ndarray
    targeting_rates: np.ndarray
    untargeted: np.ndarray
    units: np.ndarray


def estimate_market(
    log: AuctionLog,
    clicks: ClickModel,
    labels: Labels,
    options: EstimationOptions,
    seed: int = 0,
    *,
    behaviour: Behaviour | None = None,
    seen_advertisers: np.ndarray | None = None,
    pooling: Pooling | None = None,
    pooled: Sequence[SegmentValues] | None = None,
    traffic: np.ndarray | None = None,
) -> Estimate:
    """Estimate every primitive: levels, values, who takes part, and then the advertisers.

    Args:
        log: The auctions, or a random sample of them.
        behaviour: How bids are read. Without it, the log is tested as `options` say.
        seen_advertisers: A mask of the advertisers whose standing bids may be used for their
            values. The others still count as bidders. By default, all.
        pooling: An earlier estimate's choices of how much to pool. With it, this is a repeat that
            keeps those choices, and leaves out the newcomer and advertisers that made no bid.
        pooled: Turnbull's estimate for each segment of the whole log, where `log` is a sample.
        traffic: The whole log's number of auctions, where `log` is a sample. Shape [segments].
    """
    segments, names = len(labels.segments), labels.with_anonymous()
    qualities = Qualities.of(log, clicks.qualities)
    log = qualities.fill(log)

    behaviour = behaviour or judge_bidders(log, clicks, labels, options, seed).behaviour
    if options.priors != "pooled":
        is_fresh = ~behaviour.is_standing[log.advertiser]
        log = between_ticks(log, is_fresh, generator(seed, Stream.TICKS))
    reader = ValueReader.of(log, clicks, options, behaviour)
    bounds, in_money = reader.bounds(log), log
    levels = ValueLevels.of(log, bounds, labels, behaviour, options.common_factor, seed)
    if behaviour.levels:
        log, bounds = log.in_units(levels.units), bounds.over(log.per_bid(levels.units))
        pooled = None  # which is in money
    observations = Observations.of(log, bounds, (len(names), segments), reader.truncated)
    rng, measured = generator(seed, Stream.ESTIMATION), behaviour.correlation
    if seen_advertisers is None:
        seen_advertisers = np.ones(len(names), bool)
    elif measured is not None:
        class_of = np.where(seen_advertisers, behaviour.standing_class, FRESH)
        measured = measure_correlation(log, bounds, class_of, rng) or measured
    if options.priors == "pooled":
        fits = pooled or _fit_pooled(log, bounds, segments, reader.truncated, options)
        values = pooled_values(log, observations, fits, reader.truncated)
    else:
        values = _fit_values(log, observations, behaviour, seen_advertisers, pooling, options, rng)

    # A bid that had the chance p of meeting its reserve stands for 1 / p bidders.
    bidders_per_bid = np.minimum(1 / np.maximum(values.visibility, 1e-9), _MOST_HIDDEN)
    prior_of_bid, classes = values.prior_of[observations.advertiser], len(values.marginals)
    cell = prior_of_bid * segments + observations.segment
    bids = np.bincount(cell, minlength=classes * segments).reshape(classes, segments)
    breadth, skipped = None, np.zeros(len(names), int)
    if options.priors != "pooled":
        breadth, skipped = personal_targeting(observations, values.prior_of, bids)
    turnout = Turnout.of(log, segments, reader.truncated, levels.crowd)
    visible = visible_shares(log, turnout, prior_of_bid, bidders_per_bid, classes)
    participation = fit_participation(turnout, bids, visible, breadth)
    rates = participation.targeting_rates

    auctions = np.maximum(turnout.counts.sum(axis=1), _ABSENT_STRATUM_AUCTIONS)
    logged = turnout.by_segment(auctions) / turnout.by_segment(auctions / participation.logged)
    if traffic is None:
        traffic = np.maximum(turnout.by_segment(auctions), _ABSENT_SEGMENT_AUCTIONS)

    chances = participation.logged[turnout.stratum_of]
    levels, median_factor = levels.with_unlogged(chances)
    correlations = correlations_of(values, observations.bids, measured)
    if options.correlation is not None:
        correlations[:] = options.correlation
    priors = named_priors(values, rates, names, correlations)
    # A bid in a dear context counts for more, as it does in revenue.
    stakes = bidders_per_bid * log.per_bid(levels.context_levels)
    bidders = np.bincount(observations.advertiser, stakes, len(names))
    shares = bidder_shares(bidders, values.prior_of, participation.class_shares)
    has_bids = observations.bids > 0
    listed, newcomer = has_bids.copy(), None
    if pooling is None:
        newcomer = Advertiser(
            labels.unused_name("(newcomer)"),
            newcomer_prior(values, priors, rates, shares, float(correlations.max())),
            scale=median_factor,
            quality=float(shares @ qualities.scores),
        )
        listed[: len(labels.advertisers)] = True  # those that the sample missed get its prior
    advertisers = tuple(
        Advertiser(
            names[a],
            newcomer.prior if newcomer and not has_bids[a] else priors[values.prior_of[a]],
            scale=float(values.scales[a] * median_factor),
            quality=float(qualities.scores[a]),
            share=float(shares[a] or _ABSENT_ADVERTISER_BIDS / len(log.bid)),
        )
        for a in np.flatnonzero(listed)
    )
    price_factor = 1.0
    if reader.curves:
        effects = clicks.slot_effects
        price_factor = estimate_price_factor(log, bounds, values, effects, behaviour.pricing)
    shared = levels.market_fields(in_money, labels, participation.crowds, bidders_per_bid, chances)
    at_level_one = in_money.in_units(levels.units ** shared.get("reserve_elasticity", 0.0))
    market = Market(
        Segments(labels.segments, traffic / logged, clicks.segment_effects, labels.attributes),
        clicks.slot_effects,
        advertisers,
        bidders=participation.bidders,
        slots=Counts(*np.unique(log.slots, return_counts=True)),
        quality_spread=qualities.spread(log),
        reserves=_reserves(at_level_one, segments, 1 / chances),
        newcomer=newcomer,
        pricing=behaviour.pricing,
        equilibrium=behaviour.rule.equilibrium,
        price_factor=price_factor,
        distinct=True,
        open_priors=_open_priors(priors, values, newcomer, measured, options, segments),
        **shared,
    )
    avoided_by_class = (rates == 0).sum(axis=1)[values.prior_of]
    untargeted = (skipped + avoided_by_class) * (shares > 0)
    return Estimate(market, values, priors, logged, bids, rates, untargeted[listed], levels.units)


def _open_priors(
    priors: list[Prior],
    values: Values,
    newcomer: Advertiser | None,
    measured: float | None,
    options: EstimationOptions,
    segments: int,
) -> tuple[str, ...]:
    """Standing bids show the correlation of their own classes, and of no other."""
    if options.correlation is not None or segments == 1:
        return ()
    seen = 0 if measured is None else values.standing_classes
    unseen = priors[: len(priors) - seen]
    if unseen and newcomer:
        unseen.append(newcomer.prior)
    return tuple(dict.fromkeys(prior.name for prior in unseen))


def _fit_values(
    log: AuctionLog,
    observations: Observations,
    behaviour: Behaviour,
    seen_advertisers: np.ndarray,
    pooling: Pooling | None,
    options: EstimationOptions,
    rng: np.random.Generator,
) -> Values:
    """Personal scales for advertisers that bid afresh, and class priors for those that stand."""
    stands, standing = behaviour.is_standing[observations.advertiser], None
    if stands.any():
        class_of = behaviour.standing_class
        standing = fit_standing_values(observations, class_of, seen_advertisers, options)
        if stands.all():
            return standing
        observations = observations.take(~stands)
    if pooling is None:
        held_out = log.per_bid(held_out_auctions(log, rng))[~stands]
        fresh = fit_values(observations, held_out, options, rng)
    else:
        fresh = refit_values(observations, pooling, options, rng)
    return joined(fresh, standing, behaviour.is_standing, stands) if standing else fresh


def _fit_pooled(
    log: AuctionLog, bounds: Bounds, segments: int, truncated: bool, options: EstimationOptions
) -> list[SegmentValues]:
    on_grid = len(log.bid) > EXACT_BIDS
    return fit_segments(count_intervals([(log, bounds)], segments, on_grid, truncated), options)


def _reserves(log: AuctionLog, segments: int, weight: np.ndarray) -> tuple[Distribution, ...]:
    """Each segment's reserves over all auctions, where a logged one stands for `weight` of them."""
    if np.ptp(log.reserve) == 0:
        return (Distribution.points(log.reserve[:1]),) * segments
    overall = Distribution.from_sample(log.reserve, weight, _RESERVE_PIECES)
    return tuple(
        Distribution.from_sample(log.reserve[rows], weight[rows], _RESERVE_PIECES)
        if len(rows)
        else overall
        for rows in log.by_segment(segments)
    )
