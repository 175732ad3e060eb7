"""Charts of the rehearsal against the forecast."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ibpa_assets.counterfactual.uplift import NOISE
from ibpa_assets.rehearsal.readings import AS_LOGGED, VALUES
from ibpa_assets.report.figures import marks
from ibpa_assets.report.figures.canvas import GREY, INK, SLATE, chart
from ibpa_assets.report.results import Results, Row, column, complete, several

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_READINGS = {AS_LOGGED: ("Bids as logged", "white", -0.14), VALUES: ("At values", SLATE, 0.14)}
_LARGEST_DOT = 300  # square points


def _candidates(results: Results) -> list[Row]:
    rows = complete(results.rows("rehearsal"), "uplift", "uplift_se")
    return [row for row in rows if row["mechanism"] != results.today]


@chart("Each plan on the logged auctions", _candidates)
def uplifts(axes: Axes, rows: list[Row], results: Results) -> None:
    names = list(dict.fromkeys(column(rows, "mechanism")))
    marks.named_rows(axes, names)

    def places(some: list[Row]) -> list[float]:
        return [names.index(row["mechanism"]) + _READINGS[row["bids"]][2] for row in some]

    for bids, (label, fill, _) in _READINGS.items():
        some = [row for row in rows if row["bids"] == bids]
        errors = NOISE * np.array(column(some, "uplift_se"))
        style: Row = {"fmt": "o", "color": SLATE, "markerfacecolor": fill, "markersize": 6}
        axes.errorbar(column(some, "uplift"), places(some), xerr=errors, label=label, **style)
    if judged := complete(rows, "forecast"):
        axes.plot(
            column(judged, "forecast"), places(judged), "|", color=INK, ms=14, label="Forecast"
        )
    marks.zero_line(axes, vertical=True)
    marks.percent_axis(axes.xaxis, "Revenue against today, ± 2 standard errors", signed=True)


def judged_segments(results: Results) -> list[Row]:
    """The candidate's segments, on the reading that tests its forecast."""
    bids = AS_LOGGED if results.evidence.is_launched else VALUES
    return results.rows("rehearsal_segments", mechanism=results.planned, bids=bids)


@chart(
    "The plan’s forecast and rehearsal, by segment",
    lambda results: several(complete(judged_segments(results), "uplift", "forecast")),
)
def segments(axes: Axes, rows: list[Row], results: Results) -> None:
    shares = np.array(column(rows, "share"))
    sizes = np.maximum(_LARGEST_DOT * shares / shares.max(), 6)
    colour = marks.plan_colour(rows[0]["mechanism"], results)
    axes.scatter(column(rows, "forecast"), column(rows, "uplift"), sizes, colour, alpha=0.5, lw=0)
    middle = float(shares @ column(rows, "forecast") / shares.sum())
    axes.axline((middle, middle), slope=1, color=GREY, linewidth=1)
    marks.percent_axis(axes.xaxis, "Forecast uplift. Area is today’s revenue.", signed=True)
    marks.percent_axis(axes.yaxis, "Rehearsed uplift", signed=True)
