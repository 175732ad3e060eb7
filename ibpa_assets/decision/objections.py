"""What keeps a step that gains from being safe."""

from __future__ import annotations

from typing import NamedTuple

from ibpa_assets.counterfactual.uplift import NOISE
from ibpa_assets.decision.evidence import Evidence
from ibpa_assets.decision.options import Action, Option, sampling_ratios
from ibpa_assets.rehearsal.readings import CONTRADICTED
from ibpa_assets.rehearsal.verdicts import has_too_few_auctions
from ibpa_assets.robust.choice import is_tolerable

MORE_DAYS = "Load more days of logs."
_FINER = (
    "Look for what the model leaves out, such as prices that differ by keyword, and run on each"
    " part by itself."
)
_TRIAL = "Measure what bidders will pay, by trying higher reserves on a slice of the traffic."


class Objection(NamedTuple):
    """Why a step that gains is not advised, and which data would settle it."""

    cause: str
    remedy: str


def objection_to(evidence: Evidence, option: Option) -> Objection | None:
    if objection := _rehearsal_objection(evidence, option):
        return objection
    if (1 + option.gain) * sampling_ratios(option.unpaced, option.judged)[0] <= 1:
        return Objection("these logs cannot tell that from no gain", MORE_DAYS)
    if option.stressed is None:
        return Objection("that was not stress-tested", "Run again with the stress test.")
    rests_on_model = option.action != Action.TUNE and not evidence.is_launched
    if rests_on_model and evidence.backtest_outcome == "inconclusive":
        return Objection("the back-test is too inconclusive for that", MORE_DAYS)
    if not is_tolerable(option.stressed.uplift, option.gain):
        loss = -min(option.stressed.uplift, option.span.low if option.span else 0.0)
        return Objection(f"that could lose {loss:.0%} if the estimates are wrong", _TRIAL)
    return None


def lacks_auctions(evidence: Evidence, option: Option) -> bool:
    judged = option.judged
    return judged is not None and has_too_few_auctions(judged, evidence.backtest_tolerance)


def contradiction(option: Option) -> Objection:
    assert option.judged is not None
    cause = "the logged auctions contradict that"
    return Objection(cause, f"{option.judged.finding} {_FINER}")


def _rehearsal_objection(evidence: Evidence, option: Option) -> Objection | None:
    if (judged := option.judged) is None:
        return None
    if judged.verdict == CONTRADICTED:
        return contradiction(option)
    if lacks_auctions(evidence, option):
        return Objection("there are too few logged auctions for the rehearsal to tell", MORE_DAYS)
    if (judged.assured_uplift or 0) <= NOISE * (judged.auction_se or 0):
        return Objection("the logged auctions cannot tell that from no gain", MORE_DAYS)
    if option.action == Action.TUNE and option.loses_at_first:
        return Objection("they lose on the bids as logged", _TRIAL)
    return None
