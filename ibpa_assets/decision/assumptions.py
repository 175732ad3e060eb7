"""What the answer rests on: each question that the logs leave open, and what would settle it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ibpa_assets.budgets.cases import AUTOBIDDING_SHARE, autobidding_case, capped_case
from ibpa_assets.decision.evidence import Evidence
from ibpa_assets.decision.options import Action, Option, Span, rescaled
from ibpa_assets.robust.joint import OPEN
from ibpa_assets.robust.stressed_markets import reading_name

CORRELATION, SHADING, SAMPLING, ADJUSTMENT = "correlation", "shading", "sampling", "adjustment"
BUDGETS, TOP_BIDS, CALIBRATION = "budgets", "top bids", "calibration"
_BEST_ANSWERS = "Bidders bid less than a click is worth to them, by as much as pays best"
# What the run takes bidders to do, and what else they may do, by the name of that other reading.
_SHADING = {
    "bids": f"{_BEST_ANSWERS}. They may bid its full worth.",
    "half the shading": f"{_BEST_ANSWERS}. People in experiments hold back half as much.",
    "best-response": "Bidders bid all that a click is worth to them. They may be holding back.",
    "lowest": "Bidders compete as hard as they can. They may be holding back.",
    "highest": "Bidders hold their bids back. They may be competing as hard as they can.",
}
_PILOT = "The decision logs of a pilot."


class Assumption(NamedTuple):
    """A row of the table `assumptions`: what a plan earns at either end of one question.

    Attributes:
        assumed: What the estimate takes to be so, and what else may be.
        in_range: Whether the recommendation's range allows for it.
    """

    assumption: str
    assumed: str
    low_uplift: float
    high_uplift: float
    settled_by: str
    in_range: bool
    mechanism: str

    @property
    def width(self) -> float:
        return self.high_uplift - self.low_uplift


class _Question(NamedTuple):
    name: str
    assumed: str
    uplifts: Sequence[float | None]  # under its other answers
    settled_by: str
    in_range: bool = True


def assumptions_of(
    evidence: Evidence, option: Option, price_factor: float = 1.0
) -> list[Assumption]:
    """Those that move the uplift most come first. Each varies one thing, with the plan fixed."""
    if option.uplift is None:
        return []
    questions = [
        *(_after_launch(option) if evidence.is_launched else _before_launch(evidence, option)),
        *_sampling(evidence, option),
        *_limits(evidence, option),
        *_calibration(evidence, option, price_factor),
    ]
    rows = []
    for name, assumed, uplifts, settled_by, in_range in questions:
        ends = Span.of([option.uplift, *(each for each in uplifts if each is not None)])
        rows.append(Assumption(name, assumed, *ends, settled_by, in_range, option.mechanism))
    return sorted(rows, key=lambda row: -row.width)


def _before_launch(evidence: Evidence, option: Option) -> Iterator[_Question]:
    rows = evidence.joint.of(option.mechanism) if evidence.joint else []
    as_read = [row for row in rows if row.kind == OPEN and row.valuation_rule is None]
    if as_read and evidence.coverage.segments > 1:
        yield _correlation(
            [option.scenarios[row.scenario] for row in as_read], as_read[0].correlation
        )
    for rule in dict.fromkeys(row.valuation_rule for row in rows if row.valuation_rule):
        assumed = _SHADING.get(rule, f"Bids are not read by the rule {rule}.")
        yield _Question(SHADING, assumed, [option.scenarios.get(reading_name(rule))], _PILOT)
    varied = [row for row in option.unpaced.cases if row["assumption"].startswith("top_")]
    if ratios := [(1 + row["uplift"]) / (1 + option.unpaced.estimate) for row in varied]:
        assumed = "The very highest bids are read as the settings say. They may be mistakes."
        ends = [rescaled(option.gain, ratio) for ratio in ratios]
        yield _Question(TOP_BIDS, assumed, ends, "A check of the highest bids.", False)


def _correlation(ends: list[float], estimated: float) -> _Question:
    """With only the estimate's own uplift among the `ends`, the question is settled."""
    values = "What clicks are worth to an advertiser in different segments"
    if len(ends) == 1:
        assumed = f"{values} has a correlation of {estimated:.2f}."
        return _Question(CORRELATION, assumed, [], "It is measured or stated already.")
    assumed = f"{values} is unrelated. It may move as one."
    if estimated:
        assumed = f"{values} moves as standing bids do. Where bids vary, it may not."
    settled_by = "A day of shadow mode, or logs of bids that stand for days."
    return _Question(CORRELATION, assumed, ends, settled_by)


def _after_launch(option: Option) -> Iterator[_Question]:
    if judged := option.judged:
        yield _Question(
            ADJUSTMENT,
            "Bids have changed because the auction did. They may have changed with the season.",
            [judged.low_uplift, judged.high_uplift],
            "A share of the traffic that stays on today's auction.",
        )


def _sampling(evidence: Evidence, option: Option) -> Iterator[_Question]:
    if evidence.has_logs:
        ends = Span(option.gain, option.gain).widened(*evidence.chance_ratios(option))
        assumed = "These logs are typical. Others of the same size would differ by chance."
        yield _Question(SAMPLING, assumed, [*ends], "More days of logs, or more advertisers.")


def _limits(evidence: Evidence, option: Option) -> Iterator[_Question]:
    def paced(budget_case: str) -> float | None:
        outcome = evidence.paced(budget_case, option.mechanism)
        return outcome.uplift if outcome else None

    ends = [paced(capped_case(1)), paced(autobidding_case(AUTOBIDDING_SHARE))]
    otherwise = f"All spend may be capped, or {AUTOBIDDING_SHARE:.0%} of it follow a target return."
    if evidence.has_budgets:
        assumed = f"The given budgets stay, and there are no others. {otherwise} Or none may bind."
        settled_by = "A pilot that is long enough for advertisers to change their budgets."
        yield _Question(BUDGETS, assumed, [*ends, option.unpaced.estimate], settled_by, False)
    else:
        assumed = f"No advertiser has a budget, since none were given. {otherwise}"
        yield _Question(BUDGETS, assumed, ends, "Daily budgets, given with --budgets.", False)


def _calibration(evidence: Evidence, option: Option, price_factor: float) -> Iterator[_Question]:
    """It scales tuned reserves too, and after launch the rehearsal's figure does not rest on it."""
    if round(price_factor, 3) != 1:
        matters = option.action != Action.TUNE and not evidence.is_launched
        yield _Question(
            CALIBRATION,
            f"The model's prices for today's auction are multiplied by {price_factor:.3f}, to match"
            " the logs. The other end leaves that out.",
            [rescaled(option.gain, price_factor if matters else 1)],
            "Today's revenue is logged, so the range takes it as known.",
            False,
        )
