"""Each plan against today's auction on the same logged auctions, as a paired difference."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ibpa_assets.auction import Plan
from ibpa_assets.auction.batch import Mechanism
from ibpa_assets.auction.scalar import ScalarRule
from ibpa_assets.budgets.limits import Budgets
from ibpa_assets.budgets.paced import Paced
from ibpa_assets.core.tasks import RunTasks, run_serially
from ibpa_assets.rehearsal.auctions import AfterLaunch, BeforeLaunch, LoggedAuctions
from ibpa_assets.rehearsal.forecasts import expected_takings
from ibpa_assets.rehearsal.readings import AS_LOGGED, TODAY, VALUES
from ibpa_assets.rehearsal.takings import Takings, first_few, on_bids, on_values, takings_of

# No plan has an empty name, or one that starts with a space.
_BASELINE, _PLAYED = "", " as played"
_RISES = (0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.75, 1.0, 1.5, 2.0)
_BREAK_EVEN_BIDS = 15_000


@dataclass(frozen=True)
class Rehearsed:
    """One plan on one reading of the bids: a row of the table `rehearsal`.

    The uplifts are None where today's auction earns nothing, or pacing found no equilibrium.

    Attributes:
        bids: "as logged" or "values".
        revenue: Per logged auction.
        uplift_se: From sampling the auctions, and the advertisers where their bids stand.
        filled: The share of the bid vectors that the logs do not show, and that was drawn.
        low_uplift, high_uplift: The ends of what the logs leave open: the correlation of the
            values that were filled in, or after launch whether advertisers have moved.
        auction_se: From sampling the auctions alone.
        allocation_rate: The share of slots that show an ad.
        break_even_rise: For a plan that loses as logged, the rise in all bids that repays it.
        held_out_uplift: For tuned reserves, on auctions that had no part in choosing them.
        forecast, verdict, finding: What the model expects of the row that tests it, and how that
            holds.
    """

    mechanism: str
    bids: str
    auctions: int
    revenue: float
    uplift: float | None
    uplift_se: float | None
    filled: float
    low_uplift: float | None
    high_uplift: float | None
    auction_se: float | None
    allocation_rate: float
    break_even_rise: float | None = None
    held_out_uplift: float | None = None
    forecast: float | None = None
    verdict: str | None = None
    finding: str | None = None

    @property
    def assured_uplift(self) -> float | None:
        """The uplift, or that on held-out auctions if it is lower."""
        if self.uplift is None or self.held_out_uplift is None:
            return self.uplift
        return min(self.uplift, self.held_out_uplift)


class Trial(NamedTuple):
    """A row, with the takings of its plan and of today's auction on the same reading.

    A trial that tests a forecast also has those two as the model expects them.
    """

    row: Rehearsed
    takings: Takings
    baseline: Takings
    expected: tuple[Takings, Takings] | None = None


def paired_uplift(ours: np.ndarray, theirs: np.ndarray) -> tuple[float, float]:
    """r - 1 for r = sum(ours) / sum(theirs), and its standard error over independent units.

    By the delta method that is sqrt(sum((ours - r * theirs)^2)) / sum(theirs). Both are NaN if
    `theirs` sum to nothing.
    """
    if (total := theirs.sum()) <= 0:
        return math.nan, math.nan
    ratio = ours.sum() / total
    return float(ratio - 1), float(np.linalg.norm(ours - ratio * theirs) / total)


def takes_one_bid(plan: Plan) -> bool:
    """Whether it reads only the bid for the segment on sale."""
    if isinstance(plan.engine, ScalarRule):
        return len(plan.engine.blocks.weights) == len(plan.segments)
    return not plan.takes_values or len(plan.segments) == 1


def rehearse(
    logged: LoggedAuctions,
    plans: Mapping[str, Plan],
    budgets: Budgets | None = None,
    seed: int = 0,
    run_tasks: RunTasks = run_serially,
    forecast: Collection[str] = (),
) -> list[Trial]:
    """Two trials for each plan: at the bids as logged, and at the values read from them.

    The plans named in `forecast` are also run on the model's own auctions. That tests the trial at
    values, or after launch the one as logged, since the model then takes those bids for values.
    """
    wanted = _mechanisms_by_reading(logged, plans)
    tasks = [
        partial(takings_of, logged, mechanisms, *reading, budgets, seed)
        for reading, mechanisms in wanted.items()
    ]
    if forecast:
        modelled = {name: plans[name] for name in forecast} | {_BASELINE: logged.today}
        tasks.append(partial(expected_takings, logged, modelled, budgets, seed))
    results = list(run_tasks(tasks, "Rehearsing"))
    taken, expected = dict(zip(wanted, results, strict=False)), results[-1]
    tested = AS_LOGGED if isinstance(logged, AfterLaunch) else VALUES
    today, trials = taken[TODAY, None][_BASELINE], []
    for name, plan in plans.items():
        for bids in AS_LOGGED, VALUES:
            reading = TODAY if bids == AS_LOGGED and not plan.takes_values else bids
            takings, baseline = taken[reading, None][name], today
            if bids == VALUES and not plan.takes_values:  # so that the model of play cancels out
                baseline = taken[VALUES, None][_PLAYED]
            ends = []
            if name in taken.get((bids, 1.0), ()):
                ends.append((taken[bids, 1.0][name], today))
            if plan.takes_values and _is_unsettled(logged):
                ends += [(takings, taken[AS_LOGGED, None][end]) for end in (_BASELINE, _PLAYED)]
            row = _row(logged, name, bids, takings, baseline, today, ends)
            row = replace(row, filled=0.0 if takes_one_bid(plan) else logged.filled_share)
            if bids == AS_LOGGED and plan.takes_values and (row.uplift or 0) < 0:
                row = replace(row, break_even_rise=_break_even(logged, plan, row, seed))
            is_tested = name in forecast and bids == tested
            pair = (expected[name], expected[_BASELINE]) if is_tested else None
            trials.append(Trial(row, takings, baseline, pair))
    return trials


def _is_unsettled(logged: LoggedAuctions) -> bool:
    return isinstance(logged, AfterLaunch) and not logged.is_settled


def _mechanisms_by_reading(
    logged: LoggedAuctions, plans: Mapping[str, Plan]
) -> dict[tuple[str, float | None], dict[str, Mechanism]]:
    """What to run on each reading of the bids, and at each correlation other than the market's."""
    market, today = logged.market, logged.today
    wanted: dict[tuple[str, float | None], dict[str, Mechanism]] = defaultdict(dict)
    is_open = isinstance(logged, BeforeLaunch) and not logged.knows_correlation
    for name, plan in plans.items():
        wanted[VALUES, None][name] = on_values(plan, market)
        wanted[AS_LOGGED if plan.takes_values else TODAY, None][name] = on_bids(plan, market)
        if not plan.takes_values:
            wanted[VALUES, None][_PLAYED] = on_values(today, market)
        if is_open and logged.filled_share and not takes_one_bid(plan):
            wanted[AS_LOGGED, 1.0][name] = wanted[VALUES, 1.0][name] = on_bids(plan, market)
    wanted[TODAY, None][_BASELINE] = on_bids(today, market)
    if _is_unsettled(logged):
        assert isinstance(logged, AfterLaunch)
        wanted[AS_LOGGED, None] |= {_BASELINE: on_bids(today, market), _PLAYED: logged.played}
    return wanted


def _row(
    logged: LoggedAuctions,
    name: str,
    bids: str,
    takings: Takings,
    baseline: Takings,
    today: Takings,
    ends: list[tuple[Takings, Takings]],
) -> Rehearsed:
    """The plan's `takings` against the `baseline`, which is today's auction on the same reading.

    Args:
        today: Today's auction on its own bids, which puts the uplift into money.
        ends: The plan's and today's takings under each other assumption that the logs allow.
    """
    uplift, auction_error = paired_uplift(takings.revenues, baseline.revenues)
    differences = (takings.spend - (1 + uplift) * baseline.spend)[logged.is_standing]
    advertiser_error = float(np.linalg.norm(differences) / (baseline.spend.sum() or 1))
    uplifts = [uplift, *(paired_uplift(ours.revenues, its.revenues)[0] for ours, its in ends)]
    revenue = (
        takings.revenues.mean() if math.isnan(uplift) else (1 + uplift) * today.revenues.mean()
    )
    is_known = math.isfinite(uplift) and takings.is_paced and baseline.is_paced

    def known(figure: float) -> float | None:
        return float(figure) if is_known else None

    return Rehearsed(
        mechanism=name,
        bids=bids,
        auctions=len(logged),
        revenue=float(revenue),
        uplift=known(uplift),
        uplift_se=known(math.hypot(auction_error, advertiser_error)),
        filled=0.0,
        low_uplift=known(min(uplifts)),
        high_uplift=known(max(uplifts)),
        auction_se=known(auction_error),
        allocation_rate=float(takings.ads.sum() / logged.slots.sum()),
    )


def _break_even(logged: LoggedAuctions, plan: Plan, row: Rehearsed, seed: int) -> float | None:
    """The share by which every bid must rise for the plan to earn what today's auction does.

    None if tripling them is not enough. Budgets play no part.
    """
    assert row.uplift is not None
    mechanism, advertisers = on_bids(plan, logged.market), len(logged.market.advertisers)
    rises = (0.0, *_RISES)
    raised = {str(rise): Paced(mechanism, np.full(advertisers, 1 + rise)) for rise in rises}
    sample = first_few(logged, _BREAK_EVEN_BIDS)
    taken = takings_of(sample, raised, AS_LOGGED, seed=seed, repeats=1)
    revenues = np.maximum.accumulate([each.revenues.sum() for each in taken.values()])
    if not revenues[0] or row.uplift <= -1 or revenues[-1] < revenues[0] / (1 + row.uplift):
        return None
    return float(np.interp(revenues[0] / (1 + row.uplift), revenues, rises))
