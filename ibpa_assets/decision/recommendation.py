"""The rule: take the simplest safe step that brings most of the best safe gain."""

from __future__ import annotations

from typing import NamedTuple

from ibpa_assets.auction.mechanisms import GSP_TUNED, IBPA_MATCHED, IBPA_ROBUST, MECHANISM_TABLE
from ibpa_assets.counterfactual.uplift import NEGLIGIBLE, NOISE
from ibpa_assets.decision.doubts import main_doubt
from ibpa_assets.decision.evidence import Action, Evidence, Option
from ibpa_assets.rehearsal.readings import CONTRADICTED, INCONCLUSIVE, VALUES
from ibpa_assets.rehearsal.verdicts import has_too_few_auctions

WORTHWHILE = 0.03  # a smaller gain is within what the model and pacing may get wrong
MOST = 2 / 3  # so a harder step must gain half as much again as a simpler one
# The most that a safe step may lose in its worst case, as a share of its gain. Where reserves are
# all that the market calls for they may risk more, since they can be raised by degrees.
_TOLERATED_LOSS, _TOLERATED_LOSS_OF_RESERVES = 0.25, 1.0
_NAMES = {Action.TUNE: "tuned reserves", Action.SCALAR: "a scalar plan", Action.PILOT: "IBPA"}
_MORE_DAYS = "Load more days of logs."
_FINER = (
    "Look for what the model leaves out, such as prices that differ by keyword, and run on each"
    " part by itself."
)
_UNCHECKED = "There are no logs to check this market against, so that rests on the stress test."
_TRIAL = "Measure what bidders will pay, by trying higher reserves on a slice of the traffic."


class Recommendation(NamedTuple):
    """The row of the table `recommendation`. Gains are over today's auction, after given budgets.

    Attributes:
        mechanism: What the action runs. It is today's auction if nothing is to change.
        daily_gain, worst_daily_gain, daily_revenue: Money a day, or None for undated logs. The
            last is today's.
        doubt: The main reason to doubt the advice.
        day_one_uplift: On the logged auctions at unchanged bids. None where there are no logs.
        served_uplift: After launch, what the server has earned over today's auction.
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


class _Objection(NamedTuple):
    """Why a step that gains is not advised, and which data would settle it."""

    cause: str
    remedy: str


class _Choice(NamedTuple):
    action: Action
    reason: str
    option: Option | None = None


def recommend(evidence: Evidence) -> Recommendation:
    action, reason, option = _choose(evidence)
    uplift = _gain(option) if option else 0.0
    worst = option.worst if option else None
    worst_uplift = worst.uplift if worst else 0.0
    revenue = evidence.daily_revenue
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
    )


def _choose(evidence: Evidence) -> _Choice:
    if lacking := _lacking(evidence):
        return _Choice(Action.DATA, lacking)
    gaining = [option for option in evidence.options if _gain(option) >= WORTHWHILE]
    if not gaining:
        return _nothing_to_gain(evidence)
    sound = [option for option in gaining if _objection(evidence, option) is None]
    if not sound:
        best = max(gaining, key=_gain)
        objection = _objection(evidence, best)
        assert objection is not None
        return _unproven(evidence, best, objection)
    if evidence.rule and any(option.mechanism == evidence.proposed for option in sound):
        # The user has chosen among the plans, which leaves the choice between it and no plan.
        sound = [o for o in sound if o.mechanism in (evidence.proposed, GSP_TUNED)]
    most = max(map(_gain, sound))
    # After launch the effort of changing the auction is spent, so simplicity only settles a tie.
    enough = most - WORTHWHILE if evidence.is_launched else MOST * most
    chosen = min(
        (option for option in sound if _gain(option) >= enough),
        key=lambda option: (_effort(_step(evidence, option)), -_worst(option)),
    )
    sentences = _why(evidence, chosen), _on_the_logs(evidence, chosen), _how(evidence, chosen)
    return _Choice(_step(evidence, chosen), " ".join(filter(None, sentences)), chosen)


def _loses_at_first(option: Option) -> bool:
    return (option.day_one_uplift or 0) < -NEGLIGIBLE


def _step(evidence: Evidence, option: Option) -> Action:
    """A scalar plan that needs a pilot is no simpler than IBPA, of which it is a special case."""
    is_unproven = _loses_at_first(option) or option.verdict == INCONCLUSIVE
    needs_a_pilot = option.action == Action.SCALAR and is_unproven and not evidence.is_launched
    return Action.PILOT if needs_a_pilot else option.action


def _worst(option: Option) -> float:
    return option.worst.uplift if option.worst else 0.0


def _unproven(evidence: Evidence, option: Option, objection: _Objection) -> _Choice:
    gain, source = max((option.forecast or 0, "The model gives"), (_gain(option), "The logs give"))
    if evidence.is_launched and option.verdict != CONTRADICTED:
        gain, source = _gain(option), "The logs give"
    promise = f"{source} {gain:.0%} more from {_NAMES[option.action]}"
    return _Choice(Action.DATA, f"{promise}, but {objection.cause}. {objection.remedy}")


def _effort(action: Action) -> int:
    return list(Action).index(action)


def _gain(option: Option) -> float:
    return option.uplift or 0.0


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
    promised = max(evidence.options, key=lambda option: option.forecast or 0)
    if promised.verdict == CONTRADICTED and (promised.forecast or 0) >= WORTHWHILE:
        return _unproven(evidence, promised, _contradiction(promised))
    best = max(evidence.options, key=_gain)
    reason = f"No change gains {WORTHWHILE:.0%}: the best gives {_gain(best):+z.1%}."
    if (promised.forecast or 0) >= WORTHWHILE:
        reason += (
            f" The model gives {promised.forecast:.0%} more from {_NAMES[promised.action]}, but the"
            " logged auctions do not."
        )
    reason += _if_bids_moved(evidence)
    if evidence.fails_audit(evidence.proposed):
        reason += f" {evidence.proposed} is ruled out, since it failed the incentive audit."
    uncapped = max(option.unpaced.estimate for option in evidence.options)
    if uncapped >= WORTHWHILE and evidence.has_budgets:
        reason += f" Without budgets it would be {uncapped:+.0%}, but advertisers cannot pay it."
    elif evidence.backtest_outcome == "inconclusive":
        return _Choice(Action.DATA, f"{reason} But the back-test is inconclusive. {_MORE_DAYS}")
    elif _has_too_few_auctions(evidence, promised):
        return _Choice(Action.DATA, f"{reason} But the rehearsal is inconclusive. {_MORE_DAYS}")
    return _Choice(Action.KEEP, reason)


def _if_bids_moved(evidence: Evidence) -> str:
    """After launch, what a plan would gain once every advertiser bids its values."""
    rows = evidence.rehearsal.rows if evidence.rehearsal and evidence.is_launched else []
    best = max((row.uplift or 0 for row in rows if row.bids == VALUES), default=0)
    if best < WORTHWHILE:
        return ""
    return f" If advertisers raised their bids to their values, it would be {best:+.0%}."


def _has_too_few_auctions(evidence: Evidence, option: Option) -> bool:
    judged = option.judged
    return judged is not None and has_too_few_auctions(judged, evidence.backtest_tolerance)


def _contradiction(option: Option) -> _Objection:
    assert option.judged is not None
    cause = "the logged auctions contradict that"
    return _Objection(cause, f"{option.judged.finding} {_FINER}")


def _rehearsal_objection(evidence: Evidence, option: Option) -> _Objection | None:
    if (judged := option.judged) is None:
        return None
    if judged.verdict == CONTRADICTED:
        return _contradiction(option)
    if _has_too_few_auctions(evidence, option):
        return _Objection("there are too few logged auctions for the rehearsal to tell", _MORE_DAYS)
    if (judged.assured_uplift or 0) <= NOISE * (judged.auction_se or 0):
        return _Objection("the logged auctions cannot tell that from no gain", _MORE_DAYS)
    if option.action == Action.TUNE and _loses_at_first(option):
        return _Objection("they lose on the bids as logged", _TRIAL)
    return None


def _objection(evidence: Evidence, option: Option) -> _Objection | None:
    if objection := _rehearsal_objection(evidence, option):
        return objection
    if option.unpaced.sign == "unsure":
        return _Objection("these logs cannot tell that from no gain", _MORE_DAYS)
    if option.stressed is None:
        return _Objection("that was not stress-tested", "Run again with the stress test.")
    rests_on_model = option.action != Action.TUNE and not evidence.is_launched
    if rests_on_model and evidence.backtest_outcome == "inconclusive":
        return _Objection("the back-test is too inconclusive for that", _MORE_DAYS)
    reserves_suffice = _reserves_suffice(evidence)
    may_risk_more = reserves_suffice and option.action == Action.TUNE
    tolerated = _TOLERATED_LOSS_OF_RESERVES if may_risk_more else _TOLERATED_LOSS
    if option.stressed.uplift < -tolerated * _gain(option):
        cause = f"that could lose {-option.stressed.uplift:.0%} if the estimates are wrong"
        return _Objection(cause, _TRIAL)
    if reserves_suffice and option.action == Action.PILOT and not evidence.is_launched:
        return _Objection("higher reserves alone would give most of that", _TRIAL)
    return None


def _reserves_suffice(evidence: Evidence) -> bool:
    """Whether they bring most of IBPA's gain. Both take the estimates as exact, to be alike."""
    reserves = evidence.option(GSP_TUNED)
    plans = filter(None, map(evidence.option, (IBPA_MATCHED, IBPA_ROBUST)))
    return reserves is not None and _gain(reserves) >= MOST * max(map(_gain, plans), default=0)


def _why(evidence: Evidence, chosen: Option) -> str:
    """The chosen step's gain, beside that of the best step of another kind."""
    gain = f"{_NAMES[chosen.action]} would gain {_gain(chosen):.0%}"
    gain = f"With your budgets, {gain}" if evidence.has_budgets else _capitalised(gain)
    rivals = [o for o in evidence.options if o.action != chosen.action and o.uplift is not None]
    harder = [rival for rival in rivals if _effort(rival.action) > _effort(chosen.action)]
    best = max(harder, key=_gain, default=None)
    if best and MOST * _gain(best) <= _gain(chosen) < _gain(best):
        return f"{gain}, which is most of the {_gain(best):.0%} from {_NAMES[best.action]}."
    if (best := max(rivals, key=_gain, default=None)) is None:
        return f"{gain}."
    would_be_chosen = _gain(best) >= (1 / MOST if best in harder else MOST) * _gain(chosen)
    if would_be_chosen and (objection := _objection(evidence, best)):
        name = _capitalised(_NAMES[best.action])
        return f"{gain}. {name} would gain {_gain(best):.0%}, but {objection.cause}."
    if would_be_chosen and _loses_at_first(best) and not evidence.is_launched:
        name, loss = _capitalised(_NAMES[best.action]), -(best.day_one_uplift or 0)
        return f"{gain}. {name} would gain {_gain(best):.0%}, but lose {loss:.0%} on day one."
    return f"{gain}, against {_gain(best):z.0%} from {_NAMES[best.action]}."


def _on_the_logs(evidence: Evidence, chosen: Option) -> str:
    """Where the rehearsal has changed the gain, and any loss on day one."""
    sentences = []
    if chosen.uplift != chosen.forecast and not evidence.is_launched:
        sentences.append(f"The rehearsal overrules the model's {chosen.forecast:z.0%}.")
    if chosen.day_one and _loses_at_first(chosen):
        loss = f"On day one, at the bids as logged, it loses {-(chosen.day_one.uplift or 0):.1%}"
        rise = chosen.day_one.break_even_rise
        repaid = "" if rise is None else f", until bids rise by {max(rise, 0.01):.0%}"
        sentences.append(f"{loss}{repaid}.")
    return " ".join(sentences)


def _capitalised(text: str) -> str:
    return text[0].upper() + text[1:]


def _how(evidence: Evidence, chosen: Option) -> str:
    if chosen.action == Action.TUNE:
        return "Raise them by degrees toward those in the table gsp_reserves."
    if evidence.rule and chosen.mechanism != evidence.proposed:
        return (
            f"To write that plan, run again with --rule {MECHANISM_TABLE[chosen.mechanism].rule}."
        )
    if evidence.is_launched:
        return "This rests on the server's own logs, so carry on."
    return "Try the plan first on a slice of the traffic."
