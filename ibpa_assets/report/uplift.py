"""One mechanism's revenue against another's, and how far the evidence supports its sign."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

from ibpa_assets.report.formats import (
    NEGLIGIBLE,
    decimals_between,
    more_or_less,
    rough_change,
    share,
    span,
)
from ibpa_assets.report.results import MATCHED, Results, Row, column, complete, relative

Sign = Literal["gain", "loss", "unsure"]

NOISE = 2.0  # standard errors of simulation within which a difference counts as none

ASSUMPTIONS = {
    "valuation_rule": "how values are read from winning bids",
    "equilibrium": "how hard GSP’s bidders compete",
    "correlation": "the correlation of an advertiser’s values across segments",
    "top_bids": "whether an auction’s top bid is its bidder’s value or only a lower bound",
    "top_values": "how far the highest values are believed",
}


@dataclass(frozen=True)
class Uplift:
    """`bounds` are of estimation, `error` of simulation, and `cases` of assumptions."""

    mechanism: str
    baseline: str
    estimate: float
    error: float
    bounds: tuple[float, float] | None
    level: float | None
    cases: list[Row]

    @property
    def has_interval(self) -> bool:
        return self.bounds is not None

    @property
    def spans_zero(self) -> bool:
        return self.bounds is not None and self.bounds[0] <= 0 <= self.bounds[1]

    @property
    def within_noise(self) -> bool:
        return abs(self.estimate) <= max(NOISE * self.error, NEGLIGIBLE)

    @property
    def sign(self) -> Sign:
        if self.spans_zero or self.within_noise:
            return "unsure"
        return "gain" if self.estimate > 0 else "loss"

    @property
    def interval(self) -> str:
        """Such as "90% interval +8.1% to +15%", or nothing."""
        return f"{share(self.level, 0)} interval {span(*self.bounds)}" if self.bounds else ""

    @property
    def figure(self) -> str:
        return rough_change(self.estimate, self._decimals)

    def against(self, rival: str) -> str:
        """Such as "12% more than today (90% interval −1.0% to +25%, which includes zero)"."""
        found = f"{more_or_less(self.estimate, decimals=self._decimals)} than {rival}"
        if abs(self.estimate) < NEGLIGIBLE:
            found = f"the same as {rival}"
        if self.spans_zero:
            return f"{found} ({self.interval}, which includes zero)"
        noise = "within simulation error of zero" if self.within_noise else None
        doubts = "; ".join(filter(None, [self.interval, noise]))
        return f"{found} ({doubts})" if doubts else found

    @property
    def _decimals(self) -> int:
        """As many as its interval has, so that rounding cannot put it outside."""
        return decimals_between(*self.bounds) if self.bounds else 0

    def range(self, assumption: str | None = None) -> tuple[float, float]:
        """The least and the most over one assumption or all, the main estimate included."""
        cases = [row for row in self.cases if assumption in (None, row["assumption"])]
        found = [self.estimate, *column(cases, "uplift")]
        return min(found), max(found)

    def moves_with(self, assumption: str | None = None) -> bool:
        """Whether by enough to stand out from rounding and from simulation error."""
        least, most = self.range(assumption)
        return most - least >= max(0.0005, NOISE * self.error)

    @property
    def reversible(self) -> bool:
        """Whether some assumption gives the other sign."""
        least, most = self.range()
        return least < 0 < most

    @property
    def assumptions(self) -> list[str]:
        """Those that were varied, the one with the widest range first."""
        names = dict.fromkeys(column(self.cases, "assumption"))
        return sorted(names, key=lambda name: self.range(name)[0] - self.range(name)[1])


def uplift_of(results: Results, baseline: str, mechanism: str = MATCHED) -> Uplift | None:
    """None where the baseline earns nothing, so that there is no ratio."""
    pair = {"mechanism": mechanism, "baseline": baseline}
    main, interval = results.one("uplifts", **pair), results.one("uplift_intervals", **pair)
    if main.get("uplift") is None:
        return None
    cases = complete(results.rows("sensitivity", is_base=False, **pair), "uplift")
    known = interval and complete([interval], "lower", "upper")
    bounds = (interval["lower"], interval["upper"]) if known else None
    error = main["uplift_se"] or 0.0
    return Uplift(mechanism, baseline, main["uplift"], error, bounds, interval.get("level"), cases)


def clear_change(after: Row, before: Row) -> float | None:
    """The change in revenue between two rows, or None within their simulation error.

    That is taken as if they shared no draws, which is cautious where they do.
    """
    noise = NOISE * math.hypot(after["revenue_se"] or 0, before["revenue_se"] or 0)
    clear = abs(after["revenue"] - before["revenue"]) > max(noise, NEGLIGIBLE * before["revenue"])
    return relative(after["revenue"], before["revenue"]) if clear else None


def assumption_name(key: str) -> str:
    return key.replace("_", " ")
