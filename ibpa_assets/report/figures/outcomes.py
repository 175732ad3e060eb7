"""Charts of what each mechanism earns, from whom, and at what prices."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ibpa_assets.counterfactual.uplift import relative
from ibpa_assets.report.figures import marks
from ibpa_assets.report.figures.canvas import INK, PALE, SHADES, SLATE, Chart, chart
from ibpa_assets.report.formats import mechanism_name, rough_change, share
from ibpa_assets.report.results import Results, Row, column, complete, ranked, several

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MEASURES = dict(zip(("spend", "clicks", "utility"), SHADES, strict=True))
_STEPS = 100


def _metrics(results: Results) -> list[Row]:
    return complete(results.rows("counterfactual_metrics"), "revenue", "advertiser_welfare")


@chart("Revenue, and its change from today", _metrics)
def revenue(axes: Axes, rows: list[Row], results: Results) -> None:
    names, revenues = column(rows, "mechanism"), column(rows, "revenue")
    places = marks.named_rows(axes, [marks.mechanism_label(name, results) for name in names])
    bars = axes.barh(places, revenues, 0.68, color=[marks.plan_colour(n, results) for n in names])
    if today := results.one("counterfactual_metrics", mechanism=results.today).get("revenue"):
        labels = [
            "" if name == results.today else rough_change(relative(value, today))
            for name, value in zip(names, revenues, strict=True)
        ]
        axes.axvline(today, color=INK, linewidth=0.8, linestyle=":")
        for place, bar, label in zip(places, bars, labels, strict=True):
            axes.text(max(bar.get_width(), today), place, f"\u2002{label}", va="center")
    axes.set_xlim(0, 1.3 * max(revenues) or 1)
    marks.plain_axis(axes.xaxis, results.money("Revenue per auction"))


@chart("How the surplus is shared", _metrics)
def surplus(axes: Axes, rows: list[Row], results: Results) -> None:
    names = [marks.mechanism_label(row["mechanism"], results) for row in rows]
    places, revenues = marks.named_rows(axes, names), column(rows, "revenue")
    axes.barh(places, revenues, 0.68, color=SLATE, label="Publisher’s revenue")
    kept = column(rows, "advertiser_welfare")
    axes.barh(places, kept, 0.68, left=revenues, color=PALE, label="Advertiser welfare")
    marks.plain_axis(axes.xaxis, results.money("Total welfare per auction"))


@chart("Share of the ex-ante bound", lambda r: complete(r.rows("ex_ante_bound"), "share"))
def bound(axes: Axes, rows: list[Row], results: Results) -> None:
    names, shares = column(rows, "mechanism"), column(rows, "share")
    colours = [marks.plan_colour(name, results) for name in names]
    bars = axes.barh(
        marks.named_rows(axes, list(map(mechanism_name, names))), shares, 0.68, color=colours
    )
    axes.bar_label(bars, [share(value, 0) for value in shares], padding=4)
    axes.set_xlim(0, 1.15 * max(1, *shares))
    marks.percent_axis(axes.xaxis, f"Revenue over the bound for {rows[0]['menus']} menus")


def _changes(unit: str) -> Chart:
    def select(results: Results) -> list[Row]:
        rows = complete(results.rows(f"{unit}_changes"), "spend_change")
        return several(ranked(rows, "spend_before"))

    @chart(f"Change from today, by {unit}", select)
    def draw(axes: Axes, rows: list[Row], results: Results) -> None:
        if len(rows) <= marks.MOST_NAMED:
            _named_changes(axes, rows, unit)
        else:
            _ranked_changes(axes, rows, unit)

    return draw


def _named_changes(axes: Axes, rows: list[Row], unit: str) -> None:
    marks.named_rows(axes, column(rows, unit))
    for shift, (key, colour) in zip((-0.26, 0, 0.26), _MEASURES.items(), strict=True):
        known = [(i + shift, row) for i, row in enumerate(rows) if row[f"{key}_change"] is not None]
        places, changes = [place for place, _ in known], [row[f"{key}_change"] for _, row in known]
        axes.barh(places, changes, 0.26, color=colour, label=key.capitalize())
    marks.zero_line(axes, vertical=True)
    marks.percent_axis(axes.xaxis, "Change", signed=True)


def _ranked_changes(axes: Axes, rows: list[Row], unit: str) -> None:
    """Each is as wide as its spend, so the wild ratios of the smallest do not set the scale."""
    places = (np.arange(_STEPS) + 0.5) / _STEPS
    for key, colour in _MEASURES.items():
        if known := complete(rows, f"{key}_change"):
            changes, spend = column(known, f"{key}_change"), column(known, "spend_before")
            curve = np.quantile(changes, 1 - places, weights=spend, method="inverted_cdf")
            axes.plot(places, curve, drawstyle="steps-mid", color=colour, label=key.capitalize())
    marks.zero_line(axes)
    axes.set_xlim(0, 1)
    marks.percent_axis(axes.xaxis, f"Share of today’s spend, {unit}s in order of change")
    marks.percent_axis(axes.yaxis, "Change", signed=True)


advertiser_changes, segment_changes = _changes("advertiser"), _changes("segment")


@chart(
    "Clearing price of each segment",
    lambda results: complete(results.rows("clearing_prices"), "clearing_price"),
)
def clearing_prices(axes: Axes, rows: list[Row], results: Results) -> None:
    marks.by_segment(axes, rows, "clearing_price", results.money("Price per impression"))


@chart(
    "Tuned reserve of each segment",
    lambda results: complete(results.rows("gsp_reserves"), "reserve_per_click"),
)
def reserves(axes: Axes, rows: list[Row], results: Results) -> None:
    marks.by_segment(axes, rows, "reserve_per_click", results.money("Reserve per click"))
