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
    contexts: np.ndarray | None = None  # [the market's contexts + 1] if its own are others

    def run(self, auctions: Auctions) -> Outcomes:
        """The mechanism's outcomes, for auctions whose segments and advertisers it all has."""
        same_segments = np.array_equal(self.averaging, np.eye(len(self.averaging)))
        translated = auctions._replace(
            segments=self.segments[auctions.segments],
            slots=np.minimum(auctions.slots, self.slots),
            advertisers=self.advertisers[auctions.advertisers],
            values=auctions.values if same_segments else auctions.values @ self.averaging,
        )
        if self.contexts is not None:
            translated = translated._replace(contexts=self.contexts[auctions.contexts])
        return self.mechanism.run(translated)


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
            if chosen.all() and bids.all():  # this part has the whole batch, so nothing is copied
                return part.run(auctions)
            outcomes.fill(bids, part.run(select(auctions, chosen, bids)))
        return outcomes
