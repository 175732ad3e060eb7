"""`ibpa init`, `ibpa check` and `ibpa export`: files on their way in and out."""

from __future__ import annotations

import os
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ibpa_assets.cli.assignments import Assignments, gather_flags
from ibpa_assets.cli.common import (
    Config,
    Home,
    Json,
    Seed,
    SeedOverride,
    note,
    print_json,
    print_table,
    printable,
)
from ibpa_assets.errors import InputError

if TYPE_CHECKING:
    from ibpa_assets.ingest.checking import Trial

Bids = Annotated[
    list[Path] | None,
    typer.Option("--bids", metavar="PATH", help="A file, folder or glob of bids. Repeatable."),
]
Clicks = Annotated[
    list[Path] | None,
    typer.Option("--clicks", metavar="PATH", help="Click reports, likewise."),
]
SegmentBy = Annotated[
    str | None,
    typer.Option("--segment-by", metavar="COL,COL", help="The columns that make up a segment."),
]
ContextBy = Annotated[
    str | None,
    typer.Option(
        "--context-by", metavar="COL,COL", help="What advertisers already know, such as a keyword."
    ),
]
Columns = Annotated[
    list[str] | None,
    typer.Option("--column", metavar="NAME=THEIRS", help="Your header for one of our columns."),
]
Where = Annotated[
    list[str] | None,
    typer.Option(
        "--where",
        metavar="COL=VALUE",
        help="Use only such rows. Also !=, <, <=, > and >=. Repeatable.",
    ),
]
Header = Annotated[
    str | None,
    typer.Option("--header", metavar="NAME,NAME", help="The columns of bids that have no header."),
]
Budgets = Annotated[
    str | None, typer.Option("--budgets", metavar="PATH", help="Advertisers' budgets.")
]
Pricing = Annotated[
    str | None,
    typer.Option(
        "--pricing", metavar="RULE", help="How the logged auction charged: gsp or first-price."
    ),
]
Force = Annotated[bool, typer.Option("--force", help="Replace files that exist.")]


class Format(StrEnum):
    csv = "csv"
    parquet = "parquet"


def init(
    files: Annotated[
        list[Path], typer.Argument(help="Files, folders or globs of bids, clicks and budgets.")
    ],
    *,
    out: Annotated[Path, typer.Option(metavar="FILE", help="Where to write.")] = Path("ibpa.toml"),
    segment_by: SegmentBy = None,
    context_by: ContextBy = None,
    column: Columns = None,
    encoding: Annotated[
        str | None, typer.Option(help="The code page of text that is not Unicode.")
    ] = None,
    sheet: Annotated[str | None, typer.Option(help="The sheet to read in a workbook.")] = None,
    force: Force = False,
    as_json: Json = False,
    seed: SeedOverride = None,
    where: Where = None,
    header: Header = None,
    pricing: Pricing = None,
    assignments: Assignments = None,
) -> None:
    """Inspect your files and write a commented ibpa.toml for them."""
    from ibpa_assets.ingest.discovery import find_files
    from ibpa_assets.ingest.drafting import draft_settings
    from ibpa_assets.settings.loading import flag_settings
    from ibpa_assets.settings.template import settings_text, toml_value
    from ibpa_assets.warehouse.exporting import draft_folder, refuse_to_overwrite

    locations = [Path(os.path.abspath(os.path.expanduser(file))) for file in files]
    refuse_to_overwrite([out], find_files(locations)[0], force)
    flags = {"segment_by": segment_by, "context_by": context_by, "columns": column}
    flags |= {"encoding": encoding, "sheet": sheet, "pricing": pricing}
    given = flag_settings(gather_flags(assignments, where=where, header=header, seed=seed, **flags))
    draft = draft_settings(locations, given, Path(os.path.abspath(out)).parent)
    with draft_folder(out) as folder:
        Path(folder, "new").write_text(settings_text(draft.values, draft.remarks), "utf-8")
        Path(folder, "new").replace(out)
    for warning in draft.warnings:
        note(f"Warning: {warning}")
    if draft.problem:
        note(f"To settle before running: {draft.problem}")
    if as_json:
        facts = {"settings": draft.values, "problem": draft.problem, "platform": draft.platform}
        print_json({"file": out} | facts)
        return
    if draft.platform:
        print(printable(draft.remarks[""].partition(" To settle")[0]))
    print(printable(f"Wrote {out}:"))
    for key, value in sorted(draft.values.items()):
        print(printable(f"  {key} = {toml_value(value)}"))
    print(printable(draft.remarks.get("segment_by", "")).replace("This choice", "segment_by"))
    config = "" if out == Path("ibpa.toml") else f" --config {out}"
    print(printable(f"Next: `ibpa check{config}`, then `ibpa run{config}`."))


def check(
    files: Annotated[
        list[Path] | None,
        typer.Argument(
            help="Bids, clicks and budgets, told apart by their headers; or market files."
        ),
    ] = None,
    *,
    bids: Bids = None,
    clicks: Clicks = None,
    segment_by: SegmentBy = None,
    context_by: ContextBy = None,
    column: Columns = None,
    rejected: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="List every unusable row in this CSV file."),
    ] = None,
    force: Force = False,
    config: Config = None,
    home: Home = None,
    as_json: Json = False,
    seed: SeedOverride = None,
    where: Where = None,
    header: Header = None,
    budgets: Budgets = None,
    pricing: Pricing = None,
    assignments: Assignments = None,
) -> None:
    """Read the settings and logs as a run would, say what was found, and change nothing."""
    from ibpa_assets.ingest.checking import check_logs
    from ibpa_assets.ingest.inspection import only_budgets, sort_files
    from ibpa_assets.settings import load_settings

    if markets := [file for file in files or () if file.suffix.lower() == ".toml"]:
        if markets != files or bids or clicks:
            remedy = "Give settings with --config, and check market files by themselves."
            raise InputError("a TOML file is named among the logs", remedy, markets[0])
        _check_markets(markets, as_json)
        return
    labels = {"segment_by": segment_by, "context_by": context_by}
    flags = {"bids": bids, "clicks": clicks, "columns": column, **labels}
    flags |= {"budgets": budgets, "pricing": pricing}
    flags = gather_flags(assignments, where=where, header=header, home=home, seed=seed, **flags)
    settings = load_settings(config, flags)
    if files:
        kinds = sort_files([Path(os.path.abspath(file)) for file in files], settings)
        named = {
            "bids": [*(bids or ()), *kinds["bids"]],
            "clicks": [*(clicks or ()), *kinds["clicks"]],
        }
        found = None if budgets else only_budgets(kinds)
        settings = load_settings(config, flags | named | ({"budgets": found} if found else {}))
    elif settings.inbox and settings.inbox.is_dir():
        kinds = sort_files([settings.inbox], settings)
        # A run takes whatever is not bids for clicks, and says what it looks like.
        kinds["clicks"] += kinds.pop("budgets", [])
        settings = settings.model_copy(
            update={kind: (*getattr(settings, kind), *paths) for kind, paths in kinds.items()}
        )
    trial = check_logs(settings, rejected, force)
    for warning in trial.summary.warnings:
        note(f"Warning: {warning}")
    if as_json:
        summary = trial.summary.model_dump(exclude={"fingerprint"})
        tables = {"files": trial.files, "rules": trial.rules, "values": trial.values}
        print_json(
            summary | {"contexts": trial.contexts, "daily_budgets": _sum_of_budgets(trial)} | tables
        )
    else:
        _print_trial(trial)


def _check_markets(files: list[Path], as_json: bool) -> None:
    from ibpa_assets.core.text import read_toml
    from ibpa_assets.market.file import read_market

    rows = []
    for file in files:
        if {"bids", "segment_by", "inbox"} & set(read_toml(file).data):
            raise InputError("these are settings, not a market", "Give them with --config.", file)
        market = read_market(file)
        parts = {
            "segments": market.segments.names,
            "advertisers": market.advertisers,
            "slots": market.slot_effects,
        }
        rows.append({"file": str(file)} | {name: len(part) for name, part in parts.items()})
    (print_json if as_json else print_table)(rows)


def _sum_of_budgets(trial: Trial) -> float | None:
    return None if trial.budgets is None else sum(row.daily_budget or 0 for row in trial.budgets)


def _print_trial(trial: Trial) -> None:
    columns = ["kind", "file", "format", "rows", "first_day", "last_day", "status"]
    print_table(trial.files, columns=columns, formats={"rows": ","})
    layouts = {(file["kind"], tuple(file["columns"].items())): None for file in trial.files}
    print()
    for kind, pairs in layouts:
        read = (ours if ours == theirs else f"{ours} ({theirs})" for ours, theirs in pairs)
        print(printable(f"Columns of {kind}: {', '.join(read)}"))
    print()
    print_table(trial.values)
    if trial.rules:
        print()
        columns = ["kind", "rows", "description", "line"]
        headings = dict(zip(columns, ["kind", "rows", "rule", "first at line"], strict=True))
        print_table(trial.rules, columns=headings, formats={"rows": ","})
    if trial.budgets is not None:
        capped = sum(row.daily_budget is not None for row in trial.budgets)
        print(
            f"\nAdvertisers with a budget: {capped:,}. In all: {_sum_of_budgets(trial):,.2f} a day."
        )
    summary = trial.summary
    currency = f", in {summary.currency}" if summary.currency else ""
    contexts = f" Contexts: {trial.contexts:,}." if trial.contexts else ""
    print(
        printable(
            f"\nReady to run: {summary.bids:,} bids in {summary.auctions:,} auctions{currency}."
            f" Segments: {summary.segments:,}.{contexts} Advertisers: {summary.advertisers:,}."
            f" Impressions: {summary.impressions:,}. Clicks: {summary.clicks:,}."
            f" Unusable rows: {summary.rejected_rows:,}."
        )
    )


def export(
    tables: Annotated[
        list[str] | None, typer.Argument(help="The tables to write. Defaults to all.")
    ] = None,
    *,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write in.")] = Path(
        "ibpa-export"
    ),
    form: Annotated[Format, typer.Option("--format", case_sensitive=False)] = Format.csv,
    force: Force = False,
    home: Home = None,
    config: Config = None,
    as_json: Json = False,
    seed: Seed = 0,
) -> None:
    """Write published tables as CSV or Parquet, one file each."""
    from ibpa_assets import warehouse
    from ibpa_assets.warehouse.exporting import export_tables

    with warehouse.open_published(warehouse.Home.find(home, config)) as con:
        written = export_tables(con, tables or (), out, form.value, force)
    rows = [{"file": str(file), "rows": count} for file, count in written.items()]
    if as_json:
        print_json(rows)
    else:
        print_table(rows, formats={"rows": ","})
