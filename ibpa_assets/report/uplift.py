"""One mechanism's revenue against another's, and how far the evidence supports its sign."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from ibpa_assets.report.formats import rough_change, share
from ibpa_assets.report.results import MATCHED, Results, Row, column, complete

Sign = Literal["gain", "loss", "unsure"]

NOISE = 2.0  # standard errors of simulation within which a difference counts as none

ASSUMPTIONS = {
    "valuation_rule": "how values are read from winning bids",
    "equilibrium": "how hard GSP’s bidders compete",
    "correlation": "how alike an advertiser’s values are across segments",
    "top_bids": "whether an auction’s top bid is its bidder’s value or only a lower bound",
    "top_values": "how far the highest values are believed",
}


@dataclass(frozen=True)
class Uplift:
    """`lower` and `upper` are of estimation, `error` of simulation, and `cases` of assumptions."""

    mechanism: str
    baseline: str
    estimate: float
    error: float
    lower: float | None
    upper: float | None
    level: float | None
    cases: list[Row]

    @property
    def has_interval(self) -> bool:
        return self.lower is not None and self.upper is not None

    @property
    def spans_zero(self) -> bool:
        return self.lower is not None and self.upper is not None and self.lower <= 0 <= self.upper

    @property
    def within_noise(self) -> bool:
        return abs(self.estimate) <= NOISE * self.error

    @property
    def sign(self) -> Sign:
        if self.spans_zero or self.within_noise:
            return "unsure"
        return "gain" if self.estimate > 0 else "loss"

    @property
    def interval(self) -> str:
        """Such as "90% interval +8.1% to +15%"."""
        return f"{share(self.level, 0)} interval {span(self.lower, self.upper)}"

    def range(self, assumption: str | None = None) -> tuple[float, float]:
        """The least and the most over one assumption or all, the main estimate included."""
        cases = [row for row in self.cases if assumption in (None, row["assumption"])]
        found = [self.estimate, *column(cases, "uplift")]
        return min(found), max(found)

    def moves_with(self, assumption: str | None = None) -> bool:
        """Whether by enough to show in a percentage with one decimal."""
        least, most = self.range(assumption)
        return most - least >= 0.0005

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
    lower, upper, level = (interval.get(key) for key in ("lower", "upper", "level"))
    return Uplift(
        mechanism, baseline, main["uplift"], main["uplift_se"] or 0.0, lower, upper, level, cases
    )


def span(least: float | None, most: float | None) -> str:
    return f"{rough_change(least)} to {rough_change(most)}"


def assumption_name(key: str) -> str:
    return key.replace("_", " ")
