"""Requests to a server from the bidders behind synthetic logs."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

import numpy as np

from ibpa_assets.auction import Plan
from ibpa_assets.auction.batch import Auctions
from ibpa_assets.auction.plan import in_context
from ibpa_assets.auction.position import PositionRule
from ibpa_assets.estimation.logs import AuctionLog
from ibpa_assets.market import Market
from ibpa_assets.synthetic.bidders import Bidders
from ibpa_assets.synthetic.traffic import Traffic
from ibpa_assets.synthetic.truth import TrueAuctions


class LiveBidders:
    """Each knows which auction it faces. None has a budget.

    In IBPA they bid their values. In a position auction they shade them as in the logs, and rise to
    a reserve if their value allows. `seed` is that of the logs.
    """

    def __init__(self, market: Market, traffic: Traffic, seed: int) -> None:
        self._market, self._auctions = market, TrueAuctions(market, traffic, seed)
        self._bidders = Bidders(market, traffic, seed)

    def requests(
        self,
        times: np.ndarray,
        faced: Callable[[dict[str, Any], float], Plan],
        rng: np.random.Generator,
    ) -> Iterator[dict[str, Any]]:
        """One at each time, in seconds since 1970. `faced` gives the plan that will run it."""
        market, moments = self._market, iter(times.tolist())
        segments, names = market.segments.names, [each.name for each in market.advertisers]
        reserves: dict[tuple[Plan, str | None], np.ndarray | None] = {}
        for batch in self._auctions.series(len(times), rng):
            shaded = self._shaded(batch, rng)
            for i, time in zip(range(len(batch.slots)), moments, strict=False):
                request: dict[str, Any] = {
                    "id": f"{time:.6f}",
                    "time": datetime.fromtimestamp(time, UTC).isoformat(),
                    "segment": segments[batch.segments[i]],
                    "slots": int(batch.slots[i]),
                }
                if market.contexts is not None and batch.contexts[i] >= 0:
                    request["context"] = market.contexts.names[batch.contexts[i]]
                key = faced(request, time), request.get("context")
                if key not in reserves:
                    reserves[key] = _reserves(*key, segments)
                rows = slice(*batch.offsets[i : i + 2])
                bids = batch.values[rows]
                if (floors := reserves[key]) is not None:
                    bids = np.maximum(shaded[rows], np.where(bids >= floors, floors, 0))
                bidders = batch.advertisers[rows], batch.qualities[rows].tolist(), bids.tolist()
                offers = {
                    names[owner]: {
                        "quality": quality,
                        "values": dict(zip(segments, row, strict=True)),
                    }
                    for owner, quality, row in zip(*bidders, strict=True)
                }
                yield request | {"bids": [{"advertiser": n} | offer for n, offer in offers.items()]}

    def _shaded(self, batch: Auctions, rng: np.random.Generator) -> np.ndarray:
        """Each bidder's bid for every segment under today's auction."""
        size, contexts = len(batch.slots), self._market.contexts
        zeros, flat = np.zeros(size), batch.values[:, 0]
        log = AuctionLog(
            batch.offsets,
            zeros,
            batch.slots,
            zeros,
            zeros,
            batch.advertisers,
            flat,
            batch.qualities,
        )
        levels = log.per_bid(np.ones(size) if contexts is None else contexts.levels[batch.contexts])
        columns = [
            self._bidders.bids(replace(log, segment=zeros + segment, bid=values / levels), rng)
            for segment, values in enumerate(batch.values.T)
        ]
        return np.minimum(np.column_stack(columns) * levels[:, None], batch.values)


def _reserves(plan: Plan, context: str | None, segments: tuple[str, ...]) -> np.ndarray | None:
    """None where bidders are to bid their values."""
    engine = in_context(plan, context)[0].engine
    if not isinstance(engine, PositionRule):
        return None
    return engine.reserves[[plan.segments.index[name] for name in segments]]
