"""What the model expects a rehearsal to show.

That is not quite its forecast of revenue. Bid logs lack the bidders who did not want the segment
on sale, or fell short of its reserve. Such bidders still raise prices under a plan that bundles
segments. So the model's auctions are thinned in the same way before the two are compared.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ibpa_assets.auction import Plan
from ibpa_assets.auction.draws import AuctionSampler
from ibpa_assets.auction.random_numbers import new_key
from ibpa_assets.budgets.limits import Budgets
from ibpa_assets.core.streams import Stream, generator
from ibpa_assets.estimation.logs import AuctionLog
from ibpa_assets.estimation.values.bounds import hides_low_bids
from ibpa_assets.rehearsal.auctions import BeforeLaunch, LoggedAuctions, most_bids
from ibpa_assets.rehearsal.readings import VALUES
from ibpa_assets.rehearsal.shading import Shading
from ibpa_assets.rehearsal.takings import Takings, on_values, takings_of
from ibpa_assets.rehearsal.vectors import StandingHistory

_FEWEST_BIDS = 150_000  # so that the error of simulation is small beside that of the logs


def expected_takings(
    logged: LoggedAuctions, plans: Mapping[str, Plan], budgets: Budgets | None, seed: int
) -> dict[str, Takings]:
    """Each plan at values, on auctions that the model draws as the logs would show them."""
    drawn = _drawn_like(logged, seed)
    mechanisms = {name: on_values(plan, logged.market) for name, plan in plans.items()}
    return takings_of(drawn, mechanisms, VALUES, None, budgets, seed, repeats=1)


def _drawn_like(logged: LoggedAuctions, seed: int) -> BeforeLaunch:
    """The model's auctions, with only the bids that such logs would show.

    Decision logs show them all. Bid logs lack values of 0, and may lack those under the reserve.
    """
    market, segments = logged.market, len(logged.market.segments)
    bids = min(max(len(logged.values), _FEWEST_BIDS), most_bids(segments))
    is_thinned = isinstance(logged, BeforeLaunch)
    reserves = np.maximum(logged.log.reserve, logged.todays_reserves[logged.log.segment])
    is_truncated = is_thinned and hides_low_bids(replace(logged.log, reserve=reserves))
    size, rng = int(bids / market.bidder_counts.mean) + 1, generator(seed, Stream.REHEARSAL, 0)
    parts, units, sampler = [], [], AuctionSampler(market)
    key = new_key(rng)
    for first in range(0, size, sampler.batch_size):
        count = min(sampler.batch_size, size - first)
        batch = sampler.numbered(key, first, count)
        units.append(sampler.levels(key, first, count))
        auction = np.arange(len(batch.slots)).repeat(np.diff(batch.offsets))
        values = batch.values[np.arange(len(auction)), batch.segments[auction]]
        is_seen = (values > 0) | (not is_thinned)
        is_seen &= (values >= batch.reserves[auction]) | (not is_truncated)
        parts.append(
            AuctionLog(
                offsets=np.append(0, np.cumsum(is_seen))[batch.offsets],
                segment=batch.segments,
                slots=batch.slots,
                reserve=batch.reserves * (is_thinned and market.reserves_vary),
                day=np.full(len(batch.slots), -1),
                advertiser=batch.advertisers[is_seen],
                bid=values[is_seen],
                quality=batch.qualities[is_seen],
                context=batch.contexts,
            )
        )
    log, nobody = AuctionLog.concatenate(parts), np.zeros(len(market.advertisers), bool)
    history = StandingHistory.of(log, log.bid, nobody, market.segments.probabilities)
    unshaded = Shading(*np.zeros((2, segments, 1)))
    return BeforeLaunch(
        market, log, log.bid, nobody, history, unshaded, True, np.concatenate(units)
    )
