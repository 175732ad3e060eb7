"""One plan with one set of standing bids: everything that an outcome depends on but the draws."""

from __future__ import annotations

from functools import cached_property, lru_cache
from typing import Any

from msgspec.structs import replace

from ibpa_assets.protocol.messages import (
    LARGEST_AMOUNT,
    MOST_BIDS,
    AuctionRequest,
    Bid,
    Outcome,
)
from ibpa_assets.protocol.requests import CheckedRequest, RequestReader
from ibpa_assets.serving.draws import Draws
from ibpa_assets.serving.value_rows import RowParser

# Each change of a standing bid loads the same plans again.
_row_parser_for = lru_cache(maxsize=8)(RowParser)


class LoadedPlan(RequestReader):
    """A plan with the standing bids in force, which decides the requests that it has checked."""

    def parse(self, body: bytes) -> AuctionRequest:
        return self._row_parser.parse(body) or self.parser.parse(body)

    def read(self, body: bytes) -> CheckedRequest:
        return self.check(self.parse(body))

    def decide(self, checked: CheckedRequest, draws: Draws, nonce: str) -> Outcome:
        """Run the auction on the random numbers of this nonce, and name its winners."""
        request, entrants = checked.request, checked.entrants
        names, plan = entrants.names, self.plan
        auction = (
            checked.segment,
            entrants.advertisers,
            entrants.values,
            draws.uniforms(nonce, len(names), plan.DRAWS),
            entrants.qualities,
            int(request.slots) if request.slots else None,
            request.reserve or 0.0,
        )
        context, level, owners = request.context, request.value_level, entrants.owners
        winners = (
            plan.run_one(*auction, context=context, value_level=level, owners=owners)
            if names
            else []
        )
        outcome: Outcome = {
            "id": request.id,
            "winners": [
                {
                    "advertiser": names[bidder],
                    "slot": slot,
                    "price_per_click": per_click,
                    "price_per_impression": per_impression,
                }
                for bidder, slot, per_click, per_impression in winners
            ],
            "plan": plan.hash,
            "nonce": nonce,
        }
        if plan.currency:
            outcome["currency"] = plan.currency
        if checked.leniency:
            outcome["lenient"] = checked.leniency
        if bids := request.bids:
            for shown, winner in zip(outcome["winners"], winners, strict=True):
                if (ad := bids[winner.bidder].ad) is not None:
                    shown["ad"] = ad
        if entrants.newcomers:
            outcome["newcomers"] = list(dict.fromkeys(entrants.newcomers))
        if (routing := plan.contexts) is not None:
            if context not in routing:
                outcome["unseen_context"] = True
            if branch := routing.route(context, level)[0]:
                outcome["mechanism"] = routing.branches[branch - 1].mechanism
        if request.explain:
            steps = (
                plan.explain(*auction, context=context, value_level=level, owners=owners)
                if names
                else []
            )
            labels = map(_label, bids or [Bid(advertiser=name) for name in names])
            outcome["explanation"] = [a | b for a, b in zip(labels, steps, strict=True)]
        return outcome

    def warm_up(self) -> None:
        """Explain an auction that somebody wins, so that no real one waits for the compiler.

        A plan with contexts does so in one context of each of its branches.
        """
        self.parse(b'{"segment": ""}')
        contexts: list[str | None] = [None]
        if (routing := self.plan.contexts) is not None:
            names = dict(zip(routing.branch_of.tolist(), routing.names, strict=False))
            contexts += names.values()
        bids = [Bid(advertiser=name, base=LARGEST_AMOUNT) for name in self.plan.names[:MOST_BIDS]]
        first = AuctionRequest(segment="", bids=bids, slots=1, explain=True)
        requests = [replace(first, context=context) for context in contexts]
        # A value level leads to the plan's own engine, even if no context does.
        requests += [replace(first, value_level=1.0)] if routing is not None else []
        for request in requests:
            for segment in self.plan.segments.names:
                checked = self.check(replace(request, segment=segment))
                if self.decide(checked, Draws.seeded(0), "")["winners"]:
                    break

    @cached_property
    def _row_parser(self) -> RowParser:
        return _row_parser_for(tuple(self.plan.segments.names))


def _label(bid: Bid) -> dict[str, Any]:
    return {"advertiser": bid.advertiser} | ({} if bid.ad is None else {"ad": bid.ad})
