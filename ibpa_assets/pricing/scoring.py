"""What menus really sell, by the exact choice rule."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ibpa_assets.compiled import inlined, kernel
from ibpa_assets.pricing.draws import BLOCK, Draws
from ibpa_assets.pricing.groups import Groups
from ibpa_assets.pricing.menus import NOT_FOR_SALE, TIE_MARGIN, Menus

_ZERO, _ONE = np.float32(0), np.float32(1)


class Sales(NamedTuple):
    """By level, averaged over groups."""

    served: np.ndarray  # [levels, segments] chance of being served, given the segment
    reached: np.ndarray  # [levels, segments] the same, by this level or any before it
    revenue: np.ndarray
    utility: np.ndarray


def score_menus(
    menus: Menus, groups: Groups, draws: Sequence[Draws], probabilities: np.ndarray
) -> Sales:
    """Score `menus`, whose rows run over groups within levels."""
    size, segments = len(draws), len(probabilities)
    levels = len(menus.fees) // size
    masses, money = np.zeros((2, levels, segments)), np.zeros((2, levels))
    nothing = np.zeros((0, segments, BLOCK))
    for g, sample in enumerate(draws):
        mass, paid = _sell(
            menus, g, size, *sample[:2], probabilities.astype(np.float32), np.zeros(0), nothing
        )
        masses += groups.shares[g] * mass
        money += groups.shares[g] * groups.weights[g] * paid
    return Sales(*np.minimum(masses, 1), *money)


def mixed_allocation(
    menus: Menus, group: int, draws: Draws, probabilities: np.ndarray, chances: np.ndarray
) -> np.ndarray:
    """Each draw's allocation [blocks, segments, BLOCK] when level k comes with `chances[k]`."""
    mixed = np.zeros(draws.values.shape)
    size = len(menus.fees) // len(chances)
    _sell(menus, group, size, *draws[:2], probabilities.astype(np.float32), chances, mixed)
    return mixed


@kernel
def _sell(
    menus: Menus,
    first: int,
    step: int,
    values: np.ndarray,
    weights: np.ndarray,
    probabilities: np.ndarray,
    chances: np.ndarray,
    mixed: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    levels, segments = len(menus.fees) // step, len(probabilities)
    masses, money = np.zeros((2, levels, segments)), np.zeros((2, levels))
    shares, reached = np.empty((2, segments, BLOCK), np.float32)
    paid, kept, spare = np.empty((3, BLOCK), np.float32)
    ever = np.empty(segments, np.float32)
    for b in range(len(values)):
        reached.fill(0)
        ever.fill(0)
        own, weight = values[b], weights[b]
        for k in range(levels):
            row = first + k * step
            plain = not (menus.option_counts[row] or len(mixed) or _has_discounts(menus, row))
            if plain:
                _choose_segments(menus, row, own, probabilities, paid, kept, spare)
            elif menus.option_counts[row]:
                _choose_option(menus, row, own, probabilities, shares, paid, kept, spare)
            else:
                _choose_segments(menus, row, own, probabilities, paid, kept, spare)
                _list_shares(menus, row, own, spare, shares)
            for t in range(segments):
                price, served, total = menus.prices[row, t], _ZERO, _ZERO
                if not plain:
                    for i in range(BLOCK):
                        reached[t, i] = max(reached[t, i], weight[i] * shares[t, i])
                        served, total = served + weight[i] * shares[t, i], total + reached[t, i]
                    ever[t] = total
                elif price < NOT_FOR_SALE / 2:
                    for i in range(BLOCK):
                        mass = spare[i] * weight[i]
                        mass = mass if own[t, i] >= price else _ZERO
                        reached[t, i] = most = max(reached[t, i], mass)
                        served, total = served + mass, total + most
                    ever[t] = total
                masses[0, k, t] += served
                masses[1, k, t] += ever[t]
            revenue, utility = _ZERO, _ZERO
            for i in range(BLOCK):
                revenue, utility = revenue + weight[i] * paid[i], utility + weight[i] * kept[i]
            money[0, k] += revenue
            money[1, k] += utility
            for t in range(segments if len(mixed) else 0):
                chance = chances[k]
                for i in range(BLOCK):
                    mixed[b, t, i] += chance * shares[t, i]
    return masses, money


@inlined
def _has_discounts(menus: Menus, row: int) -> np.bool_:
    total = _ZERO
    for t in range(menus.discount_shares.shape[1]):
        total += menus.discount_shares[row, t]
    return total > 0


@inlined
def _choose_segments(
    menus: Menus,
    row: int,
    values: np.ndarray,
    probabilities: np.ndarray,
    paid: np.ndarray,
    kept: np.ndarray,
    enters: np.ndarray,
) -> None:
    fee = menus.fees[row]
    for i in range(BLOCK):
        paid[i], kept[i] = fee, _ZERO
    for t in range(len(probabilities)):
        part = menus.discount_shares[row, t]
        _buy(values, t, menus.prices[row, t], probabilities[t] * (_ONE - part), paid, kept)
        _buy(values, t, menus.discount_prices[row, t], probabilities[t] * part, paid, kept)
    for i in range(BLOCK):
        enters[i] = _ONE if kept[i] >= fee else _ZERO
        paid[i] *= enters[i]
        kept[i] = max(kept[i] - fee, _ZERO)


@inlined
def _buy(
    values: np.ndarray, t: int, price: float, amount: float, paid: np.ndarray, kept: np.ndarray
) -> None:
    if amount > 0 and price < NOT_FOR_SALE / 2:
        cost = amount * price
        for i in range(BLOCK):
            gap = values[t, i] - price
            paid[i] += cost if gap >= 0 else _ZERO
            kept[i] += amount * gap if gap >= 0 else _ZERO


@inlined
def _list_shares(
    menus: Menus, row: int, values: np.ndarray, enters: np.ndarray, shares: np.ndarray
) -> None:
    for t in range(len(shares)):
        price, low = menus.prices[row, t], menus.discount_prices[row, t]
        part = menus.discount_shares[row, t]
        for i in range(BLOCK):
            share = part if values[t, i] >= low else _ZERO
            shares[t, i] = enters[i] * (_ONE if values[t, i] >= price else share)


@inlined
def _choose_option(
    menus: Menus,
    row: int,
    values: np.ndarray,
    probabilities: np.ndarray,
    shares: np.ndarray,
    paid: np.ndarray,
    kept: np.ndarray,
    gain: np.ndarray,
) -> None:
    for i in range(BLOCK):
        paid[i], kept[i] = _ZERO, _ZERO
    for t in range(len(probabilities)):
        for i in range(BLOCK):
            shares[t, i] = _ZERO
    for option in range(menus.option_counts[row]):
        price = menus.option_prices[row, option]
        for i in range(BLOCK):
            gain[i] = -price
        for t in range(len(probabilities)):
            amount = probabilities[t] * menus.option_shares[row, option, t]
            for i in range(BLOCK):
                gain[i] += amount * values[t, i]
        margin = TIE_MARGIN * price
        for t in range(len(probabilities)):
            share = menus.option_shares[row, option, t]
            for i in range(BLOCK):
                shares[t, i] = share if gain[i] > kept[i] + margin else shares[t, i]
        for i in range(BLOCK):
            better = gain[i] > kept[i] + margin
            paid[i], kept[i] = price if better else paid[i], gain[i] if better else kept[i]
