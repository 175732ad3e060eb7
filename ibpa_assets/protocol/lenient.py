"""Reading what is usable of a request that would otherwise be refused."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Annotated, Any

import msgspec
from msgspec.structs import asdict, replace

from ibpa_assets.core.text import name_parts
from ibpa_assets.errors import InputError
from ibpa_assets.protocol.bids import check_form
from ibpa_assets.protocol.messages import MOST_BIDS, AuctionRequest, Bid, DroppedBid, Leniency
from ibpa_assets.protocol.parsing import decode, refuse_repeated_keys
from ibpa_assets.protocol.requests import CheckedRequest, RequestReader, restricted_to

ANY_SEGMENT = "any"  # the only segment of a fallback plan
_MOST_LISTED = 20


class LooseRequest(AuctionRequest, kw_only=True):
    """A request whose bids are yet to be parsed, so that one cannot spoil the others."""

    bids: Annotated[list[msgspec.Raw], msgspec.Meta(max_length=MOST_BIDS)] | None = None  # type: ignore[assignment]


class _Named(msgspec.Struct):
    advertiser: str


_LOOSE, _BID, _NAMED = map(msgspec.json.Decoder, (LooseRequest, Bid, _Named))


def parse_loosely(body: bytes) -> LooseRequest:
    request: LooseRequest = decode(body, _LOOSE)
    refuse_repeated_keys(body, outermost_only=True)
    return request


def read_leniently(request: LooseRequest, reader: RequestReader) -> CheckedRequest:
    """Without its unusable bids, and without any values for segments that the plan lacks."""
    ignored: list[str] = []

    def within_the_plan(bid: Bid) -> Bid:
        bid, unknown = restricted_to(bid, reader.plan.segments)
        ignored.extend(unknown)
        return bid

    checked = _checked(request, request.segment, request.bids, within_the_plan, reader)
    if not ignored:
        return checked
    names = [name[:80] for name in dict.fromkeys(ignored)][:_MOST_LISTED]
    return checked._replace(leniency={**(checked.leniency or {}), "ignored_segments": names})


def read_for_fallback(
    request: LooseRequest, reader: RequestReader, fallback: RequestReader
) -> CheckedRequest:
    """A request for a segment that the plan lacks, with each bid's amount for that segment."""
    segment, attributes = request.segment, reader.plan.segments.attributes
    described = dict(zip(attributes, name_parts(segment, len(attributes)) or (), strict=False))

    def for_the_segment(bid: Bid) -> Bid:
        has_amounts = (bid.values, bid.base, bid.modifiers) != (None, None, None)
        offer = bid if has_amounts else reader.standing_bids.get(bid.advertiser, bid)
        check_form(bid.advertiser, offer)
        amount = offer.values.get(segment, 0.0) if offer.values is not None else offer.base or 0.0
        for attribute, factors in (offer.modifiers or {}).items():
            if attribute not in described:
                raise InputError(f"the {attribute[:80]} of segment {segment[:80]!r} is unknown")
            amount *= factors.get(described[attribute], 1.0)
        values, quality = {ANY_SEGMENT: amount}, bid.quality or offer.quality
        return replace(bid, values=values, base=None, modifiers=None, quality=quality)

    bids = request.bids
    if bids is None:
        everyone = (Bid(advertiser=name) for name in reader.standing_bids)
        bids = [msgspec.Raw(msgspec.json.encode(bid)) for bid in everyone]
    checked = _checked(request, ANY_SEGMENT, bids, for_the_segment, fallback)
    return checked._replace(leniency={**(checked.leniency or {}), "fallback": True})


def _checked(
    request: LooseRequest,
    segment: str,
    bids: list[msgspec.Raw] | None,
    adapt: Callable[[Bid], Bid],
    reader: RequestReader,
) -> CheckedRequest:
    usable: dict[tuple[str, str | None], Bid] = {}
    dropped: list[DroppedBid] = []
    for position, text in enumerate(map(bytes, bids or ()), 1):
        try:
            bid = adapt(decode(text, _BID))
            refuse_repeated_keys(text)
            reader.check_bid(bid)
            if usable.setdefault((bid.advertiser, bid.ad), bid) is not bid:
                raise InputError("it repeats the advertiser and the ad of an earlier bid")
        except InputError as error:
            dropped.append({"position": position, "advertiser": _name(text), "cause": error.cause})
    kept: dict[str, Any] = {
        "segment": segment,
        "bids": None if bids is None else list(usable.values()),
    }
    checked = reader.check(AuctionRequest(**asdict(request) | kept))
    return checked._replace(leniency=Leniency(dropped_bids=dropped)) if dropped else checked


def _name(bid: bytes) -> str | None:
    with suppress(InputError):
        return str(decode(bid, _NAMED).advertiser[:256])
    return None
