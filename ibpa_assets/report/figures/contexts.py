"""The uplift in each context."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ibpa_assets.report.figures import marks
from ibpa_assets.report.figures.canvas import chart
from ibpa_assets.report.results import Results, Row, column, several

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LARGEST = "FROM {table} WHERE auctions > 0 ORDER BY revenue_share DESC, context LIMIT 2000"


@chart("The plan’s uplift in each context", lambda r: several(r.query("contexts", _LARGEST)))
def uplifts(axes: Axes, rows: list[Row], results: Results) -> None:
    for name in dict.fromkeys(column(rows, "mechanism")):
        some = [row for row in rows if row["mechanism"] == name]
        colour = marks.plan_colour(name, results)
        marks.dots(axes, column(some, "auctions"), column(some, "uplift"), color=colour, label=name)
    marks.zero_line(axes)
    marks.log_axis(axes, "x", "Logged auctions")
    marks.percent_axis(axes.yaxis, "Revenue against today", signed=True)
