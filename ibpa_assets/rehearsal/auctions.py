"""The logged auctions as they were, and as batches that a plan can run."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from ibpa_assets.auction import Plan
from ibpa_assets.auction.batch import DRAWS, Auctions, Mechanism
from ibpa_assets.auction.building import todays_plan
from ibpa_assets.auction.position import PositionRule
from ibpa_assets.core.streams import Stream, generator
from ibpa_assets.estimation.logs import AuctionLog, is_anonymous
from ibpa_assets.market import Market
from ibpa_assets.rehearsal.readings import TODAY, VALUES
from ibpa_assets.rehearsal.shading import Shading
from ibpa_assets.rehearsal.vectors import PriorDraws, StandingHistory, bidder_codes, ranks_in_priors

# Larger logs are sampled, so that time and memory stop growing: to this many bids, and with many
# segments to as few as hold this many numbers.
_MOST_BIDS, _MOST_NUMBERS, _FEWEST_BIDS = 300_000, 15_000_000, 20_000
_BATCH_NUMBERS, _NUMBERS_BESIDE_VALUES = 2**20, 16
_BIDS_FOR_LOTTERIES, _MOST_REPEATS = 50_000, 20


def most_bids(segments: int) -> int:
    return int(np.clip(_MOST_NUMBERS // segments, _FEWEST_BIDS, _MOST_BIDS))


@dataclass(frozen=True, eq=False)
class LoggedAuctions(ABC):
    """Logged auctions in a random order, so that the first few are a fair sample.

    Attributes:
        market: The estimate from these logs, which has the click effects and today's auction.
        log: Advertisers and contexts are places in the market, and each bid is that under today's
            auction. The reserve is an auction's own, or 0 where the segment's is all that there is.
        values: Each bid's value in the segment on sale, per click. Shape [bids].
        is_standing: Whether each advertiser keeps its bids for days. Shape [advertisers].
    """

    market: Market
    log: AuctionLog
    values: np.ndarray
    is_standing: np.ndarray

    def __len__(self) -> int:
        return len(self.log)

    @cached_property
    def today(self) -> Plan:
        return todays_plan(self.market)

    @property
    def todays_reserves(self) -> np.ndarray:
        """Per click. Shape [segments]."""
        assert isinstance(self.today.engine, PositionRule)
        return self.today.engine.reserves

    @cached_property
    def slots(self) -> np.ndarray:
        """Those of each auction that have a positive effect. Shape [auctions]."""
        usable = np.count_nonzero(self.market.slot_effects)
        return np.minimum(self.log.slots, usable).astype(np.int64)

    @property
    def markup(self) -> float:
        """The logarithm of all values over all bids."""
        values, bids = self.values.sum(), self.log.bid.sum()
        return float(np.log(values / bids)) if values and bids else 0.0

    @property
    def repeats(self) -> int:
        """How often to run each auction, so that a plan's lotteries average out in small logs."""
        return int(np.clip(_BIDS_FOR_LOTTERIES // max(len(self.values), 1), 1, _MOST_REPEATS))

    @property
    @abstractmethod
    def filled_share(self) -> float:
        """The share of the numbers in the bid vectors that the logs do not show."""

    @abstractmethod
    def vectors(
        self, rows: slice, bids: str, correlation: float | None, rng: np.random.Generator
    ) -> np.ndarray:
        """The `bids` (as logged, or values) of these rows in every segment, per click."""

    def take(self, auctions: np.ndarray) -> Self:
        """Those picked by a mask or by positions."""
        values = self.values[self.log.bids_of(auctions)]
        return replace(self, log=self.log.take(auctions), values=values)

    def sample(self, seed: int) -> Self:
        """As many as hold about `most_bids`, in a random order that only the seed decides."""
        kept = round(len(self) * most_bids(len(self.market.segments)) / max(len(self.values), 1))
        return self.take(generator(seed, Stream.REHEARSAL).permutation(len(self))[: max(kept, 1)])

    def batches(
        self, bids: str, correlation: float | None = None, seed: int = 0, repeat: int = 0
    ) -> Iterator[Auctions]:
        """Every auction in order. One seed and repeat give each bid the same lotteries."""
        log, segments = self.log, len(self.market.segments)
        numbers = (segments + _NUMBERS_BESIDE_VALUES) * len(self.values) / max(len(self), 1)
        size = int(_BATCH_NUMBERS / (numbers + 1)) + 1
        for first in range(0, len(self), size):
            part, offsets = slice(first, first + size), log.offsets[first : first + size + 1]
            rows, rng = slice(*offsets[[0, -1]]), generator(seed, Stream.REHEARSAL, repeat, first)
            uniforms = rng.random((offsets[-1] - offsets[0], DRAWS))
            if bids == TODAY:
                vectors = np.repeat(log.bid[rows, None], segments, axis=1)
            else:
                vectors = self.vectors(rows, bids, correlation, rng)
            yield Auctions(
                offsets=offsets - offsets[0],
                segments=log.segment[part].astype(np.int64),
                slots=self.slots[part],
                reserves=log.reserve[part],
                advertisers=log.advertiser[rows].astype(np.int64),
                qualities=log.quality[rows],
                values=vectors,
                uniforms=uniforms,
                contexts=self.contexts[part],
                owners=self.owners[rows],
            )

    @cached_property
    def contexts(self) -> np.ndarray:
        """As `Auctions.contexts`."""
        contexts = self.log.context.astype(np.int64)
        return contexts[:0] if self.market.contexts is None else contexts

    @cached_property
    def owners(self) -> np.ndarray:
        """As `Auctions.owners`."""
        named = np.array([not is_anonymous(each.name) for each in self.market.advertisers])
        advertiser = self.log.advertiser
        return replace(self.log, advertiser=np.where(named[advertiser], advertiser, -1)).owners()

    @cached_property
    def segment_of_bid(self) -> np.ndarray:
        return self.log.per_bid(self.log.segment)


@dataclass(frozen=True, eq=False)
class BeforeLaunch(LoggedAuctions):
    """Bid logs. A bidder's other segments come from its standing bids, or else from its prior.

    `knows_correlation` says whether that of values across segments was measured or stated. `units`
    are what each auction multiplies the priors by: its level and its common factor. They have shape
    [auctions], or are empty where all are 1. `shading` is in those units.
    """

    history: StandingHistory
    shading: Shading
    knows_correlation: bool
    units: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def take(self, auctions: np.ndarray) -> Self:
        units = self.units[auctions] if len(self.units) else self.units
        return replace(super().take(auctions), units=units)

    @cached_property
    def unit_of_bid(self) -> np.ndarray:
        return self.log.per_bid(self.units if len(self.units) else np.ones(len(self)))

    @cached_property
    def bidders(self) -> np.ndarray:
        """For each bid, the code that `history` has for its advertiser in its context."""
        return bidder_codes(
            self.log.advertiser, self.log.per_bid(self.log.context), self.is_standing
        )

    @cached_property
    def filled_share(self) -> float:
        traffic = self.market.segments.probabilities
        stands = self.is_standing[self.log.advertiser]
        bidders, bids = np.unique(self.bidders[stands], return_counts=True)
        known = self.history.vectors(self.history.bids, bidders, np.zeros_like(bidders), traffic)
        unknown = bids @ np.isnan(known).sum(axis=1) + np.sum(~stands) * (len(traffic) - 1)
        return float(unknown / (len(stands) * len(traffic)))

    def vectors(
        self, rows: slice, bids: str, correlation: float | None, rng: np.random.Generator
    ) -> np.ndarray:
        advertiser, history = self.log.advertiser[rows], self.history
        vectors = self._draws.draw(advertiser, self._ranks[rows], correlation, rng)
        if bids != VALUES:
            self.shading.shade(vectors, self.log.quality[rows])
        if len(self.units):
            vectors *= self.unit_of_bid[rows, None]
        if len(history.keys):
            amounts = history.values if bids == VALUES else history.bids
            traffic = self.market.segments.probabilities
            known = history.vectors(amounts, self.bidders[rows], self._day_of_bid[rows], traffic)
            np.copyto(vectors, known, where=~np.isnan(known))
        seen = self.values if bids == VALUES else self.log.bid
        vectors[np.arange(len(vectors)), self.segment_of_bid[rows]] = seen[rows]
        return vectors

    @cached_property
    def _draws(self) -> PriorDraws:
        return PriorDraws.of(self.market)

    @cached_property
    def _ranks(self) -> np.ndarray:
        return ranks_in_priors(self.market, self.log, self.values / self.unit_of_bid)

    @cached_property
    def _day_of_bid(self) -> np.ndarray:
        return self.log.per_bid(self.log.day)


@dataclass(frozen=True, eq=False)
class AfterLaunch(LoggedAuctions):
    """Decision logs, which hold whole vectors.

    Attributes:
        sent: The bids as the server got them. Shape [bids, segments].
        lifts: What is left of each advertiser's rise from bids to values. Shape [advertisers].
        revenues: What the server charged. Shape [auctions].
        held_out: The requests that the market was not learned from. Shape [auctions].
        coming: Those on the days of the week that a new plan would serve first. Shape [auctions].
        is_settled: Whether the advertisers' moves can be told from a change of season.
        equilibrium, price_factor: How bidders played today's auction, as at launch.
    """

    sent: np.ndarray
    lifts: np.ndarray
    revenues: np.ndarray
    held_out: np.ndarray
    coming: np.ndarray
    is_settled: bool
    equilibrium: str
    price_factor: float

    @property
    def played(self) -> Mechanism:
        """Today's auction on values, which is its baseline if every advertiser has moved."""
        at_launch = replace(
            self.market, equilibrium=self.equilibrium, price_factor=self.price_factor
        )
        return self.today.for_market(at_launch)

    @property
    def filled_share(self) -> float:
        return 0.0

    def vectors(
        self, rows: slice, bids: str, correlation: float | None, rng: np.random.Generator
    ) -> np.ndarray:
        vectors = self.sent[rows].astype(float)
        if bids == VALUES:
            # A bid that was made for today's auction has a lift of its own, which its value shows.
            on_sale = vectors[np.arange(len(vectors)), self.segment_of_bid[rows]]
            lifts = self.lifts[self.log.advertiser[rows]]
            vectors *= np.divide(self.values[rows], on_sale, lifts, where=on_sale > 0)[:, None]
        return vectors

    def take(self, auctions: np.ndarray) -> Self:
        return replace(
            super().take(auctions),
            sent=self.sent[self.log.bids_of(auctions)],
            revenues=self.revenues[auctions],
            held_out=self.held_out[auctions],
            coming=self.coming[auctions],
        )
