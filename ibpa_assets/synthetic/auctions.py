"""The logs that a known market would leave behind."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numba import njit

from ibpa_assets.estimation.logs import AuctionLog, ClickReport, Labels
from ibpa_assets.estimation.participation import thinning_table
from ibpa_assets.market import Market
from ibpa_assets.synthetic.bidding import equilibrium_bids

FIRST_DAY = int(np.datetime64("2025-05-17").astype(int))
_BATCH = 200_000


@dataclass(frozen=True, eq=False)
class Traffic:
    """How logs are drawn from a market.

    The click report covers `impressions` page views for each logged auction, as when the bid log is
    a sample of all traffic. A market may draw one advertiser twice for an auction. Real logs never
    do, and with `distinct` such bids swap auctions, which leaves every advertiser's share as it is.
    """

    auctions: int
    equilibrium: str = "highest"
    days: int = 59
    impressions: float = 2000.0
    clicks_by_segment: bool = False
    distinct: bool = False


@dataclass(frozen=True, eq=False)
class Batch:
    """A log, with the true value and the slot (0 for none) behind each bid."""

    log: AuctionLog
    value: np.ndarray
    slot: np.ndarray


def labels_of(market: Market) -> Labels:
    names = tuple(advertiser.name for advertiser in market.advertisers)
    return Labels(market.segments.names, names, market.segments.attributes)


def draw_logs(market: Market, traffic: Traffic, seed: int) -> tuple[AuctionLog, ClickReport]:
    """A whole log and its click report, in memory."""
    counter, logs = ClickCounter(market, traffic), []
    for batch in draw_batches(market, traffic, seed):
        counter.add(batch)
        logs.append(batch.log)
    return AuctionLog.concatenate(logs), counter.report(seed)


def draw_batches(market: Market, traffic: Traffic, seed: int) -> Iterator[Batch]:
    """Auctions that drew at least one bid, in order of date."""
    if market.bidders is None:
        raise ValueError("logs are drawn from a population: give the market bidder counts")
    presence, turnout = _presence(market), logged_turnout(market)
    for start in range(0, traffic.auctions, _BATCH):
        rng = np.random.default_rng([seed, 1, start])
        size = min(_BATCH, traffic.auctions - start)
        counts = rng.multinomial(size, turnout.ravel() / turnout.sum()).reshape(turnout.shape)
        parts = [
            _draw_segment(market, t, counts[t], presence[:, t], traffic.distinct, rng)
            for t in np.flatnonzero(counts.sum(axis=1)).tolist()
        ]
        truthful = AuctionLog.concatenate(parts).take(rng.permutation(size))
        bid, slot = equilibrium_bids(truthful, market.slot_effects, traffic.equilibrium)
        day = FIRST_DAY + (start + np.arange(size)) * traffic.days // traffic.auctions
        log = replace(truthful, bid=bid, day=day if traffic.days else truthful.day)
        yield Batch(log, truthful.bid, slot)


def logged_turnout(market: Market) -> np.ndarray:
    """Pr(the segment is t and n bidders want it), as [segments, n], with zero for n = 0."""
    bidders = market.bidder_counts
    seen = np.arange(bidders.values[-1] + 1)
    table = np.array(
        [
            bidders.probabilities @ thinning_table(bidders.values, min(rate, 1), seen)
            for rate in _presence(market).sum(axis=0)
        ]
    )
    return table * (seen > 0) * market.segments.probabilities[:, None]


def _presence(market: Market) -> np.ndarray:
    """Pr(a drawn bidder is this advertiser and wants the segment), as [advertisers, segments]."""
    wanting = np.array([[1 - m.cdf(0.0) for m in prior.marginals] for prior in market.priors])
    return market.shares[:, None] * wanting[market.prior_index[: len(market.advertisers)]]


def _draw_segment(
    market: Market,
    segment: int,
    turnout: np.ndarray,
    presence: np.ndarray,
    distinct: bool,
    rng: np.random.Generator,
) -> AuctionLog:
    """Truthful auctions of one segment, `turnout[n]` of them with n bidders."""
    bidders = np.repeat(np.arange(len(turnout)), turnout)
    offsets, size = np.append(0, np.cumsum(bidders)), len(bidders)
    drawn = rng.multinomial(offsets[-1], presence / presence.sum())
    advertiser = rng.permutation(np.repeat(np.arange(len(presence)), drawn))
    if distinct:
        _separate(advertiser, offsets, np.flatnonzero(presence), rng)
    value, prior_of = market.scales[advertiser], market.prior_index[advertiser]
    for index in np.flatnonzero(np.bincount(prior_of)):
        marginal, own = market.priors[index].marginals[segment], prior_of == index
        value[own] *= marginal.quantile(rng.uniform(marginal.cdf(0.0), 1, own.sum()))
    quality = market.qualities[advertiser]
    if market.quality_spread is not None:
        quality *= market.quality_spread.quantile(rng.random(len(quality)))
    reserves = market.reserves
    return AuctionLog(
        offsets,
        np.full(size, segment),
        market.slot_counts.draw(size, rng),
        reserves[segment].quantile(rng.random(size)) if reserves else np.zeros(size),
        np.full(size, -1),
        advertiser,
        value,
        quality,
    )


@njit(cache=True, nogil=True)
def _separate(
    advertiser: np.ndarray, offsets: np.ndarray, present: np.ndarray, rng: np.random.Generator
) -> None:
    """Swap repeated advertisers into other auctions, or else replace them."""
    for auction in range(len(offsets) - 1):
        own = advertiser[offsets[auction] : offsets[auction + 1]]
        for i in range(1, len(own)):
            for attempt in range(1000):
                if own[i] not in own[:i]:
                    break
                j = int(rng.random() * len(advertiser))
                other = np.searchsorted(offsets, j, side="right") - 1
                if attempt >= 100:
                    own[i] = present[int(rng.random() * len(present))]
                elif own[i] not in advertiser[offsets[other] : offsets[other + 1]]:
                    own[i], advertiser[j] = advertiser[j], own[i]


class ClickCounter:
    """Adds up the ads that batches show, by day, advertiser, slot and perhaps segment."""

    def __init__(self, market: Market, traffic: Traffic) -> None:
        self.market, self.traffic = market, traffic
        audiences = len(market.segments) if traffic.clicks_by_segment else 1
        self.shape = (
            max(traffic.days, 1),
            len(market.advertisers),
            len(market.slot_effects),
            audiences,
        )
        self.shown, self.appeal = np.zeros((2, int(np.prod(self.shape))))

    def add(self, batch: Batch) -> None:
        log, won = batch.log, np.flatnonzero(batch.slot)
        segment, day = log.per_bid(log.segment)[won], log.per_bid(log.day)[won]
        place = (np.maximum(day - FIRST_DAY, 0), log.advertiser[won], batch.slot[won] - 1)
        row = np.ravel_multi_index((*place, segment % self.shape[-1]), self.shape)
        appeal = log.quality[won] * self.market.segments.click_effects[segment]
        self.shown += np.bincount(row, minlength=len(self.shown))
        self.appeal += np.bincount(row, appeal, len(self.shown))

    def report(self, seed: int) -> ClickReport:
        rows = np.flatnonzero(self.shown)
        day, advertiser, slot, audience = np.unravel_index(rows, self.shape)
        impressions = np.ceil(self.shown[rows] * self.traffic.impressions).astype(np.int64)
        rate = self.market.slot_effects[slot] * self.appeal[rows] / self.shown[rows]
        return ClickReport(
            advertiser,
            slot + 1,
            audience,
            day + FIRST_DAY if self.traffic.days else day - 1,
            impressions,
            np.random.default_rng([seed, 2]).binomial(impressions, np.minimum(rate, 1)),
            np.arange(self.shape[1]),
            np.arange(len(self.market.segments)) % self.shape[-1],
        )
