"""Charts of the logs and of the primitives estimated from them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ibpa_assets.market import Distribution
from ibpa_assets.report.figures import marks
from ibpa_assets.report.figures.canvas import INK, PALE, SHADES, SLATE, Chart, chart, fitted
from ibpa_assets.report.results import Results, Row, column, complete, ranked, several

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BINS, _SHOWN_MASS, _CANDIDATES = 24, 0.98, 20
_SKEW = 12  # times the median that values must reach to be drawn on a logarithmic axis


@chart("Share of auctions in each segment", lambda results: results.rows("segment_probabilities"))
def segment_shares(axes: Axes, rows: list[Row], results: Results) -> None:
    marks.by_segment(axes, rows, "probability", "Share of auctions", percent=True)


def _counts(table: str, key: str, title: str) -> Chart:
    @chart(title, lambda results: results.rows(table))
    def draw(axes: Axes, rows: list[Row], results: Results) -> None:
        sizes = column(rows, key)
        width = min(280 / (max(sizes) - min(sizes) + 3) * 0.7, 30)
        axes.vlines(sizes, 0, column(rows, "probability"), color=SLATE, linewidth=max(width, 0.8))
        axes.set(xlim=(min(sizes) - 1, max(sizes) + 1), ylim=(0, None))
        marks.plain_axis(axes.xaxis, f"Number of {key}", whole=True)
        marks.percent_axis(axes.yaxis, "Share of auctions")

    return draw


bidder_counts = _counts("bidder_counts", "bidders", "Bidders in an auction")
slot_counts = _counts("slot_counts", "slots", "Slots in an auction")


@chart("Auctions each day", lambda results: several(results.rows("daily_volume")))
def daily_volume(axes: Axes, rows: list[Row], results: Results) -> None:
    days = [row["day"].toordinal() for row in rows]
    width = min(280 / (max(days) - min(days) + 3) * 0.75, 30)
    axes.vlines(days, 0, column(rows, "auctions"), color=SLATE, linewidth=max(width, 0.8))
    shown = sorted({len(rows) // 8, len(rows) // 2, len(rows) - 1 - len(rows) // 8})
    axes.set_xticks([days[i] for i in shown], [str(rows[i]["day"]) for i in shown])
    axes.set(xlim=(min(days) - 1, max(days) + 1), ylim=(0, None))
    marks.plain_axis(axes.yaxis, "Auctions", whole=True)


def _bids(unit: str) -> Chart:
    def select(results: Results) -> list[Row]:
        return several(complete(results.rows(f"{unit}_summary"), "mean_bid"))

    @chart(f"Average bid of each {unit}", select)
    def draw(axes: Axes, rows: list[Row], results: Results) -> None:
        scored = len(complete(rows, "mean_quality")) == len(rows)
        x, y = column(rows, "mean_bid"), column(rows, "mean_quality" if scored else "bids")
        marks.dots(axes, x, y)
        marks.wide_axis(axes, "x", results.money("Average bid per click"), x)
        marks.wide_axis(axes, "y", "Average quality score" if scored else "Number of bids", y)

    return draw


advertiser_bids, segment_bids = _bids("advertiser"), _bids("segment")


@chart("Clicks by slot", lambda results: several(results.rows("slot_effects")))
def slot_effects(axes: Axes, rows: list[Row], results: Results) -> None:
    """On the scale of the top slot's rate, where there is one, so that the two can be compared."""
    top = rows[0]["ctr"]
    if top:
        seen = complete(rows, "ctr")
        axes.bar(column(seen, "slot"), column(seen, "ctr"), color=PALE, label="Observed rate")
    effects = [row["effect"] * (top or 1) for row in rows]
    label = "Slot effect × top slot’s rate" if top else "Slot effect"
    axes.plot(column(rows, "slot"), effects, "o-", color=INK, label=label)
    axes.set(xlim=(0.4, len(rows) + 0.6), ylim=(0, None))
    marks.plain_axis(axes.xaxis, "Slot", whole=True)
    marks.percent_axis(axes.yaxis, "Click-through rate" if top else "Clicks, against the top slot")


@chart("Quality scores", lambda results: several(results.rows("quality_distribution")))
def quality_scores(axes: Axes, rows: list[Row], results: Results) -> None:
    scores = _distribution(rows)
    grid = np.linspace(0, _reach(scores), 200)
    axes.plot(grid, scores.cdf(grid), color=SLATE)
    marks.plain_axis(axes.xaxis, "Quality score")
    marks.percent_axis(axes.yaxis, "Share at or below")


def _varied_values(results: Results) -> list[Row]:
    """The largest segment, and the richest and poorest among the next largest."""
    largest = ranked(results.rows("valuation_fits"), "bids")[:_CANDIDATES]
    others = ranked(largest[1:], "mean")
    names = column(largest[:1] + others[:1] + others[1:][-1:], "segment")
    query = "FROM {table} WHERE segment IN ?::VARCHAR[] ORDER BY list_position(?, segment), lower"
    return results.query("valuation_distributions", query, names, names) if names else []


@chart("Estimated values in some large segments", _varied_values)
def valuations(axes: Axes, rows: list[Row], results: Results) -> None:
    """As shares in bins, since an atom has no density. The first bin takes all below it."""
    names = list(dict.fromkeys(column(rows, "segment")))
    values = [_distribution([row for row in rows if row["segment"] == name]) for name in names]
    top, lowest = max(map(_reach, values)), min(map(_positive_median, values))
    skewed = 0 < _SKEW * lowest < top
    edges = (
        np.geomspace(lowest / _SKEW, top, _BINS + 1) if skewed else np.linspace(0, top, _BINS + 1)
    )
    for name, own, colour in zip(names, values, SHADES, strict=False):
        shares = np.diff(own.cdf(edges[1:]), prepend=0)
        axes.stairs(shares, edges, color=colour, linewidth=1.6, label=_legend_name(name))
    if skewed:
        marks.log_axis(axes, "x", results.money("Value per click"))
    else:
        marks.plain_axis(axes.xaxis, results.money("Value per click"))
    marks.percent_axis(axes.yaxis, "Share of values")


def _positive_median(values: Distribution) -> float:
    return float(values.quantile((1 + values.cdf(0.0)) / 2))


def _priced(results: Results) -> list[Row]:
    """The curves of three advertisers who bid often, of different priors where there are."""
    query = """SELECT advertiser FROM {table}
        ORDER BY row_number() OVER (PARTITION BY prior ORDER BY bids DESC, advertiser),
            bids DESC, advertiser
        LIMIT 3"""
    names = column(results.query("advertiser_priors", query), "advertiser")
    query = """FROM {table} WHERE advertiser IN ?::VARCHAR[]
        ORDER BY list_position(?::VARCHAR[], advertiser), q"""
    return results.query("revenue_curves", query, names, names)


@chart("Revenue curves of some frequent bidders", _priced)
def revenue_curves(axes: Axes, rows: list[Row], results: Results) -> None:
    for name, colour in zip(dict.fromkeys(column(rows, "advertiser")), SHADES, strict=False):
        for caps, line, label in (("matched", "-", _legend_name(name)), ("average", ":", None)):
            own = [row for row in rows if (row["advertiser"], row["caps"]) == (name, caps)]
            axes.plot(column(own, "q"), column(own, "revenue"), line, color=colour, label=label)
    axes.text(0.99, 0.03, "dotted: average caps", transform=axes.transAxes, ha="right")
    axes.set(xlim=(0, 1), ylim=(0, None))
    marks.percent_axis(axes.xaxis, "Cap q on the chance of being served")
    marks.plain_axis(axes.yaxis, results.money("Revenue at quality 1"))


@chart(
    "Each advertiser’s scale of values",
    lambda results: several(complete(results.rows("advertiser_priors"), "scale", "bids")),
)
def advertiser_scales(axes: Axes, rows: list[Row], results: Results) -> None:
    bids, scales = column(rows, "bids"), column(rows, "scale")
    marks.dots(axes, bids, scales)
    marks.wide_axis(axes, "x", "Number of bids", bids)
    marks.wide_axis(axes, "y", "Scale, against its prior", scales)


def _legend_name(name: str) -> str:
    """The zero-width space keeps a name that starts with an underscore in the legend."""
    return ("\u200b" if name.startswith("_") else "") + fitted(name, 3.8)


def _distribution(rows: list[Row]) -> Distribution:
    return Distribution(*(np.array(column(rows, key)) for key in ("lower", "upper", "mass")))


def _reach(values: Distribution) -> float:
    """Where to end an axis, so that a thin tail does not flatten the rest."""
    return 1.02 * float(values.quantile(_SHOWN_MASS)) or 1.0
