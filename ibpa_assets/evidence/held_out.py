"""Plans scored on advertisers that they were not fitted to.

Where bids stand, a plan is fitted to a few hundred value vectors however long the logs are. It
could owe its revenue to knowing those vectors, and then earn less from the next advertisers.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ibpa_assets.auction.mechanisms import today_name
from ibpa_assets.core.findings import Findings
from ibpa_assets.core.streams import Stream, generator
from ibpa_assets.core.tasks import RunTasks, run_serially
from ibpa_assets.counterfactual import design_mechanisms, simulate
from ibpa_assets.estimation.bidders.standing import FRESH
from ibpa_assets.evidence.inputs import EstimationInputs, carried_over, revenues_of

_MOST_OPTIMISM = 0.03  # of revenue


def half_of_advertisers(inputs: EstimationInputs, rng: np.random.Generator) -> np.ndarray | None:
    """A mask with half of the bidding advertisers of each standing class, and every fresh one.

    None if no bids stand. The only member of a class is in every half.
    """
    class_of = inputs.behaviour.standing_class
    if (class_of == FRESH).all():
        return None
    bidding = np.bincount(inputs.log.advertiser % len(class_of), minlength=len(class_of)) > 0
    kept = np.ones(len(class_of), bool)
    for index in range(class_of.max() + 1):
        members = rng.permutation(np.flatnonzero(bidding & (class_of == index)))
        kept[members[: len(members) // 2]] = False
    return kept


def held_out_advertisers(
    inputs: EstimationInputs, run_tasks: RunTasks = run_serially
) -> list[dict[str, Any]]:
    """For each mechanism, its uplift on the advertisers that it was fitted to, and on the others.

    The standing advertisers are split in two. Each half's market scores its own designs and the
    other half's, on the same draws, and the two are averaged. Empty if no bids stand.
    """
    first = half_of_advertisers(inputs, generator(inputs.seed, Stream.FOLDS))
    if first is None or first.all():
        return []
    class_of = inputs.behaviour.standing_class
    unsplit = ~np.isin(class_of, class_of[~first])
    halves = [replace(inputs, seen_advertisers=seen) for seen in (first, ~first | unsplit)]
    markets = list(run_tasks([half.market for half in halves], "Halves of the advertisers"))
    fits = [partial(design_mechanisms, market, inputs.study, inputs.seed) for market in markets]
    designs = list(run_tasks(fits, "Designing for each half"))
    today, uplifts = today_name(markets[0]), []
    for scored, market in enumerate(markets):
        mechanisms = {
            f"{name}/{fitted == scored}": carried_over(mechanism, market)
            for fitted, design in enumerate(designs)
            for name, mechanism in design.items()
        }
        earned = revenues_of(simulate(market, mechanisms, inputs.study.auctions, inputs.seed))
        baseline = earned[f"{today}/True"] or np.nan
        uplifts.append({key: revenue / baseline - 1 for key, revenue in earned.items()})
    return [
        {
            "mechanism": name,
            "fitted_uplift": float(np.mean([half[f"{name}/True"] for half in uplifts])),
            "held_out_uplift": float(np.mean([half[f"{name}/False"] for half in uplifts])),
        }
        for name in designs[0]
        if name != today
    ]


def check_held_out(rows: list[dict[str, Any]], mechanism: str) -> Findings:
    (row,) = (row for row in rows if row["mechanism"] == mechanism)
    findings, fitted, held_out = Findings(), row["fitted_uplift"], row["held_out_uplift"]
    findings.check(
        "holds_for_other_advertisers",
        not 1 + held_out < (1 - _MOST_OPTIMISM) * (1 + fitted),
        f"Fitted to half of the standing advertisers, {mechanism} earns {fitted:+.1%} against "
        f"today's auction from that half, and {held_out:+.1%} from the other.",
    )
    return findings
