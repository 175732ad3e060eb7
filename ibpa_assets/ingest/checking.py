"""Trying a load in a home of its own, which is thrown away afterwards."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ibpa_assets.errors import InputError
from ibpa_assets.ingest.budgets import BudgetRow, read_budgets
from ibpa_assets.ingest.loading import LoadSummary, fill_tables, stage_inputs
from ibpa_assets.settings import Settings
from ibpa_assets.warehouse.database import open_warehouse
from ibpa_assets.warehouse.exporting import export_table, refuse_to_overwrite
from ibpa_assets.warehouse.home import Home
from ibpa_assets.warehouse.sql import fetch_rows, fetch_value, read_sql


@dataclass(frozen=True)
class Trial:
    """What a run would load: rows of `source_files` and `input_rules`, and statistics by column."""

    summary: LoadSummary
    contexts: int
    files: list[dict[str, Any]]
    rules: list[dict[str, Any]]
    values: list[dict[str, Any]]
    budgets: list[BudgetRow] | None


def check_logs(settings: Settings, rejected: Path | None = None, replace: bool = False) -> Trial:
    """Read the inputs as a run would. Unusable rows go to the CSV `rejected`, pass or fail."""
    with (
        _throwaway(Home(settings.home)) as home,
        open_warehouse(home, settings.memory_limit) as con,
    ):
        files, warnings = stage_inputs(home, settings)
        if rejected:
            refuse_to_overwrite([rejected], [file.path for file in files], replace)
        try:
            summary = fill_tables(con, files, settings, warnings)
        except InputError:
            if rejected:
                export_table(con, "rejected_rows", rejected, "csv")
            raise
        if rejected:
            export_table(con, "rejected_rows", rejected, "csv")
        queries = ("FROM source_files", "FROM input_rules", read_sql("query/bid_values.sql"))
        contexts = fetch_value(con, "SELECT count(*) FROM logged_contexts")
        sources, rules, values = (fetch_rows(con, query) for query in queries)
        budgets = None
        if settings.budgets:
            bidders = [name for (name,) in con.execute("SELECT name FROM advertisers").fetchall()]
            budgets = read_budgets(settings.budgets, settings, summary.currency, bidders)
        return Trial(summary, contexts, sources, rules, values, budgets)


@contextmanager
def _throwaway(real: Home) -> Iterator[Home]:
    """The real home's disk is the one known to have room for the logs."""
    place = real.scratch() if real.warehouse.exists() else tempfile.TemporaryDirectory()
    with place as folder:
        yield Home(Path(folder, "trial"))
