"""Where a plan's gain comes from, and what it costs advertisers."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

from ibpa_assets.auction.mechanisms import GSP_TUNED, IBPA_ROBUST, OPT_SB_FD
from ibpa_assets.budgets.cases import GIVEN
from ibpa_assets.counterfactual.uplift import relative
from ibpa_assets.decision.evidence import Evidence
from ibpa_assets.decision.options import Action, Option

RESERVES, SCORING, BUNDLING = "reserves", "scoring", "bundling"


class GainSource(NamedTuple):
    """A row of the table `gain_sources`: one part of a plan's uplift, also in money a day."""

    source: str
    uplift: float
    daily_gain: float | None
    mechanism: str


class AdvertiserLoss(NamedTuple):
    """Relative changes in advertisers' clicks and surplus, and the second over today's revenue."""

    clicks_change: float | None
    surplus_change: float | None
    surplus_over_revenue: float | None


def gain_sources(evidence: Evidence, option: Option) -> list[GainSource]:
    """The steps from today's auction to tuned reserves, to `OPT-SB-FD`, and on to the plan.

    The chain stops at the plan's own kind, so the parts add up to its uplift. Its last part is
    therefore net of what the plan gives up to allow for error.
    """
    is_robust = option.mechanism == IBPA_ROBUST
    scalar = evidence.hedge.scalar if is_robust and evidence.hedge else option.mechanism
    discloses = scalar == OPT_SB_FD or evidence.coverage.segments == 1
    passed = [GSP_TUNED] if discloses else [GSP_TUNED, OPT_SB_FD]
    passed = [] if option.action == Action.TUNE else passed
    reached = [step.uplift if (step := evidence.option(name)) else None for name in passed]
    reached += [option.uplift] * (3 - len(passed))
    uplifts = [uplift for uplift in reached if uplift is not None]
    if len(uplifts) < len(reached):
        return []
    parts = [after - before for before, after in pairwise([0.0, *uplifts])]
    revenue = evidence.daily_revenue
    return [
        GainSource(source, part, None if revenue is None else part * revenue, option.mechanism)
        for source, part in zip((RESERVES, SCORING, BUNDLING), parts, strict=True)
    ]


def advertiser_loss(evidence: Evidence, option: Option) -> AdvertiserLoss:
    """Under the stated assumptions. Surplus is what clicks are worth to advertisers, less spend."""
    earned = evidence.earnings.by_mechanism
    ours, today = earned.get(option.mechanism), earned.get(evidence.today)
    if ours is None or today is None or not today.revenue:
        return AdvertiserLoss(None, None, None)
    clicks, value = relative(ours.clicks, today.clicks), ours.total_welfare
    if paced := evidence.paced(GIVEN, option.mechanism):
        clicks, value = paced.clicks_change, today.total_welfare * (1 + (paced.value_change or 0))
    before, after = today.total_welfare - today.revenue, value - today.revenue * (1 + option.gain)
    return AdvertiserLoss(clicks, relative(after, before), (after - before) / today.revenue)
