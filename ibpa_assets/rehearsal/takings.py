"""Running plans on logged auctions, through the server's own kernels, and adding up the result."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ibpa_assets.auction import Plan
from ibpa_assets.auction.adapter import matched_up
from ibpa_assets.auction.batch import Auctions, Inventory, Mechanism, select
from ibpa_assets.auction.plan import Served, served_on_values
from ibpa_assets.auction.tally import tally_bids
from ibpa_assets.budgets.equilibrium import Pacing
from ibpa_assets.budgets.limits import Budgets
from ibpa_assets.market import Market
from ibpa_assets.rehearsal.auctions import LoggedAuctions
from ibpa_assets.rehearsal.readings import VALUES

_PACING_BIDS = 25_000  # on which multipliers are sought
_MOST_MISSED = 0.05  # of the budgets, by a search that did not converge


class Takings(NamedTuple):
    """What one plan makes of some auctions, on average over its lotteries.

    Attributes:
        revenues: Shape [auctions].
        by_segment: Their sums. Shape [segments].
        spend, clicks: Summed over the auctions. Shape [advertisers].
        ads: How many each advertiser has shown. Shape [advertisers].
        is_paced: False if advertisers could not be brought near their budgets.
    """

    revenues: np.ndarray
    by_segment: np.ndarray
    spend: np.ndarray
    clicks: np.ndarray
    ads: np.ndarray
    is_paced: bool


def on_bids(plan: Plan, market: Market) -> Mechanism:
    """The plan as the server runs it, on the market's segments and advertisers."""
    return matched_up(plan, market, Served(plan))


def on_values(plan: Plan, market: Market) -> Mechanism:
    """The same, but a position auction gets the bids that today's bidders would make of values."""
    if not plan.takes_values:
        return plan.for_market(market)
    return matched_up(plan, market, served_on_values(plan))


def takings_of(
    logged: LoggedAuctions,
    mechanisms: Mapping[str, Mechanism],
    bids: str,
    correlation: float | None = None,
    budgets: Budgets | None = None,
    seed: int = 0,
    repeats: int | None = None,
) -> dict[str, Takings]:
    """Each mechanism on the same `bids` and lotteries, with advertisers paced to any `budgets`."""
    is_paced = dict.fromkeys(mechanisms, True)
    if budgets is not None:
        pacing = _pacing(logged, bids, correlation, seed)
        found = {name: pacing.solve(each, budgets) for name, each in mechanisms.items()}
        mechanisms = {name: each.paced for name, each in found.items()}
        is_paced = {
            name: e.converged or e.missed_share <= _MOST_MISSED for name, e in found.items()
        }

    inventory, advertisers = Inventory.of(logged.market), len(logged.market.advertisers)
    by_auction = np.zeros((len(mechanisms), len(logged)))
    by_advertiser = np.zeros((len(mechanisms), 3, advertisers))
    repeats = repeats or logged.repeats
    for repeat in range(repeats):
        first = 0
        for batch in logged.batches(bids, correlation, seed, repeat):
            size = len(batch.slots)
            auction_of = np.arange(size).repeat(np.diff(batch.offsets))
            for place, mechanism in enumerate(mechanisms.values()):
                outcomes = mechanism.run(batch)
                tally = tally_bids(inventory, batch, outcomes)
                by_auction[place, first : first + size] += np.bincount(
                    auction_of, tally.spend, size
                )
                for row, amounts in enumerate((tally.spend, tally.clicks, outcomes.shown)):
                    by_advertiser[place, row] += np.bincount(
                        batch.advertisers, amounts, advertisers
                    )
            first += size
    by_auction, by_advertiser = by_auction / repeats, by_advertiser / repeats
    segment, segments = logged.log.segment, len(logged.market.segments)
    return {
        name: Takings(
            revenues, np.bincount(segment, revenues, segments), spend, clicks, ads, is_paced[name]
        )
        for name, revenues, (spend, clicks, ads) in zip(
            mechanisms, by_auction, by_advertiser, strict=True
        )
    }


def first_few(logged: LoggedAuctions, bids: int) -> LoggedAuctions:
    """A random sample with about this many bids."""
    return logged.take(np.arange(max(int(np.searchsorted(logged.log.offsets[:-1], bids)), 1)))


def _pacing(logged: LoggedAuctions, bids: str, correlation: float | None, seed: int) -> Pacing:
    sample, market = first_few(logged, _PACING_BIDS), logged.market
    today = (on_values if bids == VALUES else on_bids)(logged.today, market)
    batches = _Batches(list(sample.batches(bids, correlation, seed)))
    return Pacing(market, len(sample), seed, today, batches)


class _Batches(NamedTuple):
    """Logged auctions in the place of an `AuctionSampler`."""

    batches: list[Auctions]

    def series(self, size: int, rng: np.random.Generator, first: int = 0) -> Iterator[Auctions]:
        start = 0
        for batch in self.batches:
            numbers = start + np.arange(len(batch.slots))
            chosen = (first <= numbers) & (numbers < first + size)
            if chosen.any():
                yield select(batch, chosen, chosen.repeat(np.diff(batch.offsets)))
            start += len(numbers)
