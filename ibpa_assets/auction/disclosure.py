"""The one number that a scalar bidder bids: its mean value per click in the disclosed block."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ibpa_assets.auction.batch import value_row
from ibpa_assets.core.compiled import inlined
from ibpa_assets.market import Partition, Segments

SHADING = 1 - 1e-12  # so that rounding never turns away a bid that equals a price or reserve


class Blocks(NamedTuple):
    """A disclosure: bidders are told the block of the segment, and no more."""

    block_of: np.ndarray  # [segments]
    weights: np.ndarray  # [blocks, segments] each segment's share of a block's clicks

    @classmethod
    def of(cls, segments: Segments, disclosure: Partition) -> Blocks:
        return cls(disclosure.block_of, np.ascontiguousarray(segments.averaging(disclosure).T))


@inlined
def scalar_bid(blocks: Blocks, values: np.ndarray, bid: int, segment: int) -> float:
    """The mean of the bid's `values` over the block of `segment`, in money per click."""
    row, block, total = value_row(values, bid), blocks.block_of[segment], 0.0
    if blocks.weights[block, segment] == 1:
        return values[row, segment]
    for t in range(values.shape[1]):
        total += blocks.weights[block, t] * values[row, t]
    return total
