"""Charts of fixed plans in markets that differ from the estimate."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ibpa_assets.auction.mechanisms import VCG_FEE
from ibpa_assets.report.figures import marks
from ibpa_assets.report.figures.canvas import GREY, INK, RED, SHADES, chart
from ibpa_assets.report.results import Results, Row, column, complete
from ibpa_assets.robust.joint import JOINT

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _outlook(results: Results) -> list[Row]:
    """A row of uplifts for each kind of figure that the plan has."""
    if not results.rows("uplifts") or (option := results.evidence.option(results.lead)) is None:
        return []
    if option.worst is None:
        return []
    joint = results.rows("joint_stress", mechanism=results.lead, kind=JOINT)
    is_launched, left_out = results.evidence.is_launched, option.left_out
    rows: dict[str, list[Any]] = {
        "Range" if option.span else "Estimate": list(option.span or [option.gain]),
        "Day one": [] if is_launched else [option.day_one_uplift],
        "Errors together": [
            min(r["uplift"], option.scenarios[r["scenario"]]) for r in joint if option.scenarios
        ],
        "At worst": [option.worst.uplift],
        "Left out": [left_out.uplift] if left_out else [],
    }
    return [{"name": name, "uplifts": own} for name, own in rows.items() if own and None not in own]


@chart("What the plan could earn", _outlook)
def outlook(axes: Axes, rows: list[Row], results: Results) -> None:
    """A loss is red, as it is in the figures beside this chart."""
    own = marks.plan_colour(results.lead, results)
    for place, row in zip(marks.named_rows(axes, column(rows, "name")), rows, strict=True):
        uplifts = row["uplifts"]
        if row["name"] == "Range":
            bar: Row = {"linewidth": 14, "markersize": 14, "solid_capstyle": "butt"}
            axes.plot(uplifts, [place] * 2, "|-", color=own, **bar)
            continue
        dot: Row = {
            "markersize": 9,
            "alpha": 1 if len(uplifts) == 1 else 0.45,
            "fillstyle": "none" if row["name"] == "Left out" else "full",
        }
        for uplift in uplifts:
            axes.plot(uplift, place, "o", color=RED if uplift < 0 else own, **dot)
        if row["name"] == "At worst":
            axes.axvline(uplifts[0], color=GREY, linewidth=0.8, linestyle=":")
    marks.zero_line(axes, vertical=True)
    axes.margins(x=0.06)
    marks.percent_axis(axes.xaxis, "Revenue against today’s auction", signed=True)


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
    for label, marker, colour in zip((VCG_FEE, "Menus", "Scalar bids"), "Dos", SHADES, strict=True):
        if family := [row for row in rows if _kind_of(row) == label]:
            points = column(family, "worst_uplift"), column(family, "uplift")
            marks.dots(axes, *points, color=colour, marker=marker, label=label)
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
    return "Menus" if candidate.get("fee") is None else VCG_FEE
