"""An advertiser's tariffs as tables for people to read."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

MOST_COLUMNS = 8

Tariff = dict[str, Any]


class PriceList(NamedTuple):
    """Rows are lists, since a segment may have the same name as another column."""

    headings: list[str]
    rows: list[list[Any]]
    legend: str


def all_levels(tariffs: Sequence[Tariff], segments: Sequence[str]) -> PriceList:
    """One row a level, with each segment's price if they fit across a page."""
    itemised = len(segments) <= MOST_COLUMNS
    counted = [key for key in ("discounts", "options") if any(key in t for t in tariffs)]
    headings = ["level", "quantile", "score", "entry fee"]
    headings += segments if itemised else ["segments on sale", "lowest price", "highest price"]
    rows = []
    for tariff in tariffs:
        prices = tariff.get("prices", {})
        row = [tariff["level"], tariff["quantile"], tariff["score"], tariff.get("entry_fee")]
        if itemised:
            row += [prices.get(name) for name in segments]
        else:
            amounts = prices.values()
            row += [len(prices), min(amounts, default=None), max(amounts, default=None)]
        rows.append(row + [len(tariff.get(key, ())) for key in counted])
    legend = "Entry fees are per impression, and segment prices per click."
    if itemised:
        legend += " A blank is not in that tariff."
    if counted or not itemised:
        legend += " --level N prints one tariff in full."
    return PriceList(headings + counted, rows, legend + _above_prior(tariffs[0] if tariffs else {}))


def one_level(tariff: Tariff) -> PriceList:
    if "options" in tariff:
        rows = [
            [option["price"], ", ".join(f"{x:g} of {name}" for name, x in option["shares"].items())]
            for option in tariff["options"]
        ]
        legend = "Take one option. Prices are per impression."
        return PriceList(["price", "buys"], rows, legend + _above_prior(tariff))
    rows = [[name, 1, price] for name, price in tariff["prices"].items()]
    rows += [
        [name, cut["share"], cut["price"]] for name, cut in tariff.get("discounts", {}).items()
    ]
    legend = f"The entry fee is {tariff['entry_fee']:g} per impression."
    return PriceList(
        ["segment", "share", "price per click"], sorted(rows), legend + _above_prior(tariff)
    )


def _above_prior(tariff: Tariff) -> str:
    """A sentence on the open prices, which the tightest tariff lists if the plan has them."""
    if "above_prior" not in tariff:
        return ""
    terms = tariff["above_prior"]
    least = terms["least_prices"].values()
    low, high = f"{min(least):.4g}", f"{max(least):.4g}"
    start = low if low == high else f"{low} to {high} by segment"
    return (
        f" Beside these tariffs every segment is sold with no fee, from {start},"
        " at a price that rises with the rival's score (--json gives the terms)."
        f" Where {terms['crowd']} or more advertisers have a score, the auction is VCG."
    )
