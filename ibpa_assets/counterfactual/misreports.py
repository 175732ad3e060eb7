"""Misreports worth trying: plain ones for any rule, and a search for rules that offer menus."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ibpa_assets.auction import Plan
from ibpa_assets.auction.ibpa import LayeredRule
from ibpa_assets.auction.tariffs import group_of, purchase, score_weight, unit_price
from ibpa_assets.compiled import kernel
from ibpa_assets.counterfactual.trials import Bidder, Opposition
from ibpa_assets.pricing.menus import Menus

_FACTORS = np.array([0.0, 0.3, 0.6, 0.8, 0.92, 1.1, 1.3, 1.8, 4.0])


def plain_lies(values: np.ndarray, probabilities: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Shade, inflate, flatten or sharpen the bid, hide part of it, or pose as an `other` bidder."""
    mean = probabilities @ values
    high, sharpened = values >= mean, np.maximum(2 * values - mean, 0)
    shapes = [np.full_like(values, mean), sharpened, values * high, values * ~high, other]
    tilted = [values * np.where(high, 0.7, 1.0), values * np.where(high, 1.4, 0.7)]
    return np.array([*(values * factor for factor in (0.5, 0.75, 0.9, 1.25)), *shapes, *tilted])


class MenuSearch:
    """Under a layered rule a bidder faces a mix of menus in each segment, set by its rivals alone.

    That makes a bid's expected utility cheap to compute, so the whole vector can be searched.
    """

    def __init__(self, plan: Plan, rule: LayeredRule, bidder: Bidder) -> None:
        table, advertiser = rule.tariffs, bidder.advertiser
        group = group_of(table, advertiser, bidder.quality)
        start, end = table.starts[group : group + 2]
        self._scores = score_weight(table, advertiser, bidder.quality) * table.slopes[start:end]
        self._units = plan.segments.click_effects / table.scales[advertiser]
        self._truth = (bidder.values * self._units).astype(np.float32).astype(float)
        self._fixed = (
            table.menus,
            start,
            plan.segments.probabilities,
            rule.proportional,
            self._truth,
        )

    def best_lie(self, starts: np.ndarray, sides: Sequence[Opposition]) -> np.ndarray | None:
        """The best bid against the first side, if it clearly beats the truth against the others."""
        offers, *checks = (side.offers(self._scores) for side in sides)
        bids = [self._truth, *(starts * self._units)]
        start = max(bids, key=lambda bid: _utility(*self._fixed, offers, bid))
        reach = max(float(start.max()), float(self._truth.max()))
        lie = _climb(*self._fixed, offers, start.copy(), reach)
        honest, lying = np.array(
            [[_utility(*self._fixed, check, bid) for check in checks] for bid in (self._truth, lie)]
        )
        margin = 2.5 * np.std(lying - honest, ddof=1) / np.sqrt(len(checks))
        pays = np.mean(lying - honest) > margin + 1e-3 * abs(honest.mean())
        return lie / self._units if pays else None


@kernel
def _utility(
    menus: Menus,
    start: int,
    probabilities: np.ndarray,
    proportional: bool,
    truth: np.ndarray,
    offers: np.ndarray,
    bid: np.ndarray,
) -> float:
    total = 0.0
    for k in range(len(offers)):
        row = start + k
        bought = purchase(menus, row, bid, probabilities, 0)
        if bought.volume > 0:
            # The price of an impression is a flat part plus a part in proportion to the bid.
            flat = unit_price(proportional, 0.0, bought)
            rate = unit_price(proportional, 1.0, bought) - flat
            for t in range(len(bid)):
                if menus.option_counts[row]:
                    share = purchase(menus, row, bid, probabilities, t)[0]
                else:
                    part = menus.discount_shares[row, t] * (bid[t] >= menus.discount_prices[row, t])
                    share = 1.0 if bid[t] >= menus.prices[row, t] else part
                total += probabilities[t] * offers[k, t] * share * (truth[t] - flat - rate * bid[t])
    return total


@kernel
def _climb(
    menus: Menus,
    start: int,
    probabilities: np.ndarray,
    proportional: bool,
    truth: np.ndarray,
    offers: np.ndarray,
    bid: np.ndarray,
    reach: float,
) -> np.ndarray:
    """Change one segment at a time, and then all together, for as long as that pays."""
    best = _utility(menus, start, probabilities, proportional, truth, offers, bid)
    for _ in range(2 if len(bid) > 16 else 12):
        before = best
        for t in range(len(bid) + 1):
            base, trial = bid.copy(), bid.copy()
            for step in range(len(_FACTORS) + 3):
                factor = _FACTORS[step % len(_FACTORS)]
                if t == len(bid):
                    trial = base * factor
                elif step < len(_FACTORS):
                    trial[t] = base[t] * factor
                else:
                    trial[t] = reach * (step - len(_FACTORS) + 1) ** 2 / 9
                gain = _utility(menus, start, probabilities, proportional, truth, offers, trial)
                if gain > best + 1e-5 * abs(best):
                    best, bid = gain, trial.copy()
        if best == before:
            break
    return bid
