"""Charts of the comparison repeated under other conditions."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ibpa_assets.report.figures import marks
from ibpa_assets.report.figures.canvas import INK, chart
from ibpa_assets.report.results import MATCHED, TUNED, Results, Row, column, complete

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def regimes(results: Results, kind: str) -> list[Row]:
    """The rows of a sweep over "disclosure" or "information", unless there was nothing to vary."""
    rows = complete(results.rows(f"{kind}_sweep"), "revenue")
    return rows if len(set(column(rows, "blocks"))) > 1 else []


@chart("Revenue under each disclosure", lambda results: regimes(results, "disclosure"))
def disclosure(axes: Axes, rows: list[Row], results: Results) -> None:
    for mechanism, shift in (("GSP", -0.07), ("OPT-SB", 0.07)):
        own = [row for row in rows if row["mechanism"] == mechanism]
        x = [row["attributes"] + shift for row in own]
        colour = marks.plan_colour(mechanism, results)
        marks.dots(axes, x, column(own, "revenue"), color=colour, label=mechanism)
        best = [(at, row["revenue"]) for at, row in zip(x, own, strict=True) if row["best"]]
        for place in best[:1]:
            axes.plot(*place, "o", markersize=11, fillstyle="none", color=INK)
    if matched := results.one("counterfactual_metrics", mechanism=MATCHED).get("revenue"):
        axes.axhline(matched, color=marks.plan_colour(MATCHED, results), label=MATCHED)
    axes.margins(y=0.1)
    marks.plain_axis(axes.xaxis, "Attributes disclosed (rings mark the best)", whole=True)
    marks.plain_axis(axes.yaxis, results.money("Revenue per auction"))


@chart("Revenue as the publisher knows more", lambda results: regimes(results, "information"))
def information(axes: Axes, rows: list[Row], results: Results) -> None:
    for mechanism in ("GSP", "OPT-SB", MATCHED):
        own = [row for row in rows if row["mechanism"] == mechanism]
        x, y = column(own, "attributes"), column(own, "revenue")
        axes.plot(x, y, "o-", color=marks.plan_colour(mechanism, results), label=mechanism)
    marks.plain_axis(axes.xaxis, "Attributes known", whole=True)
    marks.plain_axis(axes.yaxis, results.money("Revenue per auction"))


@chart(
    "Revenue against advertiser welfare",
    lambda results: complete(results.rows("welfare_frontier"), "revenue", "advertiser_welfare"),
)
def frontier(axes: Axes, rows: list[Row], results: Results) -> None:
    welfare, revenue = column(rows, "advertiser_welfare"), column(rows, "revenue")
    axes.plot(
        welfare,
        revenue,
        "o-",
        color=marks.plan_colour(MATCHED, results),
        label=f"{MATCHED}, by weight",
    )
    for row in (rows[0], rows[-1]):
        place = row["advertiser_welfare"], row["revenue"]
        axes.annotate(f"{row['utility_weight']:g}", place, (5, 4), textcoords="offset points")
    for mechanism, colour in ((results.today, INK), (TUNED, marks.plan_colour(TUNED, results))):
        if own := results.one("counterfactual_metrics", mechanism=mechanism):
            label = marks.mechanism_label(mechanism, results)
            axes.plot(own["advertiser_welfare"], own["revenue"], "s", color=colour, label=label)
    axes.margins(0.1)
    marks.plain_axis(axes.xaxis, results.money("Advertiser welfare per auction"))
    marks.plain_axis(axes.yaxis, results.money("Revenue per auction"))


@chart(
    "Uplift if values are correlated across segments",
    lambda results: complete(results.rows("correlation_sweep"), "uplift"),
)
def correlation(axes: Axes, rows: list[Row], results: Results) -> None:
    colour = marks.plan_colour(MATCHED, results)
    for key, label, line in ("misfit_uplift", "Held fixed", "o-"), ("uplift", "Refitted", ":"):
        own = complete(rows, key)
        axes.plot(column(own, "correlation"), column(own, key), line, color=colour, label=label)
    marks.zero_line(axes)
    marks.plain_axis(axes.xaxis, "True correlation")
    marks.percent_axis(axes.yaxis, f"{MATCHED} against today", signed=True)
