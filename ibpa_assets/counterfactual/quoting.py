"""What one bid can expect in each segment, under a plan and under today's auction.

Rivals are drawn from the market's priors, never from anyone's actual bids. Even so, a price in a
segment with one main rival would describe that rival. Such segments get no figures, and count in no
total, by the threshold and dominance rules that statistical offices use for tables.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from ibpa_assets.auction import Gsp, Plan
from ibpa_assets.auction.batch import Auctions, Inventory
from ibpa_assets.auction.draws import AuctionSampler
from ibpa_assets.auction.tally import tally_first_bids
from ibpa_assets.core.display import Displayed
from ibpa_assets.core.streams import Stream, generator
from ibpa_assets.errors import InputError
from ibpa_assets.market import Advertiser, Counts, Distribution, Market
from ibpa_assets.market.contexts import UNSEEN, ContextFinder

if TYPE_CHECKING:
    import pandas as pd

IMPRESSIONS = 1000  # clicks and spend are for this many requests
TOTAL = "(all shown)"
FEWEST_RIVALS = 3
MOST_DOMINANCE = 0.5  # the largest share of a segment's competition that one rival may hold
_LEAST_PRESENCE = 0.01  # a rival with a smaller share of it hides nobody
_AUCTIONS, _FEWEST_IN_A_SEGMENT = 200_000, 4_000  # simulated, for each mechanism
_MOST_BATCHES = 8  # of the sampler's, which bounds memory


class Expected(NamedTuple):
    """Clicks and spend in each segment, for `IMPRESSIONS` requests of all segments."""

    clicks: np.ndarray
    spend: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Quote(Displayed):
    """Expected clicks, spend and price per click for a bid. A withheld segment holds NaN."""

    shown_columns: ClassVar[Mapping[str, str]] = {
        "segment": "",
        **dict.fromkeys(("bid", "clicks", "spend", "price_per_click"), ".4g"),
        **dict.fromkeys(("clicks_today", "spend_today", "price_per_click_today"), ".4g"),
    }

    advertiser: str
    segments: tuple[str, ...]
    bid: np.ndarray
    planned: Expected
    today: Expected

    @property
    def withheld(self) -> np.ndarray:
        return np.isnan(self.planned.clicks)

    def rows(self) -> list[dict[str, Any]]:
        """A row for each segment, and then their total. What is unknown or withheld is None."""
        figures = np.array([*self.planned, *self.today]).T
        rows = [
            _row(segment, float(bid), None if is_withheld else amounts)
            for segment, bid, is_withheld, amounts in zip(
                self.segments, self.bid, self.withheld, figures, strict=True
            )
        ]
        return [*rows, _row(TOTAL, None, figures[~self.withheld].sum(axis=0))]

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(self.rows())

    def heading(self) -> str:
        lines = [
            f"What {self.advertiser!r} can expect from {IMPRESSIONS:,} requests that it bids in,"
            " under the plan and under today's auction."
        ]
        if self.withheld.any():
            lines.append(
                "A segment without figures has so few rivals that they would describe one."
            )
        return "\n".join(lines)


def _row(segment: str, bid: float | None, amounts: np.ndarray | None) -> dict[str, Any]:
    row: dict[str, Any] = {"segment": segment, "bid": bid, "withheld": amounts is None}
    pairs = [(None, None)] * 2 if amounts is None else amounts.reshape(2, 2).tolist()
    for suffix, (clicks, spend) in zip(("", "_today"), pairs, strict=True):
        row[f"clicks{suffix}"], row[f"spend{suffix}"] = clicks, spend
        row[f"price_per_click{suffix}"] = spend / clicks if spend is not None and clicks else None
    return row


def quote_bid(
    plan: Plan,
    market: Market,
    bidder: Advertiser,
    bid: np.ndarray,
    seed: int,
    context: str | None = None,
) -> Quote:
    """Simulate one bid against the market's other advertisers, segment by segment.

    Under today's auction the bid stands for the advertiser's values, which it plays as the market's
    bidders do. Its quality score varies from request to request as theirs do.

    Args:
        bidder: Its name and usual quality score are used.
        bid: Values per click, in the order of the market's segments.
        context: Where it is made. Without one, it is made in all of the market's contexts.
    """
    if context is not None:
        market = _only_in(context, market, plan)
    rivals = [advertiser for advertiser in market.advertisers if advertiser.name != bidder.name]
    shown = _hides_each_rival(market, rivals) | (bid == 0)
    if not (shown & (bid > 0)).any() and bid.any():
        raise InputError(
            "there is no quote, because it would describe a single rival",
            f"A segment needs {FEWEST_RIVALS} rivals, none with over {MOST_DOMINANCE:.0%} of the"
            " competition. `ibpa menu` lists the advertiser's own tariffs.",
        )
    # The bidder is the first advertiser of this market, and makes the first bid of each auction.
    contest = replace(market, advertisers=(bidder, *rivals), newcomer=None, readings={})
    rng = generator(seed, Stream.QUOTES)
    (auctions, reserve_units), inventory = _auctions_with(contest, bid, rng), Inventory.of(market)
    mechanisms = plan.for_market(contest), Gsp.logged(contest)
    figures = np.zeros((len(mechanisms), len(Expected._fields), len(bid)))
    figures[:, :, ~shown] = np.nan
    # Also where the bid is zero: a plan on one bid for all segments serves and charges there too.
    for segment in np.flatnonzero(shown).tolist():
        auctions.segments[:] = segment
        if market.reserves:
            draws = rng.random(len(auctions.slots))
            auctions.reserves[:] = market.reserves[segment].quantile(draws) * reserve_units
        chances = _chances_of(segment, market, auctions)
        for place, mechanism in enumerate(mechanisms):
            tally = tally_first_bids(inventory, auctions, mechanism.run(auctions))
            figures[place, :, segment] = (
                (chances * tally.clicks).mean(),
                (chances * tally.spend).mean(),
            )
    figures *= IMPRESSIONS
    planned, today = (Expected(*pair) for pair in figures)
    return Quote(bidder.name, market.segments.names, bid, planned, today)


def _only_in(context: str, market: Market, plan: Plan) -> Market:
    """The market with all of its traffic in one context. Without contexts it is as it was."""
    contexts = market.contexts
    place = UNSEEN if contexts is None else ContextFinder(contexts.names).place(context)
    if plan.contexts is not None and (
        contexts is None or (place == UNSEEN and context in plan.contexts)
    ):
        cause = "the market lacks contexts that the plan has"
        raise InputError(cause, "Give the market that the plan was fitted to.")
    if contexts is None:
        return market
    chosen = np.zeros(len(contexts) + 1, bool)
    chosen[place] = True
    return replace(market, contexts=contexts.within(chosen))


def _chances_of(segment: int, market: Market, auctions: Auctions) -> np.ndarray:
    """For each auction, the chance that its context puts this segment on sale."""
    chance = market.segments.probabilities[segment]
    if (contexts := market.contexts) is None:
        return np.full(len(auctions.slots), chance)
    by_mix = np.array([*(mix[segment] for mix in contexts.mixes), chance])
    return by_mix[contexts.mix_of[auctions.contexts]]


def _hides_each_rival(market: Market, rivals: list[Advertiser]) -> np.ndarray:
    """Whether each segment has enough rivals, and none that dominates.

    A rival's part in a segment's competition is its share of the bids times its mean score there.
    """
    means = {prior.fingerprint: prior.means for prior in market.priors}
    parts = np.zeros((len(rivals), len(market.segments)))
    for part, rival in zip(parts, rivals, strict=True):
        share = rival.share if market.bidders else 1.0
        part[:] = share * rival.scale * rival.quality * means[rival.prior.fingerprint]
    shares = parts / np.maximum(parts.sum(axis=0), 1e-300)
    # Rivals too small to count singly count together, for the share that they hold between them.
    rivals_present = np.minimum(shares / _LEAST_PRESENCE, 1).sum(axis=0)
    return (rivals_present >= FEWEST_RIVALS) & (shares.max(axis=0, initial=0) <= MOST_DOMINANCE)


def _auctions_with(
    contest: Market, bid: np.ndarray, rng: np.random.Generator
) -> tuple[Auctions, np.ndarray]:
    """Auctions whose first bid is this one, by the first advertiser. The others are its rivals.

    Also what each auction's value level multiplies its reserve by.
    """
    bidder, *rivals = contest.advertisers
    if contest.bidders:
        # A bidder is likelier to find itself in a crowded auction, and never meets itself.
        contest = replace(_as_a_bidder_finds(contest), advertisers=tuple(rivals) or (bidder,))
    if contest.reserves:
        contest = replace(contest, reserves=(Distribution.points([1.0]),) * len(bid))
    sampler = AuctionSampler(contest)
    size = max(_AUCTIONS // len(bid), _FEWEST_IN_A_SEGMENT)
    auctions = sampler.draw(min(size, _MOST_BATCHES * sampler.batch_size), rng)
    first, last = auctions.offsets[:-1], auctions.offsets[1:] - 1
    if contest.distinct and contest.bidders:  # only the last rival drawn had no say in the others
        for column in auctions.advertisers, auctions.qualities, auctions.values:
            column[last] = column[first]
    auctions.qualities[first] *= bidder.quality / contest.qualities[auctions.advertisers[first]]
    auctions.advertisers[:] += bool(contest.bidders and rivals)  # to their places after the bidder
    auctions.advertisers[first], auctions.values[first] = 0, bid
    return auctions, auctions.reserves.copy()


def _as_a_bidder_finds(market: Market) -> Market:
    """The market with each auction counted once for each of its bidders."""
    if (contexts := market.contexts) is not None:
        sizes = np.array([crowd.mean for crowd in (*contexts.crowds, market.bidder_counts)])
        shares = contexts.shares * sizes[contexts.crowd_of]
        market = replace(market, contexts=replace(contexts, shares=shares))
    return market.with_bidders(lambda n: Counts(n.values, n.values * n.probabilities))
