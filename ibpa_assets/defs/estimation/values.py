"""Bounds on each bid's value, and the paper's pooled estimate from them."""

from __future__ import annotations

import numpy as np

from ibpa_assets.defs.estimation.stages import Stages
from ibpa_assets.defs.step import Step, table_asset
from ibpa_assets.estimation.bounds import hides_low_bids, lacks_competition

_MOST_REPAIRED = 0.5
_WILD_RATIO = 30


@table_asset(
    "estimation",
    deps=["slot_effects", "quality_scores"],
    checks={"ordered": "Each bid has one interval, and its lower end is not above its upper end."},
)
def value_bounds(step: Step) -> None:
    """How many bids give their value exactly, between two incremental costs per click, or only
    from below, and how many auctions had to be repaired to be envy-free."""
    stages = Stages.of(step)
    counts, sample = stages.intervals, stages.sample
    auctions, repaired, fallen_back, bids, exact, unbounded = counts.totals
    step.write(
        "value_bounds",
        {
            "segment": stages.labels.segments,
            "auctions": auctions,
            "repaired_share": repaired / np.maximum(auctions, 1),
            "bids": bids,
            "exact": exact,
            "bounded": bids - exact - unbounded,
            "unbounded": unbounded,
        },
    )
    _, lower, upper, count = counts.intervals
    ordered = (lower <= upper).all() and count.sum() == bids.sum()
    step.check("ordered", ordered, f"{bids.sum():,} bids give {len(count):,} distinct intervals.")
    share = repaired.sum() / auctions.sum()
    step.show(repaired_share=share, distinct_intervals=len(count))
    if share:
        (step.warn if share > _MOST_REPAIRED else step.note)(
            f"{share:.1%} of auctions were not envy-free at the estimated slot effects, and were "
            "repaired before values were read from them."
        )
    if step.settings.valuation_rule == "intervals" and stages.slots > 1:
        step.note(
            "Values are read by the paper's intervals rule, which is biased however bidders play. "
            "The sensitivity table has the other two rules."
        )
    if fallen_back.any():
        step.note(
            f"The printed repair had no solution in {fallen_back.sum():,} auctions, so their "
            "prices were weighted instead."
        )
    if hides_low_bids(sample):
        step.note(
            "The logs hold next to no bids under their reserves, so such bidders are taken as "
            "unseen. Values under the lowest reserves count as zero."
        )
    if lacks_competition(sample) and step.settings.top_bids == "bounds":
        step.warn(
            "Hardly any auction has two bids, so each top bid is taken as its bidder's value."
        )
    if counts.largest_bid > _WILD_RATIO * (usual := np.quantile(sample.bid, 0.99, method="lower")):
        step.warn(
            f"The largest bid is {counts.largest_bid:,.4g}, while 99% are at most {usual:,.4g}. "
            "Check it. The sensitivity table shows what rests on the highest bids."
        )


@table_asset(
    "estimation",
    deps=["value_bounds"],
    tables=["valuation_distributions", "valuation_fits"],
    checks={"sum_to_one": "Each segment's masses sum to 1."},
    warnings={"converged": "Each estimate meets the Kuhn-Tucker conditions for a maximum."},
)
def valuation_distributions(step: Step) -> None:
    """Turnbull's estimate of per-click values in each segment, over all advertisers."""
    stages = Stages.of(step)
    fits, names = stages.pooled, stages.labels.segments
    values = [fit.distribution for fit in fits]
    segment = np.repeat(np.array(names, object), [len(d.mass) for d in values])
    pieces = {
        key: np.concatenate([getattr(d, key) for d in values]) for key in ("lower", "upper", "mass")
    }
    step.write("valuation_distributions", {"segment": segment, **pieces})
    step.write(
        "valuation_fits",
        {
            "segment": names,
            "bids": stages.intervals.totals[3],
            "mean": [d.mean for d in values],
            "median": [float(d.quantile(0.5)) for d in values],
            "extrapolated_share": [float(fit.extrapolated) for fit in fits],
            "iterations": [fit.iterations for fit in fits],
            "converged": [fit.converged for fit in fits],
            "pooled": [fit.borrowed for fit in fits],
        },
    )
    query = "SELECT abs(sum(mass) - 1) AS gap FROM valuation_distributions GROUP BY segment"
    gap = max(row["gap"] for row in step.rows(query))
    step.check("sum_to_one", gap < 1e-9, f"The largest gap from 1 is {gap:.1g}.")
    short = sum(not fit.converged for fit in fits)
    step.check(
        "converged", not short, f"{len(fits) - short:,} of {len(fits):,} estimates converged."
    )
    if borrowed := sum(fit.borrowed for fit in fits):
        step.note(
            f"No value is bounded from above in {borrowed:,} of the segments, so Turnbull's "
            "estimate there is that of all segments together."
        )
