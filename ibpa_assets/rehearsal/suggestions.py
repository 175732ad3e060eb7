"""What an advertiser could bid under a plan. No figure here comes from any one rival."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ibpa_assets.auction import Plan
from ibpa_assets.auction.batch import DRAWS, Auctions, Mechanism
from ibpa_assets.auction.plan import in_context
from ibpa_assets.core.rounding import rounded_down, rounded_up
from ibpa_assets.market.contexts import UNSEEN
from ibpa_assets.rehearsal.auctions import AfterLaunch, BeforeLaunch, LoggedAuctions
from ibpa_assets.rehearsal.outlook import OutlookRow
from ibpa_assets.rehearsal.takings import on_bids
from ibpa_assets.rehearsal.vectors import is_skipped

_NEWEST = 2**19  # a day later than any that is logged
_REACH, _HALVINGS = 1e6, 40  # winning bids are sought within this factor of the advertiser's own


class SegmentBid(NamedTuple):
    """One advertiser's amounts in one segment, per click.

    Attributes:
        bid: Its latest standing bid, or the median of its bids. None if it was never seen there.
        suggested_bid: Its value under a truthful plan, and otherwise its `bid`. 0 is no bid.
        lowest_winning_bid: With no rival, and its other bids as suggested. None if no bid wins.
    """

    segment: str
    bid: float | None
    suggested_bid: float
    lowest_winning_bid: float | None


@dataclass(frozen=True, eq=False)
class Statement:
    """What one advertiser is told. With `per_thousand`, prices are for a thousand impressions.

    Where the logs have contexts, `bids` are those in one `context`, which `in_context` runs.
    """

    advertiser: str
    plan: Plan
    outlook: list[OutlookRow]
    bids: list[SegmentBid]
    logged: LoggedAuctions
    has_budget: bool
    currency: str | None
    per_thousand: bool
    synthetic: bool
    context: str | None = None

    @property
    def in_context(self) -> Plan:
        return in_context(self.plan, self.context)[0] if self.context else self.plan


def busiest_context(logged: LoggedAuctions, advertiser: int) -> str | None:
    """The one in which the advertiser bids most, if the logs have contexts."""
    if logged.market.contexts is None:
        return None
    places = logged.log.per_bid(logged.contexts)[logged.log.advertiser == advertiser]
    return logged.market.contexts.names[np.bincount(places[places != UNSEEN], minlength=1).argmax()]


def _within(logged: LoggedAuctions, plan: Plan, context: str | None) -> tuple[LoggedAuctions, Plan]:
    """The auctions of one context, and the engine that runs them."""
    if context is None or logged.market.contexts is None:
        return logged, plan
    chosen = logged.contexts == logged.market.contexts.index[context]
    return logged.take(chosen), in_context(plan, context)[0]


def segment_bids(
    logged: LoggedAuctions, plan: Plan, advertiser: int, context: str | None = None
) -> list[SegmentBid]:
    """For each segment that the plan has. None at all if the logs show no bid of its own."""
    market, level = logged.market, in_context(plan, context)[1] if context else 1.0
    logged, plan = _within(logged, plan, context)
    own = _own_bids(logged, advertiser, np.flatnonzero(logged.log.advertiser == advertiser))
    if not (suggested := own.suggested(plan)).any():
        return []
    listed = plan.advertisers.get(market.advertisers[advertiser].name, plan.newcomer)
    quality = 1.0 if listed is None else float(plan.qualities[listed])
    lowest = _lowest_winning_bids(on_bids(plan, market), advertiser, quality, suggested, level)
    return [
        SegmentBid(name, _known(own.logged[t]), float(suggested[t]), _known(lowest[t]))
        for t, name in enumerate(market.segments.names)
        if name in plan.segments.index
    ]


def suggested_bids(
    logged: LoggedAuctions, plan: Plan, advertisers: Sequence[int], context: str | None = None
) -> dict[str, dict[str, float]]:
    """By advertiser and segment, without those that are 0."""
    logged, plan = _within(logged, plan, context)
    market, owners = logged.market, logged.log.advertiser
    ends = np.cumsum(np.bincount(owners, minlength=len(market.advertisers)))
    rows = np.split(np.argsort(owners, kind="stable"), ends[:-1])
    offers = {}
    for place in advertisers:
        amounts = _own_bids(logged, place, rows[place]).suggested(plan).tolist()
        pairs = zip(market.segments.names, amounts, strict=True)
        if offer := {name: bid for name, bid in pairs if bid and name in plan.segments.index}:
            offers[market.advertisers[place].name] = offer
    return offers


def _known(amount: float) -> float | None:
    return None if np.isnan(amount) else float(amount)


class _OwnBids(NamedTuple):
    """One advertiser's, per click. Shapes [segments].

    Attributes:
        logged: NaN where it was never seen.
        values: What its bids are worth to it. Where it was never seen, that is its own level on
            the shape of its prior, or 0 if it seems not to want the segment.
    """

    logged: np.ndarray
    values: np.ndarray

    def suggested(self, plan: Plan) -> np.ndarray:
        amounts = self.values if plan.takes_values else np.nan_to_num(self.logged)
        return np.array([rounded_down(amount) for amount in amounts])


def _own_bids(logged: LoggedAuctions, advertiser: int, rows: np.ndarray) -> _OwnBids:
    """`rows` are the positions of all its bids."""
    if not len(rows):
        return _OwnBids(
            np.full(len(logged.market.segments), np.nan), np.zeros(len(logged.market.segments))
        )
    if isinstance(logged, AfterLaunch):
        days = logged.log.per_bid(logged.log.day)[rows]
        latest = np.median(logged.sent[rows[days == days.max()]], axis=0).astype(float)
        return _OwnBids(np.where(latest > 0, latest, np.nan), latest * logged.lifts[advertiser])
    assert isinstance(logged, BeforeLaunch)
    traffic, history = logged.market.segments.probabilities, logged.history
    if logged.is_standing[advertiser]:
        now = logged.bidders[rows[:1]], np.array([_NEWEST]), traffic
        bids, values = (history.vectors(each, *now)[0] for each in (history.bids, history.values))
    else:
        bids, values = np.full((2, len(traffic)), np.nan)
        segments = logged.segment_of_bid[rows]
        for t in np.unique(segments):
            seen = rows[segments == t]
            bids[t], values[t] = np.median(logged.log.bid[seen]), np.median(logged.values[seen])
        exposure = len(rows) / traffic[np.unique(segments)].sum()
        values[np.isnan(values) & is_skipped(exposure, traffic)] = 0.0
    prior = logged.market.advertisers[advertiser].prior
    typical = np.array([float(marginal.quantile(0.5)) for marginal in prior.marginals])
    comparable = (values > 0) & (typical > 0)
    level = np.median(values[comparable] / typical[comparable]) if comparable.any() else 0.0
    values = np.where(np.isnan(values), level * typical, np.fmax(values, bids))
    return _OwnBids(np.where(bids > 0, bids, np.nan), values)


def _lowest_winning_bids(
    plan: Mechanism, advertiser: int, quality: float, bids: np.ndarray, level: float
) -> np.ndarray:
    """In each segment, the least bid that is shown with no rival there. NaN if none is.

    The other segments keep their `bids`, since a plan with an entry fee weighs the whole vector.
    The plan works in units of `level`.
    """
    size, scale = len(bids), bids.max() or 1.0

    def wins(amounts: np.ndarray) -> np.ndarray:
        values = np.tile(bids, (size, 1))
        np.fill_diagonal(values, amounts)
        alone = Auctions(
            offsets=np.arange(size + 1),
            segments=np.arange(size),
            slots=np.ones(size, np.int64),
            reserves=np.zeros(size),
            advertisers=np.full(size, advertiser),
            qualities=np.full(size, quality),
            values=values / level,
            uniforms=np.full((size, DRAWS), 0.5),
        )
        return plan.run(alone).shown > 0

    low, high = np.full(size, scale / _REACH), np.full(size, scale * _REACH)
    always, ever = wins(low), wins(high)
    for _ in range(_HALVINGS):
        middle = np.sqrt(low * high)
        is_enough = wins(middle)
        low, high = np.where(is_enough, low, middle), np.where(is_enough, middle, high)
    lowest = np.array([rounded_up(amount) for amount in high])
    return np.where(always, 0.0, np.where(ever, lowest, np.nan))
