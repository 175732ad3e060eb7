"""An additive menu with both of its choices smoothed: whether to enter, and what to buy.

With fee f and prices r_t, a draw's surplus is S = sum of p_t max(v_t - r_t, 0). Each yes-or-no
choice becomes the smooth step H(x) = 3x^2 - 2x^3, with x rising from 0 to 1 across a window around
the threshold. So a draw enters with weight E = H(S against f), buys B_t = H(v_t against r_t), and

    revenue = E[E (f + sum of p_t r_t B_t)],        served_t = E[E B_t].
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ibpa_assets.core.compiled import inlined, lean_kernel
from ibpa_assets.pricing.draws import BLOCK, Draws, aligned_empty
from ibpa_assets.pricing.menus import NOT_FOR_SALE, Menus, additive_menus

# Half-widths of the windows, as shares of the mean amount by which a buyer clears the threshold:
# at the first stage, and the factor by which each later stage shrinks them.
_FIRST_WIDTH, _SHRINK = 0.5, 0.55
_LEAST_MASS = 1e-6  # stands in for a mass of zero in a denominator
_LEAST_EXCESS = 1e-3  # of the mean surplus, so that a window never closes on an atom
_LEAST_FEE = 0.02  # of entrants' mean utility: the entry window is as wide as for this fee at least
_ZERO, _HALF, _ONE, _TWO, _THREE = np.array([0, 0.5, 1, 2, 3], np.float32)


class _Interest(NamedTuple):
    """By open segment and ignoring the fee: the share who would buy, and their surplus."""

    buyers: np.ndarray
    surplus: np.ndarray


class _Tariff(NamedTuple):
    """The menu and its windows, as the kernels take them. Arrays cover the open segments only."""

    segments: np.ndarray  # the index of each in the draws
    probabilities: np.ndarray
    prices: np.ndarray
    steepness: np.ndarray  # 1 / the width of each price's window
    fee: float
    entry_width: float  # half the width of the fee's window


class SmoothedTariff:
    """A `SmoothedMenu`. Its `point` is the fee, then the prices of segments that anyone buys."""

    def __init__(
        self,
        fee: float,
        prices: np.ndarray,
        draws: Draws,
        probabilities: np.ndarray,
        utility_weight: float,
    ) -> None:
        self._draws, self._utility_weight = draws, float(utility_weight)
        self._all_segments = len(prices)
        self._surplus = aligned_empty(
            *draws.weights.shape
        )  # of each draw, at the last prices tried
        self._workspace = aligned_empty(BLOCK)
        everything = _Tariff(
            segments=np.arange(len(prices)),
            probabilities=probabilities.astype(np.float32),
            prices=prices.astype(np.float32),
            steepness=np.zeros(len(prices), np.float32),
            fee=fee,
            entry_width=1.0,
        )
        is_open = self._buyers_and_surplus(everything).buyers > 0
        self._tariff = everything._replace(
            segments=everything.segments[is_open],
            probabilities=everything.probabilities[is_open],
            steepness=everything.steepness[is_open],
        )
        self.point = np.append(fee, prices[is_open]).astype(float)

    def smooth(self, stage: int) -> tuple[np.ndarray, np.ndarray]:
        """Set the windows. A price's unit is 1 / sqrt(the objective's rough curvature in it)."""
        tariff, weights = self._at(self.point), self._draws.weights
        buyers, surplus = self._buyers_and_surplus(tariff)
        mean_surplus = tariff.probabilities @ surplus + self.point.max() * 1e-6
        least_excess = _LEAST_EXCESS * max(float(mean_surplus), 1e-30)
        buyers = np.maximum(buyers, _LEAST_MASS)
        excess = np.maximum(surplus / buyers, least_excess)  # of a buyer's value over the price
        after_fee = self._surplus - np.float32(tariff.fee)
        entrants = max(float(np.vdot(weights, after_fee > 0)), _LEAST_MASS)
        utility = max(float(np.vdot(weights, np.maximum(after_fee, 0))), least_excess) / entrants

        width = _FIRST_WIDTH * _SHRINK**stage
        # The entry window stays within the fee, or types that buy nothing would pay it.
        entry_width = width * min(utility, max(tariff.fee, _LEAST_FEE * utility))
        steepness = (0.5 / (width * excess)).astype(np.float32)
        self._tariff = tariff._replace(steepness=steepness, entry_width=entry_width)
        self.point[0] = max(tariff.fee, entry_width)
        curvature = np.append(entrants / utility, tariff.probabilities * buyers / excess)
        return curvature**-0.5, np.append(entry_width, np.zeros(len(buyers)))

    def sell(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        tariff = self._tariff = self._at(point)
        self._served, self._leaving = np.zeros((2, len(tariff.segments)))
        entrants, utility = _sell(
            self._draws, tariff, self._surplus, self._workspace, self._served, self._leaving
        )
        revenue = tariff.fee * entrants + (tariff.probabilities * self._served) @ tariff.prices
        served = np.zeros(self._all_segments)
        served[tariff.segments] = self._served
        return revenue + self._utility_weight * utility, served

    def gradient(self, costs: np.ndarray) -> np.ndarray:
        """A higher price earns more from those who stay, and loses buyers and then entrants."""
        tariff = self._tariff
        margins, exits = tariff.prices - costs[tariff.segments], np.zeros(len(tariff.segments))
        by_fee = _exits(
            self._draws,
            tariff,
            self._surplus,
            self._workspace,
            margins,
            self._utility_weight,
            exits,
        )
        by_price = tariff.probabilities * (self._served - margins * self._leaving - exits)
        return np.concatenate([[by_fee], by_price])

    def menu(self) -> Menus:
        prices = np.full((1, self._all_segments), NOT_FOR_SALE)
        prices[0, self._tariff.segments] = self.point[1:]
        return additive_menus(self.point[:1], prices)

    def _at(self, point: np.ndarray) -> _Tariff:
        return self._tariff._replace(fee=float(point[0]), prices=point[1:].astype(np.float32))

    def _buyers_and_surplus(self, tariff: _Tariff) -> _Interest:
        totals = _Interest(*np.zeros((2, len(tariff.segments))))
        _add_buyers_and_surplus(self._draws, tariff, self._surplus, totals)
        return totals


@inlined
def _ramp(gap: np.float32, steepness: np.float32) -> np.float32:
    """How far across its window a gap from the threshold lies, from 0 to 1."""
    return min(max(_HALF + gap * steepness, _ZERO), _ONE)


@inlined
def _step(ramp: np.float32) -> np.float32:
    return ramp * ramp * (_THREE - _TWO * ramp)


@inlined
def _set_surplus(values: np.ndarray, tariff: _Tariff, surplus: np.ndarray) -> None:
    for i in range(BLOCK):
        surplus[i] = _ZERO
    for k in range(len(tariff.segments)):
        row, chance, price = values[tariff.segments[k]], tariff.probabilities[k], tariff.prices[k]
        for i in range(BLOCK):
            surplus[i] += chance * max(row[i] - price, _ZERO)


@lean_kernel
def _add_buyers_and_surplus(
    draws: Draws, tariff: _Tariff, surplus: np.ndarray, totals: _Interest
) -> None:
    """Add to `totals`, and set each draw's `surplus`."""
    for b in range(len(surplus)):
        values, weights = draws.values[b], draws.weights[b]
        _set_surplus(values, tariff, surplus[b])
        for k in range(len(tariff.segments)):
            row, price, buyers, kept = values[tariff.segments[k]], tariff.prices[k], _ZERO, _ZERO
            for i in range(BLOCK):
                weight = weights[i]
                buyers += weight if row[i] >= price else _ZERO
                kept += weight * max(row[i] - price, _ZERO)
            totals.buyers[k] += buyers
            totals.surplus[k] += kept


@lean_kernel
def _sell(
    draws: Draws,
    tariff: _Tariff,
    surplus: np.ndarray,
    entered: np.ndarray,
    served: np.ndarray,
    leaving: np.ndarray,
) -> tuple[float, float]:
    """The mass that enters, and its utility. It also sets each draw's `surplus`.

    By open segment, it adds the mass served to `served`, and to `leaving` the rate at which
    entrants stop buying as the price rises. `entered` [BLOCK] is workspace.
    """
    fee, width = np.float32(tariff.fee), np.float32(tariff.entry_width)
    entry_steepness, entrants, utility = _HALF / width, 0.0, 0.0
    for b in range(len(surplus)):
        values, weights, kept = draws.values[b], draws.weights[b], surplus[b]
        _set_surplus(values, tariff, kept)
        block_entrants, block_utility = _ZERO, _ZERO
        for i in range(BLOCK):
            ramp = _ramp(kept[i] - fee, entry_steepness)
            entered[i] = weights[i] * _step(ramp)
            block_entrants += entered[i]
            # The integral of the step, so that utility's slope is exactly the mass that enters.
            in_window = width * ramp * ramp * ramp * (_TWO - ramp)
            block_utility += weights[i] * (in_window + max(kept[i] - fee - width, _ZERO))
        entrants += block_entrants
        utility += block_utility
        for k in range(len(tariff.segments)):
            row, price, steepness = (
                values[tariff.segments[k]],
                tariff.prices[k],
                tariff.steepness[k],
            )
            mass, on_edge = _ZERO, _ZERO
            for i in range(BLOCK):
                ramp = _ramp(row[i] - price, steepness)
                mass += entered[i] * _step(ramp)
                on_edge += entered[i] * ramp * (_ONE - ramp)
            served[k] += mass
            leaving[k] += 6 * steepness * on_edge  # H'(x) = 6x(1 - x)
    return entrants, utility


@lean_kernel
def _exits(
    draws: Draws,
    tariff: _Tariff,
    surplus: np.ndarray,
    losses: np.ndarray,
    margins: np.ndarray,
    utility_weight: float,
    exits: np.ndarray,
) -> float:
    """The objective's slope in the fee, at the tariff that `surplus` was set for.

    A draw that loses surplus becomes less likely to enter, and takes with it its fee and the
    `margins` over cost on all that it buys. `losses` [BLOCK] is workspace for that loss per unit of
    surplus. By open segment, the losses of the draws that buy it are added to `exits`.
    """
    fee, entry_steepness = np.float32(tariff.fee), np.float32(0.5 / tariff.entry_width)
    weight_on_utility, by_fee = np.float32(utility_weight), 0.0
    for b in range(len(surplus)):
        values, weights, kept = draws.values[b], draws.weights[b], surplus[b]
        for i in range(BLOCK):
            losses[i] = fee
        for k in range(len(tariff.segments)):
            row, price, steepness = (
                values[tariff.segments[k]],
                tariff.prices[k],
                tariff.steepness[k],
            )
            margin = np.float32(tariff.probabilities[k] * margins[k])
            for i in range(BLOCK):
                losses[i] += margin * _step(_ramp(row[i] - price, steepness))
        block_slope = _ZERO
        for i in range(BLOCK):
            ramp = _ramp(kept[i] - fee, entry_steepness)
            density = _TWO * _THREE * entry_steepness * ramp * (_ONE - ramp)
            losses[i] = weights[i] * (density * losses[i] + weight_on_utility * _step(ramp))
            block_slope += weights[i] * _step(ramp) - losses[i]
        by_fee += block_slope
        for k in range(len(tariff.segments)):
            row, price, lost = values[tariff.segments[k]], tariff.prices[k], _ZERO
            for i in range(BLOCK):
                loss = losses[i]
                lost += loss if row[i] > price else _ZERO
            exits[k] += lost
    return by_fee
