"""What an incentive audit reports, from its findings on each sampled bidder."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from ibpa_assets.core.display import Displayed

if TYPE_CHECKING:
    import pandas as pd

SIGNIFICANT = 3.0  # standard errors
# Caps are measured on finite draws, so even an exact rule leaves gains of about this much.
_MEAN_TOLERANCE, _WORST_TOLERANCE = 0.005, 0.02
# Utility can be all but nothing. Gains are then measured against this share of payments instead.
_LEAST_UTILITY = 0.01
_ROUNDING = 1e-6  # of a bidder's payments: a smaller loss is no loss

ASSUMED, COMMON_FACTOR, NEW_NAME, SECOND_AD = "assumed", "common factor", "new name", "second ad"
# The scenarios that are the market as it is believed to be. A truthful plan must pass them all.
BINDING = (ASSUMED, COMMON_FACTOR)
_VERDICTS = {
    "yes": "lying pays",
    "perhaps": "lying may pay, or that may be noise",
    "no": "no lie was found to pay",
}
_FINDINGS = {
    "yes": "that lying pays",
    "perhaps": "a gain from lying that it passes as possible noise",
    "no": "no gain from lying beyond a small tolerance",
}


def lying_pays(truthful: bool, mean_gain: float, worst_gain: float) -> str:
    """Yes or no, or "perhaps" for a gain past the tolerance that passes as possible noise."""
    if not truthful:
        return "yes"
    return "perhaps" if mean_gain > _MEAN_TOLERANCE or worst_gain > _WORST_TOLERANCE else "no"


@dataclass(frozen=True, repr=False)
class Audit(Displayed):
    """How much the best lies that were found would gain.

    A field ending in `_se` is the standard error from the draws of rivals, for the sampled types.

    Attributes:
        types: How many bidders were sampled, each with its own values.
        mean_utility: Their mean utility per auction when they tell the truth.
        mean_gain: The mean gain from lying, as a share of `mean_utility`.
        mean_gain_sampling_se: Its standard error, counting the choice of types too.
        worst_gain: The gain of the type whose lie looked best before it was scored on fresh draws,
            as a share of the larger of its own utility and the mean.
        revenue_lost: The fall in these bidders' payments when they lie, as a share.
        lying_share: The share of types for which a lie seemed to pay.
        losing_share: The share of types that clearly lose money by telling the truth.
        withheld_share: The share of the clicks won that were withheld.
    """

    shown_columns: ClassVar = {"measure": "", "value": ".2%", "standard_error": ".2%"}

    types: int
    mean_utility: float
    mean_gain: float
    mean_gain_se: float
    mean_gain_sampling_se: float
    worst_gain: float
    worst_gain_se: float
    revenue_lost: float
    revenue_lost_se: float
    lying_share: float
    losing_share: float
    withheld_share: float

    @property
    def truthful(self) -> bool:
        """Whether no gain stands out from both the noise and the tolerance."""
        return (
            self.mean_gain <= _MEAN_TOLERANCE + SIGNIFICANT * self.mean_gain_se
            and self.worst_gain <= _WORST_TOLERANCE + SIGNIFICANT * self.worst_gain_se
        )

    def row(self) -> dict[str, Any]:
        """Every field, and `truthful`."""
        return asdict(self) | {"truthful": self.truthful}

    def heading(self) -> str:
        verdict = _VERDICTS[lying_pays(self.truthful, self.mean_gain, self.worst_gain)]
        return (
            f"Audit of {self.types:,} bidders: {verdict}.\n"
            f"Gains are shares of truthful utility, which averages {self.mean_utility:.4g}."
        )

    def to_frame(self) -> pd.DataFrame:
        """A row for each measure that is a share, with its standard error if it has one."""
        import pandas as pd

        rows = [
            ("mean_gain", self.mean_gain, self.mean_gain_sampling_se),
            ("worst_gain", self.worst_gain, self.worst_gain_se),
            ("revenue_lost", self.revenue_lost, self.revenue_lost_se),
            ("lying_share", self.lying_share, np.nan),
            ("losing_share", self.losing_share, np.nan),
            ("withheld_share", self.withheld_share, np.nan),
        ]
        return pd.DataFrame(rows, columns=["measure", "value", "standard_error"])


class Audited(NamedTuple):
    """One mechanism's audit against one kind of `rivals`, such as those that it assumes."""

    mechanism: str
    rivals: str
    audit: Audit

    @property
    def finding(self) -> str:
        audit = self.audit
        found = _FINDINGS[lying_pays(audit.truthful, audit.mean_gain, audit.worst_gain)]
        if self.rivals == COMMON_FACTOR:
            found += " for bidders who see the auction's value level"
        return (
            f"The audit of {self.mechanism} finds {found}: the best lies change mean utility by"
            f" {audit.mean_gain:+.2%} (standard error {audit.mean_gain_se:.2%}), and the worst case"
            f" by {audit.worst_gain:+.2%} ({audit.worst_gain_se:.2%})."
        )


def deciding_audit(audits: Sequence[Audited], mechanism: str | None) -> Audited | None:
    """Of a mechanism's binding audits, one that it fails, or else the last."""
    own = [each for each in audits if each.mechanism == mechanism and each.rivals in BINDING]
    return next((each for each in own if not each.audit.truthful), own[-1] if own else None)


class Finding(NamedTuple):
    """One bidder's means per auction. All but the gains and the saving are when truthful."""

    lies: bool
    seeming_gain: float  # on the draws that chose the lie, so too high
    gain: float  # on fresh draws
    gain_se: float
    utility: float
    utility_se: float
    spend: float
    saving: float  # how much less it pays when it lies
    clicks: float
    withheld: float


def summarise(findings: Sequence[Finding], gain_se: float, saving_se: float) -> Audit:
    """The audit of these bidders, given the standard errors of their total gain and saving."""
    by_type: Any = Finding(*np.array(findings).T)  # each field is now an array over types
    types, spend, withheld = len(findings), by_type.spend.sum(), by_type.withheld.sum()
    utility = max(by_type.utility.sum(), _LEAST_UTILITY * spend) or 1.0
    mean_gain = by_type.gain.sum() / utility
    # The delta method's error of a ratio of two sums over sampled types.
    sampling_se = np.sqrt(np.sum((by_type.gain - mean_gain * by_type.utility) ** 2))
    units = np.maximum(by_type.utility, utility / types)
    worst = np.argmax(by_type.seeming_gain / units)
    loses = by_type.utility + SIGNIFICANT * by_type.utility_se < -_ROUNDING * by_type.spend
    return Audit(
        types=types,
        mean_utility=float(by_type.utility.mean()),
        mean_gain=float(mean_gain),
        mean_gain_se=float(gain_se / utility),
        mean_gain_sampling_se=float(max(sampling_se, gain_se) / utility),
        worst_gain=float(by_type.gain[worst] / units[worst]),
        worst_gain_se=float(by_type.gain_se[worst] / units[worst]),
        revenue_lost=float(by_type.saving.sum() / (spend or 1.0)),
        revenue_lost_se=float(saving_se / (spend or 1.0)),
        lying_share=float(by_type.lies.mean()),
        losing_share=float(loses.mean()),
        withheld_share=float(withheld / (withheld + by_type.clicks.sum() or 1.0)),
    )
