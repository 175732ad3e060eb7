"""What lying would gain bidders, and cost the publisher, in a market that a plan did not expect."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from ibpa_assets.auction import Plan
from ibpa_assets.auction.batch import Mechanism
from ibpa_assets.auction.ibpa import LayeredRule
from ibpa_assets.auction.resampled import ResampledRule
from ibpa_assets.core.tasks import RunTasks, run_serially
from ibpa_assets.incentives.audit import audit_branch
from ibpa_assets.incentives.branches import material_branches
from ibpa_assets.incentives.other_rivals import fixed_roster
from ibpa_assets.market import Market
from ibpa_assets.robust.stressed_markets import Stress

_TYPES, _DRAWS = 48, 800  # a rough audit, since there are two in each stress
_WORTH_LYING = 0.005  # of utility


class Lying(NamedTuple):
    """`gain` is a share of the bidders' utility, and `loss` of what they would otherwise pay."""

    gain: float = 0.0
    loss: float = 0.0


def lying_in(
    stresses: Sequence[Stress], plan: Mechanism, seed: int, run_tasks: RunTasks = run_serially
) -> list[Lying]:
    """In each stress, against its own rivals or against a fixed roster, whichever costs more.

    Only menus are audited. Under `VCG-fee` and scalar plans the truth is best whatever rivals bid,
    and the model of today's auction already has its bidders shade.
    """
    if not (isinstance(plan, Plan) and isinstance(plan.engine, LayeredRule | ResampledRule)):
        return [Lying()] * len(stresses)
    tasks = [partial(_lying, plan, stress.market, seed) for stress in stresses]
    return list(run_tasks(tasks, "Trying lies"))


def _lying(plan: Plan, market: Market, seed: int) -> Lying:
    """All bidders share one sample of rivals. The run's own audit tries what that leaves out."""
    main = material_branches(plan, market)[0]
    main = main._replace(market=replace(main.market, distinct=False, common_factor=0.0))
    rivals = [None, fixed_roster(main.market)] if main.market.bidders else [None]
    audits = [audit_branch(main, _TYPES, _DRAWS, seed, run_serially, each) for each in rivals]
    paying = [each for each in audits if each.mean_gain > _WORTH_LYING]
    if (worst := max(paying, key=lambda each: each.revenue_lost, default=None)) is None:
        return Lying()
    return Lying(worst.mean_gain, min(max(worst.revenue_lost, 0.0), 1.0))
