"""A quicker way to parse requests, for one plan: values go straight into rows of numbers."""

from __future__ import annotations

import re
import struct
from collections.abc import Sequence
from typing import Annotated, Any

import msgspec
import numpy as np
from msgspec.structs import astuple

from ibpa_assets.protocol.messages import MOST_BIDS, AuctionRequest, Bid
from ibpa_assets.protocol.parsing import count_keys, most_keys, parse_request

# The decoder finds a key that comes out of order by a linear search. Among a few segments that
# costs little. Among more, dictionaries are quicker for a shuffled bid, and among very many a bid
# that is shuffled further on would cost too much.
_FEW_SEGMENTS, MOST_SEGMENTS = 24, 128
_FIRST_KEYS = re.compile(rb'"values"\s*+:\s*+\{' + rb'\s*+"([^"]*+)"[^,}]*+,' * 5)
# Worth nothing, and yet told apart from a 0 that was sent.
_LEFT_OUT = -0.0
_LEFT_OUT_BITS = np.array(_LEFT_OUT).view(np.uint64)
_NO_FIELD_NAME = re.compile(r'["\\\x00-\x1f]')


class VectorParser:
    """Gives each bid's `values` as a memoryview in the plan's order, when that is quicker.

    Any other request, and any faulty one, goes to `parse_request`, which gives dictionaries.
    """

    def __init__(self, segments: Sequence[str]) -> None:
        suits = not _NO_FIELD_NAME.search("".join(segments)) and len(segments) <= MOST_SEGMENTS
        self._decoder = _decoder(segments) if suits else None
        self._pack = struct.Struct(f"{len(segments)}d").pack
        self._places = {name.encode(errors="replace"): t for t, name in enumerate(segments)}

    def parse(self, body: bytes) -> AuctionRequest:
        if self._decoder is None or self._looks_shuffled(body):
            return parse_request(body)
        try:
            request = self._decoder.decode(body)
        except (msgspec.DecodeError, ValueError, RecursionError):
            return parse_request(body)
        rows = []
        for bid in request.bids or ():
            if bid.values is not None:
                bid.values = memoryview(self._pack(*astuple(bid.values))).cast("d")
                rows.append(bid.values)
        left_out = np.count_nonzero(np.frombuffer(b"".join(rows), np.uint64) == _LEFT_OUT_BITS)
        may_repeat_a_key = most_keys(body) != count_keys(request) - left_out
        return parse_request(body) if may_repeat_a_key else request

    def _looks_shuffled(self, body: bytes) -> bool:
        """Whether the first bid's first segments are out of the plan's order."""
        if len(self._places) <= _FEW_SEGMENTS or not (first_keys := _FIRST_KEYS.search(body)):
            return False
        places = [self._places.get(key, -1) for key in first_keys.groups()]
        return places != sorted(places)


def _decoder(segments: Sequence[str]) -> msgspec.json.Decoder[Any]:
    """A decoder of requests in which `values` is a struct with a field for each segment."""
    names = {f"segment_{t}": name for t, name in enumerate(segments)}
    fields = [(field, float, _LEFT_OUT) for field in names]
    row: Any = msgspec.defstruct("Row", fields, rename=names, forbid_unknown_fields=True, gc=False)
    bid: Any = msgspec.defstruct("Bid", [("values", row | None, None)], bases=(Bid,), kw_only=True)
    bids: Any = Annotated[list[bid], msgspec.Meta(max_length=MOST_BIDS)]
    return msgspec.json.Decoder(
        msgspec.defstruct(
            "Request", [("bids", bids | None, None)], bases=(AuctionRequest,), kw_only=True
        )
    )
