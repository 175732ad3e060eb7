"""Reading values from bids: the one place where a valuation rule is carried out."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from ibpa_assets.estimation.bounds import Bounds, hides_low_bids, lacks_competition, value_bounds
from ibpa_assets.estimation.clicks import ClickModel
from ibpa_assets.estimation.logs import AuctionLog
from ibpa_assets.estimation.options import EstimationOptions
from ibpa_assets.estimation.rules import ValuationRule


@dataclass(frozen=True, eq=False)
class ValueReader:
    """Turns any batch of a log's auctions into bounds on the values behind their bids.

    What a rule needs to know of the log as a whole is learnt once, from a sample. So the bounds do
    not depend on how the log is cut into batches. Every bid must have its quality score.

    Attributes:
        rule: The valuation rule in use, which also says how today's bidders play.
        slot_effects: Shape [slots].
        icc_repair: How auctions that are not envy-free are repaired.
        top_bids_are_values: Whether each auction's top bid is taken as its bidder's value.
        truncated: Whether the log leaves out the bidders who fall short of the reserve.
    """

    rule: ValuationRule
    slot_effects: np.ndarray
    icc_repair: str
    top_bids_are_values: bool
    truncated: bool

    @classmethod
    def of(cls, sample: AuctionLog, clicks: ClickModel, options: EstimationOptions) -> ValueReader:
        return cls(
            rule=options.rule,
            slot_effects=clicks.slot_effects,
            icc_repair=options.icc_repair,
            top_bids_are_values=options.top_bids == "values" or lacks_competition(sample),
            truncated=hides_low_bids(sample),
        )

    def bounds(self, batch: AuctionLog) -> Bounds:
        return value_bounds(
            batch,
            self.slot_effects,
            rule=self.rule.name,
            repair=self.icc_repair,
            top_bids_are_values=self.top_bids_are_values,
            truncated=self.truncated,
        )

    def with_bounds(self, batches: Iterable[AuctionLog]) -> Iterator[tuple[AuctionLog, Bounds]]:
        """Each batch with its bounds, which a second thread works out while the next is read."""
        with ThreadPoolExecutor(1) as pool:
            started = ((batch, pool.submit(self.bounds, batch)) for batch in batches)
            current = next(started, None)
            while current is not None:
                batch, bounds = current
                current = next(started, None)
                yield batch, bounds.result()
