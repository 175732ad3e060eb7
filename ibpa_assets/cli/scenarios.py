"""`ibpa scenarios`: the what-if runs of a home, beside its main run."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ibpa_assets.cli.common import (
    Home,
    Json,
    Seed,
    note,
    pass_on,
    print_json,
    print_table,
    printable,
)

if TYPE_CHECKING:
    from ibpa_assets import warehouse

scenarios = typer.Typer(help="List, compare and delete the runs of `ibpa run --scenario NAME`.")

Name = Annotated[str, typer.Argument(metavar="NAME", help="As `ibpa scenarios` lists it.")]


@scenarios.callback(invoke_without_command=True)
def _list_by_default(
    context: typer.Context, home: Home = None, as_json: Json = False, seed: Seed = 0
) -> None:
    if context.invoked_subcommand is None:
        return list_scenarios(home, as_json, seed)
    return pass_on(context, home=home, as_json=as_json, seed=seed)


@scenarios.command("list")
def list_scenarios(home: Home = None, as_json: Json = False, seed: Seed = 0) -> None:
    """Every scenario, with the settings in which it differs from the main run."""
    from ibpa_assets.warehouse import Home as Folder
    from ibpa_assets.warehouse.scenarios import scenario_home, scenario_names

    folder = Folder.find(home)
    main = _read(folder) if folder.published.exists() else None
    rows: list[dict[str, Any]] = []
    for name in scenario_names(folder):
        scenario = scenario_home(folder, name)
        run = _read(scenario) if scenario.published.exists() else {}
        rows.append(
            {
                "scenario": name,
                "finished": run.get("finished"),
                "changes": _changes(main, run) if main and run else {},
                "same_logs": main["logs"] == run["logs"] if main and run else None,
                "report": run.get("report"),
            }
        )
    if as_json:
        return print_json(rows)
    for row in rows:
        row["finished"] = row["finished"] or "not yet"
        row["changes"] = ", ".join(f"{k} = {json.dumps(v)}" for k, v in row["changes"].items())
    return print_table(rows)


@scenarios.command()
def compare(
    names: Annotated[list[str], typer.Argument(metavar="NAME...", help="One or more scenarios.")],
    home: Home = None,
    as_json: Json = False,
    seed: Seed = 0,
) -> None:
    """Settings, revenue, uplift, welfare and advice of scenarios, beside the main run's."""
    from ibpa_assets.warehouse import Home as Folder
    from ibpa_assets.warehouse.scenarios import MAIN, existing_scenario

    folder = Folder.find(home)
    runs = {MAIN: _read(folder)} | {name: _read(existing_scenario(folder, name)) for name in names}
    keys = sorted({key for run in runs.values() for key in _changes(runs[MAIN], run)})
    for name, run in runs.items():
        if run["logs"] != runs[MAIN]["logs"]:
            note(f"Warning: {name} and the main run were made from different logs.")
        if run["code"] != runs[MAIN]["code"]:
            note(f"Warning: {name} and the main run were made by different versions of ibpa.")
    for run in runs.values():
        run["settings"] = {key: run["settings"].get(key) for key in keys}
    return print_json(runs) if as_json else _print_comparison(runs, keys)


@scenarios.command()
def delete(name: Name, home: Home = None, as_json: Json = False, seed: Seed = 0) -> None:
    """Remove a scenario's tables and report. Its runs stay in MLflow and Dagster."""
    from ibpa_assets.warehouse import Home as Folder
    from ibpa_assets.warehouse.scenarios import delete_scenario

    delete_scenario(Folder.find(home), name)
    return print_json({"deleted": name}) if as_json else print(f"Deleted the scenario {name}.")


def _read(folder: warehouse.Home) -> dict[str, Any]:
    from ibpa_assets.warehouse import current_release, headline, open_published, read_manifest

    manifest = read_manifest(current_release(folder))
    with open_published(folder) as con:
        return {
            "finished": manifest["published_at"],
            "logs": manifest["provenance"].get("logs_fingerprint"),
            "code": manifest["provenance"].get("code_version"),
            "report": folder.report,
            "settings": headline.settings_used(con),
            "mechanisms": headline.mechanism_rows(con),
            "recommendation": headline.recommendation(con),
        }


def _changes(main: Mapping[str, Any], run: Mapping[str, Any]) -> dict[str, Any]:
    from ibpa_assets.settings.model import OPERATIONAL

    return {
        key: value
        for key, value in run["settings"].items()
        if key not in OPERATIONAL and main["settings"].get(key, value) != value
    }


def _print_comparison(runs: Mapping[str, Mapping[str, Any]], keys: list[str]) -> None:
    # No scenario's name has a space, so these keys cannot be taken for one.
    settings = [
        {" ": key} | {name: json.dumps(run["settings"][key]) for name, run in runs.items()}
        for key in keys
    ]
    print_table(settings, title="Settings that differ")
    for title, figure, style in (
        ("Revenue per auction", "revenue", ".5g"),
        ("Uplift over today's auction in the same run", "uplift", "+.1%"),
        ("Advertisers' welfare per auction", "advertiser_welfare", ".5g"),
    ):
        rows: dict[str, dict[str, Any]] = {}
        for name, run in runs.items():
            for row in run["mechanisms"]:
                rows.setdefault(row["mechanism"], {" ": row["mechanism"]})[name] = row[figure]
        print()
        formats = dict.fromkeys(runs, style)
        print_table(rows.values(), title=title, columns=[" ", *runs], formats=formats)
    for name, run in runs.items():
        if advice := run["recommendation"]:
            print(printable(f"\n{name}: {advice['reason']}"))
