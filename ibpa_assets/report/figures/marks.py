"""Axes and marks that several charts share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ibpa_assets.auction.mechanisms import IBPA_ROBUST, OPT_SB_FD, OPT_SB_ND
from ibpa_assets.report.figures.canvas import GREY, INK, SLATE, fitted
from ibpa_assets.report.formats import mechanism_name
from ibpa_assets.report.results import MATCHED, TUNED, Results, Row, column, ranked

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

MOST_NAMED = 12
_BLUE, _PURPLE, _ORANGE, _BROWN, _GREEN = "#1558b0", "#8a5fbf", "#d9730d", "#7a5c2e", "#2a8c6a"
_PLAN_COLOURS = {
    IBPA_ROBUST: _PURPLE,
    MATCHED: _ORANGE,
    TUNED: _BROWN,
    **dict.fromkeys([OPT_SB_FD, OPT_SB_ND, "OPT-SB"], _GREEN),
}
_SUFFIXES = ((1e9, 1e9, "bn"), (1e6, 1e6, "M"), (1e4, 1e3, "k"))  # from, divisor, suffix


def plain_axis(axis: Axis, label: str, whole: bool = False) -> None:
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=whole, min_n_ticks=1))
    axis.set_major_formatter(lambda value, _: _tick(value))
    axis.set_label_text(label)


def percent_axis(axis: Axis, label: str, signed: bool = False) -> None:
    def spell(value: float, _: Any) -> str:
        return ("+" if signed and value > 1e-12 else "") + _tick(100 * value) + "%"

    plain_axis(axis, label)
    axis.set_major_formatter(spell)


def wide_axis(axes: Axes, side: str, label: str, values: Sequence[float]) -> None:
    """Logarithmic where the values are positive and span two orders of magnitude."""
    if 0 < 100 * min(values) < max(values):
        log_axis(axes, side, label)
    else:
        plain_axis(getattr(axes, f"{side}axis"), label)


def log_axis(axes: Axes, side: str, label: str) -> None:
    from matplotlib.ticker import LogLocator, NullLocator

    axes.set(**{f"{side}scale": "log"})
    axis = getattr(axes, f"{side}axis")
    plain_axis(axis, f"{label}, log scale")
    axis.set_major_locator(LogLocator(numticks=5))
    axis.set_minor_locator(NullLocator())


def named_rows(axes: Axes, names: Sequence[str]) -> range:
    """Label rows from the top down, and return their positions."""
    places = range(len(names))
    axes.set_yticks(places, [fitted(name, 1.7) for name in names])
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    return places


def by_segment(axes: Axes, rows: list[Row], key: str, label: str, percent: bool = False) -> None:
    """Bars from the largest down: named while there are few, and by rank when there are many."""
    rows = ranked(rows, key)
    values, value_axis = column(rows, key), percent_axis if percent else plain_axis
    if len(rows) <= MOST_NAMED:
        axes.barh(named_rows(axes, column(rows, "segment")), values, height=0.65, color=SLATE)
        return value_axis(axes.xaxis, label)
    axes.stairs(values, [rank + 0.5 for rank in range(len(rows) + 1)], fill=True, color=SLATE)
    axes.set_xlim(0.5, len(rows) + 0.5)
    plain_axis(axes.xaxis, "Segments, from the highest down", whole=True)
    return value_axis(axes.yaxis, label)


def dots(axes: Axes, x: Sequence[float], y: Sequence[float], **options: Any) -> None:
    size, alpha = (6, 0.85) if len(x) <= 30 else (4.5, 0.6) if len(x) <= 200 else (3, 0.45)
    style: dict[str, Any] = {
        "color": SLATE,
        "marker": "o",
        "markersize": size,
        "alpha": alpha,
        "markeredgewidth": 0,
    }
    axes.plot(x, y, linestyle="none", rasterized=len(x) > 300, **style | options)


def diagonal(axes: Axes, values: Sequence[float], x_label: str, y_label: str) -> None:
    """The same scale on both axes, and the line on which they are equal."""
    ends = [min(values), max(values)]
    axes.plot(ends, ends, color=GREY, linewidth=1, zorder=1)
    wide_axis(axes, "x", x_label, values)
    wide_axis(axes, "y", y_label, values)


def zero_line(axes: Axes, vertical: bool = False) -> None:
    (axes.axvline if vertical else axes.axhline)(0, color=INK, linewidth=0.8, zorder=1)


def plan_colour(name: str, results: Results) -> str:
    """The same in every chart. Blue is the advised plan, and no other."""
    return _BLUE if name == results.lead else _PLAN_COLOURS.get(name, GREY)


def plan_lines(results: Results) -> dict[str, dict[str, Any]]:
    """The style of each main plan's line. The advised plan's is the boldest."""
    return {
        name: {
            "label": mechanism_name(name),
            "color": plan_colour(name, results),
            "linewidth": 1.4 if place else 2.6,
            "zorder": 2 if place else 3,
        }
        for place, name in enumerate(results.main_plans)
    }


def mechanism_label(name: str, results: Results) -> str:
    return "Today" if name == results.today else mechanism_name(name)


def _tick(value: float) -> str:
    size, suffix = next((pair[1:] for pair in _SUFFIXES if abs(value) >= pair[0]), (1, ""))
    digits = np.format_float_positional(round(value / size, 12) + 0, 9, fractional=False, trim="-")
    return digits.replace("-", "−") + suffix
