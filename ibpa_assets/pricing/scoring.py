"""What menus really sell, by the exact choice rule."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ibpa_assets.compiled import inlined, kernel
from ibpa_assets.pricing.draws import BLOCK, Draws
from ibpa_assets.pricing.groups import Groups
from ibpa_assets.pricing.menus import Menus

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
    nothing = np.zeros((0, segments, BLOCK), np.float32)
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
    mixed = np.zeros_like(draws.values)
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
    shares, reached = np.empty((segments, BLOCK), np.float32), np.empty_like(values[0])
    paid, kept, spare = np.empty((3, BLOCK), np.float32)
    for b in range(len(values)):
        reached[:] = 0
        weight = weights[b]
        for k in range(levels):
            row = first + k * step
            if menus.option_counts[row]:
                _choose_option(menus, row, values[b], probabilities, shares, paid, kept, spare)
            else:
                _choose_segments(menus, row, values[b], probabilities, shares, paid, kept, spare)
            for t in range(segments):
                served, ever = _ZERO, _ZERO
                for i in range(BLOCK):
                    reached[t, i] = max(reached[t, i], shares[t, i])
                    served += weight[i] * shares[t, i]
                    ever += weight[i] * reached[t, i]
                masses[0, k, t] += served
                masses[1, k, t] += ever
            for i in range(BLOCK):
                money[0, k] += weight[i] * paid[i]
                money[1, k] += weight[i] * kept[i]
            if len(mixed):
                for t in range(segments):
                    for i in range(BLOCK):
                        mixed[b, t, i] += chances[k] * shares[t, i]
    return masses, money


@inlined
def _choose_segments(
    menus: Menus,
    row: int,
    values: np.ndarray,
    probabilities: np.ndarray,
    shares: np.ndarray,
    paid: np.ndarray,
    kept: np.ndarray,
    enters: np.ndarray,
) -> None:
    fee = menus.fees[row]
    for i in range(BLOCK):
        paid[i], kept[i] = fee, _ZERO
    for t in range(len(probabilities)):
        price, low = menus.prices[row, t], menus.discount_prices[row, t]
        part = menus.discount_shares[row, t]
        full, cheap = probabilities[t] * (_ONE - part), probabilities[t] * part
        for i in range(BLOCK):
            paid[i] += full * price if values[t, i] >= price else _ZERO
            kept[i] += full * max(values[t, i] - price, _ZERO)
        if part > 0:
            for i in range(BLOCK):
                paid[i] += cheap * low if values[t, i] >= low else _ZERO
                kept[i] += cheap * max(values[t, i] - low, _ZERO)
    for i in range(BLOCK):
        enters[i] = _ONE if kept[i] >= fee else _ZERO
        paid[i] *= enters[i]
        kept[i] = max(kept[i] - fee, _ZERO)
    for t in range(len(probabilities)):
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
        for t in range(len(probabilities)):
            share = menus.option_shares[row, option, t]
            for i in range(BLOCK):
                shares[t, i] = share if gain[i] > kept[i] else shares[t, i]
        for i in range(BLOCK):
            paid[i] = price if gain[i] > kept[i] else paid[i]
            kept[i] = max(gain[i], kept[i])
