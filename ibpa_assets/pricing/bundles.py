"""Menus that list their options: a price for every bundle, or for given lotteries."""

from __future__ import annotations

import numpy as np

from ibpa_assets.compiled import kernel
from ibpa_assets.pricing.draws import Draws, listed
from ibpa_assets.pricing.menus import NOT_FOR_SALE, Menus, option_menu

MOST_SEGMENTS = 6
_FIRST_TEMPERATURE, _SHRINK = 0.08, 0.45
_REACH = 14.0  # options this many temperatures below the best are never chosen


def all_bundles(segments: int) -> np.ndarray:
    """Every non-empty bundle, as [bundles, segments] of zeros and ones."""
    return (np.arange(1, 2**segments)[:, None] >> np.arange(segments) & 1).astype(float)


def bundle_prices(menus: Menus, row: int, probabilities: np.ndarray, ceiling: float) -> np.ndarray:
    """What each of `all_bundles` costs under an additive row, with `ceiling` for the unsold."""
    bundles = all_bundles(len(probabilities))
    prices = menus.fees[row] + bundles @ (probabilities * menus.prices[row])
    return np.where(prices > NOT_FOR_SALE * 1e-12, ceiling, prices)


class SmoothedOptions:
    """Logit choice among fixed options and walking away. `point` holds the options' prices."""

    def __init__(
        self,
        shares: np.ndarray,
        prices: np.ndarray,
        draws: Draws,
        probabilities: np.ndarray,
        utility_weight: float,
    ) -> None:
        self._values, self._weights = listed(draws)
        self._worth = self._values @ (shares * probabilities).T
        self._shares, self._probabilities = shares, probabilities
        self._exact, self._utility_weight = draws.exact, utility_weight
        self.point = np.array(prices, float)

    def blur(self, stage: int) -> tuple[np.ndarray, np.ndarray]:
        kept = (self._worth - self.point).max(axis=1)
        buyers = max(float(self._weights @ (kept >= 0)), 1e-6)
        least = 0.05 * self.point.min() if self._exact else 1e-4 * self.point.max()
        excess = max(float(self._weights @ np.maximum(kept, 0)) / buyers, least, 1e-30)
        self._temperature = _FIRST_TEMPERATURE * _SHRINK**stage * excess
        return np.full(len(self.point), np.sqrt(excess / buyers)), np.zeros(len(self.point))

    def sell(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        self._prices = point
        utility, self._chosen, self._overlap = _logit(
            self._worth, self._weights, point, self._temperature
        )
        return self._chosen @ point + self._utility_weight * utility, self._chosen @ self._shares

    def slope(self, costs: np.ndarray) -> np.ndarray:
        margins = self._prices - self._shares @ (self._probabilities * costs)
        switching = (self._chosen * margins - self._overlap @ margins) / self._temperature
        return (1 - self._utility_weight) * self._chosen - switching

    def menu(self) -> Menus:
        if self._exact and self._utility_weight < 1:
            return option_menu(*tightened(self._shares, self.point, self._worth))
        gains = self._worth - self.point
        used = np.unique(gains.argmax(axis=1)[gains.max(axis=1) >= 0])
        return option_menu(*(x[used] if len(used) else x for x in (self._shares, self.point)))


def tightened(
    shares: np.ndarray, prices: np.ndarray, worth: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The chosen options, at the highest prices that leave every type's choice as it is."""
    gains = np.column_stack([np.zeros(len(worth)), worth - prices * (1 - 1e-9)])
    used, choice = np.unique(np.append(0, gains.argmax(axis=1)), return_inverse=True)
    if len(used) == 1:
        return shares, prices
    worth = np.column_stack([np.zeros(len(worth)), worth])[:, used]
    # slack[a, b]: how much more than b the buyers of a would pay for a. Prices are shortest paths.
    slack = np.full((len(used), len(used)), np.inf)
    np.minimum.at(slack, choice[1:], worth[np.arange(len(worth)), choice[1:], None] - worth)
    highest = np.append(0, slack[1:, 0])
    for _ in used:
        highest[1:] = (slack[1:] + highest).min(axis=1)
    return shares[used[1:] - 1], highest[1:]


@kernel
def _logit(
    worth: np.ndarray, weights: np.ndarray, prices: np.ndarray, temperature: float
) -> tuple[float, np.ndarray, np.ndarray]:
    """Mean utility, each option's share, and the mean product of each pair's choice chances."""
    size = len(prices)
    chosen, overlap, utility = np.zeros(size), np.zeros((size, size)), 0.0
    near, odds = np.empty(size, np.int64), np.empty(size)
    for i in range(len(worth)):
        best = 0.0
        for o in range(size):
            best = max(best, worth[i, o] - prices[o])
        count, floor = 0, best - _REACH * temperature
        for o in range(size):
            if worth[i, o] - prices[o] > floor:
                near[count], odds[count] = o, (worth[i, o] - prices[o] - best) / temperature
                count += 1
        total = 0.0 if floor > 0 else np.exp(-best / temperature) if best > 0 else 1.0
        for a in range(count):
            odds[a] = np.exp(odds[a]) if odds[a] < 0 else 1.0
            total += odds[a]
        utility += weights[i] * (best + temperature * np.log(total) if total > 1 else best)
        for a in range(count):
            share = weights[i] * odds[a] / total
            chosen[near[a]] += share
            for b in range(count):
                overlap[near[a], near[b]] += share * odds[b] / total
    return utility, chosen, overlap
