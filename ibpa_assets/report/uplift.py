"""An uplift from the result tables, and the words for it."""

from __future__ import annotations

from ibpa_assets.counterfactual.uplift import NEGLIGIBLE, UpliftEvidence
from ibpa_assets.report.formats import decimals_between, more_or_less, rough_change, share, span
from ibpa_assets.report.results import MATCHED, Results, complete

ASSUMPTIONS = {
    "valuation_rule": "how values are read from winning bids",
    "equilibrium": "how hard GSP’s bidders compete",
    "correlation": "the correlation of an advertiser’s values across segments",
    "top_bids": "whether an auction’s top bid is its bidder’s value or only a lower bound",
    "top_values": "how far the highest values are believed",
}


class Uplift(UpliftEvidence):
    """The evidence on an uplift, with the phrases that state it."""

    @property
    def interval(self) -> str:
        """Such as "90% interval +8.1% to +15%", or nothing."""
        return f"{share(self.level, 0)} interval {span(*self.bounds)}" if self.bounds else ""

    @property
    def figure(self) -> str:
        return rough_change(self.estimate, self._decimals)

    def against(self, rival: str) -> str:
        """Such as "12% more than today (90% interval −1.0% to +25%, which includes zero)"."""
        phrase = f"{more_or_less(self.estimate, decimals=self._decimals)} than {rival}"
        if abs(self.estimate) < NEGLIGIBLE:
            phrase = f"the same as {rival}"
        if self.spans_zero:
            return f"{phrase} ({self.interval}, which includes zero)"
        noise = "within simulation error of zero" if self.within_noise else None
        doubts = "; ".join(filter(None, [self.interval, noise]))
        return f"{phrase} ({doubts})" if doubts else phrase

    @property
    def _decimals(self) -> int:
        """As many as its interval has, so that rounding cannot put it outside."""
        return decimals_between(*self.bounds) if self.bounds else 0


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


def assumption_name(key: str) -> str:
    return key.replace("_", " ")
