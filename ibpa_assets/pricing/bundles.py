"""Menus that list their options: a price for every bundle, or for given lotteries.

A price for each bundle is the class of the paper's appendix "Binary-Allocation Menus". For the
gradient solver, the choice among options is smoothed into a logit choice. With worth w_o, price r_o
and a temperature T, option o is taken with a chance in proportion to exp((w_o - r_o) / T), and
walking away in proportion to 1.
"""

from __future__ import annotations

import numpy as np

from ibpa_assets.core.compiled import kernel
from ibpa_assets.pricing.draws import Draws, listed
from ibpa_assets.pricing.menus import NOT_FOR_SALE, Menus, option_menu

MOST_SEGMENTS = 6
# The temperature as a share of buyers' mean utility: at the first stage, and its factor by stage.
_FIRST_TEMPERATURE, _SHRINK = 0.08, 0.45
_REACH = 14.0  # options this many temperatures below the best are never chosen
_SEEDED_SHARE = 0.05  # of buyers, who are lured to the options that nobody takes at the start


def all_bundles(segments: int) -> np.ndarray:
    """Every non-empty bundle, as [bundles, segments] of zeros and ones."""
    return (np.arange(1, 2**segments)[:, None] >> np.arange(segments) & 1).astype(float)


def bundle_prices(menus: Menus, row: int, probabilities: np.ndarray, ceiling: float) -> np.ndarray:
    """What each of `all_bundles` costs under an additive row, with `ceiling` for the unsold."""
    bundles = all_bundles(len(probabilities))
    prices = menus.fees[row] + bundles @ (probabilities * menus.prices[row])
    has_unsold_segment = prices > NOT_FOR_SALE * 1e-12  # however rare that segment is
    return np.where(has_unsold_segment, ceiling, prices)


class SmoothedOptions:
    """A `SmoothedMenu` of fixed options, whose `point` holds their prices.

    Args:
        shares: How much of each segment each option gives. Shape [options, segments].
    """

    def __init__(
        self,
        shares: np.ndarray,
        prices: np.ndarray,
        draws: Draws,
        probabilities: np.ndarray,
        utility_weight: float,
    ) -> None:
        values, self._weights = listed(draws)
        self._worth = values @ (shares * probabilities).T  # [draws, options]
        self._shares, self._probabilities = shares, probabilities
        self._exact, self._utility_weight = draws.exact, utility_weight
        self.point = np.array(prices, float)

    def seed_unsold_options(self) -> None:
        """Cut the price of each option that hardly anyone takes, until a few draws do.

        Such an option has no gradient, so the solver could never find out that it should sell.
        """
        kept = np.maximum((self._worth - self.point).max(axis=1), 0)
        takers = int(_SEEDED_SHARE * np.count_nonzero(kept) / len(self.point))
        if takers and not self._exact:
            willingness = np.partition(self._worth - kept[:, None], -takers, axis=0)[-takers]
            self.point = np.where(willingness > 0, np.minimum(self.point, willingness), self.point)

    def smooth(self, stage: int) -> tuple[np.ndarray, np.ndarray]:
        kept = (self._worth - self.point).max(axis=1)
        buyers = max(float(self._weights @ (kept >= 0)), 1e-6)
        # On a discrete prior buyers may keep nothing at all, and the temperature must not be zero.
        least = 0.05 * self.point.min() if self._exact else 1e-4 * self.point.max()
        utility = max(float(self._weights @ np.maximum(kept, 0)) / buyers, least, 1e-30)
        self._temperature = _FIRST_TEMPERATURE * _SHRINK**stage * utility
        return np.full(len(self.point), np.sqrt(utility / buyers)), np.zeros(len(self.point))

    def sell(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        self._prices = point
        utility, self._chosen, self._overlap = _logit(
            self._worth, self._weights, point, self._temperature
        )
        return self._chosen @ point + self._utility_weight * utility, self._chosen @ self._shares

    def gradient(self, costs: np.ndarray) -> np.ndarray:
        """A higher price earns more from those who stay, and sends others to the other options."""
        margins = self._prices - self._shares @ (self._probabilities * costs)
        switching = (self._chosen * margins - self._overlap @ margins) / self._temperature
        return (1 - self._utility_weight) * self._chosen - switching

    def menu(self) -> Menus:
        """Only the options that some draw takes, unless none is taken."""
        if self._exact and self._utility_weight < 1:
            return option_menu(*tightened(self._shares, self.point, self._worth))
        gains = self._worth - self.point
        taken = np.unique(gains.argmax(axis=1)[gains.max(axis=1) >= 0])
        if not len(taken):
            return option_menu(self._shares, self.point)
        return option_menu(self._shares[taken], self.point[taken])


def tightened(
    shares: np.ndarray, prices: np.ndarray, worth: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The chosen options, at the highest prices that leave every type's choice as it is.

    Let slack[a, b] be the least that any buyer of option a would pay for a over b. The constraints
    price_a <= price_b + slack[a, b] make the highest prices shortest paths from walking away.

    Args:
        worth: Each type's value of each option. Shape [types, options].
    """
    worth = np.column_stack([np.zeros(len(worth)), worth])  # option 0 is walking away
    best = (worth - np.append(0, prices) * (1 - 1e-9)).argmax(axis=1)
    taken = np.unique(np.append(0, best))
    if len(taken) == 1:
        return shares, prices
    worth, choice = worth[:, taken], np.searchsorted(taken, best)
    slack = np.full((len(taken), len(taken)), np.inf)
    np.minimum.at(slack, choice, worth[np.arange(len(worth)), choice, None] - worth)
    highest = np.append(0, slack[1:, 0])
    for _ in taken:  # Bellman and Ford
        highest[1:] = (slack[1:] + highest).min(axis=1)
    return shares[taken[1:] - 1], highest[1:]


@kernel
def _logit(
    worth: np.ndarray, weights: np.ndarray, prices: np.ndarray, temperature: float
) -> tuple[float, np.ndarray, np.ndarray]:
    """Mean utility, each option's share, and the mean product of each pair's choice chances."""
    size = len(prices)
    chosen, overlap, utility = np.zeros(size), np.zeros((size, size)), 0.0
    near, odds = np.empty(size, np.int64), np.empty(size)  # of the options within reach of the best
    for i in range(len(worth)):
        best = 0.0
        for option in range(size):
            best = max(best, worth[i, option] - prices[option])
        count, floor = 0, best - _REACH * temperature
        for option in range(size):
            gain = worth[i, option] - prices[option]
            if gain > floor:
                near[count] = option
                odds[count] = np.exp((gain - best) / temperature) if gain < best else 1.0
                count += 1
        total = 0.0  # the odds of walking away, and then of everything
        if floor <= 0:
            total = np.exp(-best / temperature) if best > 0 else 1.0
        for a in range(count):
            total += odds[a]
        utility += weights[i] * (best + temperature * np.log(total) if total > 1 else best)
        for a in range(count):
            share = weights[i] * odds[a] / total
            chosen[near[a]] += share
            for b in range(count):
                overlap[near[a], near[b]] += share * odds[b] / total
    return utility, chosen, overlap
