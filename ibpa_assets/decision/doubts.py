"""The main reason to doubt a recommendation, in one sentence."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from ibpa_assets.budgets.cases import (
    AUTOBIDDING_SHARE,
    CAPPED_SHARES,
    GIVEN,
    autobidding_case,
    capped_case,
)
from ibpa_assets.decision.evidence import Action, Evidence, Option
from ibpa_assets.rehearsal.readings import CONTRADICTED, INCONCLUSIVE

_ASSUMPTIONS = {
    "valuation_rule": "how values are read from bids",
    "equilibrium": "how hard today’s bidders compete",
    "correlation": "the correlation of an advertiser’s values across segments",
    "top_bids": "whether an auction’s top bid is its bidder’s value or only a lower bound",
    "top_values": "how far the highest values are believed",
}
_MATERIAL = 0.1  # the share of a gain that a doubt must put at stake to be the main one
_NOTABLE_GAP = 0.01  # of revenue, between two pacing equilibria
_UNTESTABLE = "No log can show how advertisers will take to a change of auction."


class _Risk(NamedTuple):
    kept_share: float  # of the gain
    sentence: str


def assumption_meaning(assumption: str) -> str:
    return _ASSUMPTIONS.get(assumption, f"the {assumption.replace('_', ' ')}")


def main_doubt(evidence: Evidence, advised: Option | None) -> str:
    """A fault in the evidence if there is one, and else whatever could take most of the gain.

    The stress test is left out, because its worst case always stands beside the gain.
    """
    if fault := _fault(evidence, advised):
        return fault
    if advised is None:
        return _missed_gain(evidence) or _UNTESTABLE
    risk = min(_risks(evidence, advised), default=None)
    return risk.sentence if risk and risk.kept_share < 1 - _MATERIAL else _UNTESTABLE


def _fault(evidence: Evidence, advised: Option | None) -> str | None:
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
    if advised and (unsolved := [o.mechanism for o in evidence.options if o.uplift is None]):
        return f"No pacing equilibrium was found for {', '.join(unsolved)}, which may earn more."
    if advised and advised.action != Action.TUNE and not evidence.audit_of(advised.mechanism):
        return (
            "The plan was not audited, and its revenue assumes that bidders cannot gain by lying."
        )
    return None


def _risks(evidence: Evidence, advised: Option) -> Iterator[_Risk]:
    """Each thing that may be otherwise, with the share of the gain that would be left."""
    unpaced = advised.unpaced
    subject = "the gain before budgets" if evidence.has_budgets else "the gain"
    if unpaced.estimate <= 0:
        return
    # The stress test reads the bids in other ways too, so the worst case allows for that already.
    if cases := [case for case in unpaced.cases if case["assumption"] != "valuation_rule"]:
        lowest = min(cases, key=lambda case: case["uplift"])
        yield _Risk(
            lowest["uplift"] / unpaced.estimate,
            f"Much rests on {assumption_meaning(lowest['assumption'])}: on another view of that,"
            f" {subject} is {lowest['uplift']:+.0%}.",
        )
    if unpaced.bounds:
        lower, upper = unpaced.bounds
        sentence = f"Other logs of this size could put {subject} at {lower:+.0%} to {upper:+.0%}."
        yield _Risk(lower / unpaced.estimate, sentence)
    if evidence.has_budgets:
        given = evidence.paced(GIVEN, advised.mechanism)
        if given and advised.uplift and (gap := given.start_gap or 0) > _NOTABLE_GAP:
            sentence = (
                f"Pacing can settle in two ways, {gap:.0%} of revenue apart. This is the lower."
            )
            yield _Risk(1 - gap / advised.uplift, sentence)
    else:
        yield from filter(
            None, [_unknown_budgets(evidence, advised), _autobidders(evidence, advised)]
        )


def _autobidders(evidence: Evidence, advised: Option) -> _Risk | None:
    paced = evidence.paced(autobidding_case(AUTOBIDDING_SHARE), advised.mechanism)
    if paced is None or paced.uplift is None:
        return None
    return _Risk(
        paced.uplift / advised.unpaced.estimate,
        f"No budgets or return targets were given. If {paced.capped_share:.0%} of spend comes from"
        f" autobidders that keep today’s return, revenue changes by {paced.uplift:+z.0%}.",
    )


def _unknown_budgets(evidence: Evidence, advised: Option) -> _Risk | None:
    """At the middle share that was tried, or at the next above the share that looks capped."""
    spend = evidence.spend
    total = sum(row["daily_spend"] for row in spend)
    flat = sum(row["daily_spend"] for row in spend if row["looks_capped"]) / total if total else 0
    share = next((s for s in CAPPED_SHARES[1:] if s >= flat), CAPPED_SHARES[-1])
    paced = evidence.paced(capped_case(share), advised.mechanism)
    if paced is None or paced.uplift is None:
        return None
    known = f", and {flat:.0%} of spend already looks capped" if flat >= _NOTABLE_GAP else ""
    return _Risk(
        paced.uplift / advised.unpaced.estimate,
        f"No budgets were given{known}. If {share:.0%} of today’s spend is capped, the gain is"
        f" {paced.uplift:+z.0%}.",
    )


def _missed_gain(evidence: Evidence) -> str | None:
    """What standing still may forgo."""
    if evidence.has_budgets:
        return "Budgets are taken as fixed, though advertisers may raise them for better returns."
    cases = [case for option in evidence.options for case in option.unpaced.cases]
    if not cases or (best := max(cases, key=lambda case: case["uplift"]))["uplift"] < _NOTABLE_GAP:
        return None
    return (
        f"On another view of {assumption_meaning(best['assumption'])}, {best['mechanism']} would"
        f" gain {best['uplift']:.0%}."
    )
