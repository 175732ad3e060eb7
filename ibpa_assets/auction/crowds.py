"""A crowd far larger than any in the plan's market: the matched rule gives way to VCG.

To keep quantiles uniform, that rule scores a few bids above the first menu that serves them. Such
a bid declines the menu that it wins. In a crowd those few are all the winners, and every slot would
stay empty. Competition leaves entry fees little to add there, so VCG loses little.

Only advertisers whose quantiles earn a score count, so token bids make no crowd. Quantiles are
uniform in every segment, so a crowd is as likely in one as in another, and the menus that a bidder
faces otherwise still have one distribution.
"""

from __future__ import annotations

import numpy as np

from ibpa_assets.auction.batch import Auctions, Outcomes, are_rivals, value_row
from ibpa_assets.auction.gsp_payments import winner_payment
from ibpa_assets.auction.ranking import Ranking, line_up, rank_auction, times
from ibpa_assets.auction.tariffs import Tariffs, rows_of
from ibpa_assets.core.compiled import inlined
from ibpa_assets.market import Market
from ibpa_assets.market.pricing_rules import Payment
from ibpa_assets.pricing.menus import NOT_FOR_SALE

NO_CROWD = 2**62  # more advertisers than any auction has
_TIMES_LARGEST, _PER_SLOT, _FEWEST = 2, 10, 20
_THRESHOLD = int(Payment.THRESHOLD)


def crowd_size(market: Market) -> int:
    """Twice the market's largest auction, and at least 20 advertisers and 10 for each slot."""
    counts = [market.bidder_counts, *(() if market.contexts is None else market.contexts.crowds)]
    largest = max(int(each.values.max()) for each in counts)
    return max(_TIMES_LARGEST * largest, _PER_SLOT * int(market.slot_counts.values.max()), _FEWEST)


@inlined
def is_crowd(
    tariffs: Tariffs, auctions: Auctions, quantiles: np.ndarray, auction: int, size: int
) -> bool:
    """Whether `size` advertisers have a quantile within their loosest level."""
    first, end, count = auctions.offsets[auction], auctions.offsets[auction + 1], 0
    for bid in range(first, end):
        start, stop = rows_of(tariffs, auctions.advertisers[bid], auctions.qualities[bid])
        if stop > start and quantiles[bid] <= tariffs.caps[stop - 1]:
            count += _is_first_ad(auctions, first, bid)
            if count == size:
                return True
    return False


@inlined
def _is_first_ad(auctions: Auctions, first: int, bid: int) -> bool:
    """An advertiser's first ad stands for it, so that more ads cannot make a crowd."""
    is_first = True
    for other in range(first, bid if len(auctions.owners) else first):
        is_first &= are_rivals(auctions, bid, other)
    return is_first


@inlined
def settle_crowd(
    slot_effects: np.ndarray, auctions: Auctions, outcomes: Outcomes, auction: int, ranking: Ranking
) -> None:
    """VCG with no reserve: a score is quality times the bid for the segment on sale."""
    segment, slots, scores = auctions.segments[auction], auctions.slots[auction], outcomes.scores
    for bid in range(auctions.offsets[auction], auctions.offsets[auction + 1]):
        value = auctions.values[value_row(auctions.values, bid), segment]
        scores[bid] = times(auctions.qualities[bid], min(value, NOT_FOR_SALE))
    ranked = rank_auction(scores, auctions, auction, ranking)
    for slot in range(min(ranked, slots)):
        bid = ranking.order[slot]
        place = slot, line_up(auctions, ranking, slot, ranked, slots), slots
        paid = winner_payment(scores, ranking.line, slot_effects, place, _THRESHOLD, 0.0)
        price = paid / (slot_effects[slot] * auctions.qualities[bid])
        value = auctions.values[value_row(auctions.values, bid), segment]
        outcomes.slots[bid], outcomes.shown[bid] = slot + 1, 1.0
        outcomes.prices[bid] = min(price, value)  # which rounding could pass in a tie
