"""Charts of what each mechanism earns, from whom, and at what prices."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ibpa_assets.report.figures import marks
from ibpa_assets.report.figures.canvas import BLUE, GREY, INK, ORANGE, Chart, chart
from ibpa_assets.report.formats import rough_change, share
from ibpa_assets.report.results import Results, Row, column, complete, relative

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _metrics(results: Results) -> list[Row]:
    return complete(results.rows("counterfactual_metrics"), "revenue", "advertiser_welfare")


@chart("Revenue, and its change from today", _metrics)
def revenue(axes: Axes, rows: list[Row], results: Results) -> None:
    names, revenues = column(rows, "mechanism"), column(rows, "revenue")
    places = marks.named_rows(axes, [marks.mechanism_label(name, results) for name in names])
    bars = axes.barh(places, revenues, 0.68, color=[marks.mechanism_colour(n) for n in names])
    if today := results.one("counterfactual_metrics", mechanism=results.today).get("revenue"):
        labels = [
            "" if name == results.today else rough_change(relative(value, today))
            for name, value in zip(names, revenues, strict=True)
        ]
        axes.axvline(today, color=INK, linewidth=0.8, linestyle=":")
        for place, bar, label in zip(places, bars, labels, strict=True):
            axes.text(max(bar.get_width(), today), place, f"\u2002{label}", va="center")
    axes.set_xlim(0, 1.17 * max(revenues) or 1)
    marks.plain_axis(axes.xaxis, f"Revenue, {results.money('per auction')}")


@chart("How the surplus is shared", _metrics)
def surplus(axes: Axes, rows: list[Row], results: Results) -> None:
    names = [marks.mechanism_label(row["mechanism"], results) for row in rows]
    places, revenues = marks.named_rows(axes, names), column(rows, "revenue")
    axes.barh(places, revenues, 0.68, color=GREY, label="Publisher’s revenue")
    kept = column(rows, "advertiser_welfare")
    axes.barh(places, kept, 0.68, left=revenues, color=ORANGE, label="Advertiser welfare")
    marks.plain_axis(axes.xaxis, f"Total welfare, {results.money('per auction')}")


@chart("Share of the ex-ante bound", lambda r: complete(r.rows("ex_ante_bound"), "share"))
def bound(axes: Axes, rows: list[Row], results: Results) -> None:
    names, shares = column(rows, "mechanism"), column(rows, "share")
    colours = [marks.mechanism_colour(name) for name in names]
    bars = axes.barh(marks.named_rows(axes, names), shares, 0.68, color=colours)
    axes.bar_label(bars, [share(value, 0) for value in shares], padding=4)
    axes.set_xlim(0, 1.15 * max(1, *shares))
    marks.percent_axis(axes.xaxis, f"Revenue over the bound for {rows[0]['menus']} menus")


def _changes(unit: str) -> Chart:
    def select(results: Results) -> list[Row]:
        return complete(results.rows(f"{unit}_changes"), "spend_change", "spend_before")

    @chart(f"Change by {unit}", select)
    def draw(axes: Axes, rows: list[Row], results: Results) -> None:
        total = sum(column(rows, "spend_before"))
        series = (
            ("spend", "Spend", BLUE),
            ("clicks", "Clicks", GREY),
            ("utility", "Utility", ORANGE),
        )
        for key, label, colour in series:
            known = complete(rows, f"{key}_change")
            sizes = [row["spend_before"] / total for row in known]
            marks.dots(axes, sizes, column(known, f"{key}_change"), color=colour, label=label)
        marks.zero_line(axes)
        sizes = [100 * row["spend_before"] / total for row in rows]
        marks.wide_axis(axes, "x", "Share of today’s spend", sizes)
        axes.xaxis.set_major_formatter(lambda value, _: f"{round(100 * value, 10) + 0:g}%")
        marks.percent_axis(axes.yaxis, "Change from today", signed=True)

    return draw


advertiser_changes, segment_changes = _changes("advertiser"), _changes("segment")


@chart(
    "Clearing price of each segment",
    lambda results: complete(results.rows("clearing_prices"), "clearing_price"),
)
def clearing_prices(axes: Axes, rows: list[Row], results: Results) -> None:
    marks.by_segment(axes, rows, "clearing_price", f"Price, {results.money('per impression')}")


@chart(
    "Tuned reserve of each segment",
    lambda results: complete(results.rows("gsp_reserves"), "reserve_per_click"),
)
def reserves(axes: Axes, rows: list[Row], results: Results) -> None:
    marks.by_segment(axes, rows, "reserve_per_click", f"Reserve, {results.money('per click')}")
