"""What is known of each ad platform's export. Each TOML file in this folder describes one."""

from __future__ import annotations

import tomllib
from functools import cache
from pathlib import Path
from typing import Literal

from pydantic import BaseModel

Pricing = Literal["gsp", "first-price"]


class Platform(BaseModel, frozen=True, extra="forbid"):
    """One platform's export of bids.

    A field is named by its header or, in nested records, by the end of its dotted path.
    "id beside imp" is the field `id` of the record that also holds `imp`.

    Attributes:
        signatures: A file is this platform's if it has every field in one of these lists.
        bid_lists: Paths of the bid inside nested records, in order of preference.
        more_bids: Lists that hold more bids, each with the list beside it that they continue.
        columns: For each of our columns, the fields to try in order. Commas join several fields.
        units: As in the setting `units`.
        default_currency: That of a bid or a floor that names none, in a file that names some.
        where: Row filters, applied when the file has their column.
        never_competed: Statuses of bids that were kept out of the auction, beyond the usual words.
        pricing: The pricing rule, unless `pricing_field` gives another.
        pricing_values: The pricing rule for each value of `pricing_field`, in lower case.
        caveat: What the export lacks, which `ibpa init` writes into the settings.
    """

    title: str
    documentation: str
    signatures: list[list[str]]
    bid_lists: list[str] = []
    more_bids: dict[str, str] = {}
    columns: dict[str, list[str]]
    units: dict[str, str] = {}
    default_currency: str = ""
    where: list[str] = []
    never_competed: list[str] = []
    pricing: Pricing | None = None
    pricing_field: str = ""
    pricing_values: dict[str, Pricing] = {}
    caveat: str


@cache
def platforms() -> tuple[Platform, ...]:
    files = sorted(Path(__file__).parent.glob("*.toml"))
    return tuple(Platform(**tomllib.loads(file.read_text(encoding="utf-8"))) for file in files)


@cache
def first_lists() -> dict[str | None, str]:
    return {more: first for each in platforms() for more, first in each.more_bids.items()}
