"""Whether a candidate replaces the plan in force. It does so only when it is advised."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ibpa_assets.auction import Plan
from ibpa_assets.auction.mechanisms import GSP_TUNED, IBPA_ROBUST
from ibpa_assets.counterfactual.uplift import NOISE, falls_short
from ibpa_assets.decision.evidence import Evidence
from ibpa_assets.decision.recommendation import Recommendation
from ibpa_assets.rehearsal.comparing import AdvertiserChange
from ibpa_assets.rehearsal.readings import AGREES, INCONCLUSIVE
from ibpa_assets.rehearsal.scoring import paired_uplift
from ibpa_assets.robust import StressTest
from ibpa_assets.robust.choice import SAFETY_MARGIN, TOLERATED_LOSS, is_tolerable

ADVICE, APPROVAL = "advice", "approval"
IN_A_PILOT = "No run replaces a plan during its pilot."
LARGE_SHARE = 0.05  # of revenue, from which an advertiser counts as large
_FEWEST_ON_A_WEEKDAY = 30  # requests
_MOST_JUMP = 4  # a market does not change by this factor between runs, though its unit may
_TITLES = {
    "backtest": "the back-test",
    "rehearsal": "the rehearsal",
    "audit": "the audit",
    "stress": "the stress check",
    "revenue": "the revenue check",
}


class Check(NamedTuple):
    """One condition for promotion.

    Attributes:
        passed: None when it could not be evaluated, which blocks as a failure does.
        required: False for one that only warns.
        is_grave: Whether its failure also keeps an unattended run from writing a home's first plan.
    """

    passed: bool | None
    message: str
    required: bool = True
    is_grave: bool = True


Checks = Mapping[str, Check]


class Decision(NamedTuple):
    promoted: bool
    reason: str


class _Versioned(Protocol):
    @property
    def version(self) -> int: ...
    @property
    def hash(self) -> str: ...
    @property
    def synthetic(self) -> bool: ...


class Registered(_Versioned, Protocol):
    """A candidate, as the registry describes it."""

    @property
    def status(self) -> str: ...


class Incumbent(_Versioned, Protocol):
    """The plan in force. It is `vetted` if it passed its checks or was chosen by hand.

    It is `held` from a rollback until someone releases it.
    """

    @property
    def vetted(self) -> bool: ...
    @property
    def held(self) -> bool: ...


def failed_checks(checks: Checks) -> list[str]:
    """Waiting for approval is no failure."""
    failed = (name for name, check in checks.items() if check.required and not check.passed)
    return [name for name in failed if name != APPROVAL]


def checks_on(mechanism: str, advice: Recommendation, evidence: Evidence) -> dict[str, Check]:
    """The checks that need no other plan."""
    return {
        ADVICE: _advice_check(mechanism, advice),
        "backtest": _backtest_check(evidence),
        "rehearsal": _rehearsal_check(mechanism, evidence),
        "audit": _audit_check(mechanism, evidence),
        "stress": _stress_check(mechanism, evidence),
    }


def _advice_check(mechanism: str, advice: Recommendation) -> Check:
    if advice.mechanism == mechanism:
        return Check(True, f"The advice is to {advice.action}, with {mechanism}.")
    return Check(False, f"The advice is to {advice.action}. {advice.reason}", is_grave=False)


def _backtest_check(evidence: Evidence) -> Check:
    if (backtest := evidence.backtest) is None:
        return Check(None, "Not evaluated. The model was not back-tested.")
    if evidence.backtest_outcome == "inconclusive":
        missed = f"It is inconclusive: the model missed held-out logs by {backtest.gap:.0%}."
        return Check(False, f"{missed} {backtest.message}", is_grave=False)
    return Check(backtest.passed, backtest.message)


def _rehearsal_check(mechanism: str, evidence: Evidence) -> Check:
    """After launch the revenue check is itself a rehearsal, so only a contradiction blocks."""
    if evidence.rehearsal is None or (row := evidence.rehearsal.judged(mechanism)) is None:
        return Check(None, "Not evaluated. There was no rehearsal.")
    if row.verdict == INCONCLUSIVE:
        message = f"It is inconclusive. {row.finding}"
        return Check(False, message, required=not evidence.is_launched, is_grave=False)
    return Check(row.verdict == AGREES, row.finding or "")


def _audit_check(mechanism: str, evidence: Evidence) -> Check:
    if mechanism == GSP_TUNED:
        return Check(None, "It is today's auction, which does not claim to be truthful.", False)
    if (audited := evidence.audit_of(mechanism)) is None:
        return Check(None, "Not evaluated. No audit was run.")
    return Check(audited.audit.truthful, audited.finding)


def _stress_check(mechanism: str, evidence: Evidence) -> Check:
    """Only the robust plan must pass it. For any other, the advice has weighed the loss."""
    required, option = mechanism == IBPA_ROBUST, evidence.option(mechanism)
    if option is None or (worst := option.stressed) is None:
        return Check(None, "Not evaluated. No stress test was run.", required)
    message = (
        f"In its worst scenario ({worst.scenario}), {mechanism} earns {worst.uplift:+.1%} against"
        f" today's auction. It may lose {TOLERATED_LOSS:.0%} of its gain, {option.gain:+.1%}."
    )
    return Check(is_tolerable(worst.uplift, option.gain), message, required)


def revenue_check(uplift: float, error: float, current_version: int, tolerance: float) -> Check:
    """Before launch: from the candidate's uplift over the plan in force, in the new market.

    It may fall behind by the share `tolerance`, and simulation error counts in its favour.
    """
    if math.isnan(uplift):
        return Check(True, f"On the new estimates, version {current_version} earns nothing.")
    return Check(
        not falls_short(uplift, error, tolerance),
        f"On the new estimates it earns {uplift:+.2%} (standard error {error:.2%}) against"
        f" version {current_version}.",
    )


def refit_check(
    new: np.ndarray, current: np.ndarray, coming: np.ndarray, current_version: int, tolerance: float
) -> Check:
    """After launch: from both plans' revenues on requests that the candidate was not fitted to.

    It must win by two standard errors, and not be behind on the weekday that it would serve first.
    The share `tolerance` lowers both bars.

    Args:
        coming: Which of the requests were made on that weekday.
    """
    uplift, error = paired_uplift(new, current)
    where = f"On {len(new):,} requests that it was not fitted to,"
    if math.isnan(uplift):
        return Check(bool(new.any()), f"{where} version {current_version} earns nothing.")
    passed = uplift - NOISE * error > -tolerance
    message = (
        f"{where} it earns {uplift:+.2%} (standard error {error:.2%}) against version"
        f" {current_version}."
    )
    if _FEWEST_ON_A_WEEKDAY <= coming.sum() < len(coming) and current[coming].any():
        on_the_day, _ = paired_uplift(new[coming], current[coming])
        passed &= on_the_day >= -tolerance
        message += f" On those of the coming day of the week, it earns {on_the_day:+.2%}."
    return Check(passed, message)


def over_the_limit(changes: Sequence[AdvertiserChange], limit: float) -> str | None:
    """The largest change past `limit` in a large advertiser's spend or clicks, in a sentence."""
    found = [
        (abs(change), f"It changes the {what} of {each.advertiser!r} by {change:+.0%}")
        for each in changes
        for what, change in (("spend", each.spend_change), ("clicks", each.clicks_change))
        if each.share >= LARGE_SHARE and change is not None and abs(change) > limit
    ]
    return f"{max(found)[1]}, which is past approval_limit." if found else None


def in_other_money(new: Plan, old: Plan) -> str | None:
    """Why the new plan's prices may be in other units than the bids that are served, if they may.

    The logs cannot show that, as a plan fitted to them suits them in any unit.
    """
    remedy = "Unless requests change in the same way, its prices will not fit their bids."
    if new.currency and old.currency and new.currency != old.currency:
        return f"It is in {new.currency}, and the plan in force in {old.currency}. {remedy}"
    ours, theirs = (plan.forecast.revenue if plan.forecast else 0 for plan in (new, old))
    if min(ours, theirs) > 0 and max(ours, theirs) > _MOST_JUMP * min(ours, theirs):
        return (
            f"It expects {ours:.3g} an auction, and the plan in force {theirs:.3g}, so the logs may"
            f" be in other units. {remedy}"
        )
    return None


def allowing_for_error(
    checks: Checks, current_version: int, stress_both: Callable[[], StressTest]
) -> dict[str, Check]:
    """The checks on a robust plan, with those reversed that would keep a riskier plan in force.

    An exact plan earns more than a robust one on the estimates, so the revenue check alone would
    keep it for ever. That check therefore also passes if the new plan is the safer of the two: the
    current one has a lower worst case, short of the search's safety margin, or it forgoes more of
    the other's revenue in some scenario. And where no plan is safe, the stress check passes one
    that loses no more than the current plan does.

    Args:
        stress_both: Runs the stress test of the plans "new" and "current".
    """
    revised = dict(checks)
    failed = [name for name in ("stress", "revenue") if checks[name].passed is False]
    if not failed:
        return revised
    test = stress_both()
    new, current = test.worst("new"), test.worst("current")
    error = math.hypot(new.uplift_se or 0, current.uplift_se or 0)
    lead = (new.uplift or 0) - (current.uplift or 0)
    riskier = (
        f"Version {current_version} earns {current.uplift or 0:+.1%} against today's auction in its"
        f" worst scenario ({current.scenario}), where this plan's worst is {new.uplift or 0:+.1%}."
    )
    forgone = test.largest_shortfall("new", "current"), test.largest_shortfall("current", "new")
    excuses = {}
    if current.loses and not falls_short(lead, error):
        excuses["stress"] = riskier
    if (current.uplift or 0) < SAFETY_MARGIN and lead > 0:
        excuses["revenue"] = riskier
    elif forgone[0] < forgone[1]:
        excuses["revenue"] = (
            "But across the stress scenarios it falls at most {:.1%} behind that plan, which falls"
            " up to {:.1%} behind it."
        ).format(*forgone)
    for name in excuses.keys() & failed:
        revised[name] = Check(True, f"{checks[name].message} {excuses[name]}")
    return revised


def decide(
    plan: Registered, checks: Checks, champion: Incumbent | None, unattended: bool
) -> Decision:
    """Whether the plan is to be in force, and why.

    Args:
        unattended: Whether runs start by themselves, so that nobody reads a warning before a
            server loads the plan.
    """
    if champion and champion.synthetic and not plan.synthetic:
        champion = None  # the demo's plan is no plan for real traffic
    name, failed = f"Plan version {plan.version}", failed_checks(checks)
    stays = f"version {champion.version} stays in force" if champion else "no plan is in force"
    faults, why = _faults(failed), "" if checks[ADVICE].passed else f" {checks[ADVICE].message}"
    if champion and champion.hash == plan.hash:
        doubt = f" But it {faults}.{why}" if failed else ""
        return Decision(ADVICE not in failed, f"{name} is unchanged, and stays in force.{doubt}")
    if plan.status == "withdrawn":
        return Decision(False, f"{name} was rolled back by hand, so {stays}.")
    if champion and champion.held:
        hold = f"Version {champion.version} is held since a rollback, until `ibpa plans release`."
        return Decision(False, f"{name} is not put in force. {hold}")
    if plan.synthetic and champion and not champion.synthetic:
        return Decision(False, f"{name} comes from synthetic logs, so {stays}.")
    if APPROVAL in checks and checks[APPROVAL].message == IN_A_PILOT:
        return Decision(False, f"{name} is not put in force, and {stays}. {IN_A_PILOT}")
    if APPROVAL in checks and not failed:
        how = f"`ibpa plans compare` shows what changes, and `ibpa plans promote {plan.version}`"
        waits = f"{name} passed every check and waits for approval, so {stays}."
        return Decision(False, f"{waits} {checks[APPROVAL].message} {how} approves it.")
    if not failed:
        *others, last = (title for check, title in _TITLES.items() if checks[check].required)
        return Decision(True, f"{name} is advised, and passed {', '.join(others)} and {last}.")
    if champion is None:
        is_written = not (unattended and any(checks[check].is_grave for check in failed))
    else:
        is_written = not (unattended or champion.vetted or ADVICE in failed)
    if is_written and APPROVAL not in checks:
        lacking = "no other plan" if champion is None else "no plan that passed"
        caution = f"It is written only because this home has {lacking}"
        return Decision(True, f"{name} {faults}. {caution}, so do not deploy it unexamined.{why}")
    return Decision(False, f"{name} {faults}, so {stays}.{why}")


def on_a_scenario(checks: Checks) -> str:
    """In place of a decision."""
    failed = failed_checks(checks)
    outcome = _faults(failed) if failed else "is advised, and passed every check"
    return f"A scenario never changes the plan in force. This one's plan {outcome}."


def _faults(failed: list[str]) -> str:
    """Such as "is not advised and did not pass the audit"."""
    titles = " and ".join(_TITLES[check] for check in failed if check != ADVICE)
    faults = ["is not advised" if ADVICE in failed else "", titles and f"did not pass {titles}"]
    return " and ".join(filter(None, faults))
