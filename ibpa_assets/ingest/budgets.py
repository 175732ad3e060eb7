"""Reading a table of advertisers' budgets, in any form that logs may take."""

from __future__ import annotations

import tempfile
from collections.abc import Collection
from contextlib import closing
from itertools import product
from pathlib import Path
from typing import NamedTuple

from ibpa_assets.core.text import clean_label
from ibpa_assets.errors import InputError, did_you_mean
from ibpa_assets.ingest.cleaning.currencies import choose_conversion
from ibpa_assets.ingest.discovery import require_regular_file
from ibpa_assets.ingest.matching import best_match, choices_in
from ibpa_assets.ingest.reading.budget_terms import (
    Row,
    amounts_by_period,
    daily_budget,
    is_lifetime,
    is_unlimited,
    refuse_unread_terms,
)
from ibpa_assets.ingest.reading.cells import define_macros, select_cells
from ibpa_assets.ingest.reading.columns import match_columns
from ibpa_assets.ingest.reading.conventions import read_days
from ibpa_assets.ingest.reading.files import rejected_rows
from ibpa_assets.ingest.reading.formats import open_table
from ibpa_assets.ingest.reading.headers import renames
from ibpa_assets.ingest.reading.kinds import BIDS, BUDGETS
from ibpa_assets.ingest.reading.layout import Layout
from ibpa_assets.ingest.reading.non_data import mark_non_data_rows
from ibpa_assets.ingest.reading.settling import settle_conventions
from ibpa_assets.settings.logs import LogSettings
from ibpa_assets.warehouse.sql import connect, fetch_rows

_ONE_UNIT_IN_MICROS = 1e6
_ONLY_OF_BUDGETS = set(BUDGETS.synonyms) - set(BIDS.synonyms)
_CORRECT_IT = "Correct the row, or leave it out."


class BudgetRow(NamedTuple):
    """One advertiser's limits. `daily_budget` is in the results' currency; a ROAS of 400% is 4.

    A budget that is switched off is None, and has a row only if there is a target.
    """

    advertiser: str
    daily_budget: float | None
    target_roas: float | None
    file: Path
    line: int


def read_budgets(
    path: Path,
    settings: LogSettings,
    currency: str | None = None,
    bidders: Collection[str] | None = None,
) -> list[BudgetRow]:
    """The rows of a table of budgets, in order. Names are tidied as those of bidders are.

    `currency` is that of the loaded bids, for when the settings name none, and `bidders` are their
    advertisers. The table is small and every row of it matters, so any unusable row is an error.
    """
    require_regular_file(path)
    settings = _for_budgets(path, settings, currency, bidders or ())
    layout, rows = _typed_rows(path, settings, bidders or ())
    _refuse_doubtful_micros(path, layout, rows, settings)
    places = {row["currency"]: (path, row["line"]) for row in reversed(rows)}
    rates = choose_conversion(places, settings).rates
    lifetimes = [row for row in rows if is_lifetime(row)]
    dates = {row[c]: row["line"] for row in lifetimes for c in ("start_date", "end_date") if row[c]}
    days = read_days(dates, path, settings)
    budgets: dict[str, BudgetRow] = {}
    for row in rows:
        name, line, amount = clean_label(row["advertiser"]), row["line"], None
        if name in budgets:
            cause = f"{name!r} already has a budget on line {budgets[name].line}"
            raise InputError(cause, "Give each advertiser one row.", path, line)
        if row["has_bad_target"]:
            cause = f"target_roas is not a positive number ({str(row['target_roas_cell'])!r})"
            raise InputError(cause, _CORRECT_IT, path, line)
        if not is_unlimited(row, layout):
            try:
                flight = days.get(row["start_date"]), days.get(row["end_date"])
                amount = daily_budget(amounts_by_period(row, layout), *flight)
            except InputError as error:
                raise InputError(error.cause, error.remedy, path, line) from None
            amount *= rates.get(row["currency"], 1.0)
        budgets[name] = BudgetRow(name, amount, row["target_roas"], path, line)
    limits = [row for row in budgets.values() if row.daily_budget is not None or row.target_roas]
    if bidders is not None:
        _require_known(limits, bidders)
    return limits


def _require_known(limits: list[BudgetRow], bidders: Collection[str]) -> None:
    """A misspelt name would leave its advertiser uncapped, and the uplift too high."""
    known = set(bidders)
    if unknown := [row for row in limits if row.advertiser not in known]:
        first = unknown[0]
        cause = f"the logs have no advertiser {first.advertiser!r}"
        if len(unknown) > 1:
            cause += f", nor {len(unknown) - 1:,} more of this file's"
        remedy = f"{did_you_mean(first.advertiser, bidders)} Correct the name, or remove the row."
        raise InputError(cause, remedy, first.file, first.line)


def _for_budgets(
    path: Path, settings: LogSettings, currency: str | None, bidders: Collection[str]
) -> LogSettings:
    """Segments and filters are for the logs, and the unit of a daily budget is that of any."""
    unit = settings.units.get("daily_budget")
    changes = {
        "segment_by": (),
        "where": (),
        "currency": settings.currency or currency,
        "columns": renames(settings, BUDGETS),
        "units": dict.fromkeys(BUDGETS.money if unit else (), unit),
    }
    settings = settings.model_copy(update=changes)
    if bidders and (pair := best_match({"": set(bidders)}, choices_in(path, settings, BUDGETS))):
        return settings.model_copy(update={"columns": settings.columns | {"advertiser": pair[1]}})
    return settings


def _typed_rows(
    path: Path, settings: LogSettings, bidders: Collection[str]
) -> tuple[Layout, list[Row]]:
    with tempfile.TemporaryDirectory() as scratch, closing(connect()) as con:
        define_macros(con)
        table = open_table(con, path, Path(scratch), settings, BUDGETS)
        layout = match_columns(table, BUDGETS, settings)
        cells = settle_conventions(con, table, select_cells(con, table, layout, settings, {}))
        con.execute(f"CREATE TABLE typed AS {cells.typed()}")
        mark_non_data_rows(con, table, cells)
        reasons = dict(con.execute(rejected_rows(cells)).fetchall())
        rows: list[Row] = []
        for row in fetch_rows(con, "FROM typed ORDER BY line"):
            problem = row["problem"]
            # A name with a space and no budget looks just like a footnote.
            if problem == "note_line" and clean_label(row["advertiser"]) in bidders:
                raise InputError("daily_budget is empty", _CORRECT_IT, path, row["line"])
            if problem is None or (problem.startswith(BUDGETS.money) and is_unlimited(row, layout)):
                rows.append(row)
            elif " " in problem:
                raise InputError(reasons[row["line"]], _CORRECT_IT, path, row["line"])
    if not rows:
        raise InputError("there are no budgets below the header", "Add some.", path)
    for column, theirs in settings.columns.items():
        if theirs and column not in layout.columns and column in _ONLY_OF_BUDGETS:
            cause = f"there is no column {theirs!r} to read as {column}"
            raise InputError(cause, "Correct --column, or `columns` in the settings.", path)
    refuse_unread_terms(table, layout, rows, settings.columns)
    return layout, rows


def _refuse_doubtful_micros(
    path: Path, layout: Layout, rows: list[Row], settings: LogSettings
) -> None:
    """Beside logs in micros, budgets may come from the same platform or be typed in units."""
    for row, column in product(rows if settings.micros else (), BUDGETS.money):
        unit = layout.unit(column)
        is_large = (row[column] or 0) >= _ONE_UNIT_IN_MICROS
        if is_large and not (unit.scale or unit.currency or row["sign"]):
            cause = "the bids are in micros, and this budget could be in micros or in whole units"
            remedy = (
                'Set units = { daily_budget = "micros" } or units = { daily_budget = "whole" }.'
            )
            raise InputError(cause, remedy, path, row["line"])
