"""The model's forecast of each plan against its rehearsal, and where the two part."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from ibpa_assets.core.display import Displayed
from ibpa_assets.counterfactual.uplift import NOISE, relative
from ibpa_assets.rehearsal.auctions import LoggedAuctions
from ibpa_assets.rehearsal.readings import AGREES, AS_LOGGED, CONTRADICTED, INCONCLUSIVE
from ibpa_assets.rehearsal.scoring import Rehearsed, Trial

if TYPE_CHECKING:
    import pandas as pd

FEWEST_AUCTIONS = 100  # for a standard error to mean something
_MOST_NAMED = 3


class SegmentRow(NamedTuple):
    """A row of `rehearsal_segments`. `share` is of today's revenue, and `forecast` is an uplift."""

    mechanism: str
    bids: str
    segment: str
    auctions: int
    share: float
    uplift: float
    forecast: float | None


@dataclass(frozen=True, eq=False, repr=False)
class Rehearsal(Displayed):
    """Every candidate on the publisher's own auctions, with the columns of `rehearsal`."""

    rows: list[Rehearsed]

    shown_columns: ClassVar = {
        "mechanism": "",
        "bids": "",
        "revenue": ".5g",
        "uplift": "+.1%",
        "uplift_se": ".1%",
        "filled": ".0%",
        "forecast": "+.1%",
        "verdict": "",
    }

    def heading(self) -> str:
        return f"Each plan on {self.rows[0].auctions:,} logged auctions, against today's auction."

    def to_frame(self) -> pd.DataFrame:
        """A row for each plan at the bids as logged, and one at the values read from them."""
        import pandas as pd

        return pd.DataFrame(self.rows)

    def day_one(self, mechanism: str) -> Rehearsed | None:
        wanted = mechanism, AS_LOGGED
        return next((row for row in self.rows if (row.mechanism, row.bids) == wanted), None)

    def judged(self, mechanism: str) -> Rehearsed | None:
        """The row that tests the forecast: at values, or after launch at the bids as sent."""
        return next((r for r in self.rows if r.mechanism == mechanism and r.verdict), None)

    def misfits(self) -> dict[str, float]:
        """For each judged plan, log(forecast revenue / rehearsed), with the auctions' noise taken
        out of its square."""
        misfits = {}
        for row in self.rows:
            if row.forecast is None or row.uplift is None or min(row.forecast, row.uplift) <= -1:
                continue
            gap = math.log((1 + row.forecast) / (1 + row.uplift))
            noise = (row.auction_se or 0) / (1 + row.uplift)
            misfits[row.mechanism] = math.copysign(math.sqrt(max(gap**2 - noise**2, 0)), gap)
        return misfits


def by_segment(logged: LoggedAuctions, trial: Trial) -> list[SegmentRow]:
    """Those segments in which today's auction earns anything."""
    names, ours, theirs = (
        logged.market.segments.names,
        trial.takings.by_segment,
        trial.baseline.by_segment,
    )
    auctions = np.bincount(logged.log.segment, minlength=len(names))

    def forecast(t: int) -> float | None:
        return (
            relative(*(float(e.by_segment[t]) for e in trial.expected)) if trial.expected else None
        )

    return [
        SegmentRow(
            trial.row.mechanism,
            trial.row.bids,
            names[t],
            int(auctions[t]),
            share=float(theirs[t] / theirs.sum()),
            uplift=float(ours[t] / theirs[t] - 1),
            forecast=forecast(t),
        )
        for t in np.flatnonzero(theirs).tolist()
    ]


def judge(trial: Trial, segments: list[SegmentRow], tolerance: float) -> Rehearsed:
    """The trial's row, with a verdict on the uplift that the model expects of it, if it has one.

    With the gap g = |uplift - forecast| / (1 + forecast), a share of the forecast revenue:

        contradicted   g less two standard errors is past the tolerance
        agrees         g is within the tolerance, and so are two standard errors over auctions
        inconclusive   otherwise

    Both figures rest on the same advertisers, so their sampling cannot hide a gap. It can only
    excuse one.
    """
    if trial.expected is None:
        return trial.row
    forecast = relative(*(float(each.revenues.sum()) for each in trial.expected))
    if not all(each.is_paced for each in trial.expected):
        forecast = None
    row = replace(trial.row, forecast=forecast)
    if forecast is None or forecast <= -1 or row.uplift is None:
        finding = f"{row.mechanism} has no uplift to compare with a forecast."
        return replace(row, verdict=INCONCLUSIVE, finding=finding)
    assert row.uplift_se is not None and row.auction_se is not None
    finding = (
        f"On {row.auctions:,} logged auctions {row.mechanism} earns {row.uplift:+z.1%} (standard"
        f" error {row.uplift_se:.1%}), where the model expects {forecast:+z.1%}."
    )
    gap, allowed = abs(row.uplift - forecast), tolerance * (1 + forecast)
    if row.auctions >= FEWEST_AUCTIONS and gap - NOISE * row.uplift_se > allowed:
        where = _parting(segments, np.sign(row.uplift - forecast))
        return replace(row, verdict=CONTRADICTED, finding=f"{finding}{where}")
    if gap <= allowed and not has_too_few_auctions(row, tolerance):
        return replace(row, verdict=AGREES, finding=finding)
    by_advertisers = row.uplift_se > row.auction_se and not has_too_few_auctions(row, tolerance)
    few = "advertisers" if by_advertisers else "auctions"
    finding += f" There are too few {few} to tell whether the two agree."
    return replace(row, verdict=INCONCLUSIVE, finding=finding)


def has_too_few_auctions(row: Rehearsed, tolerance: float) -> bool:
    """Whether sampling them alone could move a judged row by more than the tolerance."""
    if row.auctions < FEWEST_AUCTIONS or row.auction_se is None or row.forecast is None:
        return True
    return NOISE * row.auction_se > tolerance * (1 + row.forecast)


def _parting(segments: list[SegmentRow], direction: float) -> str:
    """The segments that hold most of the gap, in money."""
    gaps = [
        (direction * row.share * (row.uplift - row.forecast), row)
        for row in segments
        if row.forecast is not None
    ]
    widest = [row for gap, row in sorted(gaps, key=lambda pair: -pair[0]) if gap > 0]
    if len(segments) < 2 or not widest:
        return ""
    named = (
        f"{row.segment!r} ({row.uplift:+z.0%} against {row.forecast:+z.0%})"
        for row in widest[:_MOST_NAMED]
    )
    return f" They part most in {', '.join(named)}."
