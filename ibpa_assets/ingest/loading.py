"""Loading the logs that the settings name, in place of whatever the warehouse held."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import date
from pathlib import Path

from pydantic import BaseModel

from ibpa_assets.errors import InputError
from ibpa_assets.ingest.cleaning.account import Account, refuse_many_rejected
from ibpa_assets.ingest.cleaning.bids import load_bids, reading_window
from ibpa_assets.ingest.cleaning.cautions import warn_of_bids, warn_of_clicks
from ibpa_assets.ingest.cleaning.clicks import load_clicks
from ibpa_assets.ingest.cleaning.currencies import choose_conversion, currency_places
from ibpa_assets.ingest.cleaning.selection import (
    Window,
    choose_files,
    is_per_thousand,
    refuse_unmatched_renames,
)
from ibpa_assets.ingest.discovery import find_files
from ibpa_assets.ingest.reading.decoding import FORMATS
from ibpa_assets.ingest.staging import StagedFile, fingerprint, prune_staged, stage_logs
from ibpa_assets.settings import Settings
from ibpa_assets.settings.logs import LogSettings
from ibpa_assets.warehouse.home import Home
from ibpa_assets.warehouse.sql import (
    Connection,
    fetch_rows,
    fetch_value,
    path_text,
    read_sql,
    run_sql,
    table_names,
    transaction,
)

LOG_TABLES = (
    "auctions",
    "bids",
    "segments",
    "logged_contexts",
    "advertisers",
    "clicks",
    "source_files",
    "rejected_rows",
    "input_rules",
    "input_warnings",
)


class LoadSummary(BaseModel, frozen=True):
    """What the warehouse holds. `fingerprint` follows the data in use, not the files' names.

    With `per_thousand`, bids are for a thousand impressions, so money is for a thousand auctions.
    """

    fingerprint: str
    auctions: int
    bids: int
    segments: int
    advertisers: int
    most_slots: int
    first_day: date | None
    last_day: date | None
    impressions: int
    clicks: int
    currency: str | None
    rejected_rows: int
    warnings: list[str]
    per_thousand: bool = False


def load_logs(con: Connection, home: Home, settings: Settings) -> LoadSummary:
    """Make `LOG_TABLES` hold exactly the named files, or raise and leave them as they were.

    Nothing is done when neither the files nor the settings that bear on them have changed.
    """
    files, warnings = stage_inputs(home, settings)
    how = settings.model_dump(mode="json", include=set(LogSettings.model_fields))
    # The pricing rule changes no row, but whether it is set decides a warning.
    how["unset pricing"] = settings.pricing is None
    inputs = fingerprint([[(file.key, file.path) for file in files], how, warnings])
    known = fetch_value(con, "SELECT summary FROM meta.load WHERE fingerprint = ?", [inputs])
    if known and set(LOG_TABLES) <= set(table_names(con)):
        return LoadSummary.model_validate_json(known)
    with transaction(con):
        summary = fill_tables(con, files, settings, warnings)
        con.execute("DELETE FROM meta.load")
        con.execute("INSERT INTO meta.load VALUES (?, ?)", [inputs, summary.model_dump_json()])
    prune_staged(home, files)
    return summary


def stage_inputs(home: Home, settings: Settings) -> tuple[list[StagedFile], list[str]]:
    """The staged files, and warnings about those that were passed over."""
    if not settings.bids:
        raise InputError("no bids were named", "Give --bids PATH, or set bids in ibpa.toml.")
    files, warnings = stage_logs(home, settings), []
    for kind, locations in (("bids", settings.bids), ("clicks", settings.clicks)):
        tables, others = find_files(locations)
        staged = {file.path for file in files if file.kind == kind}
        if others:
            warnings.append(f"Files that are not named as tables were not read: {_some(others)}.")
        if empty := [path for path in tables if path not in staged]:
            warnings.append(f"Files with no {kind} in them were passed over: {_some(empty)}.")
        if locations and not staged:
            remedy = f"Give {FORMATS}. A file with an unusual ending is read if you name it itself."
            raise InputError(f"there is no file of {kind} here", remedy, locations[0])
    return files, warnings


def _some(paths: Sequence[Path]) -> str:
    more = f" and {len(paths) - 3:,} more" if len(paths) > 3 else ""
    return ", ".join(map(path_text, paths[:3])) + more


def fill_tables(
    con: Connection, files: Sequence[StagedFile], settings: Settings, warnings: Sequence[str]
) -> LoadSummary:
    """Make `LOG_TABLES` anew. A failure leaves them part filled."""
    for tables in ("tables", "auctions", "bids"):
        run_sql(con, f"load/{tables}.sql")
    refuse_unmatched_renames(files, settings)
    account = Account(warnings=list(warnings))
    summary = _load(con, files, settings, account)
    account.store(con)
    return summary


def loaded_summary(con: Connection) -> LoadSummary | None:
    """The summary of the last load, if there has been one."""
    known = fetch_value(con, "SELECT summary FROM meta.load")
    return LoadSummary.model_validate_json(known) if known else None


def _load(
    con: Connection, files: Sequence[StagedFile], settings: Settings, account: Account
) -> LoadSummary:
    """Choose the files in the window, load their bids and clicks, and check the result."""
    all_bids, all_clicks = ([f for f in files if f.kind == kind] for kind in ("bids", "clicks"))
    window = Window.of(settings, all_bids)
    _refuse_no_rows(all_bids, window)
    bids = choose_files(con, all_bids, reading_window(window, settings), account)
    click_window = _click_window(all_clicks, window, account)
    clicks = choose_files(con, all_clicks, click_window, account)
    # Before the sort, so that a bad file fails at once.
    for chosen in filter(None, (bids, clicks)):
        refuse_many_rejected(con, chosen, settings.max_rejected_share)
    conversion = choose_conversion(currency_places(bids), settings)
    names = load_bids(con, bids, settings, window, conversion, account)
    _warn_of_rejected(con, bids, settings, account)
    if not names.segments:
        remedy = "Check the bid column and the window. A bid of zero is taken as no bid."
        raise InputError("no auction has a bid above zero", remedy, bids[0].path)
    if clicks:
        load_clicks(con, clicks, settings, click_window, names, account)
        _warn_of_rejected(con, clicks, settings, account)
    totals = fetch_rows(con, read_sql("load/summary.sql"))[0]
    _refuse_without_clicks(totals["most_slots"], totals["clicks"], bids, clicks)
    if (
        clicks
        and totals["clicks"] == totals["impressions"]
        and not clicks[0].profile.has("impressions")
    ):
        cause = "every row of the click log is a click, so it gives no click rates"
        raise InputError(cause, "Export the impressions that were not clicked too.", clicks[0].path)
    warn_of_clicks(con, clicks, settings, names, account)
    warn_of_bids(con, bids, settings, totals, account)
    for file in (*bids, *clicks):
        if file.profile.in_place:
            file.refuse_if_changed()
    used = [sorted(file.key for file in (*bids, *clicks)), conversion.rates, settings.auction_ids]
    return LoadSummary(
        fingerprint=fingerprint([used, totals]),
        currency=conversion.currency,
        warnings=account.warnings,
        per_thousand=is_per_thousand(bids),
        **totals,
    )


def _warn_of_rejected(
    con: Connection, files: Sequence[StagedFile], settings: Settings, account: Account
) -> None:
    if warning := refuse_many_rejected(con, files, settings.max_rejected_share):
        account.warnings.append(warning)


def _refuse_no_rows(files: Sequence[StagedFile], window: Window) -> None:
    if not any(file.profile.usable + file.profile.rejected for file in files):
        raise _nothing_left(files)
    days = [day for file in files for day in file.profile.days]
    if days and not any(map(window.rows_of, files)):
        cause = f"no bid falls in the window: they run from {min(days)} to {max(days)}"
        raise InputError(cause, "Change first_day, last_day or window_days.", files[0].path)


def _nothing_left(files: Sequence[StagedFile]) -> InputError:
    for file in files:
        if "filtered_out" in file.profile.skipped:
            cause = "the filters leave no bids"
            return InputError(cause, "Check --where, or `where` in the settings.", file.path)
        if "never_competed" in file.profile.skipped:
            cause = f"by {file.profile.columns['status']!r}, no bid competed"
            return InputError(cause, "With --column status= it is left unread.", file.path)
    return InputError("there are no bids below the header", "Export it again.", files[0].path)


def _click_window(files: Sequence[StagedFile], window: Window, account: Account) -> Window:
    """Slot effects change slowly, so an older report is better than none."""
    if any(file.profile.usable for file in files) and not any(map(window.rows_of, files)):
        account.warnings.append("No click report falls in the window, so all their days are used.")
        return Window()
    return window


def _refuse_without_clicks(
    slots: int, clicks: int, bids: Sequence[StagedFile], reports: Sequence[StagedFile]
) -> None:
    if reports and not any(file.profile.usable for file in reports):
        cause = "the click report has no rows with impressions"
        raise InputError(cause, "Export it again.", reports[0].path)
    if slots > 1 and not reports:
        cause = f"auctions have up to {slots} slots, and slot effects need a click report"
        remedy = "Give --clicks PATH, with columns advertiser, slot, impressions and clicks."
        raise InputError(cause, remedy, bids[0].path)
    if slots > 1 and not clicks:
        cause = "the click report has no clicks, so slot effects cannot be estimated"
        raise InputError(cause, "Give a report that covers more days.", reports[0].path)
