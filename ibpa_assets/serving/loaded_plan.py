"""One plan with one set of standing bids: everything that an outcome depends on but the draws."""

from __future__ import annotations

from typing import Any

from ibpa_assets.protocol.messages import LARGEST_AMOUNT, MOST_BIDS, AuctionRequest, Bid, Outcome
from ibpa_assets.protocol.requests import CheckedRequest, RequestReader
from ibpa_assets.serving.draws import Draws


class LoadedPlan(RequestReader):
    """A plan with the standing bids in force, which decides the requests that it has checked."""

    def decide(self, checked: CheckedRequest, draws: Draws, nonce: str) -> Outcome:
        """Run the auction on the random numbers of this nonce, and name its winners."""
        request, entrants = checked.request, checked.entrants
        names = entrants.names
        auction = (
            checked.segment,
            entrants.advertisers,
            entrants.values,
            draws.uniforms(nonce, len(names), self.plan.DRAWS),
            entrants.qualities,
            int(request.slots) if request.slots else None,
            request.reserve or 0.0,
        )
        winners = self.plan.run_one(*auction) if names else []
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
            "plan": self.plan.hash,
            "nonce": nonce,
        }
        if entrants.newcomers:
            outcome["newcomers"] = list(entrants.newcomers)
        if request.explain:
            steps: list[dict[str, Any]] = self.plan.explain(*auction) if names else []
            outcome["explanation"] = [
                {"advertiser": name, **step} for name, step in zip(names, steps, strict=True)
            ]
        return outcome

    def warm_up(self) -> None:
        """Explain an auction that somebody wins, so that no real one waits for the compiler."""
        bids = [Bid(advertiser=name, base=LARGEST_AMOUNT) for name in self.plan.names[:MOST_BIDS]]
        for segment in self.plan.segments.names:
            request = AuctionRequest(segment=segment, bids=bids, slots=1, explain=True)
            if self.decide(self.check(request), Draws.seeded(0), "")["winners"]:
                break
