"""Reading a table of advertisers' budgets, in any form that logs may take."""

from __future__ import annotations

import tempfile
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from ibpa_assets.core.text import clean_label
from ibpa_assets.errors import InputError
from ibpa_assets.ingest.cleaning.currencies import choose_conversion
from ibpa_assets.ingest.discovery import require_regular_file
from ibpa_assets.ingest.reading.cells import define_macros, select_cells
from ibpa_assets.ingest.reading.columns import match_columns
from ibpa_assets.ingest.reading.files import mark_non_data_rows, rejected_rows
from ibpa_assets.ingest.reading.formats import open_table
from ibpa_assets.ingest.reading.headers import renames
from ibpa_assets.ingest.reading.kinds import BUDGETS
from ibpa_assets.ingest.reading.layout import Layout
from ibpa_assets.ingest.reading.settling import settle_conventions
from ibpa_assets.settings.logs import LogSettings
from ibpa_assets.warehouse.sql import connect, fetch_rows

_ONE_UNIT_IN_MICROS = 1e6


class BudgetRow(NamedTuple):
    """One advertiser's limits. `daily_budget` is in the results' currency; a ROAS of 400% is 4."""

    advertiser: str
    daily_budget: float
    target_roas: float | None
    file: Path
    line: int


def read_budgets(path: Path, settings: LogSettings, currency: str | None = None) -> list[BudgetRow]:
    """The rows of a table of budgets, in order. Names are tidied as those of bidders are.

    `currency` is that of the loaded bids, for when the settings name none. The table is small and
    every row of it matters, so any unusable row is an error.
    """
    require_regular_file(path)
    changes = {"segment_by": (), "where": (), "currency": settings.currency or currency}
    columns = renames(settings, BUDGETS)
    settings = settings.model_copy(update=changes | {"columns": columns})
    layout, rows = _typed_rows(path, settings)
    if not rows:
        raise InputError("there are no budgets below the header", "Add some.", path)
    if columns.get("target_roas") and "target_roas" not in layout.columns:
        cause = f"there is no column {columns['target_roas']!r} to read as target_roas"
        raise InputError(cause, "Correct --column, or `columns` in the settings.", path)
    _refuse_doubtful_micros(path, layout, rows, settings)
    places = {row["currency"]: (path, row["line"]) for row in reversed(rows)}
    rates = choose_conversion(places, settings).rates
    budgets: dict[str, BudgetRow] = {}
    for row in rows:
        name, line = clean_label(row["advertiser"]), row["line"]
        if name in budgets:
            cause = f"{name!r} already has a budget on line {budgets[name].line}"
            raise InputError(cause, "Give each advertiser one row.", path, line)
        amount = row["daily_budget"] * rates.get(row["currency"], 1.0)
        budgets[name] = BudgetRow(name, amount, row["target_roas"], path, line)
    return list(budgets.values())


def _typed_rows(path: Path, settings: LogSettings) -> tuple[Layout, list[dict[str, Any]]]:
    with tempfile.TemporaryDirectory() as scratch, closing(connect()) as con:
        define_macros(con)
        table = open_table(con, path, Path(scratch), settings, BUDGETS)
        layout = match_columns(table, BUDGETS, settings)
        cells = settle_conventions(con, table, select_cells(con, table, layout, settings, {}))
        con.execute(f"CREATE TABLE typed AS {cells.typed()}")
        mark_non_data_rows(con, table, cells)
        for line, reason in con.execute(rejected_rows(cells)).fetchall():
            raise InputError(reason, "Correct the row, or leave it out.", path, line)
        return layout, fetch_rows(con, "FROM typed WHERE problem IS NULL ORDER BY line")


def _refuse_doubtful_micros(
    path: Path, layout: Layout, rows: list[dict[str, Any]], settings: LogSettings
) -> None:
    """Beside logs in micros, budgets may come from the same platform or be typed in units."""
    unit = layout.unit("daily_budget")
    if not settings.micros or unit.scale or unit.currency:
        return
    for row in rows:
        if row["daily_budget"] >= _ONE_UNIT_IN_MICROS and row["sign"] is None:
            cause = "the bids are in micros, and this budget could be in micros or in whole units"
            remedy = (
                'Set units = { daily_budget = "micros" } or units = { daily_budget = "whole" }.'
            )
            raise InputError(cause, remedy, path, row["line"])
