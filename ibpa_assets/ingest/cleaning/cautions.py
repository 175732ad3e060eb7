"""Warnings that take the whole load into account."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import date, timedelta
from typing import Any

from ibpa_assets.ingest.cleaning.account import Account
from ibpa_assets.ingest.cleaning.names import Names
from ibpa_assets.ingest.cleaning.selection import is_per_thousand
from ibpa_assets.ingest.reading.headers import name_parts, quoted
from ibpa_assets.ingest.reading.profiling import Profile
from ibpa_assets.ingest.staging import StagedFile
from ibpa_assets.settings import Settings
from ibpa_assets.settings.phrases import SCALES
from ibpa_assets.warehouse.sql import Connection, fetch_value, read_sql

# No real bid is this large in any currency's units, unless every bid is in millionths.
_LIKE_MICROS = 10_000
# Unless their units differ, the mean reserve lies between these multiples of the least bid and
# of the mean bid.
_LEAST_RESERVE, _MOST_RESERVE = 0.005, 5
_NEARLY_ALL = 0.9
_STATUSES_NAMED = 5


def warn_of_clicks(
    con: Connection, files: Sequence[StagedFile], settings: Settings, names: Names, account: Account
) -> None:
    reported = con.execute("SELECT DISTINCT name FROM clicks ORDER BY name").fetchall()
    account.warnings += names.look_alikes(settings.segment_by, (name for (name,) in reported))
    query = "SELECT min(name) FROM clicks WHERE advertiser IS NULL AND says_total(name)"
    if reported and (name := fetch_value(con, query)):
        account.warnings.append(
            f"The click rows named {name!r} do not add up the others, so they were taken as an"
            " advertiser's. If they are totals, remove them."
        )
    if (
        reported
        and names.advertisers
        and not fetch_value(con, "SELECT count(advertiser) FROM clicks")
    ):
        account.warnings.append(
            f"No advertiser of the click reports, such as {reported[0][0]!r}, is among those of the"
            f" bids, such as {names.advertisers[0]!r}. If another column matches, name it with"
            " --column clicks.advertiser=THEIRS or --column bids.advertiser=THEIRS."
        )
    _warn_of_undated(files, "click rows", settings, account)


def warn_of_bids(
    con: Connection,
    files: Sequence[StagedFile],
    settings: Settings,
    totals: Mapping[str, Any],
    account: Account,
) -> None:
    """`totals` is the row of load/summary.sql."""
    if not totals["advertisers"]:
        named = [file for file in files if file.profile.has("advertiser")]
        account.warn_of(named, "the advertiser column is empty, so bidders are anonymous.")
    _warn_of_undated(files, "bids", settings, account)
    if totals["last_day"] and totals["last_day"] > date.today() + timedelta(days=1):
        account.warnings.append(
            f"Bids are dated up to {totals['last_day']}, which is in the future. Check the time"
            " column. With --column time= it is left unread."
        )
    if settings.where and not account.rows("bids", "filtered_out") + account.rows(
        "clicks", "filtered_out"
    ):
        account.warnings.append("The filters left out no row. Check their values.")
    if totals["most_slots"] > 1 and is_per_thousand(files):
        account.warnings.append(
            "Bids are per thousand impressions and some auctions have several slots. A lower slot"
            " is taken to be worth less, and to cost less, in step with its click rate."
        )
    profiles = [file.profile for file in files]
    account.warnings += _status_warnings(profiles, account.rows("bids", "never_competed"))
    account.warnings += pricing_warnings(profiles, settings)
    account.warnings += _unit_warnings(con, settings)


def _warn_of_undated(
    files: Sequence[StagedFile], rows: str, settings: Settings, account: Account
) -> None:
    if settings.first_day or settings.last_day or settings.window_days:
        column = "time" if rows == "bids" else "day"
        account.warn_of(
            [file for file in files if file.profile.undated],
            f"undated {rows} are used whatever the window. If a column dates them, name it with"
            f" --column {column}=THEIRS.",
        )


def _status_warnings(profiles: Sequence[Profile], left_out: int) -> Iterator[str]:
    column = next((profile.columns["status"] for profile in profiles if profile.has("status")), "")
    if left_out:
        statuses = _some(status for profile in profiles for status in profile.statuses_left_out)
        yield (
            f"{left_out:,} bids never competed, by their {column!r} ({statuses}), and were left"
            " out. With --column status= they are kept."
        )
    if unknown := [status for profile in profiles for status in profile.statuses_unknown]:
        is_one_column = len(name_parts(column)) == 1
        condition = f"{column}!={unknown[0]}" if is_one_column else "COLUMN!=VALUE"
        yield (
            f"Bids whose {column!r} is {_some(unknown)} were taken to have competed. If they did"
            f" not, leave them out, as with --where {quoted(condition)}."
        )


def _some(statuses: Iterable[str]) -> str:
    names = list(dict.fromkeys(statuses))
    more = ", ..." if len(names) > _STATUSES_NAMED else ""
    return ", ".join(map(repr, names[:_STATUSES_NAMED])) + more


def pricing_warnings(profiles: Sequence[Profile], settings: Settings) -> Iterator[str]:
    """First-price bids that are read as GSP bids give values that are too low."""
    rules = {rule for profile in profiles for rule in profile.pricing}
    platform = next((profile.platform for profile in profiles if profile.pricing), None)
    if len(rules) > 1:
        yield (
            f"This {platform} export has both first-price and second-price auctions, and a run"
            " takes one rule for all. Keep one kind with --where, and give its --pricing."
        )
    elif rules == {"first-price"} and settings.pricing is None:
        yield (
            f"The auctions of this {platform} export are first price, but the pricing rule is not"
            ' set. Give --pricing first-price, or set pricing = "first-price".'
        )


def _unit_warnings(con: Connection, settings: Settings) -> Iterator[str]:
    least, mean = con.execute("SELECT min(bid), avg(bid) FROM bids").fetchall()[0]
    if not settings.micros and least >= _LIKE_MICROS:
        yield f"Every bid is at least {_LIKE_MICROS:,}. If they are in micros, set micros = true."
    reserve, under = con.execute(read_sql("load/under_reserve.sql")).fetchall()[0]
    if not reserve or (
        under < _NEARLY_ALL and _LEAST_RESERVE * least < reserve < _MOST_RESERVE * mean
    ):
        return
    sizes = f"The mean reserve is {reserve:.3g} and the mean bid {mean:.3g}"
    if under >= _NEARLY_ALL:
        sizes += f": {under:.0%} of bids lie under their reserve, and cannot win"
    column, power = ("reserve", -1) if reserve > mean else ("bid", 1)
    # A unit is suggested only if it would make the reserve a usual share of the bids.
    fitting = [
        name for name, n in SCALES.items() if n > 1 and 0.05 < reserve / mean * n**power < 1.5
    ]
    yield (
        f'{sizes}. If {column}s are in {fitting[0]}, set units = {{ {column} = "{fitting[0]}" }}.'
        if fitting and not settings.micros
        else f"{sizes}. Check that the right columns are read, and that both have one currency and"
        " are per click or both per thousand. The setting `units` says which they are."
    )
