"""Charts of what mechanisms earn, and what advertisers get, when spend is capped."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ibpa_assets.budgets.cases import GIVEN, capped_case, is_capped_share
from ibpa_assets.report.figures import marks
from ibpa_assets.report.figures.canvas import PALE, SLATE, chart
from ibpa_assets.report.results import Results, Row, column, complete

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def by_share(results: Results) -> list[Row]:
    """The main plans in the scenarios that need no budgets from the user."""
    rows = [r for r in results.rows("budget_outcomes") if is_capped_share(r["scenario"])]
    return [row for name in results.main_plans for row in rows if row["mechanism"] == name]


@chart("Uplift as more of today’s spend is capped", lambda r: complete(by_share(r), "uplift"))
def capped_shares(axes: Axes, rows: list[Row], results: Results) -> None:
    for name, style in marks.plan_lines(results).items():
        if line := [row for row in rows if row["mechanism"] == name]:
            axes.plot(column(line, "capped_share"), column(line, "uplift"), marker="o", **style)
    marks.zero_line(axes)
    marks.percent_axis(axes.xaxis, "Share of today’s spend that is capped")
    marks.percent_axis(axes.yaxis, "Revenue against today", signed=True)


def trade(results: Results) -> list[Row]:
    """The main plans and the auction without reserves: under given budgets, or else all capped."""
    scenario = GIVEN if results.evidence.has_budgets else capped_case(1)
    rows = [
        results.one("budget_outcomes", scenario=scenario, mechanism=m) for m in results.main_plans
    ]
    rows += results.rows("open_auction_outcomes", scenario=scenario)
    return complete(filter(None, rows), "uplift", "clicks_change")


@chart("Revenue and advertisers’ clicks under budgets", trade)
def revenue_and_clicks(axes: Axes, rows: list[Row], results: Results) -> None:
    places = marks.named_rows(axes, column(rows, "mechanism"))
    bars = ((-0.18, "uplift", SLATE, "Revenue"), (0.18, "clicks_change", PALE, "Clicks"))
    for shift, key, colour, label in bars:
        axes.barh([p + shift for p in places], column(rows, key), 0.36, color=colour, label=label)
    marks.zero_line(axes, vertical=True)
    budgets = "your budgets" if rows[0]["scenario"] == GIVEN else "all spend capped"
    marks.percent_axis(axes.xaxis, f"Against today, with {budgets}", signed=True)
