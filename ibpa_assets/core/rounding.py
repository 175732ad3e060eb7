"""Prices and bids to three significant digits, as a person would type them."""

from __future__ import annotations

from decimal import ROUND_CEILING, ROUND_FLOOR, Context

# An amount is first rounded to seven digits, so that 0.57 stays 0.57 through single precision.
_DOWN, _UP = (Context(prec=3, rounding=way) for way in (ROUND_FLOOR, ROUND_CEILING))


def rounded_down(amount: float) -> float:
    return float(_DOWN.create_decimal(f"{amount:.6e}"))


def rounded_up(amount: float) -> float:
    return float(_UP.create_decimal(f"{amount:.6e}"))
