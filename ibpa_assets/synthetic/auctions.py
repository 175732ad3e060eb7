"""The logs that a known market would leave behind."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ibpa_assets.core.compiled import exact_kernel
from ibpa_assets.core.streams import Stream, generator
from ibpa_assets.estimation.logs import AuctionLog, ClickReport, Labels
from ibpa_assets.estimation.replay import price_factor, replay
from ibpa_assets.market import Market
from ibpa_assets.market.pricing_rules import EQUILIBRIA
from ibpa_assets.synthetic.bidders import Bidders
from ibpa_assets.synthetic.traffic import Traffic

FIRST_DAY = int(np.datetime64("2025-05-17").astype(int))
_BATCH = 200_000
_RESERVE_STEP = 0.4  # in logarithms


@dataclass(frozen=True, eq=False)
class Batch:
    """A log, with the true value and the slot (0 for none) behind each bid."""

    log: AuctionLog
    value: np.ndarray
    slot: np.ndarray


def labels_of(market: Market) -> Labels:
    names = tuple(advertiser.name for advertiser in market.advertisers)
    contexts = () if market.contexts is None else market.contexts.names
    return Labels(market.segments.names, names, market.segments.attributes, contexts)


def draw_logs(market: Market, traffic: Traffic, seed: int) -> tuple[AuctionLog, ClickReport]:
    """A whole log and its click report, in memory."""
    counter, logs = ClickCounter(market, traffic), []
    for batch in draw_batches(market, traffic, seed):
        counter.add(batch)
        logs.append(batch.log)
    return AuctionLog.concatenate(logs), counter.report(seed)


def draw_batches(market: Market, traffic: Traffic, seed: int) -> Iterator[Batch]:
    """Auctions that drew at least one bid, in order of date."""
    groups = _groups(market, traffic, seed)
    turnouts = np.array([share * bidders.turnout.sum() for bidders, share, _ in groups])
    for start in range(0, traffic.auctions, _BATCH):
        rng = generator(seed, Stream.SYNTHETIC_AUCTIONS, start)
        size = min(_BATCH, traffic.auctions - start)
        sizes = rng.multinomial(size, turnouts / turnouts.sum()) if len(groups) > 1 else [size]
        parts = [_draw_group(market, g, n, rng) for g, n in zip(groups, sizes, strict=True) if n]
        log, truthful = (AuctionLog.concatenate(each) for each in zip(*parts, strict=True))
        if len(parts) > 1:
            order = rng.permutation(size)
            log, truthful = log.take(order), truthful.take(order)
        day = FIRST_DAY + (start + np.arange(size)) * traffic.days // traffic.auctions
        log = replace(log, day=day) if traffic.days else log
        yield Batch(log, truthful.bid, replay(log, market.slot_effects).slot)


class _Group(NamedTuple):
    """Contexts with the same crowd and mix: their bidders, and their share of the traffic."""

    bidders: Bidders
    share: float
    contexts: np.ndarray


def _groups(market: Market, traffic: Traffic, seed: int) -> list[_Group]:
    if (contexts := market.contexts) is None:
        return [_Group(Bidders(market, traffic, seed), 1.0, np.zeros(0, int))]
    groups, kinds = [], np.array([contexts.crowd_of, contexts.mix_of])[:, :-1]
    for kind in np.unique(kinds, axis=1).T:
        members = np.flatnonzero((kind == kinds.T).all(axis=1))
        within = replace(market.in_context(members[0]), reserves=market.reserves)
        groups.append(
            _Group(Bidders(within, traffic, seed), contexts.shares[members].sum(), members)
        )
    return groups


def _draw_group(
    market: Market, group: _Group, size: int, rng: np.random.Generator
) -> tuple[AuctionLog, AuctionLog]:
    """Auctions with their bids, and the same with values for bids. Bidders know the level."""
    bidders, levels = group.bidders, np.ones(size)
    turnout = bidders.turnout / bidders.turnout.sum()
    counts = rng.multinomial(size, turnout.ravel()).reshape(turnout.shape)
    parts = [
        _draw_segment(bidders, segment, counts[segment], rng)
        for segment in np.flatnonzero(counts.sum(axis=1)).tolist()
    ]
    truthful = AuctionLog.concatenate(parts).take(rng.permutation(size))
    if not market.has_levels:
        return replace(truthful, bid=bidders.bids(truthful, rng)), truthful
    if market.contexts is not None:
        shares = market.contexts.shares[group.contexts]
        context = rng.choice(group.contexts, size, p=shares / shares.sum())
        truthful = replace(truthful, context=context)
        truthful = replace(truthful, bid=bidders.standing_by_context(truthful))
        levels = market.contexts.levels[context]
    levels = levels * rng.lognormal(0, market.common_factor, size)
    reserves = truthful.reserve * levels**market.reserve_elasticity
    # Equilibria are solved for a few reserves. Each bid is then put within its own and the value.
    steps = np.clip(
        np.round((market.reserve_elasticity - 1) * np.log(levels) / _RESERVE_STEP), -5, 5
    )
    nearest = replace(truthful, reserve=truthful.reserve * np.exp(_RESERVE_STEP * steps))
    bids, values = (
        each * truthful.per_bid(levels) for each in (bidders.bids(nearest, rng), truthful.bid)
    )
    bids = np.maximum(bids, np.minimum(truthful.per_bid(reserves), values))
    return replace(truthful, bid=bids, reserve=reserves), replace(
        truthful, bid=values, reserve=reserves
    )


def as_played(market: Market, traffic: Traffic, batch: Batch) -> Market:
    """The true market, saying how today's auction was played in `batch`.

    Where no equilibrium of the simulator has exactly these payments, today's revenue is the
    threshold payments of the true values, times what the batch paid over those.
    """
    market = replace(market, distinct=traffic.distinct)
    exact = traffic.equilibrium in EQUILIBRIA and not (traffic.naive or traffic.noise)
    if exact:
        return replace(market, pricing=traffic.pricing, equilibrium=traffic.equilibrium)
    factor = price_factor(batch.log, batch.value, market.slot_effects, traffic.pricing)
    return replace(market, pricing=traffic.pricing, equilibrium="lowest", price_factor=factor)


def _draw_segment(
    bidders: Bidders, segment: int, turnout: np.ndarray, rng: np.random.Generator
) -> AuctionLog:
    """Truthful auctions of one segment, `turnout[n]` of them with n bidders."""
    market, presence = bidders.market, bidders.presence[:, segment]
    sizes = np.repeat(np.arange(len(turnout)), turnout)
    offsets, auctions = np.append(0, np.cumsum(sizes)), len(sizes)
    drawn = rng.multinomial(offsets[-1], presence / presence.sum())
    advertiser = rng.permutation(np.repeat(np.arange(len(presence)), drawn))
    if bidders.traffic.distinct:
        _separate(advertiser, offsets, np.flatnonzero(presence), rng)
    value, quality = bidders.values(segment, advertiser, rng), bidders.qualities(advertiser, rng)
    reserves = market.reserves
    return AuctionLog(
        offsets,
        segment=np.full(auctions, segment),
        slots=market.slot_counts.draw(auctions, rng),
        reserve=reserves[segment].quantile(rng.random(auctions))
        if reserves
        else np.zeros(auctions),
        day=np.full(auctions, -1),
        advertiser=advertiser,
        bid=value,
        quality=quality,
    )


@exact_kernel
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
            generator(seed, Stream.SYNTHETIC_CLICKS).binomial(impressions, np.minimum(rate, 1)),
            np.arange(self.shape[1]),
            np.arange(len(self.market.segments)) % self.shape[-1],
        )
