"""The demo's marketplace: keywords, standing bids with correlated values, and some budgets."""

from __future__ import annotations

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np

from ibpa_assets.budgets.limits import Budgets
from ibpa_assets.core.streams import Stream, generator
from ibpa_assets.estimation.replay import replay
from ibpa_assets.market import Counts, Market
from ibpa_assets.synthetic.auctions import draw_batches
from ibpa_assets.synthetic.contexts import with_contexts
from ibpa_assets.synthetic.markets import with_anonymous_values
from ibpa_assets.synthetic.traffic import Traffic

_SLOTS = {1: 0.2, 2: 0.2, 3: 0.3, 4: 0.3}  # a search page's sponsored results
_CROWDS = (4.0, 9.0)  # the mean number of bidders in a quiet keyword, and in a contested one
# The shares of advertisers that spend their budget today, that have one to spare, and that follow
# a return target within such a budget.
_CAPPED, _SPARE, _TARGETS = 0.15, 0.15, 0.1
_SPARE_BUDGETS, _TARGET_ROAS = (1.4, 3.0), 2.0


def keyword_market(market: Market, keywords: int, correlation: float, seed: int) -> Market:
    """The same advertisers on a search page. Today's reserve follows a keyword's level."""
    market = replace(
        with_anonymous_values(market, correlation),
        slot_effects=market.slot_effects[: max(_SLOTS)],
        slots=Counts.of(_SLOTS),
        reserve_elasticity=1.0,
    )
    return with_contexts(market, keywords, seed, crowds=_CROWDS)


def demo_budgets(market: Market, traffic: Traffic, seed: int) -> Budgets:
    """In money a day of all the traffic, set from what each advertiser spends in the logs."""
    size, rng = len(market.advertisers), generator(seed, Stream.SYNTHETIC_ADVERTISERS, 1)
    spend = np.zeros(size)
    for batch in draw_batches(market, traffic, seed):
        paid = replay(batch.log, market.slot_effects, traffic.pricing).spend
        spend += np.bincount(batch.log.advertiser, paid, size) * traffic.impressions / traffic.days
    kind = np.searchsorted(np.cumsum([_CAPPED, _SPARE, _TARGETS]), rng.permutation(size) / size)
    amounts = spend * np.where(kind == 0, 1.0, rng.uniform(*_SPARE_BUDGETS, size))
    is_limited = (kind <= 2) & (spend > 0)
    targets = _TARGET_ROAS * (is_limited & (kind == 2))
    return Budgets(np.where(is_limited, amounts, np.inf), targets, spend)


def write_budgets(path: Path, market: Market, budgets: Budgets) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["advertiser", "daily_budget", "target_roas"])
        for a in np.flatnonzero(np.isfinite(budgets.amounts)):
            name, target = market.advertisers[a].name, budgets.targets[a] or ""
            writer.writerow([name, f"{budgets.amounts[a]:.4f}", target])
