"""Reading users' files into the warehouse, with an account of every row.

`reading` turns one file into typed rows, `staging` keeps the result, and `cleaning` applies the
rules that span rows and files. Names load on first use.
"""

from typing import TYPE_CHECKING

from ibpa_assets.core.lazy import lazy_names

if TYPE_CHECKING:
    from ibpa_assets.ingest.budgets import BudgetRow, read_budgets
    from ibpa_assets.ingest.inspection import sort_files
    from ibpa_assets.ingest.loading import LOG_TABLES, LoadSummary, load_logs, loaded_summary
    from ibpa_assets.ingest.staging import StagedFile, stage_file, stage_logs

__all__ = [
    "LOG_TABLES",
    "BudgetRow",
    "LoadSummary",
    "StagedFile",
    "load_logs",
    "loaded_summary",
    "read_budgets",
    "sort_files",
    "stage_file",
    "stage_logs",
]

__getattr__ = lazy_names(
    __name__,
    {
        "budgets": ("BudgetRow", "read_budgets"),
        "inspection": ("sort_files",),
        "loading": ("LOG_TABLES", "LoadSummary", "load_logs", "loaded_summary"),
        "staging": ("StagedFile", "stage_file", "stage_logs"),
    },
)
