"""Whether the new plan replaces the one in force."""

from __future__ import annotations

from typing import Any

import dagster as dg

from ibpa_assets.auction import Plan
from ibpa_assets.counterfactual.promotion import (
    PromotionOptions,
    Verdict,
    combined_verdict,
    decide,
    revenue_check,
)
from ibpa_assets.defs.design import candidate_file, candidate_of
from ibpa_assets.defs.step import Step, table_asset
from ibpa_assets.errors import InputError
from ibpa_assets.tracking.champion import Champion, champion_of
from ibpa_assets.tracking.registry import EXPERIMENT, PlanVersion, Registry


@table_asset(
    "release",
    deps=["logs", "market", "auction_plan", "backtest", "incentive_audit"],
    tables=["promotion", "promotion_checks"],
    warnings={"fit_to_promote": "The back-test, the audit and the revenue check all passed."},
)
def promotion(step: Step) -> None:
    """The new plan as a version in MLflow's registry, and whether it is to become the champion.

    It must pass the back-test and the incentive audit, and earn no less than the current plan on
    the new estimates. The results are published either way.
    """
    options = PromotionOptions(
        unattended=step.settings.inbox is not None,
        revenue_tolerance=step.settings.revenue_tolerance,
        auctions=step.settings.auctions,
    )
    champion = champion_of(step.home)
    verdicts = {
        "backtest": _verdict_of(step, "backtest"),
        "audit": _verdict_of(step, "incentive_audit"),
        "revenue": _against_current(step, champion, options),
    }
    failed = [name for name, verdict in verdicts.items() if not verdict.passed]
    if step.scenario:
        row = _scenario_row(step, champion, failed)
    else:
        row = _decided_row(step, champion, failed, options)
    step.sql("results/promotion.sql", previous_hash=champion.hash if champion else None, **row)
    step.con.executemany(
        "INSERT INTO promotion_checks (name, passed, message) VALUES (?, ?, ?)",
        [[name, *verdict] for name, verdict in verdicts.items()],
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


def _against_current(step: Step, champion: Champion | None, options: PromotionOptions) -> Verdict:
    candidate = candidate_of(step)
    if champion is None or champion.synthetic != step.settings.synthetic:
        return Verdict(True, "There is no current plan to compare with.")
    if champion.hash == candidate.hash:
        return Verdict(True, "It is the current plan.")
    try:
        current = Plan.load(step.home.plan)
    except InputError as error:
        return Verdict(True, f"The current plan cannot be read: {error.cause}.")
    if lost := [name for name in current.segments.names if name not in candidate.segments.index]:
        step.warn(
            f"The new plan lacks {len(lost)} of the current plan's segments, such as {lost[0]!r}."
            " A server that loads it refuses requests for them."
        )
    return revenue_check(
        candidate, current, champion.version, step.market, options, step.seed, step.run_tasks
    )


def _register(step: Step, registry: Registry, failed: list[str]) -> PlanVersion:
    (plan,) = step.rows("FROM auction_plan")
    (days,) = step.rows("SELECT first_day, last_day FROM log_summary")
    facts = {key: plan[key] for key in ("hash", "rule", "billing")} | days | step.tracking_tags
    metrics = {key: plan[key] for key in ("revenue", "revenue_se", "uplift_over_scalar")}
    return registry.register(candidate_file(step), facts, failed, metrics)
