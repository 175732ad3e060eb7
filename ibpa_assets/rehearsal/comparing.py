"""One plan against another on the same logged auctions, at the bids as logged."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ibpa_assets.auction import Plan
from ibpa_assets.counterfactual.uplift import relative
from ibpa_assets.rehearsal.auctions import LoggedAuctions
from ibpa_assets.rehearsal.readings import AS_LOGGED, TODAY
from ibpa_assets.rehearsal.takings import Takings, on_bids, takings_of


class AdvertiserChange(NamedTuple):
    """From one plan to another. `share` is of the first one's revenue. None is a rise from 0."""

    advertiser: str
    share: float
    spend_change: float | None
    clicks_change: float | None


def as_logged(logged: LoggedAuctions, plans: Sequence[Plan], seed: int = 0) -> list[Takings]:
    """A position auction gets the bids of today's, since advertisers would go back to them."""
    taken: dict[str, Takings] = {}
    for bids, takes_values in (AS_LOGGED, True), (TODAY, False):
        of_kind = (plan for plan in plans if plan.takes_values == takes_values)
        if mechanisms := {plan.hash: on_bids(plan, logged.market) for plan in of_kind}:
            taken |= takings_of(logged, mechanisms, bids, seed=seed)
    return [taken[plan.hash] for plan in plans]


def advertiser_changes(
    logged: LoggedAuctions, old: Takings, new: Takings
) -> list[AdvertiserChange]:
    """For each advertiser that wins under either plan, the largest spender first."""
    return [
        AdvertiserChange(
            logged.market.advertisers[place].name,
            float(old.spend[place] / (old.spend.sum() or 1)),
            relative(float(new.spend[place]), float(old.spend[place])),
            relative(float(new.clicks[place]), float(old.clicks[place])),
        )
        for place in np.argsort(-old.spend, kind="stable")
        if old.clicks[place] or new.clicks[place]
    ]
