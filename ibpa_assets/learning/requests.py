"""Requests with whole value vectors, as decision logs hold them, and what a plan makes of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from os import PathLike
from typing import NamedTuple

import numpy as np

from ibpa_assets.auction import Plan
from ibpa_assets.auction.batch import DRAWS, Auctions, Inventory, Outcomes
from ibpa_assets.auction.draws import AuctionSampler
from ibpa_assets.auction.plan import branches_of, follows_level
from ibpa_assets.auction.routing import by_context
from ibpa_assets.auction.tally import tally_bids
from ibpa_assets.core.archive import Format
from ibpa_assets.core.streams import Stream, generator
from ibpa_assets.errors import InputError
from ibpa_assets.market import Market
from ibpa_assets.market.contexts import UNSEEN, ContextFinder

_FORMAT = Format("requests", 1)
_NAMES = ("segment_names", "advertiser_names", "context_names")
_PER_REQUEST = (
    "times",
    "segments",
    "slots",
    "reserves",
    "revenues",
    "contexts",
    "value_levels",
    "shaded",
)
DAY, WEEK = 86_400, 7  # seconds, and days
_THURSDAY = 3  # 1 January 1970


@dataclass(frozen=True, eq=False)
class Requests:
    """Requests in order of time. Request i has the bids `offsets[i]` to `offsets[i + 1]`.

    They may be a random sample of the traffic, whose every request is in `traffic_times` and
    `traffic_segments`. Times are in seconds, and values per click. Logged requests also have their
    own `reserves`, the `revenues` that the server charged, and their time zone's `utc_offset`.

    `contexts` and `traffic_contexts` are places in `context_names`, and -1 where a request names
    none. `value_levels` are those that requests brought, and else 0. `shaded` marks the requests
    that today's auction ran in their context, whose bids are not values. An advertiser with several
    ads has a bid for each.
    """

    segment_names: tuple[str, ...]
    advertiser_names: tuple[str, ...]
    times: np.ndarray  # [requests]
    segments: np.ndarray  # [requests]
    slots: np.ndarray  # [requests]
    offsets: np.ndarray  # [requests + 1]
    advertisers: np.ndarray  # [bids]
    qualities: np.ndarray  # [bids]
    values: np.ndarray  # [bids, segments]
    traffic_times: np.ndarray  # [all requests]
    traffic_segments: np.ndarray  # [all requests]
    reserves: np.ndarray | None = None  # [requests]
    revenues: np.ndarray | None = None  # [requests]
    utc_offset: float = 0.0  # seconds
    context_names: tuple[str, ...] = ()
    contexts: np.ndarray | None = None  # [requests]
    traffic_contexts: np.ndarray | None = None  # [all requests]
    value_levels: np.ndarray | None = None  # [requests]
    shaded: np.ndarray | None = None  # [requests]

    def __len__(self) -> int:
        return len(self.times)

    @cached_property
    def request_of(self) -> np.ndarray:
        """For each bid, its request."""
        return np.arange(len(self)).repeat(np.diff(self.offsets))

    @property
    def days(self) -> np.ndarray:
        """Each request's local day, counted from 1970."""
        return ((self.times + self.utc_offset) // DAY).astype(np.int64)

    @property
    def weekdays(self) -> np.ndarray:
        """From 0 for Monday."""
        return (self.days + _THURSDAY) % WEEK

    @property
    def bids_on_sale(self) -> np.ndarray:
        """Each bid in its request's own segment."""
        return self.values[np.arange(len(self.values)), self.segments[self.request_of]].astype(
            float
        )

    @property
    def own_levels(self) -> np.ndarray:
        return np.zeros(len(self)) if self.value_levels is None else self.value_levels

    @property
    def is_shaded(self) -> np.ndarray:
        return np.zeros(len(self), bool) if self.shaded is None else self.shaded

    @property
    def is_first_ad(self) -> np.ndarray:
        """Whether each bid is its advertiser's first in its request."""
        pairs = self.request_of * len(self.advertiser_names) + self.advertisers
        is_first = np.zeros(len(pairs), bool)
        is_first[np.unique(pairs, return_index=True)[1]] = True
        return is_first

    def places_among(self, known: Sequence[str], traffic: bool = False) -> np.ndarray:
        """Each request's context as a place in `known`, or `UNSEEN`. With `traffic`, for all."""
        contexts = self.traffic_contexts if traffic else self.contexts
        if contexts is None:
            return np.full(len(self.traffic_times if traffic else self), UNSEEN)
        return ContextFinder(known).places(self.context_names)[contexts]

    def values_times(self, factors: np.ndarray) -> np.ndarray:
        """The values, each times the factor of its request."""
        return self.values * factors.astype(self.values.dtype)[self.request_of, None]

    def between(self, start: int, stop: int) -> Requests:
        """The requests from `start` up to `stop`, with the traffic of the same period."""
        opens = self.times[start] if start else -np.inf
        closes = self.times[stop] if stop < len(self) else np.inf
        in_period = (opens <= self.traffic_times) & (self.traffic_times <= closes)
        return replace(
            self._part(slice(start, stop), slice(self.offsets[start], self.offsets[stop])),
            traffic_times=self.traffic_times[in_period],
            traffic_segments=self.traffic_segments[in_period],
            traffic_contexts=None
            if self.traffic_contexts is None
            else self.traffic_contexts[in_period],
        )

    def where(self, kept: np.ndarray) -> Requests:
        """The requests in a mask, as a sample of the same traffic."""
        return self if kept.all() else self._part(kept, kept[self.request_of])

    def _part(self, requests: slice | np.ndarray, bids: slice | np.ndarray) -> Requests:
        columns = {name: getattr(self, name) for name in _PER_REQUEST}
        return replace(
            self,
            offsets=np.append(0, np.cumsum(np.diff(self.offsets)[requests])),
            advertisers=self.advertisers[bids],
            qualities=self.qualities[bids],
            values=self.values[bids],
            **{name: column[requests] for name, column in columns.items() if column is not None},
        )

    def with_bids(self, kept: np.ndarray) -> Requests:
        """The same requests with only the bids in a mask."""
        return replace(
            self,
            offsets=np.append(0, np.cumsum(kept))[self.offsets],
            advertisers=self.advertisers[kept],
            qualities=self.qualities[kept],
            values=self.values[kept],
        )

    def scaled(self, factors: np.ndarray) -> Requests:
        """With each advertiser's bids multiplied by its factor."""
        per_bid = factors.astype(self.values.dtype)[self.advertisers, None]
        return replace(self, values=self.values * per_bid)

    def in_order_of(self, segment_names: Sequence[str]) -> Requests:
        """The same requests, with the segments in another order."""
        if tuple(segment_names) == self.segment_names:
            return self
        if set(segment_names) != set(self.segment_names):
            raise InputError("the requests are for other segments than these")
        old_places = np.array([self.segment_names.index(name) for name in segment_names])
        new_places = np.argsort(old_places)
        return replace(
            self,
            segment_names=tuple(segment_names),
            segments=new_places[self.segments],
            values=self.values[:, old_places],
            traffic_segments=new_places[self.traffic_segments],
        )

    def save(self, path: str | PathLike[str]) -> None:
        columns = {field.name: getattr(self, field.name) for field in fields(self)}
        arrays = {name: each for name, each in columns.items() if isinstance(each, np.ndarray)}
        header = {name: list(getattr(self, name)) for name in _NAMES}
        _FORMAT.write(path, header | {"utc_offset": self.utc_offset}, arrays)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Requests:
        header, arrays = _FORMAT.read(path)
        segments, advertisers, contexts = (tuple(header.get(name, ())) for name in _NAMES)
        offset = header.get("utc_offset", 0.0)
        return cls(segments, advertisers, **arrays, utc_offset=offset, context_names=contexts)


def draw_requests(market: Market, size: int, seed: int = 0) -> Requests:
    """Truthful requests from a market, one a second.

    A population can draw an advertiser twice for one auction, which a server would refuse. Only
    its first bid is kept. With contexts, each request also has today's reserve.
    """
    auctions = AuctionSampler(market).draw(size, generator(seed, Stream.DECISIONS))
    times = np.arange(size, dtype=float)
    requests = Requests(
        segment_names=market.segments.names,
        advertiser_names=tuple(advertiser.name for advertiser in market.advertisers),
        times=times,
        segments=auctions.segments,
        slots=auctions.slots,
        offsets=auctions.offsets,
        advertisers=auctions.advertisers,
        qualities=auctions.qualities,
        values=auctions.values.astype(np.float32),
        traffic_times=times,
        traffic_segments=auctions.segments,
    )
    if market.contexts is not None:
        requests = replace(
            requests,
            context_names=market.contexts.names,
            contexts=auctions.contexts,
            traffic_contexts=auctions.contexts,
            reserves=auctions.reserves,
        )
    return requests.with_bids(requests.is_first_ad)


class Sales(NamedTuple):
    """What each bid can expect."""

    clicks: np.ndarray
    spend: np.ndarray


def run_plan(plan: Plan, requests: Requests, rng: np.random.Generator) -> Sales:
    """The plan on these requests. An advertiser that it cannot price gets nothing.

    Bids are taken as values. So where a context keeps today's auction, bidders play that.
    """
    requests = requests.in_order_of(plan.segments.names)
    unlisted = -1 if plan.newcomer is None else plan.newcomer
    places = np.array([plan.advertisers.get(n, unlisted) for n in requests.advertiser_names], int)
    is_priced = places[requests.advertisers] >= 0
    priced = requests.with_bids(is_priced)
    auctions = Auctions(
        offsets=priced.offsets.astype(np.int64),
        segments=priced.segments.astype(np.int64),
        slots=np.minimum(priced.slots, np.count_nonzero(plan.slot_effects)).astype(np.int64),
        reserves=np.zeros(len(priced)),
        advertisers=places[priced.advertisers],
        qualities=priced.qualities.astype(float),
        values=np.ascontiguousarray(priced.values, float),
        uniforms=rng.random((len(priced.advertisers), DRAWS)),
    )
    if not priced.is_first_ad.all():
        auctions = auctions._replace(owners=priced.advertisers.astype(np.int64))
    tally = tally_bids(Inventory.of(plan), auctions, _at_their_levels(plan, auctions, priced))
    clicks, spend = np.zeros((2, len(is_priced)))
    clicks[is_priced], spend[is_priced] = tally.clicks, tally.spend
    return Sales(clicks, spend)


def _at_their_levels(plan: Plan, auctions: Auctions, requests: Requests) -> Outcomes:
    """The outcomes of the requests' `auctions`, each in its context and at any level of its own."""
    if (routing := plan.contexts) is not None:
        if requests.reserves is not None:
            auctions = auctions._replace(reserves=requests.reserves.astype(float))
        routes = routing.routes(requests.places_among(routing.names), requests.own_levels)
        routed = by_context(routing, branches_of(plan), lambda branch: branch, played=True)
        return routed.run_routes(auctions, *routes)
    if requests.value_levels is None or not follows_level(plan):
        return plan.run(auctions)
    units = np.where(requests.value_levels > 0, requests.value_levels, 1.0)[requests.request_of]
    outcomes = plan.run(auctions._replace(values=auctions.values / units[:, None]))
    outcomes.prices[:] *= units
    return outcomes
