"""Menus of every class in one table, a row each. Money is per impression and unit of scale.

An additive menu is the two-part tariff of the paper's appendix "Additive-Pricing Menus". A bidder
enters if the sum of p_t max(v_t - price_t, 0) is at least the fee, and then takes every segment
with v_t >= price_t. A menu of options lists shares x_t with a price, and the bidder takes the
option with the highest sum of p_t x_t v_t less its price, if that is positive.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

NOT_FOR_SALE = 1e30  # a price that nobody pays, and that single precision can still hold
# A price that is as good as free, but keeps out bidders to whom the segment is worth nothing.
FREE = 1e-30
# Prices are shaded by a hair, so that rounding never turns away a bidder who is indifferent.
PRICE_SHADING = 1 - 4e-7
FEE_SHADING = 1 - 1e-5
# An option must beat those listed before it by this share of its price, which rounding cannot.
TIE_MARGIN = np.float32(1e-6)


class Menus(NamedTuple):
    """A row with no options is additive: an entry fee, then any segments at their prices.

    A row without a fee may also sell a share of a segment at a discount, which is how it meets a
    cap that falls inside an atom. A row with options lists bundles or lotteries with their prices.
    """

    fees: np.ndarray  # [rows]
    prices: np.ndarray  # [rows, segments]
    discount_prices: np.ndarray  # [rows, segments]
    discount_shares: np.ndarray  # [rows, segments]
    option_counts: np.ndarray  # [rows]
    option_shares: np.ndarray  # [rows, options, segments]
    option_prices: np.ndarray  # [rows, options]


def additive_menus(
    fees: np.ndarray,
    prices: np.ndarray,
    discount_prices: np.ndarray | None = None,
    discount_shares: np.ndarray | None = None,
) -> Menus:
    """Additive rows, from `fees` [rows] and the other arrays [rows, segments], shaded."""
    rows, segments = prices.shape
    shares = np.zeros_like(prices) if discount_shares is None else discount_shares
    discounts = prices if discount_prices is None else np.where(shares > 0, discount_prices, prices)
    return Menus(
        fees=np.asarray(fees * FEE_SHADING, np.float32),
        prices=_shaded(prices),
        discount_prices=_shaded(discounts),
        discount_shares=shares.astype(np.float32),
        option_counts=np.zeros(rows, np.int64),
        option_shares=np.zeros((rows, 0, segments), np.float32),
        option_prices=np.zeros((rows, 0), np.float32),
    )


def _shaded(prices: np.ndarray) -> np.ndarray:
    return np.clip(prices * PRICE_SHADING, FREE, NOT_FOR_SALE).astype(np.float32)


def option_menu(shares: np.ndarray, prices: np.ndarray) -> Menus:
    """One row with the options `shares` [options, segments], dearest first to win ties."""
    order = np.argsort(-prices, kind="stable")
    shares, prices = shares[order], prices[order]
    return additive_menus(np.zeros(1), np.full((1, shares.shape[1]), NOT_FOR_SALE))._replace(
        option_counts=np.array([len(prices)]),
        option_shares=shares[None].astype(np.float32),
        option_prices=(prices[None] * FEE_SHADING).astype(np.float32),
    )


def take(menus: Menus, rows: np.ndarray) -> Menus:
    return Menus(*(array[rows] for array in menus))


def concatenate(parts: Sequence[Menus]) -> Menus:
    width = max(part.option_prices.shape[1] for part in parts)
    padded = [_with_room_for(width, part) for part in parts]
    return Menus(*(np.concatenate(arrays) for arrays in zip(*padded, strict=True)))


def _with_room_for(options: int, menus: Menus) -> Menus:
    if (extra := options - menus.option_prices.shape[1]) == 0:
        return menus
    return menus._replace(
        option_shares=np.pad(menus.option_shares, ((0, 0), (0, extra), (0, 0))),
        option_prices=np.pad(menus.option_prices, ((0, 0), (0, extra))),
    )


def describe(
    menus: Menus,
    row: int,
    names: Sequence[str],
    scale: float = 1.0,
    click_effects: np.ndarray | float = 1.0,
) -> dict[str, Any]:
    """One menu in plain values. Segment prices are divided by `click_effects`, to be per click."""
    if count := menus.option_counts[row]:
        options = zip(menus.option_shares[row, :count], menus.option_prices[row], strict=False)
        return {
            "options": [
                {
                    "shares": {n: _plain(s) for n, s in zip(names, shares, strict=True) if s > 0},
                    "price": _plain(price * scale),
                }
                for shares, price in options
            ]
        }
    units = np.broadcast_to(scale / np.asarray(click_effects), len(names))
    menu: dict[str, Any] = {
        "entry_fee": _plain(menus.fees[row] * scale),
        "prices": {
            name: _plain(price * unit) if price > 2 * FREE else 0.0
            for name, price, unit in zip(names, menus.prices[row], units, strict=True)
            if price < NOT_FOR_SALE / 2
        },
    }
    if discounted := np.flatnonzero(menus.discount_shares[row]).tolist():
        menu["discounts"] = {
            names[t]: {
                "share": _plain(menus.discount_shares[row, t]),
                "price": _plain(menus.discount_prices[row, t] * units[t]),
            }
            for t in discounted
        }
    return menu


def _plain(number: float) -> float:
    """To the six digits that single precision holds."""
    return float(f"{number:.6g}")
