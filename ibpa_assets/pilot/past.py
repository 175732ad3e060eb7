"""The logs that a pilot is designed on: what they predict, and how far off that can be."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ibpa_assets.auction import Plan
from ibpa_assets.auction.batch import Inventory, Mechanism
from ibpa_assets.auction.tally import tally_bids
from ibpa_assets.budgets.given import BudgetRow
from ibpa_assets.budgets.logged_spend import SpendRow
from ibpa_assets.pilot.terms import MEASURES
from ibpa_assets.rehearsal.auctions import LoggedAuctions
from ibpa_assets.rehearsal.readings import TODAY, VALUES
from ibpa_assets.rehearsal.takings import on_bids, on_values

_HEADROOM = 1.25  # A budget under this many times today's spend may bind under the plan.
_FEWEST_DAYS = 4  # to tell a day's shock from a drift
_ROUNDS = 3


class Noise(NamedTuple):
    """Variances of amount over prediction.

    Attributes:
        request: Of one request.
        shock: Of a unit's whole day, or of a block of time, however many requests it has.
        drift: Of a unit's lasting change since the logs.
    """

    request: float
    shock: float = 0.0
    drift: float = 0.0


@dataclass(frozen=True, eq=False)
class Past:
    """Logged auctions with each of the `MEASURES`. Shapes are [auctions] or [measures, auctions].

    Attributes:
        contexts: Places in `context_names`, or -1.
        today: Under today's auction, on the logged bids.
        gains: The plan's amounts less those of today's auction, once bidders have adjusted.
    """

    context_names: Sequence[str]
    segment_names: Sequence[str]
    days: np.ndarray
    contexts: np.ndarray
    segments: np.ndarray
    today: np.ndarray
    gains: np.ndarray

    @classmethod
    def of(cls, logged: LoggedAuctions, plan: Plan, capped: Collection[str], seed: int) -> Past:
        market, log = logged.market, logged.log
        is_free = np.array([each.name not in capped for each in market.advertisers])

        def measured(mechanism: Mechanism, bids: str) -> np.ndarray:
            parts = []
            for batch in logged.batches(bids, seed=seed):
                outcomes, size = mechanism.run(batch), len(batch.slots)
                clicks, spend, *_ = tally_bids(Inventory.of(market), batch, outcomes)
                auction = np.arange(size).repeat(np.diff(batch.offsets))
                amounts = spend, spend * is_free[batch.advertisers], clicks, outcomes.shown
                parts.append([np.bincount(auction, each, size) for each in amounts])
            return np.hstack(parts)

        ours, theirs = (measured(on_values(each, market), VALUES) for each in (plan, logged.today))
        return cls(
            context_names=market.contexts.names if market.contexts else (),
            segment_names=market.segments.names,
            days=log.day,
            contexts=logged.contexts if market.contexts else np.full(len(log), -1),
            segments=log.segment,
            today=measured(on_bids(logged.today, market), TODAY),
            gains=ours - theirs,
        )

    @cached_property
    def rates(self) -> tuple[np.ndarray, np.ndarray]:
        """Amount = context's rate * segment's factor, by proportional fitting.

        Each is shrunk by one made-up auction at the mean. Shapes are [measures, contexts + 1], with
        the usual rate last, and [measures, segments].
        """
        sizes = len(self.context_names) + 1, len(self.segment_names)
        contexts = self.contexts % sizes[0]
        rates, factors = np.zeros((len(MEASURES), sizes[0])), np.ones((len(MEASURES), sizes[1]))
        for rate, factor, amounts in zip(rates, factors, self.today, strict=True):
            if not (mean := amounts.mean()):
                continue
            for _ in range(_ROUNDS):
                rate[:] = np.bincount(contexts, amounts, sizes[0]) + mean
                rate /= np.bincount(contexts, factor[self.segments], sizes[0]) + 1
                factor[:] = np.bincount(self.segments, amounts, sizes[1]) + mean
                factor /= np.bincount(self.segments, rate[contexts], sizes[1]) + mean
        return rates, factors

    def predicted(self, measure: int) -> np.ndarray:
        rates, factors = self.rates
        return rates[measure, self.contexts] * factors[measure, self.segments]

    def noise(self, measure: int, units: np.ndarray | None = None) -> Noise:
        """For the auctions' `units` (-1 for none), or else for blocks of time.

        Odd against even days shows a unit's daily shocks, and early against late days adds its
        drift. Logs have no time of day, so a block is taken to vary as much as a whole day does.
        """
        amounts, predicted = self.today[measure], self.predicted(measure)
        if not predicted.any():
            return Noise(0.0)
        request = float(np.square(amounts - predicted).sum() / np.square(predicted).sum())
        day = np.unique(self.days, return_inverse=True)[1]
        days = int(day.max()) + 1
        if units is None:
            ratios, errors = _ratios(day, amounts, predicted, request)
            return Noise(request, _excess(np.diff(ratios), errors[1:] + errors[:-1], True) / 2)

        def between(half: np.ndarray) -> float:
            cells = np.where(units < 0, -1, 2 * units + half)
            ratios, errors = _ratios(cells, amounts, predicted, request, 2 * units.max() + 2)
            return _excess(ratios[::2] - ratios[1::2], errors[::2] + errors[1::2])

        if days < _FEWEST_DAYS:
            return Noise(request)
        alternate, apart = between(day % 2), between(2 * day // days)
        return Noise(request, alternate * days / 4, max(apart - alternate, 0.0))

    def uplifts(self, measure: int, units: np.ndarray) -> np.ndarray:
        """The plan's in each unit, shrunk towards the mean by its share of noise."""
        gains, predicted = self.gains[measure], self.predicted(measure)
        mean = gains[units >= 0].sum() / predicted[units >= 0].sum()
        scatter = np.square(gains - mean * predicted).sum() / np.square(predicted).sum()
        ratios, errors = _ratios(units, gains, predicted, scatter)
        spread = _excess(ratios, errors)
        return np.asarray(mean + (ratios - mean) * (spread and spread / (spread + errors)))


def capped_advertisers(spend: Sequence[SpendRow], budgets: Sequence[BudgetRow]) -> list[str]:
    """Those near their stated budgets, and any others whose logged spend looks capped."""
    near = {
        row["advertiser"]: row["daily_budget"] < _HEADROOM * (row["daily_spend"] or np.inf)
        for row in budgets
        if row["daily_budget"] is not None
    }
    looks = {row["advertiser"]: row["looks_capped"] for row in spend}
    return sorted(name for name, is_capped in (looks | near).items() if is_capped)


def _ratios(
    cells: np.ndarray, amounts: np.ndarray, predicted: np.ndarray, request: float, size: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's amount over prediction, and its variance by chance. Cell -1 is left out."""
    total, expected, squares = (
        np.bincount(cells + 1, each, size + 1)[1:] for each in (amounts, predicted, predicted**2)
    )
    with np.errstate(invalid="ignore", divide="ignore"):
        return total / expected, request * squares / expected**2


def _excess(values: np.ndarray, errors: np.ndarray, at_least_its_error: bool = False) -> float:
    """The variance of `values` beyond their `errors`, by iterated weighted moments."""
    known = np.isfinite(values) & (errors > 0)
    values, errors, excess = values[known], errors[known], 0.0
    if len(values) < 2:
        return 0.0
    for _ in range(2 * _ROUNDS):
        weights = 1 / (errors + excess)
        squares = np.square(values - np.average(values, weights=weights))
        squares *= len(values) / (len(values) - 1)
        excess = max(float(np.average(squares - errors, weights=weights**2)), 0.0)
    return max(excess, float(np.sqrt(2 / np.sum(errors**-2.0))) * at_least_its_error)
