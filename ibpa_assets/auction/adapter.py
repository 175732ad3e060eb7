"""Running plans on auctions whose segments and advertisers are not exactly those that they list."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ibpa_assets.auction.batch import Auctions, Mechanism, Outcomes, select


class Part(NamedTuple):
    """A mechanism, and how to translate a market's auctions for it."""

    mechanism: Mechanism
    segments: np.ndarray  # [the market's segments] its index for each, or -1 if it has none
    advertisers: np.ndarray  # [the market's advertisers] likewise
    averaging: np.ndarray  # [the market's segments, its segments] turns values into its values
    slots: int  # the most that it can fill


@dataclass(frozen=True, eq=False)
class Adapter:
    """Each auction goes to the part that has its segment. If none has, it sells nothing."""

    parts: Sequence[Part]

    def run(self, auctions: Auctions) -> Outcomes:
        outcomes = Outcomes.blank(len(auctions.advertisers))
        for part in self.parts:
            chosen = part.segments[auctions.segments] >= 0
            bids = chosen.repeat(np.diff(auctions.offsets))
            bids &= part.advertisers[auctions.advertisers] >= 0
            selected = select(auctions, chosen, bids)
            translated = selected._replace(
                segments=part.segments[selected.segments],
                slots=np.minimum(selected.slots, part.slots),
                advertisers=part.advertisers[selected.advertisers],
                values=selected.values @ part.averaging,
            )
            for whole, column in zip(outcomes, part.mechanism.run(translated), strict=True):
                whole[bids] = column
        return outcomes
