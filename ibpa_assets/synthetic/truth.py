"""What a plan earns when it is served in the market that synthetic logs came from."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ibpa_assets.auction import Gsp, Plan
from ibpa_assets.auction.batch import Auctions
from ibpa_assets.auction.draws import AuctionSampler
from ibpa_assets.auction.plan_parts import played_as
from ibpa_assets.budgets.equilibrium import Pacing
from ibpa_assets.budgets.limits import Budgets
from ibpa_assets.budgets.paced import Sample
from ibpa_assets.market import Market
from ibpa_assets.rehearsal.takings import on_values
from ibpa_assets.synthetic.bidders import Bidders
from ibpa_assets.synthetic.traffic import Traffic


class TrueAuctions:
    """New auctions among the same advertisers. Those whose bids stand keep their values."""

    def __init__(self, market: Market, traffic: Traffic, seed: int) -> None:
        self._market, self._sampler = market, AuctionSampler(market)
        self._bidders = Bidders(market, traffic, seed)

    def series(self, size: int, rng: np.random.Generator, first: int = 0) -> Iterator[Auctions]:
        bidders, contexts = self._bidders, self._market.contexts
        for batch in self._sampler.series(size, rng, first):
            rows = np.flatnonzero(bidders.standing[batch.advertisers])
            owners, levels = batch.advertisers[rows], np.ones(len(rows))
            if contexts is not None:
                context = batch.contexts.repeat(np.diff(batch.offsets))[rows]
                owners, levels = bidders.lenders(owners, context), contexts.levels[context]
            batch.values[rows] = bidders.vectors[owners] * levels[:, None]
            yield batch


def served_uplift(
    plan: Plan,
    market: Market,
    traffic: Traffic,
    seed: int,
    auctions: int,
    budgets: Budgets | None = None,
) -> float:
    """Over today's auction as `market` says that it is played, with both paced to any `budgets`.

    `seed` is that of the logs. Standing values have one scale, and no common factor.
    """
    today, sampler = Gsp.logged(market), TrueAuctions(market, traffic, seed)
    served = on_values(played_as(plan, today.equilibrium, today.price_factor), market)
    if budgets is None:
        ours, theirs = Sample(market, sampler, auctions, seed + 1).ledgers([served, today], 1.0)
    else:
        pacing = Pacing(market, auctions, seed + 1, today, sampler)
        ours, theirs = (pacing.solve(each, budgets).ledger for each in (served, today))
    return ours.revenue / theirs.revenue - 1
