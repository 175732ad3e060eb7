"""What menus really sell, by the exact choice rule (see `menus`), on weighted draws of values."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ibpa_assets.core.compiled import inlined, lean_kernel
from ibpa_assets.pricing.draws import BLOCK, Draws, aligned_empty
from ibpa_assets.pricing.groups import Groups
from ibpa_assets.pricing.menus import NOT_FOR_SALE, TIE_MARGIN, Menus, take

# Sums over one block stay in single precision, which doubles the draws in each CPU instruction.
_ZERO, _ONE = np.float32(0), np.float32(1)


class Sales(NamedTuple):
    """By level, per bidder. Money is per impression."""

    served: np.ndarray  # [levels, segments] chance of being served, given the segment
    reached: np.ndarray  # [levels, segments] the same, by this level or any before it
    revenue: np.ndarray  # [levels]
    utility: np.ndarray  # [levels]


class _Block(NamedTuple):
    """Workspace: what one block of draws does with the menu at hand."""

    kept: np.ndarray  # [BLOCK] surplus, before any entry fee
    buying: np.ndarray  # [BLOCK] the weight of each draw that buys, and zero for the others
    choices: np.ndarray  # [BLOCK] the option taken, or -1
    gains: np.ndarray  # [BLOCK] from the option being considered
    reached: np.ndarray  # [segments, BLOCK] the most weight that any level so far has served
    reached_totals: np.ndarray  # [segments] its sums

    @classmethod
    def empty(cls, segments: int) -> _Block:
        """With no `segments`, kernels keep no account of what is reached."""
        totals = np.empty(segments, np.float32)
        kept, buying, choices, gains = aligned_empty(4, BLOCK)
        return cls(kept, buying, choices, gains, aligned_empty(segments, BLOCK), totals)


def score_menus(
    menus: Menus,
    groups: Groups,
    draws: Sequence[Draws],
    probabilities: np.ndarray,
    cumulative: bool = True,
) -> Sales:
    """Score `menus`, whose rows run over groups within levels, on each group's `draws`.

    Without `cumulative`, `reached` is left at zero, which is quicker.
    """
    size, segments = len(draws), len(probabilities)
    levels = len(menus.fees) // size
    masses, money = np.zeros((2, levels, segments)), np.zeros((2, levels))
    block = _Block.empty(segments if cumulative else 0)
    probabilities = probabilities.astype(np.float32)
    for g, group_draws in enumerate(draws):
        group_masses, group_money = np.zeros_like(masses), np.zeros_like(money)
        group_menus = take(menus, np.arange(g, levels * size, size))
        sales = Sales(*group_masses, *group_money)
        if group_menus.option_counts.any():
            _sell_any(group_menus, group_draws, probabilities, block, sales)
        else:  # most menus list no options, and need not wait for that kernel to compile
            _sell_additive(group_menus, group_draws, probabilities, block, sales)
        masses += groups.shares[g] * group_masses
        money += groups.shares[g] * groups.weights[g] * group_money
    return Sales(*np.minimum(masses, 1), *money)


@lean_kernel
def _sell_additive(
    menus: Menus, draws: Draws, probabilities: np.ndarray, block: _Block, sales: Sales
) -> None:
    """Add one group's sales to `sales`. A block stays in the cache while every level is tried."""
    for b in range(len(draws.values)):
        _forget_reached(block)
        for level in range(len(menus.fees)):
            _sell_tariff(
                menus, level, draws.values[b], draws.weights[b], probabilities, block, sales
            )


@lean_kernel
def _sell_any(
    menus: Menus, draws: Draws, probabilities: np.ndarray, block: _Block, sales: Sales
) -> None:
    """As `_sell_additive`, where some levels list options."""
    for b in range(len(draws.values)):
        _forget_reached(block)
        values, weights = draws.values[b], draws.weights[b]
        for level in range(len(menus.fees)):
            if menus.option_counts[level]:
                _sell_options(menus, level, values, weights, probabilities, block, sales)
            else:
                _sell_tariff(menus, level, values, weights, probabilities, block, sales)


@inlined
def _forget_reached(block: _Block) -> None:
    for t in range(len(block.reached)):
        block.reached_totals[t] = _ZERO
        for i in range(BLOCK):
            block.reached[t, i] = _ZERO


@inlined
def _sell_tariff(
    menus: Menus,
    level: int,
    values: np.ndarray,
    weights: np.ndarray,
    probabilities: np.ndarray,
    block: _Block,
    sales: Sales,
) -> None:
    """One additive menu, on one block of `values` [segments, BLOCK]."""
    kept, buying, fee = block.kept, block.buying, menus.fees[level]
    for i in range(BLOCK):
        kept[i] = _ZERO
    for t in range(len(probabilities)):
        part = menus.discount_shares[level, t]
        _add_surplus(values, t, menus.prices[level, t], probabilities[t] * (_ONE - part), kept)
        _add_surplus(values, t, menus.discount_prices[level, t], probabilities[t] * part, kept)
    entrants, utility = _ZERO, _ZERO
    for i in range(BLOCK):
        weight = weights[i]
        buying[i] = weight if kept[i] >= fee else _ZERO
        entrants += buying[i]
        utility += weight * max(kept[i] - fee, _ZERO)
    revenue = np.float64(fee * entrants)
    for t in range(len(probabilities)):
        price, low = menus.prices[level, t], menus.discount_prices[level, t]
        part = menus.discount_shares[level, t]
        if entrants > 0 and low < NOT_FOR_SALE / 2:
            served = (_ONE - part) * _serve(values, t, price, _ONE, block)
            revenue += probabilities[t] * served * price
            if part > 0:
                discounted = part * _serve(values, t, low, part, block)
                revenue += probabilities[t] * discounted * low
                served += discounted
            sales.served[level, t] += served
        if len(block.reached):
            sales.reached[level, t] += block.reached_totals[t]
    sales.revenue[level] += revenue
    sales.utility[level] += utility


@inlined
def _add_surplus(values: np.ndarray, t: int, price: float, amount: float, kept: np.ndarray) -> None:
    if amount > 0 and price < NOT_FOR_SALE / 2:
        for i in range(BLOCK):
            kept[i] += amount * max(values[t, i] - price, _ZERO)


@inlined
def _serve(
    values: np.ndarray, t: int, price: float, share: np.float32, block: _Block
) -> np.float32:
    """The mass of entrants who meet a price in segment t. They reach at least `share` of it."""
    buying, reached, mass = block.buying, block.reached, _ZERO
    if len(reached):
        total = _ZERO
        for i in range(BLOCK):
            weight = buying[i]  # loaded before the comparison, so that the loop has no branch
            weight = weight if values[t, i] >= price else _ZERO
            reached[t, i] = most = max(reached[t, i], share * weight)
            mass += weight
            total += most
        block.reached_totals[t] = total
    else:
        for i in range(BLOCK):
            weight = buying[i]
            mass += weight if values[t, i] >= price else _ZERO
    return mass


@inlined
def _sell_options(
    menus: Menus,
    level: int,
    values: np.ndarray,
    weights: np.ndarray,
    probabilities: np.ndarray,
    block: _Block,
    sales: Sales,
) -> None:
    """One menu of options, on one block of `values` [segments, BLOCK]."""
    _choose_options(menus, level, values, probabilities, block)
    for i in range(BLOCK):
        option = int(block.choices[i])
        if option >= 0:
            sales.revenue[level] += weights[i] * menus.option_prices[level, option]
            sales.utility[level] += weights[i] * block.kept[i]
            for t in range(len(probabilities)):
                mass = weights[i] * menus.option_shares[level, option, t]
                sales.served[level, t] += mass
                if len(block.reached) and mass > block.reached[t, i]:
                    block.reached_totals[t] += mass - block.reached[t, i]
                    block.reached[t, i] = mass
    for t in range(len(block.reached)):
        sales.reached[level, t] += block.reached_totals[t]


@inlined
def _choose_options(
    menus: Menus, level: int, values: np.ndarray, probabilities: np.ndarray, block: _Block
) -> None:
    """Set each draw's `choices` and `kept`: the option that leaves it the most, if any does."""
    kept, choices, gains = block.kept, block.choices, block.gains
    for i in range(BLOCK):
        kept[i], choices[i] = _ZERO, -_ONE
    for option in range(menus.option_counts[level]):
        price = menus.option_prices[level, option]
        for i in range(BLOCK):
            gains[i] = -price
        for t in range(len(probabilities)):
            amount = probabilities[t] * menus.option_shares[level, option, t]
            if amount > 0:
                for i in range(BLOCK):
                    gains[i] += amount * values[t, i]
        margin, number = TIE_MARGIN * price, np.float32(option)
        for i in range(BLOCK):
            gain, best, choice = gains[i], kept[i], choices[i]
            better = gain > best + margin
            kept[i], choices[i] = gain if better else best, number if better else choice


def mixed_allocation(
    menus: Menus, group: int, draws: Draws, probabilities: np.ndarray, chances: np.ndarray
) -> np.ndarray:
    """Each draw's shares [blocks, segments, BLOCK] when level k is offered with `chances[k]`."""
    mixed, segments = np.zeros(draws.values.shape), len(probabilities)
    group_menus = take(menus, np.arange(group, len(menus.fees), len(menus.fees) // len(chances)))
    block = _Block.empty(segments)
    unused = Sales(*np.zeros((2, len(chances), segments)), *np.zeros((2, len(chances))))
    unit = draws._replace(weights=np.ones_like(draws.weights))
    _mix(group_menus, unit, probabilities.astype(np.float32), chances, block, unused, mixed)
    return mixed


@lean_kernel
def _mix(
    menus: Menus,
    draws: Draws,
    probabilities: np.ndarray,
    chances: np.ndarray,
    block: _Block,
    sales: Sales,
    mixed: np.ndarray,
) -> None:
    """With weights of 1 and no earlier level, `reached` is the share that each draw buys."""
    for b in range(len(draws.values)):
        values, weights = draws.values[b], draws.weights[b]
        for level in range(len(chances)):
            _forget_reached(block)
            if menus.option_counts[level]:
                _sell_options(menus, level, values, weights, probabilities, block, sales)
            else:
                _sell_tariff(menus, level, values, weights, probabilities, block, sales)
            for t in range(len(probabilities)):
                for i in range(BLOCK):
                    mixed[b, t, i] += chances[level] * block.reached[t, i]
