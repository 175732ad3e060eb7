"""Which files and days a load uses, and whether those files can be used together."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta

from ibpa_assets.errors import InputError
from ibpa_assets.ingest.cleaning.account import Account
from ibpa_assets.ingest.reading.files import ROWS_FILE, large_file_rows
from ibpa_assets.ingest.reading.headers import renames
from ibpa_assets.ingest.reading.kinds import KINDS
from ibpa_assets.ingest.reading.raw import LINE_BITS
from ibpa_assets.ingest.staging import StagedFile
from ibpa_assets.settings.logs import LogSettings
from ibpa_assets.settings.phrases import PER_CLICK, PER_THOUSAND
from ibpa_assets.warehouse.sql import Connection, parquet_source, path_text

_ABSENT = {
    "advertiser": "its bidders are anonymous",
    "ad": "each advertiser keeps only its best bid in an auction",
    "quality": "its bids have no quality scores",
    "slots": "its auctions have one slot",
    "reserve": "its auctions have no reserve",
    "price_paid": "its winners' prices are unknown",
    "time": "its rows are undated",
    "day": "its rows are undated",
}


@dataclass(frozen=True)
class Window:
    """The days to use, both ends included. Undated rows are always used."""

    first: date = date.min
    last: date = date.max

    @classmethod
    def of(cls, settings: LogSettings, bids: Sequence[StagedFile]) -> Window:
        first, last = settings.first_day or date.min, settings.last_day or date.max
        newest = max((day for file in bids for day in file.profile.days), default=None)
        if settings.window_days and (end := settings.last_day or newest):
            start = date.fromordinal(max(end.toordinal() - settings.window_days + 1, 1))
            return cls(max(first, start), end)
        return cls(first, last)

    @property
    def is_open(self) -> bool:
        return self == Window()

    def widened(self) -> Window:
        """With a day more at each end, so that an auction that runs past midnight is seen whole."""
        day = timedelta(days=1)
        return Window(max(self.first, date.min + day) - day, min(self.last, date.max - day) + day)

    def rows_of(self, file: StagedFile) -> int:
        days = file.profile.days
        return file.profile.undated + sum(
            n for d, n in days.items() if self.first <= d <= self.last
        )

    def condition(self) -> str:
        if self.is_open:
            return "true"
        return f"(day IS NULL OR day BETWEEN DATE '{self.first}' AND DATE '{self.last}')"


def choose_files(
    con: Connection, files: Sequence[StagedFile], window: Window, account: Account
) -> list[StagedFile]:
    """The files of one kind that have something to add. Every file goes into `source_files`."""
    chosen: dict[str, StagedFile] = {}
    for file in files:
        profile, rows = file.profile, file.profile.rows
        if file.key in chosen:
            status = "repeated"
            account.count(file.kind, "repeated_file", rows, file)
        elif profile.usable and not window.rows_of(file):
            status = "outside the window"
            account.count(file.kind, "outside_window", rows)
        else:
            status, chosen[file.key] = "used", file
        days = [min(profile.days, default=None), max(profile.days, default=None)]
        columns = profile.attributes | profile.contexts | profile.columns
        con.execute(
            "INSERT INTO source_files VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, map(?, ?))",
            [file.kind, path_text(file.path), file.sha256, file.size, profile.format, rows, *days]
            + [status, list(columns), list(columns.values())],
        )
    used = list(chosen.values())
    account.take_in(con, used)
    _warn_of_differences(used, account)
    return used


def _warn_of_differences(files: Sequence[StagedFile], account: Account) -> None:
    empty = [file for file in files if not file.profile.rows]
    account.warn_of(empty, "there are no rows below the header.")
    filled = [file for file in files if file.profile.usable]
    for column, meaning in _ABSENT.items():
        lacking = [file for file in filled if not file.profile.has(column)]
        if len(lacking) < len(filled):
            account.warn_of(lacking, f"unlike the other files, it has no {column}, so {meaning}.")


def refuse_unmatched_renames(files: Sequence[StagedFile], settings: LogSettings) -> None:
    """A rename that fits no file is a slip, and its column would silently take a default."""
    matched = {header for file in files for header in file.profile.renamed}
    for file in {file.kind: file for file in reversed(files)}.values():
        for name, theirs in renames(settings, KINDS[file.kind]).items():
            if theirs and theirs not in matched:
                cause = f"there is no column {theirs!r} to read as {name}"
                raise InputError(
                    cause, "Correct --column, or `columns` in the settings.", file.path
                )


def is_per_thousand(files: Sequence[StagedFile]) -> bool:
    """Whether the bids are for a thousand impressions. Files that disagree are refused."""
    by_basis = {file.profile.per: file for file in reversed(files) if file.profile.usable}
    if PER_CLICK in by_basis and PER_THOUSAND in by_basis:
        other = path_text(by_basis[PER_CLICK].path)
        cause = f"its bids are per thousand impressions, and those of {other} are per click"
        remedy = 'Run them apart, or set units = { bid = "per click" } if all are per click.'
        raise InputError(cause, remedy, by_basis[PER_THOUSAND].path)
    return PER_THOUSAND in by_basis


def staged_rows(con: Connection, files: Sequence[StagedFile]) -> str:
    """A query for the usable rows of these files. `file` is each one's position in the list.

    Auction ids are integers if all of them can be, because those sort several times faster.
    """
    typed = ""
    if files[0].kind == "bids":
        stored = "BIGINT" if all(file.profile.integer_ids for file in files) else "VARCHAR"
        typed = f", auction_id::{stored} AS auction_id"
    shapes = defaultdict(list)
    for number, file in enumerate(files):
        shapes[file.profile.shape].append(number)
    parts = []
    for shape, numbers in shapes.items():
        alike = [files[number] for number in numbers]
        paths = [file.path if file.profile.in_place else file.folder / ROWS_FILE for file in alike]
        if shape is None:
            index, rows = "file_index::BIGINT", parquet_source(paths)
        else:
            query = large_file_rows(con, paths, alike[0].settings, [file.profile for file in alike])
            index, rows = f"(line >> {LINE_BITS})", f"({query})"
        parts.append(
            f"SELECT {numbers}[{index} + 1]::BIGINT AS file,"
            f" * REPLACE (line & {(1 << LINE_BITS) - 1} AS line{typed}) FROM {rows}"
        )
    return _union(parts)


def _union(parts: Sequence[str]) -> str:
    """A balanced tree, since a chain of a thousand is deeper than DuckDB will parse."""
    half = len(parts) // 2
    return f"({_union(parts[:half])}) UNION ALL ({_union(parts[half:])})" if half else parts[0]
