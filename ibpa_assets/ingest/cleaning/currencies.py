"""Bringing bids to one currency, or refusing to."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from ibpa_assets.errors import InputError
from ibpa_assets.ingest.staging import StagedFile
from ibpa_assets.settings.logs import LogSettings, currency_code
from ibpa_assets.warehouse.sql import literal

# What a sign may stand for. It means the first, unless the run names just one of the others.
_SIGNS = {
    "$": ("USD", "CAD", "AUD", "NZD", "SGD", "HKD", "TWD", "MXN", "ARS", "CLP", "COP"),
    "US$": ("USD",),
    "€": ("EUR",),
    "£": ("GBP",),
    "¥": ("JPY", "CNY"),
    "₹": ("INR",),
    "₩": ("KRW",),
    "R$": ("BRL",),
}


@dataclass(frozen=True)
class Conversion:
    """The results' currency, if anything names it, and the rate for each spelling of another."""

    currency: str | None
    rates: dict[str, float]

    def rate(self, currency: str = "currency") -> str:
        """SQL for the rate of a row's bid, or of another `currency` in it."""
        cases = " ".join(f"WHEN {literal(s)} THEN '{r!r}'::DOUBLE" for s, r in self.rates.items())
        return f"CASE {currency} {cases} ELSE 1 END" if cases else "1"

    def reserve_rate(self) -> str:
        return self.rate("coalesce(reserve_currency, currency)")


def currency_places(files: Sequence[StagedFile]) -> dict[str, tuple[Path, int]]:
    """The file and line where each spelling of a currency first stands."""
    return {s: (f.path, line) for f in reversed(files) for s, line in f.profile.currencies.items()}


def choose_conversion(places: Mapping[str, tuple[Path, int]], settings: LogSettings) -> Conversion:
    named = {*map(currency_code, places), *settings.rates, settings.currency or ""}
    codes = {spelling: _code(spelling, named) for spelling in places}
    given = {_code(name, named): rate for name, rate in settings.rates.items()}
    present = sorted(set(codes.values()) - {""})
    base_currency = _results_currency(settings, present, given, named)
    for spelling in sorted(places, key=lambda name: (places[name], name), reverse=True):
        code = codes[spelling]
        if code and code != base_currency and code not in given:
            raise InputError(*_no_rate(code, base_currency, present, given), *places[spelling])
    rates = {s: given[code] for s, code in codes.items() if code and given.get(code, 1) != 1}
    if rates and not settings.currency and (blank := [s for s in codes if not codes[s]]):
        cause = f"this bid names no currency, while others are in {_listed(present)}"
        remedy = 'Name it, or set currency = "..." to that of such bids and of the results.'
        raise InputError(cause, remedy, *places[blank[0]])
    return Conversion(base_currency, rates)


def _code(spelling: str, named: Collection[str]) -> str:
    code = currency_code(spelling)
    meanings = _SIGNS.get(code, (code,))
    likely = [meaning for meaning in meanings if meaning in named]
    return likely[0] if len(likely) == 1 else meanings[0]


def _results_currency(
    settings: LogSettings, present: list[str], given: dict[str, float], named: Collection[str]
) -> str | None:
    """The one that is set, else the one with a rate of 1, else the only one without a rate."""
    if settings.currency:
        return _code(settings.currency, named)
    at_par = [code for code, rate in given.items() if rate == 1]
    unrated = [code for code in present if code not in given]
    return at_par[0] if at_par else unrated[0] if len(unrated) == 1 else None


def _no_rate(
    code: str, base_currency: str | None, present: list[str], given: dict[str, float]
) -> tuple[str, str]:
    base = base_currency or next(other for other in present if other != code and other not in given)
    currencies = _listed(sorted({*present, base}))
    remedy = (
        f'Give rates in the settings file (--config), as in currency = "{base}" and'
        f" rates = {{ {code} = ... }}, with what one {code} is worth in {base}."
    )
    return f"there are several currencies ({currencies}), and {code} has no rate", remedy


def _listed(codes: Sequence[str]) -> str:
    return ", ".join(code[:20] for code in codes[:8]) + (", ..." if len(codes) > 8 else "")
