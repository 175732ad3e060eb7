"""Charts of how far to trust the estimates and the plan."""

from __future__ import annotations

from itertools import chain
from typing import TYPE_CHECKING, Any

from ibpa_assets.auction.mechanisms import IBPA_ROBUST
from ibpa_assets.report.figures import marks
from ibpa_assets.report.figures.canvas import INK, RED, SLATE, chart
from ibpa_assets.report.formats import mechanism_name, share, span
from ibpa_assets.report.results import MATCHED, Results, Row, column, complete
from ibpa_assets.report.uplift import Uplift, assumption_name, uplift_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BESIDE: dict[str, Any] = {"textcoords": "offset points", "va": "center"}
_OVERALL = {"color": INK, "marker": "D", "markersize": 9, "alpha": 1}


def _intervals(results: Results) -> list[Row]:
    """In the order of the comparison."""
    names = column(results.rows("counterfactual_metrics"), "mechanism")
    found = (results.rows("uplift_intervals", mechanism=m, baseline=results.today) for m in names)
    return complete(chain.from_iterable(found), "uplift", "lower", "upper")


@chart("Uplift over today, with its estimation interval", _intervals)
def intervals(axes: Axes, rows: list[Row], results: Results) -> None:
    names = column(rows, "mechanism")
    places, colours = (
        marks.named_rows(axes, list(map(mechanism_name, names))),
        [marks.plan_colour(n, results) for n in names],
    )
    axes.hlines(places, column(rows, "lower"), column(rows, "upper"), colours, linewidth=7)
    axes.plot(column(rows, "uplift"), places, "|", color=INK, markersize=13, markeredgewidth=1.5)
    for place, row in zip(places, rows, strict=True):
        label = span(row["lower"], row["upper"])
        axes.annotate(label, (max(row["upper"], 0), place), (6, 0), **_BESIDE)
    least, most = min(0, *column(rows, "lower")), max(0, *column(rows, "upper"))
    width = most - least or 0.01
    axes.set_xlim(least - 0.04 * width, most + 1.1 * width)
    marks.zero_line(axes, vertical=True)
    label = f"Revenue against today, {share(rows[0]['level'], 0)} interval"
    marks.percent_axis(axes.xaxis, label, signed=True)


def varied_uplift(results: Results) -> Uplift | None:
    """The advised plan's, if other assumptions were tried on it, or the exact or robust plan's."""
    names = results.lead, MATCHED, IBPA_ROBUST
    tried = (uplift_of(results, results.today, name) for name in names)
    return next((uplift for uplift in tried if uplift and uplift.cases), None)


def _cases(results: Results) -> list[Row]:
    uplift = varied_uplift(results)
    return [dict(case) for case in uplift.cases] if uplift else []


@chart("What each assumption does to the uplift", _cases)
def sensitivity(axes: Axes, rows: list[Row], results: Results) -> None:
    uplift = varied_uplift(results)
    assert uplift is not None
    colour = marks.plan_colour(uplift.mechanism, results)
    keys = uplift.assumptions
    places = marks.named_rows(axes, [assumption_name(key) for key in keys])
    least, most = zip(*map(uplift.range, keys), strict=True)
    axes.hlines(places, least, most, colour, linewidth=12, alpha=0.3)
    heights = [keys.index(row["assumption"]) for row in rows]
    marks.dots(
        axes, column(rows, "uplift"), heights, label="Another setting", alpha=1, color=colour
    )
    axes.axvline(uplift.estimate, color=colour, linewidth=1, linestyle=":", label="Main estimate")
    marks.zero_line(axes, vertical=True)
    marks.percent_axis(axes.xaxis, f"{uplift.mechanism} against today", signed=True)


def _tested(results: Results) -> list[Row]:
    return complete(results.rows("backtest", measure="revenue"), "logged", "simulated")


@chart("Back-test of revenue per auction", _tested)
def backtest(axes: Axes, rows: list[Row], results: Results) -> None:
    segments = complete(rows, "segment")
    groups: tuple[tuple[str, list[Row], dict[str, Any]], ...] = (
        ("Segment", [row for row in segments if row["passed"] is not False], {}),
        ("Failed", [row for row in segments if row["passed"] is False], {"color": RED}),
        ("Overall", [row for row in rows if row["segment"] is None], _OVERALL),
    )
    for label, own, style in groups:
        if own:
            marks.dots(axes, column(own, "logged"), column(own, "simulated"), label=label, **style)
    values = column(rows, "logged") + column(rows, "simulated")
    labels = (results.money(f"{side}, per auction") for side in ("Held-out logs", "Simulated"))
    marks.diagonal(axes, values, *labels)


@chart(
    "What the best lie gains",
    lambda results: complete(results.rows("incentive_audit"), "mean_gain", "mean_gain_sampling_se"),
)
def audit(axes: Axes, rows: list[Row], results: Results) -> None:
    above = [None, *column(rows, "mechanism")]
    names = [
        f"… {row['scenario']}" if row["mechanism"] == previous else mechanism_name(row["mechanism"])
        for row, previous in zip(rows, above, strict=False)
    ]
    colours = [marks.plan_colour(row["mechanism"], results) for row in rows]
    errors = [2 * row["mean_gain_sampling_se"] for row in rows]
    places = marks.named_rows(axes, names)
    axes.barh(places, column(rows, "mean_gain"), 0.55, color=colours, xerr=errors, ecolor=SLATE)
    axes.plot(column(rows, "mean_gain"), places, "o", color=INK, clip_on=False)  # shows a zero
    marks.zero_line(axes, vertical=True)
    marks.percent_axis(axes.xaxis, "Mean gain in utility, ± 2 s.e.", signed=True)


@chart(
    "Mean value of each segment, then and now",
    lambda results: complete(results.rows("drift"), "mean_before", "mean_now"),
)
def drift(axes: Axes, rows: list[Row], results: Results) -> None:
    before, now = column(rows, "mean_before"), column(rows, "mean_now")
    marks.dots(axes, before, now)
    marks.diagonal(axes, before + now, *map(results.money, ("Last published run", "This run")))
