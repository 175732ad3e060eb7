"""The charts of a pilot, and of revenue since launch."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ibpa_assets.report.figures import marks
from ibpa_assets.report.figures.canvas import GREY, RED, SLATE, chart
from ibpa_assets.report.results import Results, Row, column, complete

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DAY_LABELS = 4
_HALF_DAY = 0.5


@chart("Revenue per request, and its forecast", lambda results: results.rows("realised_revenue"))
def realised_revenue(axes: Axes, rows: list[Row], results: Results) -> None:
    first = min(column(rows, "day"))
    rows = [row | {"x": (row["day"] - first).days} for row in rows]
    if forecast := complete(rows, "forecast"):
        starts, ends = ([row["x"] + side for row in forecast] for side in (-_HALF_DAY, _HALF_DAY))
        axes.hlines(column(forecast, "forecast"), starts, ends, GREY, label="Forecast")
    if usual := [row for row in rows if not row["falls_short"]]:
        marks.dots(axes, column(usual, "x"), column(usual, "revenue"), label="Realised")
    if short := [row for row in rows if row["falls_short"]]:
        marks.dots(axes, column(short, "x"), column(short, "revenue"), label="Short", color=RED)
    days = sorted({row["x"]: row["day"] for row in rows}.items())
    labelled = days[:: -(-len(days) // _MOST_DAY_LABELS)]
    axes.set_xticks([x for x, _ in labelled], [str(day) for _, day in labelled])
    axes.set_xlim(-1, days[-1][0] + 1)
    axes.set_ylim(0, 1.1 * max(column(rows, "revenue") + column(forecast, "forecast")) or 1)
    marks.plain_axis(axes.yaxis, results.money("Revenue per request"))


@chart(
    "Measured uplift so far, and its forecast",
    lambda results: complete(results.rows("pilot_results"), "uplift", "low", "high"),
)
def pilot_uplift(axes: Axes, rows: list[Row], results: Results) -> None:
    from matplotlib.ticker import MaxNLocator, PercentFormatter

    pilot, days = results.one("pilot"), column(rows, "days")
    ends = pilot["forecast_low"], pilot["forecast_high"]
    axes.axhspan(*ends, color=GREY, alpha=0.25, linewidth=0, label="Forecast")
    axes.axhline(0, color=GREY, linewidth=1)
    axes.vlines(days, column(rows, "low"), column(rows, "high"), SLATE)
    marks.dots(axes, days, column(rows, "uplift"), label="Measured")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set(xlabel="Days of the pilot", ylabel="Uplift over today’s auction")
