"""The small print on how a step was done."""

from __future__ import annotations

from ibpa_assets.report.blocks import Text, note
from ibpa_assets.report.formats import count, listed
from ibpa_assets.report.results import Results

_UNITS = {"levels": "curve levels", "draws": "draws", "auctions": "auctions"}


def small_print(results: Results, asset: str) -> Text | None:
    """The asset's own notes, and the ways in which it was coarser than the main comparison."""
    effort = results.one("step_effort", asset=asset, coarse=True)
    less = [
        f"{count(effort[key])} {unit}"
        for key, unit in _UNITS.items()
        if effort and effort[key] != results.setting(key)
    ]
    coarser = f"Computed at coarser settings than the main comparison: {listed(less)}."
    return note(*results.notes(asset), coarser if less else None)
