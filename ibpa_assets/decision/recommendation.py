"""The rule: take the simplest safe step, unless a harder one beats it by more than the doubt."""

from __future__ import annotations

from operator import attrgetter
from statistics import fmean
from typing import NamedTuple

from ibpa_assets.auction.mechanisms import GSP_TUNED
from ibpa_assets.decision.doubts import main_doubt
from ibpa_assets.decision.evidence import Evidence
from ibpa_assets.decision.objections import (
    MORE_DAYS,
    Objection,
    contradiction,
    lacks_auctions,
    objection_to,
)
from ibpa_assets.decision.options import Action, Option, Span
from ibpa_assets.decision.reasons import reason_for
from ibpa_assets.rehearsal.readings import CONTRADICTED, INCONCLUSIVE, VALUES
from ibpa_assets.robust.choice import WORTHWHILE, beats_by_more_than_the_doubt
from ibpa_assets.robust.joint import OPEN

_UNCHECKED = "There are no logs to check this market against, so that rests on the stress test."


class Recommendation(NamedTuple):
    """The row of the table `recommendation`. Gains are over today's auction, after given budgets.

    Attributes:
        mechanism: What the action runs. It is today's auction if nothing is to change.
        daily_gain, worst_daily_gain, daily_revenue: Money a day, or None for undated logs. The
            last is today's.
        doubt: The main reason to doubt the advice.
        day_one_uplift: On the logged auctions at unchanged bids. None where there are no logs.
        served_uplift: After launch, what the server has earned over today's auction.
        low_uplift, high_uplift: The ends of what the logs cannot tell apart, in whole points.
            `uplift` is the estimate under the stated assumptions.
        left_out, left_out_uplift: The lowest budget case, if it lies below `worst_uplift`, which
            counts only the budgets that were given.
    """

    action: str
    mechanism: str
    uplift: float
    worst_uplift: float
    reason: str
    worst_scenario: str | None
    daily_gain: float | None
    worst_daily_gain: float | None
    daily_revenue: float | None
    doubt: str
    day_one_uplift: float | None = None
    served_uplift: float | None = None
    low_uplift: float | None = None
    high_uplift: float | None = None
    left_out: str | None = None
    left_out_uplift: float | None = None

    def daily(self, uplift: float | None) -> float | None:
        """An uplift in money a day."""
        return None if uplift is None or self.daily_revenue is None else uplift * self.daily_revenue


class _Choice(NamedTuple):
    action: Action
    reason: str
    option: Option | None = None


def recommend(evidence: Evidence) -> Recommendation:
    action, reason, option = _choose(evidence)
    uplift = option.gain if option else 0.0
    worst = option.worst if option else None
    worst_uplift = option.worst_uplift if option else 0.0
    revenue, left_out = evidence.daily_revenue, option.left_out if option else None
    span = option.span if option else Span(0.0, 0.0)
    return Recommendation(
        action=action.value,
        mechanism=option.mechanism if option else evidence.today,
        uplift=uplift,
        worst_uplift=worst_uplift,
        reason=reason if evidence.has_logs else f"{reason} {_UNCHECKED}",
        worst_scenario=worst.scenario if worst else None,
        daily_gain=None if revenue is None else uplift * revenue,
        worst_daily_gain=None if revenue is None else worst_uplift * revenue,
        daily_revenue=revenue,
        doubt=main_doubt(evidence, option),
        day_one_uplift=option.day_one_uplift if option else 0.0 if evidence.rehearsal else None,
        served_uplift=evidence.served.uplift if evidence.served else None,
        low_uplift=span.low if span else None,
        high_uplift=span.high if span else None,
        left_out=left_out.scenario if left_out else None,
        left_out_uplift=left_out.uplift if left_out else None,
    )


def _choose(evidence: Evidence) -> _Choice:
    if lacking := _lacking(evidence):
        return _Choice(Action.DATA, lacking)
    gaining = [option for option in evidence.options if option.gain >= WORTHWHILE]
    if not gaining:
        return _nothing_to_gain(evidence)
    sound = [option for option in gaining if objection_to(evidence, option) is None]
    if not sound:
        best = max(gaining, key=attrgetter("gain"))
        objection = objection_to(evidence, best)
        assert objection is not None
        return _unproven(evidence, best, objection)
    if evidence.rule and any(option.mechanism == evidence.proposed for option in sound):
        # The user has chosen among the plans, which leaves the choice between it and no plan.
        sound = [o for o in sound if o.mechanism in (evidence.proposed, GSP_TUNED)]
    chosen, *harder = sorted(sound, key=lambda option: option.action.effort)
    for option in harder:
        chosen = option if _beats(evidence, option, chosen) else chosen
    return _Choice(_step(evidence, chosen), reason_for(evidence, chosen), chosen)


def _beats(evidence: Evidence, harder: Option, simpler: Option) -> bool:
    """After launch the effort of changing the auction is spent, and the requests show the gains."""
    shared = [] if evidence.is_launched else [s for s in harder.scenarios if s in simpler.scenarios]
    ours, theirs = ([o.scenarios[s] for s in shared] or [o.gain] for o in (harder, simpler))
    rows = evidence.joint.of(harder.mechanism) if evidence.joint else []
    in_range = [row.scenario for row in rows if row.kind == OPEN and row.scenario in shared]
    leads = [harder.scenarios[s] - simpler.scenarios[s] for s in in_range]
    return beats_by_more_than_the_doubt(ours, theirs, fmean(leads or [0.0]))


def _step(evidence: Evidence, option: Option) -> Action:
    """A scalar plan that needs a pilot is no simpler than IBPA, of which it is a special case."""
    is_unproven = option.loses_at_first or option.verdict == INCONCLUSIVE
    needs_a_pilot = option.action == Action.SCALAR and is_unproven and not evidence.is_launched
    return Action.PILOT if needs_a_pilot else option.action


def _unproven(evidence: Evidence, option: Option, objection: Objection) -> _Choice:
    gain, source = max((option.forecast or 0, "The model gives"), (option.gain, "The logs give"))
    if evidence.is_launched and option.verdict != CONTRADICTED:
        gain, source = option.gain, "The logs give"
    figure = option.gain_in_words if gain == option.gain else f"{gain:.0%}"
    promise = f"{source} {figure} more from {option.noun}"
    return _Choice(Action.DATA, f"{promise}, but {objection.cause}. {objection.remedy}")


def _lacking(evidence: Evidence) -> str | None:
    """What keeps the run from advising anything, even that nothing would gain."""
    if thin := evidence.coverage.thinness:
        return f"Load more days of logs, or use fewer segments: {thin}."
    if evidence.backtest_outcome == "failed" and evidence.is_launched:
        return "The model does not reproduce the logged requests. Load more days of decision logs."
    if evidence.backtest_outcome == "failed":
        return (
            "The model does not reproduce today's auction on held-out logs. Check the pricing rule,"
            " the reserves and the click report, and that the logs hold the losing bids."
        )
    if evidence.backtest_outcome == "missing" and evidence.has_logs:
        return (
            "The model was not back-tested. Run again with the back-test, which needs a few hundred"
            " auctions."
        )
    if not evidence.options:
        return "Today's auction earns nothing in these logs. Check the bids and the reserves."
    return None


def _nothing_to_gain(evidence: Evidence) -> _Choice:
    if unsolved := [option.mechanism for option in evidence.options if option.uplift is None]:
        reason = (
            f"With these budgets no pacing equilibrium was found for {', '.join(unsolved)}. Check"
            ' the budgets, or run again with effort = "full".'
        )
        return _Choice(Action.DATA, reason)
    if evidence.served and evidence.served.uplift >= WORTHWHILE:
        reason = f"No new plan gains {WORTHWHILE:.0%}, but the one in force does, so leave it."
        return _Choice(Action.DATA, f"{reason} {MORE_DAYS}")
    promised = max(evidence.options, key=lambda option: option.forecast or 0)
    if promised.verdict == CONTRADICTED and (promised.forecast or 0) >= WORTHWHILE:
        return _unproven(evidence, promised, contradiction(promised))
    best = max(evidence.options, key=attrgetter("gain"))
    reason = f"No change gains {WORTHWHILE:.0%}: the best gives {best.gain:+z.1%}."
    if (promised.forecast or 0) >= WORTHWHILE:
        reason += (
            f" The model gives {promised.forecast:.0%} more from {promised.noun}, but the"
            " logged auctions do not."
        )
    reason += _if_bids_moved(evidence)
    if evidence.fails_audit(evidence.proposed):
        reason += f" {evidence.proposed} is ruled out, since it failed the incentive audit."
    uncapped = max(option.unpaced.estimate for option in evidence.options)
    if uncapped >= WORTHWHILE and evidence.has_budgets:
        reason += f" Without budgets it would be {uncapped:+.0%}, but advertisers cannot pay it."
    elif evidence.backtest_outcome == "inconclusive":
        return _Choice(Action.DATA, f"{reason} But the back-test is inconclusive. {MORE_DAYS}")
    elif lacks_auctions(evidence, promised):
        return _Choice(Action.DATA, f"{reason} But the rehearsal is inconclusive. {MORE_DAYS}")
    return _Choice(Action.KEEP, reason)


def _if_bids_moved(evidence: Evidence) -> str:
    """After launch, what a plan would gain once every advertiser bids its values."""
    rows = evidence.rehearsal.rows if evidence.rehearsal and evidence.is_launched else []
    best = max((row.uplift or 0 for row in rows if row.bids == VALUES), default=0)
    if best < WORTHWHILE:
        return ""
    return f" If advertisers raised their bids to their values, it would be {best:+.0%}."
