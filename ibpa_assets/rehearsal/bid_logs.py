"""From a sample of bid logs to auctions that can be rehearsed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ibpa_assets.core.streams import even_uniforms
from ibpa_assets.estimation.estimate import Estimate
from ibpa_assets.estimation.logs import AuctionLog, Labels
from ibpa_assets.estimation.values.bounds import Bounds
from ibpa_assets.estimation.values.valuation import ValueReader
from ibpa_assets.market import Market
from ibpa_assets.rehearsal.auctions import BeforeLaunch
from ibpa_assets.rehearsal.shading import Shading
from ibpa_assets.rehearsal.vectors import StandingHistory, cells_of


def before_launch(
    log: AuctionLog,
    labels: Labels,
    reader: ValueReader,
    estimate: Estimate,
    knows_correlation: bool,
    seed: int,
) -> BeforeLaunch:
    """`log` has every quality score, and was estimated from as `reader` reads bids."""
    market, units = estimate.market, estimate.units
    bounds, segments, unit = reader.bounds(log), market.segments, log.per_bid(units)
    listed = market.advertiser_index
    places = np.array([listed.get(name, -1) for name in labels.with_anonymous()])
    is_standing = np.zeros(len(listed), bool)
    is_standing[places[places >= 0]] = reader.behaviour.is_standing[places >= 0]
    if (anonymous := places[-1]) >= 0:  # those bids are not one advertiser's
        is_standing[anonymous] = False

    log = replace(log, advertiser=places[log.advertiser])
    is_value = (log.per_bid(log.slots) == 1) & reader.behaviour.rule.envy_free
    is_value |= log.bid < log.per_bid(log.reserve)
    values = _within_bounds(market, log, bounds, unit, is_value, is_standing)
    whole = BeforeLaunch(
        market=market,
        log=replace(log, reserve=log.reserve * market.reserves_vary),
        values=values,
        is_standing=is_standing,
        history=StandingHistory.of(log, values, is_standing, segments.probabilities),
        shading=Shading.fit(log.in_units(units), values / unit, len(segments)),
        knows_correlation=knows_correlation,
        units=units if market.has_levels else units[:0],
    )
    return whole.sample(seed)


def _within_bounds(
    market: Market,
    log: AuctionLog,
    bounds: Bounds,
    unit: np.ndarray,
    is_value: np.ndarray,
    is_standing: np.ndarray,
) -> np.ndarray:
    """One value for each bid: as read, or else drawn from its prior between its bounds.

    A bid that `is_value` is kept, as in a second-price auction for one slot. Drawing the winner's
    value there would bring back the very model that the rehearsal is to test. `unit` is what
    each bid's auction multiplies the prior by.
    """
    lower, upper = bounds.lower, bounds.upper
    values = np.where(is_value, log.bid, lower)
    bounded = np.flatnonzero((lower < upper) & ~is_value)
    advertiser, segment = log.advertiser[bounded], log.per_bid(log.segment)[bounded]
    # A standing bid has one value, however often it is seen.
    pairs = advertiser.astype(np.int64) * len(market.segments) + segment
    uniforms = even_uniforms(np.where(is_standing[advertiser], pairs, bounded), 0.5)
    for prior, t, rows in cells_of(market, advertiser, segment):
        marginal, scale = market.priors[prior].marginals[t], market.scales[advertiser[rows]]
        scale = scale * unit[bounded[rows]]
        least, most = lower[bounded[rows]], upper[bounded[rows]]
        low, high = marginal.cdf(least / scale), marginal.cdf(most / scale)
        drawn = scale * marginal.quantile(low + (high - low) * uniforms[rows])
        values[bounded[rows]] = np.clip(drawn, least, most)
    return values
