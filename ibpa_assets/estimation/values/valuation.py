"""Reading values from bids: the one place where a valuation rule is carried out."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from ibpa_assets.estimation.bidders.standing import FRESH
from ibpa_assets.estimation.clicks.model import ClickModel
from ibpa_assets.estimation.levels.bid_levels import BidLevels
from ibpa_assets.estimation.logs import AuctionLog
from ibpa_assets.estimation.options import EstimationOptions
from ibpa_assets.estimation.rules import BEST_RESPONSE, ValuationRule
from ibpa_assets.estimation.values.best_response import Responses
from ibpa_assets.estimation.values.bounds import (
    Bounds,
    hides_low_bids,
    lacks_competition,
    value_bounds,
)
from ibpa_assets.estimation.values.crowds import CrowdResponses

_AT_RESERVE = 1 + 1e-9


@dataclass(frozen=True, eq=False)
class Behaviour:
    """How today's auction charges, and how its bidders are taken to bid.

    Attributes:
        standing_class: For each advertiser, and last for anonymous bids: the class of one whose
            bids stand, or else `FRESH`.
        correlation: Of standing advertisers' values across segments, if it was measured.
        shading: The share of a best response's markup, log(value / bid), that is believed.
        levels: What the bids say of contexts and of a common factor, if there are either.
        common_factor: The standard deviation of its logarithm in the values, as measured or stated.
    """

    pricing: str
    rule: ValuationRule
    standing_class: np.ndarray
    correlation: float | None = None
    shading: float = 1.0
    levels: BidLevels | None = None
    common_factor: float = 0.0

    @property
    def is_standing(self) -> np.ndarray:
        return self.standing_class != FRESH


@dataclass(frozen=True, eq=False)
class ValueReader:
    """Turns any batch of a log's auctions into bounds on the values behind their bids.

    What a rule needs to know of the log as a whole is learnt once, from a sample. So the bounds do
    not depend on how the log is cut into batches. Every bid must have its quality score.

    Attributes:
        slot_effects: Shape [slots].
        icc_repair: How auctions that are not envy-free are repaired.
        top_bids_are_values: Whether an envy-free rule takes each top bid as its bidder's value.
        truncated: Whether the log leaves out the bidders who fall short of the reserve.
        curves: Those of the best-response rule. Without them, a sealed bid is taken as its value.
        too_thin: Whether that rule was asked for, and the log has too few rivals to show a curve.
    """

    behaviour: Behaviour
    slot_effects: np.ndarray
    icc_repair: str
    top_bids_are_values: bool
    truncated: bool
    curves: CrowdResponses | None
    too_thin: bool

    @classmethod
    def of(
        cls,
        sample: AuctionLog,
        clicks: ClickModel,
        options: EstimationOptions,
        behaviour: Behaviour,
    ) -> ValueReader:
        first_price, curves = behaviour.pricing == "first-price", None
        # In a second-price auction for one slot, the best response is the value itself.
        shades = behaviour.rule.name == BEST_RESPONSE and (first_price or sample.slots.max() > 1)
        if shades:
            curves = CrowdResponses.fit(
                sample, clicks, first_price, behaviour.is_standing, behaviour.levels
            )
        return cls(
            behaviour=behaviour,
            slot_effects=clicks.slot_effects,
            icc_repair=options.icc_repair,
            top_bids_are_values=options.top_bids == "values" or lacks_competition(sample),
            truncated=hides_low_bids(sample),
            curves=curves,
            too_thin=bool(shades and curves is None),
        )

    def bounds(self, batch: AuctionLog) -> Bounds:
        if not self.behaviour.rule.envy_free:
            return self._sealed_bounds(batch)
        return value_bounds(
            batch,
            self.slot_effects,
            rule=self.behaviour.rule.name,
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

    def responses(self, batch: AuctionLog) -> Responses:
        """What each sealed bid reveals, under the share of shading that is believed."""
        if self.curves is None:
            nothing = np.zeros(len(batch.bid))
            return Responses(batch.bid, at_least=nothing > 0, regret=nothing)
        responses, shading = self.curves.read(batch), self.behaviour.shading
        if shading == 1:
            return responses
        return responses._replace(value=responses.value**shading * batch.bid ** (1 - shading))

    def _sealed_bounds(self, batch: AuctionLog) -> Bounds:
        """Exact values, but for bids that sit at the reserve or above nearly every rival.

        The reserve is the best bid for every value from itself up to the one that the curve gives.
        In a truncated log, a stray bid under the reserve counts only as a bidder.
        """
        value, at_least, _ = self.responses(batch)
        reserve = batch.per_bid(batch.reserve)
        lower = np.where(batch.bid <= reserve * _AT_RESERVE, batch.bid, value)
        upper = np.where(at_least, np.inf, value)
        if self.truncated:
            stray = batch.bid < reserve
            lower[stray], upper[stray] = reserve[stray], np.inf
        return Bounds(lower, upper, repaired=np.zeros(len(batch), np.int8))
