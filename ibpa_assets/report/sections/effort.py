"""The small print on how a step was done."""

from __future__ import annotations

from ibpa_assets.report.blocks import Text, note
from ibpa_assets.report.formats import count
from ibpa_assets.report.results import Results


def small_print(results: Results, *assets: str) -> Text | None:
    """The assets' own notes, and whether they were coarser than the main comparison."""
    coarse = [row for row in results.rows("step_effort", coarse=True) if row["asset"] in assets]
    efforts = dict.fromkeys(
        f"{count(row['levels'])} curve levels, {count(row['draws'])} draws and"
        f" {count(row['auctions'])} auctions"
        for row in coarse
    )
    coarser = f"Computed at coarser settings than the main comparison: {'; '.join(efforts)}."
    return note(*dict.fromkeys(results.notes(*assets)), coarser if efforts else None)
