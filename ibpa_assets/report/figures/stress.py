"""Charts of fixed plans in markets that differ from the estimate."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ibpa_assets.auction.mechanisms import VCG_FEE
from ibpa_assets.report.figures import marks
from ibpa_assets.report.figures.canvas import BLUE, GREEN, GREY, INK, PURPLE, chart
from ibpa_assets.report.results import Results, Row, column, complete

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def shown_plans(results: Results) -> list[str]:
    """The main plans that the stress test ran."""
    tested = set(column(results.rows("stress_test"), "mechanism"))
    return [name for name in results.main_plans if name in tested]


@chart(
    "Revenue if values are not as estimated, each plan held fixed",
    lambda results: complete(results.rows("stress_test"), "value_factor", "revenue"),
)
def by_values(axes: Axes, rows: list[Row], results: Results) -> None:
    styles = marks.plan_lines(results)
    for name in [*shown_plans(results), results.today]:
        line = [row for row in rows if row["mechanism"] == name]
        points = column(line, "value_factor"), column(line, "revenue")
        if name == results.today:
            axes.plot(*points, "--", color=INK, linewidth=1.2, label="Today")
        else:
            axes.plot(*points, **styles[name])
    doubted = [row["value_factor"] for row in rows if row["within_doubt"]]
    label = "True values as a share of those estimated"
    if len(doubted) < len(rows):
        axes.axvspan(min(doubted), max(doubted), color=GREY, alpha=0.2, linewidth=0)
        label = "True values over estimated (shaded: the doubt)"
    axes.set_ylim(bottom=0)
    marks.percent_axis(axes.xaxis, label)
    marks.plain_axis(axes.yaxis, results.money("Revenue per auction"))


@chart(
    "Each candidate hedge: its gain against its worst case",
    lambda results: complete(results.rows("hedge_candidates"), "uplift", "worst_uplift"),
)
def candidates(axes: Axes, rows: list[Row], results: Results) -> None:
    for label, colour in (("IBPA", BLUE), ("Scalar bids", GREEN), (VCG_FEE, PURPLE)):
        if family := [row for row in rows if _kind_of(row) == label]:
            points = column(family, "worst_uplift"), column(family, "uplift")
            marks.dots(axes, *points, color=colour, label=label)
    for row in rows:
        if row["chosen"]:
            place = row["worst_uplift"], row["uplift"]
            axes.plot(*place, "o", markersize=11, fillstyle="none", color=INK, label="Chosen")
    marks.zero_line(axes, vertical=True)
    axes.margins(0.08)
    marks.percent_axis(axes.xaxis, "Uplift in its worst scenario", signed=True)
    marks.percent_axis(axes.yaxis, "Uplift as estimated", signed=True)


def _kind_of(candidate: Row) -> str:
    if candidate["scalar"]:
        return "Scalar bids"
    return "IBPA" if candidate.get("fee") is None else VCG_FEE
