"""The part of an uplift's error that every half of the logs shares, so no bootstrap can see it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from ibpa_assets.auction.mechanisms import IBPA_ROBUST, MECHANISM_TABLE

# Of the markup. This is the size of the bias that synthetic first-price logs show.
_READING_ERROR = 0.01


class ModelError(NamedTuple):
    """All in logarithms of revenue.

    Attributes:
        misfits: How far the model's forecast of each rehearsed plan lies above its rehearsal. The
            robust plan's stands for any other plan that takes values.
        markup: How far the values that were read lie above the bids.
    """

    misfits: Mapping[str, float]
    markup: float

    def of(self, mechanism: str, baseline: str) -> tuple[float, float]:
        """Two standard errors of their revenue ratio: from the misfit, and from reading values.

        Errors in the values read cancel between two auctions that both take values, or both bids.
        """
        pair = mechanism, baseline
        on_values = [MECHANISM_TABLE[name].family != "position" for name in pair]
        ours, theirs = (
            self.misfits.get(name, self.misfits.get(IBPA_ROBUST, 0.0) * takes_values)
            for name, takes_values in zip(pair, on_values, strict=True)
        )
        return abs(ours - theirs), _READING_ERROR * abs(self.markup) * (sum(on_values) == 1)
