"""What today's rules make of the logged bids: who wins which slot, and at what price."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ibpa_assets.core.compiled import exact_inlined, exact_kernel
from ibpa_assets.estimation.logs import AuctionLog


class Ranking(NamedTuple):
    """Each auction's bids in falling order of score, which is quality times bid.

    Attributes:
        order: Positions of bids. Each auction's stretch of it starts with the bids that meet the
            reserve, best first. Equal scores keep the order of the log. Shape [bids].
        eligible: How many bids meet the reserve. Shape [auctions].
        rank: Each bid's place from 1, or 0 if it is under the reserve. Shape [bids].
        score_below: That of the next eligible bid of another advertiser, or 0. Shape [bids].
    """

    order: np.ndarray
    eligible: np.ndarray
    rank: np.ndarray
    score_below: np.ndarray


class Replay(NamedTuple):
    """Each bid's outcome, all zero for a loser. Every array has shape [bids].

    `slot` counts from 1. `clicks` are those expected from one page view, before the segment's
    click effect, and `spend` is clicks times `price_per_click`.
    """

    slot: np.ndarray
    price_per_click: np.ndarray
    clicks: np.ndarray
    spend: np.ndarray


def rank_bids(log: AuctionLog) -> Ranking:
    """Rank the bids of a log whose quality scores are all known."""
    return Ranking(*_rank(log.offsets, log.reserve, log.bid, log.quality, log.advertiser))


def replay(log: AuctionLog, slot_effects: np.ndarray, pricing: str = "gsp") -> Replay:
    """Run the logged auctions again.

    Under first price a winner pays its bid for each click. Under GSP it pays the least that keeps
    its place: max(reserve, next rival's score / own quality). Its clicks are slot effect times
    quality.
    """
    ranking = rank_bids(log)
    slot = np.where(ranking.rank <= log.per_bid(log.slots), ranking.rank, 0)
    if pricing == "first-price":
        price = log.bid
    else:
        price = np.maximum(ranking.score_below / log.quality, log.per_bid(log.reserve))
    price = np.where(slot > 0, price, 0.0)
    clicks = np.append(0.0, slot_effects)[slot] * log.quality
    return Replay(slot, price, clicks, clicks * price)


def price_factor(
    log: AuctionLog, values: np.ndarray, slot_effects: np.ndarray, pricing: str
) -> float:
    """What the logged bids pay, over the threshold payments of the same bidders' `values`.

    With x_j the j-th highest quality times value, the winner of slot s has the threshold payment
    sum over j >= s of (alpha_j - alpha_(j+1)) * max(x_(j+1), quality * reserve). By revenue
    equivalence, Bayes-Nash bidders pay that on average if their bids rank them as their values do.
    They do not quite when quality scores differ and bids bunch near a per-click reserve, or when a
    large advertiser shades more than the others. The ratio measures that gap.
    """
    ranking, floor = rank_bids(replace(log, bid=values)), log.per_bid(log.reserve) * log.quality
    effects = np.array(slot_effects, float)
    threshold = _threshold_revenue(ranking, log.offsets, log.slots, floor, effects)
    return float(replay(log, effects, pricing).spend.sum() / threshold) if threshold else 1.0


@exact_inlined
def rank_auction(
    first: int,
    end: int,
    reserve: float,
    bid: np.ndarray,
    quality: np.ndarray,
    ranked: np.ndarray,
    score: np.ndarray,
) -> int:
    """Sort the bids that meet the reserve by score, follow them with a zero, and count them.

    By insertion, which is quickest for the few bids of one auction. Their positions go in `ranked`
    and their scores in `score`. Equal scores keep the order of the log.
    """
    eligible = 0
    for i in range(first, end):
        if bid[i] >= reserve:
            place, bid_score = eligible, bid[i] * quality[i]
            while place > 0 and score[place - 1] < bid_score:
                ranked[place], score[place] = ranked[place - 1], score[place - 1]
                place -= 1
            ranked[place], score[place] = i, bid_score
            eligible += 1
    score[eligible] = 0.0
    return eligible


@exact_kernel
def _rank(
    offsets: np.ndarray,
    reserve: np.ndarray,
    bid: np.ndarray,
    quality: np.ndarray,
    advertiser: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    order, rank = np.zeros(len(bid), np.int64), np.zeros(len(bid), np.int64)
    eligible, score_below = np.zeros(len(reserve), np.int64), np.zeros(len(bid))
    score = np.empty(len(bid) + 1)
    for auction in range(len(reserve)):
        first, end = offsets[auction], offsets[auction + 1]
        ranked = order[first:end]
        eligible[auction] = rank_auction(first, end, reserve[auction], bid, quality, ranked, score)
        for place in range(eligible[auction]):
            owner, below = advertiser[ranked[place]], place + 1
            while below < eligible[auction] and owner >= 0 and advertiser[ranked[below]] == owner:
                below += 1
            rank[ranked[place]], score_below[ranked[place]] = place + 1, score[below]
    return order, eligible, rank, score_below


@exact_kernel
def _threshold_revenue(
    ranking: Ranking,
    offsets: np.ndarray,
    slots: np.ndarray,
    floor: np.ndarray,
    slot_effects: np.ndarray,
) -> float:
    total = 0.0
    for auction in range(len(slots)):
        filled = min(ranking.eligible[auction], slots[auction])
        winners = ranking.order[offsets[auction] : offsets[auction] + filled]
        for layer in range(len(winners)):
            effect_below = slot_effects[layer + 1] if layer + 1 < len(winners) else 0.0
            for winner in winners[: layer + 1]:
                price = max(ranking.score_below[winners[layer]], floor[winner])
                total += (slot_effects[layer] - effect_below) * price
    return total
