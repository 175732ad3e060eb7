"""`ibpa run` and `ibpa demo`: from logs to published results."""

from __future__ import annotations

import sys
from contextlib import redirect_stdout
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ibpa_assets.cli.assignments import Assignments, gather_flags
from ibpa_assets.cli.common import (
    Config,
    Home,
    Json,
    Scenario,
    Scheduler,
    SeedOverride,
    Workers,
    note,
)
from ibpa_assets.cli.files import (
    Bids,
    Budgets,
    Clicks,
    Columns,
    ContextBy,
    Header,
    Pricing,
    SegmentBy,
    Where,
)
from ibpa_assets.errors import InputError

if TYPE_CHECKING:
    from ibpa_assets.settings import Settings


def _text(metavar: str, help: str) -> Any:
    """Settings check these values, so that a flag and its key fail with the same message."""
    return typer.Option(metavar=metavar, help=help)


Auctions = Annotated[int | None, _text("N", "Auctions to simulate.")]
MemoryLimit = Annotated[str | None, _text("SIZE", "Memory for the warehouse, such as 4GB.")]
Preset = Annotated[str | None, _text("paper", "The published method, exactly.")]
Skip = Annotated[list[str] | None, _text("STEP,STEP", "Steps to leave out, such as bootstrap.")]


class Size(StrEnum):
    tiny = "tiny"
    small = "small"
    paper = "paper"


def run(
    bids: Bids = None,
    clicks: Clicks = None,
    segment_by: SegmentBy = None,
    context_by: ContextBy = None,
    column: Columns = None,
    where: Where = None,
    header: Header = None,
    decisions: Annotated[str | None, _text("DIR", "The auction server's decision logs.")] = None,
    budgets: Budgets = None,
    pricing: Pricing = None,
    valuation_rule: Annotated[
        str | None,
        _text(
            "RULE", "What a bid reveals: auto, best-response, bids, intervals, lowest or highest."
        ),
    ] = None,
    rule: Annotated[
        str | None,
        _text("NAME", "The plan's rule: robust, matched, resampled, published, scalar or vcg-fee."),
    ] = None,
    solver: Annotated[str | None, _text("NAME", "Fit curves by gradient or genetic.")] = None,
    slots: Annotated[int | None, _text("N", "Simulate this many slots in every auction.")] = None,
    auctions: Auctions = None,
    preset: Preset = None,
    skip: Skip = None,
    decision_only: Annotated[
        bool,
        typer.Option("--decision-only", help="Only what the recommendation and the plan need."),
    ] = False,
    assignments: Assignments = None,
    config: Config = None,
    home: Home = None,
    memory_limit: MemoryLimit = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    seed: SeedOverride = None,
    as_json: Json = False,
    scenario: Scenario = None,
) -> None:
    """Estimate the market from your logs, compare mechanisms, and publish a report and a plan."""
    from ibpa_assets.cli.summary import print_summary
    from ibpa_assets.defs.location import with_last_run
    from ibpa_assets.settings import load_settings
    from ibpa_assets.warehouse import Home as Folder
    from ibpa_assets.warehouse.scenarios import scenario_home

    flags = gather_flags(
        assignments,
        bids=bids,
        clicks=clicks,
        segment_by=segment_by,
        context_by=context_by,
        columns=column,
        where=where,
        header=header,
        decisions=decisions,
        budgets=budgets,
        pricing=pricing,
        valuation_rule=valuation_rule,
        rule=rule,
        solver=solver,
        slots=slots,
        auctions=auctions,
        preset=preset,
        skip=skip,
        decision_only=decision_only or None,
        home=home,
        memory_limit=memory_limit,
        workers=workers,
        scheduler=scheduler,
        seed=seed,
    )
    settings = load_settings(config, flags)
    if scenario is not None:
        settings = with_last_run(settings)
    if not (settings.bids or settings.inbox or settings.decisions):
        remedy = "Give --bids PATH, or set bids in ibpa.toml. `ibpa demo` needs no logs."
        raise InputError("no bids were named", remedy)
    folder = Folder(settings.home)
    if scenario is not None:
        folder = scenario_home(folder, scenario)
    # Held through the summary, so that it shows this run's results and not the next one's.
    with folder.lock():
        _run_steps(settings, scenario)
        print_summary(folder, as_json)


def demo(
    size: Annotated[
        Size, typer.Option(help="3,000 auctions, 100,000, or the paper's 9.6 million.")
    ] = Size.small,
    bidders: Annotated[
        str | None,
        _text(
            "KIND",
            "marketplace has keywords, standing bids and budgets, and is the default but at the"
            " paper's size. The paper's world has bidders that are strategic, first-price,"
            " standing, naive or envy-free.",
        ),
    ] = None,
    pilot: Annotated[
        bool, typer.Option("--pilot", help="Go on through floors, shadow mode and a pilot.")
    ] = False,
    auctions: Auctions = None,
    preset: Preset = None,
    skip: Skip = None,
    assignments: Assignments = None,
    home: Home = None,
    memory_limit: MemoryLimit = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    seed: SeedOverride = None,
    as_json: Json = False,
) -> None:
    """Make synthetic logs from a known market, and run on them."""
    from ibpa_assets.cli.demo import print_with_truth, refuse_real_home, write_logs
    from ibpa_assets.settings.loading import flag_settings
    from ibpa_assets.warehouse import Home as Folder

    flags = gather_flags(
        assignments,
        auctions=auctions,
        preset=preset,
        skip=skip,
        home=home,
        memory_limit=memory_limit,
        workers=workers,
        scheduler=scheduler,
        seed=seed,
    )
    folder = Folder.find(flags.get("home"))
    chosen = flag_settings(flags | {"home": folder.root})
    with folder.lock():
        refuse_real_home(folder)
        note(f"Writing synthetic logs to {folder.root / 'demo'}")
        settings, logs = write_logs(size.value, chosen, bidders)
        _run_steps(settings)
        if pilot:
            from ibpa_assets.cli.demo_pilot import play_pilot

            with redirect_stdout(sys.stderr if as_json else sys.stdout):
                settings = play_pilot(folder, logs, settings)
            _run_steps(settings)
        note("Simulating the market that the logs were drawn from")
        print_with_truth(folder, as_json, logs, settings)


def _run_steps(settings: Settings, scenario: str | None = None) -> None:
    from ibpa_assets.defs.running import run_pipeline

    run_pipeline(settings, scenario=scenario, say=note)
