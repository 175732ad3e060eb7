"""The command `ibpa stress`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from ibpa_assets.cli.common import Json, Scheduler, Seed, Workers, note, print_json, print_table
from ibpa_assets.cli.market_options import (
    Doubt,
    Equilibrium,
    Levels,
    MarketFile,
    Menus,
    unpaced_market_in,
)


def stress(
    market: MarketFile,
    plan: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="Test this plan in place of the usual ones. Repeatable."),
    ] = None,
    doubt: Doubt = 1.0,
    auctions: Annotated[
        int, typer.Option(metavar="N", help="How many auctions to simulate in each scenario.")
    ] = 50_000,
    equilibrium: Equilibrium = None,
    menus: Menus = "additive",
    levels: Levels = 100,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="IMAGE", help="Draw revenue against the error in values: PNG or SVG."),
    ] = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
    seed: Seed = 0,
    json: Json = False,
) -> None:
    """Hold each plan fixed, move the market, and compare with today's auction in each scenario."""
    from ibpa_assets.auction import Plan
    from ibpa_assets.compute import task_runner
    from ibpa_assets.errors import InputError
    from ibpa_assets.pricing import CurveSettings
    from ibpa_assets.robust import stress_test

    if plot and plot.suffix.lower() not in (".png", ".svg"):
        raise InputError("the plot's name must end in .png or .svg", file=plot)
    believed = unpaced_market_in(market)
    plans = {str(path): Plan.load(path) for path in plan} if plan else None
    with task_runner(scheduler, workers) as run_tasks:
        test = stress_test(
            believed,
            plans,
            doubt=doubt,
            auctions=auctions,
            settings=CurveSettings(menus, levels=levels),
            equilibrium=equilibrium,
            seed=seed,
            run_tasks=run_tasks,
        )
    if json:
        print_json(test.rows())
        if test.choice:
            note(test.choice.reason)
    else:
        title, *remarks = test.heading().splitlines()
        print_table(test.summary(), title=title, formats=dict.fromkeys(test.mechanisms, "+.1%"))
        print("", *remarks, sep="\n")
    if plot:
        from matplotlib.figure import Figure

        figure = Figure(layout="constrained")
        test.plot(figure.subplots())
        figure.savefig(plot)
