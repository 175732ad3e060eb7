"""Which files to read, and how to read them."""

from __future__ import annotations

import codecs
import re
import unicodedata
from collections.abc import Callable
from datetime import date
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PositiveFloat,
    field_validator,
    model_validator,
)

from ibpa_assets.core.text import clean_label
from ibpa_assets.settings.phrases import RowFilter, Unit
from ibpa_assets.settings.section import Location, Section

MAX_ATTRIBUTES = 12


def currency_code(label: str) -> str:
    """One spelling for a currency, whatever its case, width or trailing full stop."""
    return unicodedata.normalize("NFKC", clean_label(label)).upper().rstrip(".")


def _one_or_many(value: Any) -> Any:
    return [value] if isinstance(value, str | Path) else value


def _comma_separated(value: Any) -> Any:
    return value.split(",") if isinstance(value, str) else value


def _joined(value: Any) -> Any:
    """Several headers for one column, as the command line writes them."""
    is_headers = isinstance(value, list | tuple) and all(isinstance(part, str) for part in value)
    return ",".join(value) if is_headers else value


def _pairs(value: Any) -> Any:
    """Make one flat table of the command line's NAME=THEIRS list, or of TOML's dotted keys."""
    if isinstance(value, dict):
        nested = {kind: table for kind, table in value.items() if isinstance(table, dict)}
        dotted = {f"{kind}.{name}": nested[kind][name] for kind in nested for name in nested[kind]}
        flat = {name: value[name] for name in value if name not in nested} | dotted
        return {name: _joined(theirs) for name, theirs in flat.items()}
    if not isinstance(value, list | tuple):
        return value
    if not all(isinstance(pair, str) and "=" in pair for pair in value):
        raise ValueError("write each one as NAME=THEIRS, such as bid=max_cpc")
    pairs = dict(pair.split("=", 1) for pair in value)
    if len(pairs) < len(set(value)):
        raise ValueError("one name is given two different columns")
    return pairs


def _named(label: str) -> str:
    if not (name := clean_label(label)):
        raise ValueError("a name cannot be empty")
    return name


def _iso_day(value: Any) -> Any:
    # Left alone, pydantic would read a bare number as seconds since 1970.
    if isinstance(value, int | float) or (isinstance(value, str) and value.strip().isdigit()):
        raise ValueError("write a day as year-month-day, such as 2025-05-17")
    return value.strip() if isinstance(value, str) else value


def _checked(parse: Callable[[str], object]) -> AfterValidator:
    """Keep a phrase as the user wrote it, once it is known to parse."""

    def check(text: str) -> str:
        parse(text)
        return text

    return AfterValidator(check)


Headers = Annotated[
    tuple[Annotated[str, AfterValidator(clean_label)], ...], BeforeValidator(_comma_separated)
]
Money = Literal["bid", "reserve", "price_paid", "daily_budget"]
Name = Annotated[str, AfterValidator(_named)]
Currency = Annotated[Name, AfterValidator(currency_code)]
Day = Annotated[date, BeforeValidator(_iso_day)]
Locations = Annotated[tuple[Location, ...], BeforeValidator(_one_or_many)]


class LogSettings(Section):
    bids: Locations = Field(
        (), description="Files, folders or globs of bids.", examples=[["logs/bids-*.csv"]]
    )
    clicks: Locations = Field(
        (),
        description="Files, folders or globs of click reports. One-slot logs need none.",
        examples=[["logs/clicks.csv"]],
    )
    segment_by: Annotated[tuple[Name, ...], BeforeValidator(_comma_separated)] = Field(
        (),
        max_length=MAX_ATTRIBUTES,
        description="The columns whose values make up a segment, in the order of its name.",
        examples=[["device", "audience"]],
    )
    context_by: Annotated[tuple[Name, ...], BeforeValidator(_comma_separated)] = Field(
        (),
        max_length=MAX_ATTRIBUTES,
        description="The columns that advertisers already know of an auction, such as its keyword"
        " or placement. Their values make up a context, in the order of its name.",
        examples=[["keyword", "placement"]],
    )
    columns: Annotated[
        dict[Name, Annotated[str, AfterValidator(clean_label)]], BeforeValidator(_pairs)
    ] = Field(
        {},
        description="Your header for each of our columns, where it is not recognised. Prefix a"
        " name with `bids.`, `clicks.` or `budgets.` to rename it in one kind of file only."
        " An empty header leaves an optional column unread. `auction_id` may be a list of headers.",
        examples=[{"bid": "Offer", "clicks.advertiser": "Campaign"}],
    )
    header: Headers = Field(
        (),
        description="The names of the columns, in order, in files of bids that have no header.",
        examples=[["auction_id", "device", "advertiser", "bid"]],
    )
    click_header: Headers = Field(
        (),
        description="The same for click reports that have no header.",
        examples=[["advertiser", "slot", "impressions", "clicks"]],
    )
    where: Annotated[
        tuple[Annotated[str, _checked(RowFilter.parse)], ...], BeforeValidator(_one_or_many)
    ] = Field(
        (),
        description="Use only the rows that meet all of these conditions on their columns:"
        " `COLUMN=A,B`, `COLUMN!=A,B`, or a comparison with a number.",
        examples=[["country=US,CA", "timeToRespond<=1000"]],
    )
    first_day: Day | None = Field(
        None, description="Leave out dated rows before this day.", examples=[date(2025, 5, 17)]
    )
    last_day: Day | None = Field(
        None, description="Leave out dated rows after this day.", examples=[date(2025, 7, 14)]
    )
    window_days: int | None = Field(
        None,
        ge=1,
        le=36_500,
        description="Use only this many days, ending on `last_day` or else the newest day of bids.",
        examples=[28],
    )
    currency: Currency | None = Field(
        None,
        description="The currency of the results, and of rows that name none.",
        examples=["USD"],
    )
    rates: dict[Currency, PositiveFloat] = Field(
        {},
        description="What one unit of each other currency is worth in the results' currency.",
        examples=[{"EUR": 1.09}],
    )
    micros: bool = Field(False, description="Bids and reserves are in millionths of a unit.")
    units: dict[Money, Annotated[str, _checked(Unit.parse)]] = Field(
        {},
        description="The unit of a column of money, where its header does not say: any of `whole`,"
        " `cents` or `micros`, a currency, and `per click` or `per thousand`, in that order.",
        examples=[{"bid": "per click", "reserve": "micros USD per thousand"}],
    )
    encoding: str | None = Field(
        None,
        description="The code page of text files that are not Unicode.",
        examples=["cp1251"],
    )
    decimal: Literal[".", ","] | None = Field(
        None, description="The decimal mark, for files that leave it open.", examples=[","]
    )
    date_order: Literal["day-first", "month-first", "year-first"] | None = Field(
        None,
        description="How to read a date such as 03/04/2025, in files that leave it open.",
        examples=["day-first"],
    )
    time_digits: Literal["calendar", "unix"] | None = Field(
        None,
        description="Whether a time such as 2035051713 is a date and an hour, or Unix time.",
        examples=["calendar"],
    )
    time_zone: str = Field(
        "UTC",
        description="Where days begin, for times that carry a zone. Others are taken as written.",
    )
    sheet: str | None = Field(
        None,
        description="The sheet to read, in workbooks where several have the right columns.",
        examples=["Bids"],
    )
    first_slot: int = Field(1, ge=0, le=1, description="The top slot's number in click reports.")
    auction_ids: Literal["unique", "daily", "per-file"] | None = Field(
        None,
        description="Whether an auction id is used once, or starts again each day or in each file."
        " Unset, ids are taken as unique unless many turn up on several days.",
        examples=["daily"],
    )
    max_rejected_share: float = Field(
        0.01, ge=0, le=1, description="Fail if more than this share of rows cannot be used."
    )

    @field_validator("segment_by", "context_by")
    @classmethod
    def _each_once(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        if len({name.casefold() for name in names}) < len(names):
            raise ValueError("name each column only once")
        return names

    @field_validator("rates", mode="before")
    @classmethod
    def _one_number_each(cls, rates: Any) -> Any:
        if isinstance(rates, dict):
            if len({currency_code(str(name)) for name in rates}) < len(rates):
                raise ValueError("one currency is given twice")
            if any(isinstance(rate, bool) for rate in rates.values()):
                raise ValueError("each rate must be a number")
        return rates

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            # Encoding something refuses codecs that are not for text, such as base64.
            return codecs.lookup(name).name if name is not None and "a".encode(name) else None
        except LookupError:
            raise ValueError("name a code page such as cp1252, cp1251, gbk or cp932") from None

    @field_validator("time_zone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        import zoneinfo

        if name == "UTC":
            return name
        known = {zone.casefold(): zone for zone in zoneinfo.available_timezones()}
        if (zone := known.get(name.strip().casefold())) is None:
            raise ValueError("name a zone such as UTC, Europe/Berlin or America/New_York")
        return zone

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.first_day and self.last_day and self.first_day > self.last_day:
            raise ValueError("first_day is after last_day")
        if self.currency and self.rates.get(self.currency, 1) != 1:
            raise ValueError(f"rates must give 1 for {self.currency}, the results' own currency")
        return self


class HomeSettings(Section):
    home: Location = Field(
        Path("ibpa-home"),
        validate_default=True,
        description="Where results and state are kept. `--home` and `IBPA_HOME` come first.",
    )
    seed: int = Field(0, ge=0, description="The same seed gives the same result.")
    memory_limit: str = Field(
        "1.5GB",
        description="Memory for the warehouse. Beyond it, DuckDB spills to the home's disk.",
    )

    @field_validator("memory_limit")
    @classmethod
    def _a_size(cls, size: str) -> str:
        parts = re.fullmatch(r"\s*(\d{1,6}(?:\.\d+)?)\s*([MGT])(i?)B?\s*", size, re.IGNORECASE)
        if not parts:
            raise ValueError('write a size such as "500MB" or "4GB"')
        unit = parts[2].upper()
        if float(parts[1]) * 1000 ** "MGT".index(unit) < 200:
            raise ValueError("the warehouse needs at least 200MB")
        return f"{parts[1]}{unit}{parts[3].lower()}B"
