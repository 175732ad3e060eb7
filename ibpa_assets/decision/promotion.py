"""Which mechanism becomes the plan, and whether that plan replaces the one in force."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from ibpa_assets.auction import Plan
from ibpa_assets.auction.mechanisms import mechanisms_where
from ibpa_assets.core.tasks import RunTasks, run_serially
from ibpa_assets.counterfactual.simulation import simulate
from ibpa_assets.counterfactual.uplift import falls_short
from ibpa_assets.market import Market
from ibpa_assets.robust import StressTest
from ibpa_assets.robust.search import SAFETY_MARGIN

_TITLES = {
    "backtest": "the back-test",
    "audit": "the audit",
    "stress": "the stress check",
    "revenue": "the revenue check",
}


@dataclass(frozen=True)
class PromotionOptions:
    """How strictly a new plan is judged.

    Attributes:
        unattended: Whether runs start by themselves, so that nobody reads a warning before a
            server loads the plan.
        revenue_tolerance: The share of revenue that it may lose, beyond simulation error.
        auctions: How many to simulate for the revenue check.
        robust: Whether the plan is the robust one. Whoever names another rule takes the estimates
            as exact, so the stress check then only warns.
    """

    unattended: bool = False
    revenue_tolerance: float = 0.0
    auctions: int = 1_000_000
    robust: bool = False

    def requires(self, check: str) -> bool:
        return self.robust or check != "stress"


class Verdict(NamedTuple):
    passed: bool | None  # None when it could not be evaluated, which blocks as a failure does
    message: str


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


class Candidate(_Versioned, Protocol):
    """A new plan, as the registry describes it."""

    @property
    def status(self) -> str: ...
    @property
    def failed_checks(self) -> Sequence[str]: ...


class Incumbent(_Versioned, Protocol):
    """The plan in force. It is `vetted` if it passed its checks or was chosen by hand."""

    @property
    def vetted(self) -> bool: ...


def mechanism_for(rule: str, revenues: Mapping[str, float]) -> str:
    """Of the simulated mechanisms that a plan rule can deploy, the one that earns most."""
    simulated = [name for name in mechanisms_where(rule=rule) if name in revenues]
    return max(simulated, key=revenues.__getitem__)


def combined_verdict(checks: Sequence[Verdict]) -> Verdict:
    """Passed if all passed, with the findings of those that decide it."""
    failures = [check for check in checks if not check.passed]
    return Verdict(not failures, " ".join(check.message for check in failures or checks))


def revenue_check(
    candidate: Plan,
    current: Plan,
    current_version: int,
    market: Market,
    options: PromotionOptions,
    seed: int = 0,
    run_tasks: RunTasks = run_serially,
) -> Verdict:
    """Whether the candidate earns no less than the current plan, both run in the new market."""
    plans = {"new": candidate, "current": current.for_market(market)}
    comparison = simulate(market, plans, options.auctions, seed, run_tasks)
    uplift, error = comparison.uplift("new", "current")
    if math.isnan(uplift):
        return Verdict(True, f"On the new estimates, version {current_version} earns nothing.")
    return Verdict(
        not falls_short(uplift, error, options.revenue_tolerance),
        f"On the new estimates it earns {uplift:+.2%} (standard error {error:.2%}) against"
        f" version {current_version}.",
    )


def allowing_for_error(
    verdicts: Mapping[str, Verdict], current_version: int, stress_both: Callable[[], StressTest]
) -> dict[str, Verdict]:
    """The verdicts on a robust plan, with those reversed that would keep a riskier plan in force.

    An exact plan earns more than a robust one on the estimates, so the revenue check alone would
    keep it for ever. That check therefore also passes if the new plan is the safer of the two: the
    current one has a lower worst case, short of the search's safety margin, or it forgoes more of
    the other's revenue in some scenario. And where no plan is safe, the stress check passes one
    that loses no more than the current plan does.

    Args:
        stress_both: Runs the stress test of the plans "new" and "current".
    """
    revised = dict(verdicts)
    failed = [check for check in ("stress", "revenue") if verdicts[check].passed is False]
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
    for check in excuses.keys() & failed:
        revised[check] = Verdict(True, f"{verdicts[check].message} {excuses[check]}")
    return revised


def decide(plan: Candidate, champion: Incumbent | None, options: PromotionOptions) -> Decision:
    """Whether the plan is to be in force, and a sentence that says why."""
    name = f"Plan version {plan.version}"
    failed = " and ".join(_TITLES[check] for check in plan.failed_checks)
    stays = f"version {champion.version} stays in force" if champion else "no plan is in force"
    if champion and champion.hash == plan.hash:
        doubt = f" It did not pass {failed}." if failed else ""
        return Decision(True, f"{name} is unchanged, and stays in force.{doubt}")
    if plan.status == "withdrawn":
        return Decision(False, f"{name} was rolled back by hand, so {stays}.")
    if plan.synthetic and champion and not champion.synthetic:
        return Decision(False, f"{name} comes from synthetic logs, so {stays}.")
    if not failed:
        *others, last = (title for check, title in _TITLES.items() if options.requires(check))
        return Decision(True, f"{name} passed {', '.join(others)} and {last}.")
    if not options.unattended and not (champion and champion.vetted):
        return Decision(
            True,
            f"{name} did not pass {failed}. It is written only because this home has no plan that"
            " did, so do not deploy it unexamined.",
        )
    return Decision(False, f"{name} did not pass {failed}, so {stays}.")
