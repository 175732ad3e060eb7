"""An additive menu with both of its choices smoothed: whether to enter, and what to buy."""

from __future__ import annotations

import numpy as np

from ibpa_assets.compiled import inlined, kernel
from ibpa_assets.pricing.draws import BLOCK, Draws
from ibpa_assets.pricing.menus import NOT_FOR_SALE, Menus, additive_menus

# Half-widths of the smoothing, as shares of the mean amount by which a buyer clears the threshold.
_FIRST_WIDTH, _SHRINK = 0.5, 0.55
_ZERO, _HALF, _ONE, _TWO, _THREE = np.array([0, 0.5, 1, 2, 3], np.float32)


class SmoothedTariff:
    """`point` is the entry fee and then the prices of the segments that anyone buys."""

    def __init__(
        self,
        fee: float,
        prices: np.ndarray,
        draws: Draws,
        probabilities: np.ndarray,
        utility_weight: float,
    ) -> None:
        self._draws, self._utility_weight = draws, utility_weight
        self._probabilities = probabilities.astype(np.float32)
        self._prices = prices.astype(np.float32)
        self._surplus = np.empty_like(draws.weights)
        self._open = _margins(draws, self._probabilities, self._prices, self._surplus)[0] > 0
        self._prices[~self._open] = NOT_FOR_SALE
        self.point = np.append(fee, prices[self._open]).astype(float)

    def blur(self, stage: int) -> tuple[np.ndarray, np.ndarray]:
        self._prices[self._open] = self.point[1:]
        buyers, kept = _margins(self._draws, self._probabilities, self._prices, self._surplus)
        weights, fee = self._draws.weights, self.point[0]
        scale = max(float(self._probabilities @ kept + self.point.max() * 1e-6), 1e-30)
        buyers = np.maximum(buyers, 1e-6)
        excess = np.maximum(kept / buyers, 1e-3 * scale)
        entrants = max(float(weights[self._surplus > fee].sum()), 1e-6)
        left = max(float(np.sum(weights * np.maximum(self._surplus - fee, 0))), 1e-3 * scale)
        left /= entrants
        width = _FIRST_WIDTH * _SHRINK**stage
        self._steepness = (0.5 / (width * excess)).astype(np.float32)
        # The entry smoothing stays within the fee, or types that buy nothing would pay it.
        self._entry_width = width * min(left, max(fee, 0.02 * left))
        self.point[0] = max(fee, self._entry_width)
        curvature = np.append(entrants / left, (self._probabilities * buyers / excess)[self._open])
        return curvature**-0.5, np.append(self._entry_width, np.zeros(len(self.point) - 1))

    def sell(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        self._fee, self._prices[self._open] = point[0], point[1:]
        entrants, utility, self._served, self._leaving = _sell(*self._state())
        revenue = self._fee * entrants + (self._probabilities * self._served) @ self._prices
        return revenue + self._utility_weight * utility, self._served

    def slope(self, costs: np.ndarray) -> np.ndarray:
        margins = np.where(self._open, self._prices - costs, 0)
        by_fee, exits = _exits(*self._state(), margins, self._utility_weight)
        by_price = self._probabilities * (self._served - margins * self._leaving - exits)
        return np.append(by_fee, by_price[self._open])

    def menu(self) -> Menus:
        self._prices[self._open] = self.point[1:]
        return additive_menus(self.point[:1], self._prices[None].astype(float))

    def _state(self) -> tuple[Draws, np.ndarray, float, np.ndarray, float, np.ndarray, np.ndarray]:
        tariff = (self._fee, self._prices, self._entry_width, self._steepness)
        return (self._draws, self._probabilities, *tariff, self._surplus)


@inlined
def _ramp(gap: np.float32, steepness: np.float32) -> np.float32:
    return min(max(_HALF + gap * steepness, _ZERO), _ONE)


@inlined
def _step(ramp: np.float32) -> np.float32:
    return ramp * ramp * (_THREE - _TWO * ramp)


@inlined
def _add_surplus(
    values: np.ndarray, probabilities: np.ndarray, prices: np.ndarray, surplus: np.ndarray
) -> None:
    for i in range(BLOCK):
        surplus[i] = _ZERO
    for t in range(len(prices)):
        chance, price = probabilities[t], prices[t]
        for i in range(BLOCK):
            surplus[i] += chance * max(values[t, i] - price, _ZERO)


@kernel
def _margins(
    draws: Draws, probabilities: np.ndarray, prices: np.ndarray, surplus: np.ndarray
) -> np.ndarray:
    """By segment, the share who would buy and their surplus. Fills `surplus` for each draw."""
    totals = np.zeros((2, len(prices)))
    for b in range(len(surplus)):
        values, weights = draws.values[b], draws.weights[b]
        _add_surplus(values, probabilities, prices, surplus[b])
        for t in range(len(prices)):
            buyers, kept, price = _ZERO, _ZERO, prices[t]
            for i in range(BLOCK):
                weight = weights[i]
                buyers += weight if values[t, i] >= price else _ZERO
                kept += weight * max(values[t, i] - price, _ZERO)
            totals[0, t] += buyers
            totals[1, t] += kept
    return totals


@kernel
def _sell(
    draws: Draws,
    probabilities: np.ndarray,
    fee: float,
    prices: np.ndarray,
    entry_width: float,
    steepness: np.ndarray,
    surplus: np.ndarray,
) -> tuple[float, float, np.ndarray, np.ndarray]:
    """Entrants, their utility, and by segment the mass served and its fall per unit of price."""
    served, leaving = np.zeros(len(prices)), np.zeros(len(prices))
    entered = np.empty(BLOCK, np.float32)
    entrants, utility = 0.0, 0.0
    for b in range(len(surplus)):
        values, weights, own = draws.values[b], draws.weights[b], surplus[b]
        _add_surplus(values, probabilities, prices, own)
        for i in range(BLOCK):
            ramp = _ramp(np.float32(own[i] - fee), np.float32(0.5 / entry_width))
            entered[i] = weights[i] * _step(ramp)
            entrants += entered[i]
            # The integral of the step, so that utility's slope is exactly the mass that enters.
            blurred = entry_width * ramp * ramp * ramp * (2 - ramp)
            utility += weights[i] * (blurred + max(own[i] - fee - entry_width, 0.0))
        for t in range(len(prices)):
            mass, edge, price, steep = _ZERO, _ZERO, prices[t], steepness[t]
            for i in range(BLOCK):
                ramp = _ramp(values[t, i] - price, steep)
                mass += entered[i] * _step(ramp)
                edge += entered[i] * ramp * (_ONE - ramp)
            served[t] += mass
            leaving[t] += 6 * steep * edge
    return entrants, utility, served, leaving


@kernel
def _exits(
    draws: Draws,
    probabilities: np.ndarray,
    fee: float,
    prices: np.ndarray,
    entry_width: float,
    steepness: np.ndarray,
    surplus: np.ndarray,
    margins: np.ndarray,
    utility_weight: float,
) -> tuple[float, np.ndarray]:
    """The slope in the fee, and by segment the objective lost as a higher price cuts surplus."""
    exits, stake, by_fee = np.zeros(len(prices)), np.empty(BLOCK, np.float32), 0.0
    for b in range(len(surplus)):
        values, weights, own = draws.values[b], draws.weights[b], surplus[b]
        stake[:] = fee
        for t in range(len(prices)):
            margin, price, steep = (
                np.float32(probabilities[t] * margins[t]),
                prices[t],
                steepness[t],
            )
            for i in range(BLOCK):
                stake[i] += margin * _step(_ramp(values[t, i] - price, steep))
        for i in range(BLOCK):
            ramp = _ramp(np.float32(own[i] - fee), np.float32(0.5 / entry_width))
            density = 3 / entry_width * ramp * (1 - ramp)
            stake[i] = weights[i] * (density * stake[i] + utility_weight * _step(ramp))
            by_fee += weights[i] * _step(ramp) - stake[i]
        for t in range(len(prices)):
            lost, price = _ZERO, prices[t]
            for i in range(BLOCK):
                own_stake = stake[i]
                lost += own_stake if values[t, i] > price else _ZERO
            exits[t] += lost
    return by_fee, exits
