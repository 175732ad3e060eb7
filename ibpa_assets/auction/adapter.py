"""Running plans on auctions whose segments and advertisers are not quite their own."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ibpa_assets.auction.batch import Auctions, Mechanism, Outcomes, select


class Part(NamedTuple):
    """A mechanism, and how the market looks to it. A segment or advertiser of -1 is not its own."""

    mechanism: Mechanism
    segments: np.ndarray  # [the market's segments]
    advertisers: np.ndarray  # [the market's advertisers]
    averaging: np.ndarray  # [the market's segments, its segments]
    slots: int


@dataclass(frozen=True, eq=False)
class Adapter:
    """Each auction goes to the part that has its segment. If none has, it sells nothing."""

    parts: Sequence[Part]

    def run(self, auctions: Auctions) -> Outcomes:
        out = Outcomes.blank(len(auctions.advertisers))
        for part in self.parts:
            chosen = part.segments[auctions.segments] >= 0
            bids = chosen.repeat(np.diff(auctions.offsets))
            bids &= part.advertisers[auctions.advertisers] >= 0
            own = select(auctions, chosen, bids)
            own = own._replace(
                segments=part.segments[own.segments],
                slots=np.minimum(own.slots, part.slots),
                advertisers=part.advertisers[own.advertisers],
                values=own.values @ part.averaging,
            )
            for whole, column in zip(out, part.mechanism.run(own), strict=True):
                whole[bids] = column
        return out
