"""Tiny jobs that compile or load the kernels of a run, for workers that have nothing to do yet.

After an installation, two workers so compile half of the kernels each while the logs are read.
"""

from __future__ import annotations

import numpy as np

from ibpa_assets.auction import Plan
from ibpa_assets.auction.fee_plans import PLAIN_VCG, fee_plans
from ibpa_assets.auction.mechanisms import GSP_FD, IBPA_MATCHED, OPT_SB_FD, VCG_FEE
from ibpa_assets.budgets.outcomes import budget_outcomes
from ibpa_assets.counterfactual.design import design_mechanisms
from ibpa_assets.counterfactual.simulation import simulate
from ibpa_assets.counterfactual.study import Study
from ibpa_assets.incentives.audit import audit
from ibpa_assets.market import Advertiser, Counts, Distribution, Market, Prior, Segments
from ibpa_assets.pricing import CurveSettings, fit_curves

_CURVES = CurveSettings(levels=3, draws=256, scoring_draws=256, bands=1, refinements=1)
_AUCTIONS = 100


def pricing_kernels() -> None:
    fit_curves(_market(), _CURVES)


def auction_kernels() -> None:
    """Those that need no curves come first, since another worker is busy with the curves."""
    market = _market().with_correlation(0.5)
    scalar = design_mechanisms(market, Study(_CURVES, _AUCTIONS, mechanisms=(GSP_FD, OPT_SB_FD)))
    simulate(market, scalar, _AUCTIONS)
    budget_outcomes(market, {}, capped_shares=(), autobidding_share=0, auctions=_AUCTIONS)
    simulate(market, {VCG_FEE: fee_plans(market, [PLAIN_VCG])[0]}, _AUCTIONS)
    plan = design_mechanisms(market, Study(_CURVES, mechanisms=(IBPA_MATCHED,)))[IBPA_MATCHED]
    assert isinstance(plan, Plan)
    audit(plan, market, types=1, draws=_AUCTIONS)


def _market() -> Market:
    segments = Segments(("a", "b"), np.full(2, 0.5), np.ones(2))
    advertiser = Advertiser("a", Prior((Distribution.uniform(),) * 2))
    return Market(segments, np.array([1.0, 0.5]), (advertiser,), Counts.of({3: 1.0}))
