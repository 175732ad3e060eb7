"""`ibpa plans`: the versions of a home's plan, and moving between them."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ibpa_assets.cli.common import (
    Home,
    Json,
    Seed,
    Workers,
    note,
    pass_on,
    print_json,
    print_table,
    printable,
)
from ibpa_assets.errors import InputError

if TYPE_CHECKING:
    from ibpa_assets.auction import Plan
    from ibpa_assets.rehearsal.auctions import LoggedAuctions
    from ibpa_assets.tracking.registry import PlanVersion, Registry

plans = typer.Typer(help="List, compare, promote and roll back the versions of the plan.")

Version = Annotated[int, typer.Argument(metavar="VERSION", help="As `ibpa plans` lists it.")]

_HELD = "The champion is held: no run replaces it until `ibpa plans release`."
_CHANGES = {
    "advertiser": "Advertiser",
    "share": "Share of revenue",
    "spend_change": "Spend",
    "clicks_change": "Clicks",
}


@plans.callback(invoke_without_command=True)
def _list_by_default(
    context: typer.Context, home: Home = None, as_json: Json = False, seed: Seed = 0
) -> None:
    if context.invoked_subcommand is None:
        return list_plans(home, as_json, seed)
    return pass_on(context, home=home, as_json=as_json, seed=seed)


@plans.command("list")
def list_plans(home: Home = None, as_json: Json = False, seed: Seed = 0) -> None:
    """Every version, oldest first. The champion is the one in force."""
    from ibpa_assets.tracking.champion import champion_of

    registry, champion = _open(home)
    in_force = champion_of(registry.tracking.home)
    held = in_force.hash if in_force and in_force.held else None
    rows: list[dict[str, Any]] = [
        _row(each, champion) | {"held": each.hash == held} for each in registry.versions()
    ]
    if as_json:
        return print_json(rows)
    for row in rows:
        row["created"] = f"{row['created']:%Y-%m-%d %H:%M} UTC"
        row["failed_checks"] = ", ".join(row["failed_checks"])
        row["logs"] = "synthetic" if row["synthetic"] else row["last_day"] or "undated"
    columns = ("version", "status", "created", "logs", "rule", "hash", "failed_checks")
    print_table(rows, columns=columns)
    if any(row["held"] for row in rows):
        print(_HELD)
    return None


@plans.command()
def compare(
    versions: Annotated[
        list[int] | None,
        typer.Argument(
            metavar="[VERSION]...", help="Defaults to the champion and the newest other."
        ),
    ] = None,
    auctions: Annotated[int, typer.Option(min=100, help="Auctions to simulate.")] = 1_000_000,
    home: Home = None,
    workers: Workers = None,
    as_json: Json = False,
    seed: Seed = 0,
) -> None:
    """Set versions against the first: simulated, and on the logged auctions by advertiser."""
    from ibpa_assets.auction import Plan
    from ibpa_assets.compute import task_runner
    from ibpa_assets.counterfactual import simulate
    from ibpa_assets.market import Market
    from ibpa_assets.rehearsal.storage import load_auctions

    registry, champion = _open(home)
    chosen = _to_compare(registry, champion, versions or [])
    folder = registry.tracking.home
    logged = load_auctions(folder.auctions) if folder.auctions.exists() else None
    market = logged.market if logged else Market.load(folder.published / folder.market.name)
    with folder.scratch() as scratch, task_runner(None, workers) as run_tasks:
        loaded = {str(plan.version): Plan.load(registry.download(plan, scratch)) for plan in chosen}
        simulated = {name: plan.for_market(market) for name, plan in loaded.items()}
        comparison = simulate(market, simulated, auctions, seed, run_tasks)
    rows: list[dict[str, Any]] = []
    for plan, metrics in zip(chosen, comparison.metrics(), strict=True):
        uplift, error = comparison.uplift(str(plan.version), str(chosen[0].version))
        kept = ("revenue", "revenue_se", "advertiser_welfare", "allocation_rate")
        rows.append(
            {"version": plan.version, "status": _row(plan, champion)["status"]}
            | {key: metrics[key] for key in kept}
            | {"uplift": uplift, "uplift_se": error}
        )
    if logged:
        rehearsed = _on_logged_auctions(logged, list(loaded.values()), seed)
        rows = [row | more for row, more in zip(rows, rehearsed, strict=True)]
    if as_json:
        return print_json(rows)
    formats = {"uplift": "+.2%", "uplift_se": ".2%", "allocation_rate": ".1%", "revenue_se": ".2g"}
    formats |= {"rehearsed": "+.2%", "rehearsed_se": ".2%", "share": ".1%"}
    formats |= {"spend_change": "+z.1%", "clicks_change": "+z.1%"}
    columns = [key for key in rows[0] if key != "advertisers"]
    print_table(
        rows, title="Per auction, on the newest estimates", columns=columns, formats=formats
    )
    for row in rows[1:] if logged else ():
        print()
        title = f"Version {row['version']} against {rows[0]['version']}, at the bids as logged"
        print_table(row["advertisers"], title=title, columns=_CHANGES, formats=formats)
    return None


def _on_logged_auctions(
    logged: LoggedAuctions, loaded: list[Plan], seed: int
) -> list[dict[str, Any]]:
    """Each plan against the first."""
    from ibpa_assets.rehearsal.comparing import advertiser_changes, as_logged
    from ibpa_assets.rehearsal.scoring import paired_uplift

    taken, rows = as_logged(logged, loaded, seed), []
    for takings in taken:
        uplift, error = paired_uplift(takings.revenues, taken[0].revenues)
        changes = [each._asdict() for each in advertiser_changes(logged, taken[0], takings)]
        rows.append({"rehearsed": uplift, "rehearsed_se": error, "advertisers": changes})
    return rows


@plans.command()
def rollback(
    version: Annotated[
        int | None,
        typer.Argument(metavar="[VERSION]", help="Defaults to the one that the champion replaced."),
    ] = None,
    home: Home = None,
    as_json: Json = False,
    seed: Seed = 0,
) -> None:
    """Put an earlier champion back in force with its market, and hold it there."""
    registry, champion = _open(home)
    chosen = _predecessor(registry, champion) if version is None else registry.get(version)
    if chosen.status == "candidate":
        cause = f"version {chosen.version} has never been in force"
        raise InputError(cause, f"Use `ibpa plans promote {chosen.version}`.")
    _change(registry, chosen, as_json, withdraw_current=True)


@plans.command()
def promote(
    version: Version,
    force: Annotated[bool, typer.Option("--force", help="Even if it failed its checks.")] = False,
    home: Home = None,
    as_json: Json = False,
    seed: Seed = 0,
) -> None:
    """Put any version in force. That approves one that waits, and ends any hold."""
    registry, _ = _open(home)
    chosen = registry.get(version)
    if chosen.failed_checks and not force:
        cause = f"version {version} did not pass these checks: {', '.join(chosen.failed_checks)}"
        raise InputError(cause, "Add --force to promote it all the same.")
    _change(registry, chosen, as_json, withdraw_current=False)


@plans.command()
def release(home: Home = None, as_json: Json = False, seed: Seed = 0) -> None:
    """End the hold of a rollback, so that runs may replace the champion again."""
    from ibpa_assets.tracking.champion import release_hold
    from ibpa_assets.warehouse import Home as Folder

    champion = release_hold(Folder.find(home))
    if as_json:
        return print_json({"version": champion.version, "hash": champion.hash, "held": False})
    return print(f"Version {champion.version} is released. The next run may replace it.")


@plans.command()
def export(
    version: Version,
    out: Annotated[Path, typer.Option(metavar="PLAN", help="Where to write it.")],
    home: Home = None,
    as_json: Json = False,
    seed: Seed = 0,
) -> None:
    """Write a version to a file, to serve or inspect it without promoting it."""
    from ibpa_assets.auction import Plan

    registry, champion = _open(home)
    chosen, folder = registry.get(version), registry.tracking.home
    if out.absolute().parent.resolve() / out.name == folder.root.resolve() / folder.plan.name:
        raise InputError("this is the plan in force", "Use `ibpa plans promote`.", out)
    with folder.scratch() as scratch:
        Plan.load(registry.download(chosen, scratch)).save(out)
    if as_json:
        return print_json(_row(chosen, champion) | {"file": out})
    return print(printable(f"Wrote version {version} to {out}"))


def _open(home: Path | None) -> tuple[Registry, PlanVersion | None]:
    from ibpa_assets.settings import Settings
    from ibpa_assets.tracking.champion import champion_of
    from ibpa_assets.tracking.registry import Registry
    from ibpa_assets.tracking.store import Tracking
    from ibpa_assets.warehouse import Home as Folder
    from ibpa_assets.warehouse import current_release, read_manifest

    folder = Folder.find(home)
    settings = read_manifest(current_release(folder))["provenance"].get("settings", {})
    name = settings.get("plan_name", Settings.model_fields["plan_name"].default)
    registry, champion = Registry(Tracking(folder), name), champion_of(folder)
    return registry, registry.find(champion.hash) if champion else None


def _row(plan: PlanVersion, champion: PlanVersion | None) -> dict[str, Any]:
    from dataclasses import asdict

    status = "champion" if champion and plan.version == champion.version else plan.status
    return asdict(plan) | {"status": "retired" if status == "promoted" else status}


def _predecessor(registry: Registry, champion: PlanVersion | None) -> PlanVersion:
    from ibpa_assets.tracking.champion import champion_of

    in_force = champion or champion_of(registry.tracking.home)  # whose version may be deleted
    if in_force and (earlier := registry.predecessor(in_force.version)):
        return earlier
    raise InputError("there is no earlier champion to go back to", "`ibpa plans` lists versions.")


def _to_compare(
    registry: Registry, champion: PlanVersion | None, numbers: list[int]
) -> list[PlanVersion]:
    chosen = [registry.get(number) for number in numbers]
    if len(chosen) < 2 and champion:
        others = [plan for plan in registry.versions() if plan.version != champion.version]
        chosen = [champion, *(chosen or others[-1:])]
    distinct = list({plan.version: plan for plan in chosen}.values())
    if len(distinct) < 2:
        raise InputError("a comparison needs two versions", "`ibpa plans` lists them.")
    return distinct


def _change(registry: Registry, chosen: PlanVersion, as_json: bool, withdraw_current: bool) -> None:
    from ibpa_assets.tracking.champion import put_in_force

    if not put_in_force(registry, chosen, withdraw_current=withdraw_current):
        note(f"Warning: version {chosen.version} has no stored market, so market.npz is unchanged.")
    if as_json:
        print_json(_row(registry.get(chosen.version), chosen))
    else:
        plan = registry.tracking.home.plan
        print(printable(f"Version {chosen.version} ({chosen.hash}) is now in force at {plan}"))
        if withdraw_current:
            print(_HELD)
