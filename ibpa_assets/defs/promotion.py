"""Whether the new plan replaces the one in force."""

from __future__ import annotations

from typing import Any

import dagster as dg

from ibpa_assets.auction import Plan
from ibpa_assets.decision.promotion import (
    PromotionOptions,
    Verdict,
    allowing_for_error,
    combined_verdict,
    decide,
    revenue_check,
)
from ibpa_assets.defs.design import candidate_file, candidate_of
from ibpa_assets.defs.learning.market import is_learned
from ibpa_assets.defs.robust import stress
from ibpa_assets.defs.step import Step, table_asset
from ibpa_assets.errors import InputError
from ibpa_assets.tracking.champion import Champion, champion_of
from ibpa_assets.tracking.registry import EXPERIMENT, PlanVersion, Registry


@table_asset(
    "release",
    deps=[
        "logs",
        "market",
        "auction_plan",
        "backtest",
        "decision_backtest",
        "incentive_audit",
        "stress_test",
    ],
    tables=["promotion", "promotion_checks"],
    warnings={"fit_to_promote": "The plan passed every check that promotion requires."},
)
def promotion(step: Step) -> None:
    """The new plan as a version in MLflow's registry, and whether it is to become the champion.

    It must pass the back-test and the incentive audit, and earn no less than the current plan on
    the new estimates. A robust plan must pass the stress test too, and may earn less than a riskier
    plan in force. The results are published either way.
    """
    options = PromotionOptions(
        unattended=step.settings.inbox is not None or step.settings.decisions is not None,
        revenue_tolerance=step.settings.revenue_tolerance,
        auctions=step.settings.auctions,
        robust=step.settings.rule == "robust",
    )
    champion = champion_of(step.home)
    verdicts = {
        "backtest": _verdict_of(step, "decision_backtest" if is_learned(step) else "backtest"),
        "audit": _verdict_of(step, "incentive_audit"),
        "stress": _verdict_of(step, "stress_test"),
    }
    verdicts = _against_current(step, champion, verdicts, options)
    failed = [name for name, each in verdicts.items() if options.requires(name) and not each.passed]
    if step.scenario:
        row = _scenario_row(step, champion, failed)
    else:
        row = _decided_row(step, champion, failed, options)
    step.sql("results/promotion.sql", previous_hash=champion.hash if champion else None, **row)
    step.con.executemany(
        "INSERT INTO promotion_checks (name, passed, message, required) VALUES (?, ?, ?, ?)",
        [[name, *verdict, options.requires(name)] for name, verdict in verdicts.items()],
    )
    step.check("fit_to_promote", not failed, row["reason"])
    step.show(decision=row["reason"])


def _decided_row(
    step: Step, champion: Champion | None, failed: list[str], options: PromotionOptions
) -> dict[str, Any]:
    registry = Registry(step.pipeline.tracking, step.settings.plan_name)
    with step.home.lock("publish", on_wait=lambda: None):
        published = champion_of(step.home)  # a rollback may have come since `champion` was read
        registry.follow(published.hash if published else None)
    version = _register(step, registry, failed)
    promoted, reason = decide(version, champion, options)
    in_force = version if promoted else champion
    link = step.pipeline.tracking.link(EXPERIMENT, version.run_id)
    step.show(version=version.version, run_in_mlflow=dg.MetadataValue.url(link))
    return {
        "version": version.version,
        "hash": version.hash,
        "promoted": promoted,
        "champion_version": in_force.version if in_force else None,
        "champion_hash": in_force.hash if in_force else None,
        "reason": reason,
        "mlflow_run_id": version.run_id,
    }


def _scenario_row(step: Step, champion: Champion | None, failed: list[str]) -> dict[str, Any]:
    """A scenario's plan is checked like any other, and never registered."""
    outcome = f"failed these checks: {', '.join(failed)}" if failed else "passed every check"
    return {
        "version": None,
        "hash": candidate_of(step).hash,
        "promoted": False,
        "champion_version": champion.version if champion else None,
        "champion_hash": champion.hash if champion else None,
        "reason": f"A scenario never changes the plan in force. This one's plan {outcome}.",
        "mlflow_run_id": None,
    }


def _verdict_of(step: Step, asset: str) -> Verdict:
    checks = step.rows("FROM check_results WHERE asset = ? ORDER BY name", [asset])
    if not checks:
        notes = step.rows("SELECT message FROM run_notes WHERE asset = ?", [asset])
        return Verdict(None, " ".join(["Not evaluated.", *(note["message"] for note in notes)]))
    return combined_verdict([Verdict(check["passed"], check["message"]) for check in checks])


def _against_current(
    step: Step, champion: Champion | None, verdicts: dict[str, Verdict], options: PromotionOptions
) -> dict[str, Verdict]:
    """The verdicts so far with the revenue check, in the light of the plan in force."""

    def unopposed(reason: str) -> dict[str, Verdict]:
        return verdicts | {"revenue": Verdict(True, reason)}

    candidate = candidate_of(step)
    if champion is None or champion.synthetic != step.settings.synthetic:
        return unopposed("There is no current plan to compare with.")
    if champion.hash == candidate.hash:
        return unopposed("It is the current plan.")
    try:
        current = Plan.load(step.home.plan)
    except InputError as error:
        return unopposed(f"The current plan cannot be read: {error.cause}.")
    if lost := [name for name in current.segments.names if name not in candidate.segments.index]:
        step.warn(
            f"The new plan lacks {len(lost)} of the current plan's segments, such as {lost[0]!r}."
            " A server that loads it refuses requests for them."
        )
    revenue = revenue_check(
        candidate, current, champion.version, step.market, options, step.seed, step.run_tasks
    )
    verdicts = verdicts | {"revenue": revenue}
    if not options.robust:
        return verdicts
    both = {"new": candidate, "current": current.for_market(step.market)}
    return allowing_for_error(verdicts, champion.version, lambda: stress(step, both))


def _register(step: Step, registry: Registry, failed: list[str]) -> PlanVersion:
    (plan,) = step.rows("FROM auction_plan")
    (days,) = step.rows("SELECT first_day, last_day FROM log_summary")
    facts = {key: plan[key] for key in ("hash", "rule", "billing")} | days | step.tracking_tags
    metrics = {key: plan[key] for key in ("revenue", "revenue_se", "uplift_over_scalar")}
    return registry.register(candidate_file(step), facts, failed, metrics)
