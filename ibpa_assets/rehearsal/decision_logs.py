"""From the server's logged requests to auctions that can be rehearsed, and what it earned."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ibpa_assets.auction import Gsp
from ibpa_assets.core.streams import Stream, generator
from ibpa_assets.estimation.logs import AuctionLog
from ibpa_assets.learning import Learned, Requests, learn_market
from ibpa_assets.learning.changes import FEWEST_REQUESTS
from ibpa_assets.learning.market import with_new_advertisers
from ibpa_assets.learning.units import restated, todays_markup, units_of
from ibpa_assets.learning.weekly import coming_weekdays, without_cycle
from ibpa_assets.market import Market
from ibpa_assets.rehearsal.auctions import AfterLaunch, BeforeLaunch, LoggedAuctions
from ibpa_assets.rehearsal.moves import Moves, assumed_moves, measure_moves
from ibpa_assets.rehearsal.readings import AS_LOGGED, TODAY
from ibpa_assets.rehearsal.scoring import paired_uplift
from ibpa_assets.rehearsal.takings import on_bids, takings_of

BEFORE_MOVES, AS_SENT, AS_VALUES, BID_LOGS = (
    "bids before their moves",
    "bids as sent",
    "bids as values",
    "logs before launch",
)
_HELD_OUT_SHARE = 0.25
_CLEAR_FALL = 0.05  # in logarithms, of all bids since launch
# Sent bids are kept in single precision, which must not take one under a reserve that it met.
_FLOAT32_TOLERANCE = 1 + 2e-7


class ServedUplift(NamedTuple):
    """What the server charged against one baseline: a row of `launch_uplift`. Money per request."""

    baseline: str
    requests: int
    revenue: float
    baseline_revenue: float
    uplift: float
    uplift_se: float


class Launched(NamedTuple):
    """What decision logs show.

    Attributes:
        market: The learned one, in which today's auction earns what it does on `auctions`.
        first: The first request after the latest shift in values. All the rest is from there on.
    """

    learned: Learned
    market: Market
    first: int
    auctions: AfterLaunch
    moves: Moves
    uplifts: list[ServedUplift]


def learn_after_launch(
    launch: Market, requests: Requests, before: BeforeLaunch | None, seed: int
) -> Launched:
    """Learn from three quarters of the requests, so that a refit can be judged on the others.

    `before` has the auctions from before launch, on the segments of the `launch` market.
    """
    requests = requests.in_order_of(launch.segments.names)
    ranks = generator(seed, Stream.DECISIONS, 3).permutation(len(requests))
    held_out = ranks < _HELD_OUT_SHARE * len(requests)
    learned = learn_market(launch, requests.where(~held_out), seed)
    overruled = np.count_nonzero(~held_out) - len(learned.requests)
    market, first = learned.market, int(np.flatnonzero(~held_out)[overruled]) if overruled else 0
    recent = requests.between(first, len(requests))
    coming = np.isin(recent.weekdays, coming_weekdays(recent))
    markup = todays_markup(launch) if requests.is_shaded.any() else 0.0

    def auctions_with(moves: Moves, sent: Requests = recent) -> AfterLaunch:
        return _auctions(market, sent, moves, markup, held_out[first:], coming, seed)

    unmoved = auctions_with(assumed_moves(recent, 0.0, 1.0))
    # Whether each auction of the sample was run by today's auction, in the sample's order.
    is_shaded = replace(unmoved, held_out=recent.is_shaded).sample(seed).held_out
    ends = _both_ends(unmoved.sample(seed), is_shaded, seed)
    if learned.from_shaded_bids:  # then nobody has had a reason to move
        moves = assumed_moves(recent, markup, float(np.exp(-markup)))
    elif before is None:
        ratio = ends[AS_SENT][~is_shaded].sum() / (ends[AS_VALUES][~is_shaded].sum() or np.inf)
        unshaded = recent.where(~recent.is_shaded)
        moves = assumed_moves(unshaded, float(np.log(max(ratio, 1))), learned.level)
    else:
        moves = _measured(before, without_cycle(requests, learned.cycle), first)
    auctions = auctions_with(moves).sample(seed)
    baselines = {BEFORE_MOVES: _todays_revenues(auctions, seed)} | ends
    uplifts = [_served(name, auctions.revenues, revenues) for name, revenues in baselines.items()]
    if before is not None:
        earlier = _todays_revenues(before, seed)
        uplifts.append(_against_bid_logs(auctions.revenues, baselines[BEFORE_MOVES], earlier))
    if requests.value_levels is not None:  # plans are rehearsed at their contexts' levels
        auctions = auctions_with(moves, restated(recent, market)).sample(seed)
    if not learned.from_shaded_bids:
        of_values = {name: revenues[~is_shaded] for name, revenues in baselines.items()}
        market = _earning(market, of_values, moves.moved_share)
    listing = with_new_advertisers(market, requests.advertiser_names)
    return Launched(learned, market, first, replace(auctions, market=listing), moves, uplifts)


def _measured(before: BeforeLaunch, requests: Requests, first: int) -> Moves:
    """Where all bids have fallen since a shift, the requests before it still show who had moved."""

    def measured(start: int, stop: int) -> Moves:
        part = requests.between(start, stop)
        return measure_moves(before, part.where(~part.is_shaded))

    moves = measured(first, len(requests))
    if moves.net_rise > -_CLEAR_FALL or first < FEWEST_REQUESTS:
        return moves
    earlier = measured(0, first)
    return replace(moves, moved=earlier.moved, by_segment=earlier.by_segment)


def _auctions(
    market: Market,
    requests: Requests,
    moves: Moves,
    markup: float,
    held_out: np.ndarray,
    coming: np.ndarray,
    seed: int,
) -> AfterLaunch:
    """Every request as an auction, whose bid under today's rule has its `moves` taken back.

    A bid that was made for today's auction is `markup` under its value, in logarithms.
    """
    as_values = Gsp.logged(market)
    market = with_new_advertisers(market, requests.advertiser_names)
    listed = market.advertiser_index
    places = np.array([listed[name] for name in requests.advertiser_names], int)
    lifts, is_standing = np.ones(len(listed)), np.zeros(len(listed), bool)
    lifts[places], is_standing[places] = moves.lifts, moves.is_standing
    nothing = np.zeros(len(requests))
    contexts = nothing if market.contexts is None else requests.places_among(market.contexts.names)
    log = AuctionLog(
        offsets=requests.offsets,
        segment=requests.segments,
        slots=requests.slots,
        reserve=nothing if requests.reserves is None else requests.reserves,
        day=requests.days,
        advertiser=places[requests.advertisers],
        bid=moves.taken_back(requests, units_of(requests, market, seed)) * _FLOAT32_TOLERANCE,
        quality=requests.qualities,
        context=contexts,
    )
    to_values = np.where(log.per_bid(requests.is_shaded), np.exp(markup), lifts[log.advertiser])
    return AfterLaunch(
        market=market,
        log=log,
        values=requests.bids_on_sale * to_values,
        is_standing=is_standing,
        sent=requests.values,
        lifts=lifts,
        revenues=nothing if requests.revenues is None else requests.revenues,
        held_out=held_out,
        coming=coming,
        is_settled=moves.is_settled,
        equilibrium=as_values.equilibrium,
        price_factor=as_values.price_factor,
    )


def _todays_revenues(auctions: LoggedAuctions, seed: int) -> np.ndarray:
    today = {TODAY: on_bids(auctions.today, auctions.market)}
    return takings_of(auctions, today, TODAY, seed=seed, repeats=1)[TODAY].revenues


def _both_ends(unmoved: AfterLaunch, is_shaded: np.ndarray, seed: int) -> dict[str, np.ndarray]:
    """Today's revenues if nobody has moved, and if everybody has. No shaded bid has moved."""
    played = {AS_VALUES: unmoved.played}
    as_values = takings_of(unmoved, played, AS_LOGGED, seed=seed, repeats=1)[AS_VALUES].revenues
    as_sent = _todays_revenues(unmoved, seed)
    return {AS_SENT: as_sent, AS_VALUES: np.where(is_shaded, as_sent, as_values)}


def _served(baseline: str, served: np.ndarray, today: np.ndarray) -> ServedUplift:
    means = float(served.mean()), float(today.mean())
    return ServedUplift(baseline, len(served), *means, *paired_uplift(served, today))


def _against_bid_logs(served: np.ndarray, today: np.ndarray, earlier: np.ndarray) -> ServedUplift:
    """Per auction that today's rule sells, since bid logs lack those that nobody bid in."""
    now, now_error = paired_uplift(served, (today > 0).astype(float))
    then, then_error = paired_uplift(earlier, (earlier > 0).astype(float))
    now, then = now + 1, then + 1
    error = float(np.hypot(now_error, then_error * now / then) / then)
    return ServedUplift(BID_LOGS, int(np.count_nonzero(today)), now, then, now / then - 1, error)


def _earning(market: Market, baselines: dict[str, np.ndarray], moved_share: float) -> Market:
    """The market in which today's auction, simulated on the bids as sent, earns its baseline."""
    baseline, as_sent, as_values = (baselines[k].sum() for k in (BEFORE_MOVES, AS_SENT, AS_VALUES))
    if not (baseline and as_sent and as_values):
        return market
    if moved_share < 1 / 2:
        return replace(market, equilibrium="truthful", price_factor=round(baseline / as_sent, 3))
    played = Gsp.logged(market)
    factor = round(played.price_factor * baseline / as_values, 3)
    return replace(market, equilibrium=played.equilibrium, price_factor=factor)
