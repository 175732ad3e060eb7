"""Checking requests against one plan and one set of standing bids."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from msgspec.structs import replace

from ibpa_assets.errors import InputError
from ibpa_assets.protocol.bids import BidReader, Entrants, PackedBid
from ibpa_assets.protocol.messages import (
    AuctionRequest,
    Bid,
    Leniency,
    Offer,
)
from ibpa_assets.protocol.vectors import VectorParser

if TYPE_CHECKING:
    from ibpa_assets.auction import Plan
    from ibpa_assets.market import Segments

AnOffer = TypeVar("AnOffer", bound=Offer)


class CheckedRequest(NamedTuple):
    """A request that has passed every check, with its segment and bids in the plan's terms."""

    request: AuctionRequest
    segment: int
    entrants: Entrants
    leniency: Leniency | None = None


class RequestReader:
    """A plan with the standing bids in force, ready to check requests.

    It never changes once built, so a request in flight is untouched by a new plan or bid. Standing
    bids may be older than the plan, and `problems` says which no longer apply. `previous` saves
    time: the standing bids that it has read for the same plan are not read again.
    """

    def __init__(
        self,
        plan: Plan,
        standing_bids: Mapping[str, Offer] | None = None,
        previous: RequestReader | None = None,
    ) -> None:
        self.plan = plan
        self.standing_bids = dict(sorted((standing_bids or {}).items()))
        self.reader: BidReader = BidReader(plan)
        self.parser = VectorParser(plan.segments.names)
        self._packed: dict[str, PackedBid] = {}
        self._problems: dict[str, str] = {}
        for name, offer in self.standing_bids.items():
            if previous and previous.plan is plan and previous._has_in_force(name, offer):
                self._packed[name] = previous._packed[name]
            else:
                self._put_in_force(name, offer)
        everyone = [Bid(advertiser=name) for name in self._packed]
        self._standing_entrants = self.reader.entrants(everyone, self._packed)

    @property
    def problems(self) -> list[str]:
        return list(self._problems.values())

    def _has_in_force(self, name: str, offer: Offer) -> bool:
        return name not in self._problems and self.standing_bids.get(name) == offer

    def _put_in_force(self, name: str, offer: Offer) -> None:
        usable, unknown = restricted_to(offer, self.plan.segments)
        try:
            self._packed[name] = self.reader.pack(name, usable)
        except InputError as error:
            self._problems[name] = f"The standing bid of {name!r} is suspended: {error.cause}."
            return
        if unknown:
            self._problems[name] = (
                f"The standing bid of {name!r} names {len(unknown)} segments or attribute values "
                f"that the plan lacks, such as {unknown[0][:80]!r}. The rest of it applies."
            )

    def read(self, body: bytes) -> CheckedRequest:
        """Parse and check one request in JSON."""
        return self.check(self.parser.parse(body))

    def check_bid(self, bid: Bid) -> None:
        self.reader.entrants([bid], self._packed)

    def check(self, request: AuctionRequest) -> CheckedRequest:
        """Raises `InputError` if this plan cannot run the request."""
        segment = self.reader.segment(request.segment)
        slots, most_slots = request.slots, len(self.plan.slot_effects)
        if slots is not None and (slots > most_slots or slots % 1):
            raise InputError(f"the plan cannot fill {slots:g} slots", f"Use 1 to {most_slots}.")
        if request.bids is not None:
            entrants = self.reader.entrants(request.bids, self._packed)
            return CheckedRequest(request, segment, entrants)
        if not self._packed:
            raise InputError(
                "the request has no bids field, and no standing bids are in force",
                "List the bids, or register standing bids.",
            )
        return CheckedRequest(request, segment, self._standing_entrants)


def restricted_to(offer: AnOffer, segments: Segments) -> tuple[AnOffer, list[str]]:
    """The offer without the segments and attribute values that no longer exist, and their names."""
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
