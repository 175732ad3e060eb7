"""An uplift from the result tables, and the words for it."""

from __future__ import annotations

from ibpa_assets.counterfactual.uplift import NEGLIGIBLE, UpliftEvidence
from ibpa_assets.report.formats import decimals_between, more_or_less, share, span
from ibpa_assets.report.results import Results


class Uplift(UpliftEvidence):
    """The evidence on an uplift, with the phrases that state it."""

    @property
    def interval(self) -> str:
        """Such as "90% interval +8.1% to +15%", or nothing."""
        return f"{share(self.level, 0)} interval {span(*self.bounds)}" if self.bounds else ""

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


def uplift_of(results: Results, baseline: str, mechanism: str | None = None) -> Uplift | None:
    """Of `results.lead` by default. None where the baseline earns nothing."""
    evidence = results.evidence.uplift(mechanism or results.lead, baseline)
    return Uplift(**vars(evidence)) if evidence else None


def assumption_name(key: str) -> str:
    return key.replace("_", " ")
