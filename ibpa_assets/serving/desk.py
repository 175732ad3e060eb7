"""One plan with one set of standing bids: everything that an outcome depends on but the draws."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from msgspec.structs import replace

from ibpa_assets.errors import InputError
from ibpa_assets.serving.bids import BidReader, Entrants, Standing
from ibpa_assets.serving.draws import Draws
from ibpa_assets.serving.messages import (
    LARGEST_AMOUNT,
    MOST_BIDS,
    AuctionRequest,
    Bid,
    Offer,
    Outcome,
)
from ibpa_assets.serving.vectors import VectorParser

if TYPE_CHECKING:
    from ibpa_assets.auction import Plan
    from ibpa_assets.market import Segments


class Lot(NamedTuple):
    """A request that has passed every check."""

    request: AuctionRequest
    segment: int
    entrants: Entrants


class Desk:
    """Never changes once built, so a request in flight is untouched by a new plan or bid.

    Standing bids may be older than the plan. `problems` says what no longer applies.
    """

    def __init__(
        self, plan: Plan, offers: Mapping[str, Offer] | None = None, earlier: Desk | None = None
    ) -> None:
        self.plan = plan
        self.offers = dict(sorted((offers or {}).items()))
        self.reader: BidReader = BidReader(plan)
        self._parser = VectorParser(plan.segments.names)
        self._standing: dict[str, Standing] = {}
        self._problems: dict[str, str] = {}
        for name, offer in self.offers.items():
            if earlier and earlier.plan is plan and earlier._is_sound(name, offer):
                self._standing[name] = earlier._standing[name]
            else:
                self._admit(name, offer)
        everyone = [Bid(advertiser=name) for name in self._standing]
        self._everyone = self.reader.entrants(everyone, self._standing)

    @property
    def problems(self) -> list[str]:
        return list(self._problems.values())

    def _is_sound(self, name: str, offer: Offer) -> bool:
        return name not in self._problems and self.offers.get(name) == offer

    def _admit(self, name: str, offer: Offer) -> None:
        usable, unknown = _within(offer, self.plan.segments)
        try:
            self._standing[name] = self.reader.standing(name, usable)
        except InputError as error:
            self._problems[name] = f"The standing bid of {name!r} is suspended: {error.cause}."
            return
        if unknown:
            self._problems[name] = (
                f"The standing bid of {name!r} names {len(unknown)} segments or attribute values "
                f"that the plan lacks, such as {unknown[0][:80]!r}. The rest of it applies."
            )

    def read(self, body: bytes) -> Lot:
        return self.check(self._parser.parse(body))

    def check(self, request: AuctionRequest) -> Lot:
        segment = self.reader.segment(request.segment)
        slots, most = request.slots, len(self.plan.slot_effects)
        if slots is not None and (slots > most or slots % 1):
            raise InputError(f"the plan cannot fill {slots:g} slots", f"Use 1 to {most}.")
        if request.bids is not None:
            return Lot(request, segment, self.reader.entrants(request.bids, self._standing))
        if not self._standing:
            raise InputError(
                "the request has no bids field, and no standing bids are in force",
                "List the bids, or register standing bids.",
            )
        return Lot(request, segment, self._everyone)

    def settle(self, lot: Lot, draws: Draws, nonce: str) -> Outcome:
        request, segment, (names, advertisers, values, qualities, newcomers) = lot
        uniforms = draws.uniforms(nonce, len(names), self.plan.DRAWS)
        slots = int(request.slots) if request.slots else None
        auction = (segment, advertisers, values, uniforms, qualities, slots)
        outcome: Outcome = {
            "id": request.id,
            "winners": [
                {
                    "advertiser": names[bidder],
                    "slot": slot,
                    "price_per_click": per_click,
                    "price_per_impression": per_impression,
                }
                for bidder, slot, per_click, per_impression in (
                    self.plan.run_one(*auction) if names else ()
                )
            ],
            "plan": self.plan.hash,
            "nonce": nonce,
        }
        if newcomers:
            outcome["newcomers"] = list(newcomers)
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
            if self.settle(self.check(request), Draws.seeded(0), "")["winners"]:
                break


def _within(offer: Offer, segments: Segments) -> tuple[Offer, list[str]]:
    """The offer without the segments and attribute values that no longer exist, and those."""
    unknown = [name for name in offer.values or () if name not in segments.index]
    if offer.values and unknown:
        kept = {name: value for name, value in offer.values.items() if name in segments.index}
        offer = replace(offer, values=kept)
    if offer.modifiers:
        modifiers = {}
        for attribute, factors in offer.modifiers.items():
            # An attribute that is gone altogether stays in, and suspends the bid: without its
            # modifier the advertiser could pay for traffic that it had excluded.
            present = set(segments.attributes.get(attribute, factors))
            unknown += [value for value in factors if value not in present]
            modifiers[attribute] = {value: f for value, f in factors.items() if value in present}
        offer = replace(offer, modifiers=modifiers)
    return offer, unknown
