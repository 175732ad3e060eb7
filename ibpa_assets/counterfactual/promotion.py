"""Which mechanism becomes the plan, and whether that plan replaces the one in force."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from ibpa_assets.auction import Plan
from ibpa_assets.counterfactual.simulation import simulate
from ibpa_assets.counterfactual.uplift import falls_short
from ibpa_assets.market import Market
from ibpa_assets.mechanisms import mechanisms_where
from ibpa_assets.tasks import RunTasks, run_serially

_TITLES = {"backtest": "the back-test", "audit": "the audit", "revenue": "the revenue check"}


@dataclass(frozen=True)
class PromotionOptions:
    """How strictly a new plan is judged.

    Attributes:
        unattended: Whether runs start by themselves, so that nobody reads a warning before a
            server loads the plan.
        revenue_tolerance: The share of revenue that it may lose, beyond simulation error.
        auctions: How many to simulate for the revenue check.
    """

    unattended: bool = False
    revenue_tolerance: float = 0.0
    auctions: int = 1_000_000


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
        return Decision(True, f"{name} passed the back-test, the audit and the revenue check.")
    if not options.unattended and not (champion and champion.vetted):
        return Decision(
            True,
            f"{name} did not pass {failed}. It is written only because this home has no plan that"
            " did, so do not deploy it unexamined.",
        )
    return Decision(False, f"{name} did not pass {failed}, so {stays}.")
