"""From settings to what the back-test, the bootstrap and the sensitivity table simulate."""

from __future__ import annotations

from dataclasses import replace

from ibpa_assets.auction.mechanisms import (
    GSP_FD,
    GSP_TUNED,
    IBPA_MATCHED,
    IBPA_ROBUST,
    OPT_SB_FD,
    mechanisms_where,
)
from ibpa_assets.counterfactual import Study
from ibpa_assets.settings.model import Settings
from ibpa_assets.settings.study import coarse_study_of, study_of

# Enough that simulation error is small beside the tolerance, and no more than that calls for.
_FEWEST_BACKTEST_AUCTIONS, _MOST_BACKTEST_AUCTIONS = 50_000, 400_000
_BASELINES = (GSP_TUNED, GSP_FD, OPT_SB_FD)  # a study adds today's auction by itself


def backtest_study(settings: Settings) -> Study:
    study = study_of(settings)
    auctions = min(max(study.auctions, _FEWEST_BACKTEST_AUCTIONS), _MOST_BACKTEST_AUCTIONS)
    return replace(study, auctions=auctions)


def sensitivity_study(settings: Settings) -> Study:
    """Without the robust plan: the stress test answers for it, with the plan held fixed."""
    planned = set(mechanisms_where(family="ibpa", rule=settings.rule)) - {IBPA_ROBUST}
    mechanisms = dict.fromkeys([*_BASELINES, IBPA_MATCHED, *planned])
    return replace(coarse_study_of(settings), mechanisms=tuple(mechanisms))


def held_out_study(settings: Settings) -> Study:
    return replace(coarse_study_of(settings), mechanisms=(GSP_TUNED, OPT_SB_FD, IBPA_MATCHED))
