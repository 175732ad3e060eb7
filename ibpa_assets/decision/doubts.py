"""The main reason to doubt a recommendation, in a sentence or two."""

from __future__ import annotations

from ibpa_assets.budgets.cases import GIVEN
from ibpa_assets.decision.assumptions import assumptions_of
from ibpa_assets.decision.evidence import Evidence
from ibpa_assets.decision.options import Action, Option
from ibpa_assets.rehearsal.readings import CONTRADICTED, INCONCLUSIVE

_MATERIAL = 0.1  # the share of a gain that a doubt must put at stake to be the main one
_NOTABLE_GAP = 0.01  # of revenue
_UNTESTABLE = "No log can show how advertisers will take to a change of auction."


def main_doubt(evidence: Evidence, advised: Option | None) -> str:
    """A fault in the evidence if there is one, and else whatever could take most of the gain.

    The stress tests are left out, because their worst case always stands beside the gain.
    """
    if fault := fault_in(evidence, advised):
        return fault
    if advised is None:
        return _missed_gain(evidence) or _UNTESTABLE
    risk = min(assumptions_of(evidence, advised), key=lambda row: row.low_uplift, default=None)
    if risk and risk.low_uplift < (1 - _MATERIAL) * advised.gain:
        return f"{risk.assumed} Then the gain could be {risk.low_uplift:+z.0%}."
    return _UNTESTABLE


def fault_in(evidence: Evidence, advised: Option | None) -> str | None:
    if evidence.coverage.thinness:
        return "With so few auctions, every figure here is a rough guess."
    if evidence.backtest_outcome == "failed":
        return "The back-test failed, so no forecast here can be relied on."
    weighed = [advised] if advised else evidence.options
    if any(option.verdict == CONTRADICTED for option in weighed):
        return "The logged auctions contradict the model, so its forecasts cannot be relied on."
    if evidence.backtest is None:
        return "No forecast here has been checked against held-out logs."
    if evidence.backtest_outcome == "inconclusive":
        gap = evidence.backtest.gap
        return f"The model missed held-out logs by {gap:.0%}, which may be chance."
    if advised and advised.judged and advised.verdict == INCONCLUSIVE:
        return f"The rehearsal is inconclusive. {advised.judged.finding}"
    if evidence.budgets and not evidence.budgets.agree_with_logs:
        return "The budgets disagree with logged spend, so they may be applied at the wrong scale."
    if advised is None:
        return None
    if unsolved := [option.mechanism for option in evidence.options if option.uplift is None]:
        return f"No pacing equilibrium was found for {', '.join(unsolved)}, which may earn more."
    if advised.action != Action.TUNE and not evidence.audit_of(advised.mechanism):
        return (
            "The plan was not audited, and its revenue assumes that bidders cannot gain by lying."
        )
    given = evidence.paced(GIVEN, advised.mechanism)
    if given and (gap := given.start_gap or 0) > max(_NOTABLE_GAP, _MATERIAL * advised.gain):
        return f"Pacing can settle in two ways, {gap:.0%} of revenue apart. This is the lower."
    return None


def _missed_gain(evidence: Evidence) -> str | None:
    """What standing still may forgo."""
    if evidence.has_budgets:
        return "Budgets are taken as fixed, though advertisers may raise them for better returns."
    rows = [row for option in evidence.options for row in assumptions_of(evidence, option)]
    best = max((row for row in rows if row.in_range), key=lambda row: row.high_uplift, default=None)
    if best is None or best.high_uplift < _NOTABLE_GAP:
        return None
    return f"{best.assumed} Then {best.mechanism} could gain {best.high_uplift:.0%}."
