"""Slot effects, segment click effects and quality scores."""

from __future__ import annotations

import numpy as np

from ibpa_assets.defs.estimation.stages import Stages
from ibpa_assets.defs.step import Step, table_asset
from ibpa_assets.estimation.clicks import ClickModel
from ibpa_assets.market import Distribution
from ibpa_assets.warehouse.sql import fetch_value

# A smaller drop from one slot to the next multiplies any error in the prices by over twenty.
_NARROW_DROP = 0.05


@table_asset(
    "estimation",
    deps=["logs"],
    tables=["slot_effects", "click_model", "segment_click_effects"],
    checks={"monotone": "Slot effects start at 1, never rise and are never negative."},
    warnings={"identified": "The report measures every slot in use, apart from who appears in it."},
)
def slot_effects(step: Step) -> None:
    """The click effect of each slot and segment, by Poisson quasi-maximum likelihood."""
    stages = Stages.of(step)
    model, report = stages.clicks, stages.report
    effects, size = model.slot_effects, len(model.slot_effects)
    shown, clicks = (
        np.bincount(report.slot - 1, counts, size)[:size].astype(np.int64)
        for counts in (report.impressions, report.clicks)
    )
    step.write(
        "slot_effects",
        {
            "slot": np.arange(1, size + 1),
            "effect": effects,
            "impressions": shown,
            "clicks": clicks,
            "ctr": [c / n if n else None for c, n in zip(clicks, shown, strict=True)],
            "tied": np.diff(effects, prepend=2) == 0,
            "measured": model.measured,
        },
    )
    fit = {
        "pseudo_r2": model.pseudo_r2,
        "deviance_r2": model.deviance_r2,
        "advertisers": len(np.unique(report.advertiser)),
        "iterations": model.iterations,
        "adjusted": model.adjusted,
    }
    step.write("click_model", [fit])
    by_segment = {"segment": stages.labels.segments, "effect": model.segment_effects}
    step.write("segment_click_effects", by_segment)
    step.show(**fit)
    if model.adjusted:
        step.note(
            "Slot effects allow for the logged quality scores, since an ad ranks higher when its "
            "score is higher."
        )
    ordered = effects[0] == 1 and effects[-1] >= 0 and (np.diff(effects) <= 0).all()
    step.check("monotone", ordered, f"They run from {effects[0]:.3g} to {effects[-1]:.3g}.")
    doubts = _doubts(model, stages.slots)
    step.check("identified", not doubts, " ".join(doubts) or "Every slot in use has its effect.")


def _doubts(model: ClickModel, used: int) -> list[str]:
    if used == 1:
        return []
    doubts = []
    for flags, fault in (
        (~model.measured, "The click report has no impressions in {}, so a power law stands in."),
        (
            model.confounded,
            "No clicked advertiser links {} to the top slot, so raw click rates stand in, which "
            "mix the slot's effect with its advertisers' quality.",
        ),
        (model.slot_effects == 0, "Nobody clicked in {}, which count as worthless."),
    ):
        if len(slots := np.flatnonzero(flags[:used]) + 1):
            named = f"slots {', '.join(map(str, slots))}" if len(slots) > 1 else f"slot {slots[0]}"
            doubts.append(fault.format(named))
    if len(lower := np.unique(model.slot_effects[:used])[:-1]) and lower[-1] > 1 - _NARROW_DROP:
        doubts.append(
            f"The top slots' effects differ by only {1 - lower[-1]:.1%}, so the values that their "
            "prices imply are very uncertain."
        )
    if not model.converged:
        doubts.append("The click model did not converge: advertisers hardly change slots.")
    return doubts


@table_asset(
    "estimation",
    deps=["bid_summary", "slot_effects"],
    tables=["quality_scores", "quality_distribution"],
    checks={"positive": "Every quality score is positive and finite."},
)
def quality_scores(step: Step) -> None:
    """Each advertiser's quality score, from the bids or else the click model, and their
    distribution over bids."""
    stages = Stages.of(step)
    qualities, names = stages.qualities, stages.labels.with_anonymous()
    size = fetch_value(step.con, "SELECT count(*) FROM advertiser_summary")
    scores, sources = qualities.scores[:size], qualities.sources[:size]
    step.write("quality_scores", {"advertiser": names[:size], "quality": scores, "source": sources})
    usable = (np.isfinite(scores) & (scores > 0)).all()
    step.check("positive", usable, f"They run from {scores.min():.3g} to {scores.max():.3g}.")
    spread = Distribution.from_sample(qualities.fill(stages.sample).quality, pieces=64)
    pieces = {"lower": spread.lower, "upper": spread.upper, "mass": spread.mass}
    step.write("quality_distribution", pieces)
    step.show(mean=spread.mean)
    if "none" in sources:
        step.note("No bid has a quality score and no bidder is in a click report, so each is 1.")
    elif "clicks" in sources:
        step.note("The bids carry no quality scores, so they come from the click model.")
    if guessed := int(np.sum(sources == "average")):
        step.note(f"Advertisers with no quality score get the average: {guessed:,} of {size:,}.")
