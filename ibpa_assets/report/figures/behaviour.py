"""The chart of what bids reveal."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ibpa_assets.report.figures import marks
from ibpa_assets.report.figures.canvas import INK, PALE, SLATE, chart
from ibpa_assets.report.results import Results, Row, column, several

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@chart("Bid against inferred value", lambda results: several(results.rows("bid_to_value")))
def bid_to_value(axes: Axes, rows: list[Row], results: Results) -> None:
    bids, low, high = (column(rows, key) for key in ("bid", "low", "high"))
    axes.fill_between(bids, low, high, color=PALE, linewidth=0, label="Middle 80% of values")
    axes.plot(bids, column(rows, "value"), color=INK, label="Median value")
    axes.plot(bids, bids, ":", color=SLATE, label="Value equal to bid")
    for side, label in ("x", "Bid per click"), ("y", "Inferred value per click"):
        marks.wide_axis(axes, side, results.money(label), [*bids, *high])
