"""A quicker way to parse requests, for one plan: values go straight into rows of numbers."""

from __future__ import annotations

import re
import struct
from collections.abc import Sequence
from typing import Annotated, Any

import msgspec
import numpy as np
from msgspec.structs import astuple

from ibpa_assets.serving.messages import MOST_BIDS, AuctionRequest, Bid
from ibpa_assets.serving.parsing import count_keys, most_keys, parse_request

# Keys that come out of order are found by a linear search, which would then be the slower way.
MOST_SEGMENTS = 128
# Worth nothing, and yet told apart from a 0 that was sent.
_LEFT_OUT = -0.0
_LEFT_OUT_BITS = np.array(_LEFT_OUT).view(np.uint64)
_NO_FIELD_NAME = re.compile(r'["\\\x00-\x1f]')


class VectorParser:
    """Gives `values` as a memoryview in the plan's order. `parse_request` takes all that is odd."""

    def __init__(self, segments: Sequence[str]) -> None:
        suits = len(segments) <= MOST_SEGMENTS and not _NO_FIELD_NAME.search("".join(segments))
        self._decoder = _decoder(segments) if suits else None
        self._pack = struct.Struct(f"{len(segments)}d").pack

    def parse(self, body: bytes) -> AuctionRequest:
        if self._decoder is None:
            return parse_request(body)
        try:
            request = self._decoder.decode(body)
        except (ValueError, RecursionError):
            return parse_request(body)
        rows = []
        for bid in request.bids or ():
            if bid.values is not None:
                bid.values = memoryview(self._pack(*astuple(bid.values))).cast("d")
                rows.append(bid.values)
        left_out = np.count_nonzero(np.frombuffer(b"".join(rows), np.uint64) == _LEFT_OUT_BITS)
        return request if most_keys(body) == count_keys(request) - left_out else parse_request(body)


def _decoder(segments: Sequence[str]) -> msgspec.json.Decoder[Any]:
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
