"""`ibpa sql`: query the published results."""

from __future__ import annotations

import sys
from typing import Annotated

import typer

from ibpa_assets.cli.common import Config, Home, Json, Scenario, Seed, note, print_json, print_table

_ROWS_SHOWN = 200


def sql(
    query: Annotated[
        str | None,
        typer.Argument(help="DuckDB SQL, or - to read it from standard input. None lists tables."),
    ] = None,
    as_json: Json = False,
    home: Home = None,
    config: Config = None,
    seed: Seed = 0,
    scenario: Scenario = None,
) -> None:
    """Query the published results. This never holds up a run, and cannot change them."""
    from ibpa_assets import warehouse
    from ibpa_assets.warehouse.querying import list_tables, run_query
    from ibpa_assets.warehouse.scenarios import existing_scenario

    if query == "-":
        query = sys.stdin.buffer.read().decode("utf-8-sig", "surrogateescape")
    folder = warehouse.Home.find(home, config)
    if scenario is not None:
        folder = existing_scenario(folder, scenario)
    with warehouse.open_published(folder) as con:
        if query is None:
            rows = list_tables(con)
            columns = ["table", "rows", "columns"]
        else:
            columns, rows = run_query(con, query, seed, None if as_json else _ROWS_SHOWN + 1)
    if as_json:
        print_json(rows)
        return
    print_table(rows[:_ROWS_SHOWN], columns=columns)
    if len(rows) > _ROWS_SHOWN:
        note(f"These are the first {_ROWS_SHOWN} rows. --json and `ibpa export` give them all.")
