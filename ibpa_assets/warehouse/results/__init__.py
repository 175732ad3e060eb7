"""A schema, a write and a read for each result of the analysis. Nothing is estimated here.

`read` takes a result's type, and `assets_behind` says whose tables it looks at. They know every
reader once this package is imported.
"""

from ibpa_assets.warehouse.results import (
    budgets,
    decision,
    design,
    evidence,
    logs,
    market,
    monitoring,
    pilot,
    primitives,
    rehearsal,
    sweeps,
)
from ibpa_assets.warehouse.store import assets_behind, read

__all__ = [
    "assets_behind",
    "budgets",
    "decision",
    "design",
    "evidence",
    "logs",
    "market",
    "monitoring",
    "pilot",
    "primitives",
    "read",
    "rehearsal",
    "sweeps",
]
