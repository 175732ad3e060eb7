"""The account of a load: the rules applied, the rows rejected, and what the user should know."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from ibpa_assets.errors import InputError
from ibpa_assets.ingest.reading.files import REJECTED_FILE
from ibpa_assets.ingest.staging import StagedFile
from ibpa_assets.warehouse.sql import Connection, fetch_rows, parquet_source, path_text, read_sql

# Each rule: whether it drops the rows that it counts, and what it does.
RULES = {
    "blank_row": (True, "Empty rows are skipped."),
    "total_row": (True, "Rows of totals are skipped."),
    "note_line": (True, "Footers, comments and other lines of prose are skipped."),
    "repeated_header": (True, "Repeats of the header are skipped."),
    "units_row": (True, "A row of units or types below the header is skipped."),
    "no_bids": (True, "A record that holds no bid is skipped."),
    "filtered_out": (True, "Rows that do not meet a filter are left out."),
    "never_competed": (True, "Blocked, rejected, late and no-bid rows are left out."),
    "repeated_file": (True, "A file with the same content as another is used once."),
    "outside_window": (True, "Rows dated outside the window are left out."),
    "zero_bid": (True, "A bid of zero is no bid, and is left out."),
    "duplicate_row": (True, "A row that repeats a bid in its auction exactly is used once."),
    "repeated_bidder": (
        True,
        "A bidder repeated in an auction keeps its best-ranked bid."
        " A column `ad` keeps one for each of its ads.",
    ),
    "repeated_ad": (True, "An ad repeated in an auction keeps its best-ranked bid."),
    "repeated_record": (True, "A record with the id and the values of another is used once."),
    "correction": (False, "Negative counts and late clicks are netted against their own rows."),
    "no_impressions": (True, "Rows with no impressions are left out."),
    "impression_row": (False, "With no column of impressions, each row is one impression."),
    "anonymous_bid": (False, "Each bid that names no advertiser counts as a separate bidder."),
    "blank_attribute": (False, "An empty segment value is the value (blank)."),
    "blank_context": (False, "An empty context value is the value (blank)."),
    "blank_reserve": (False, "An empty reserve takes that of its auction's other rows."),
    "no_reserve": (False, "An auction whose rows all leave the reserve empty has none."),
    "unenforced_reserve": (False, "A reserve that was not enforced is none."),
    "unreadable_price": (False, "A price paid that is negative or not a number is left empty."),
    "converted_currency": (False, "Bids and reserves in other currencies are converted."),
    "day_varies": (False, "An auction whose rows fall on several days takes the earliest."),
    "reserve_varies": (False, "An auction whose rows give several reserves takes the lowest."),
    "slots_vary": (False, "An auction whose rows give several slot counts takes the largest."),
    "several_files": (False, "Rows with one auction id are one auction, even across files."),
}
_FILES_NAMED = 3
_OPTIONAL = ("quality", "slots", "reserve", "time", "day", "bid_type", "impressions")


@dataclass
class Account:
    rules: dict[tuple[str, str], tuple[int, str | None, int | None]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def count(
        self,
        kind: str,
        rule: str,
        rows: int,
        file: StagedFile | None = None,
        line: int | None = None,
    ) -> None:
        """Add rows to a rule. The first place given stays as its example."""
        if rows:
            name = path_text(file.path) if file else None
            before, name, line = self.rules.get((kind, rule), (0, name, line))
            self.rules[kind, rule] = (before + rows, name, line)

    def rows(self, kind: str, rule: str) -> int:
        return self.rules.get((kind, rule), (0,))[0]

    def warn_of(self, files: Sequence[StagedFile], remark: str) -> None:
        """One warning for all the files that share a remark."""
        if files:
            names = ", ".join(path_text(file.path) for file in files[:_FILES_NAMED])
            more = len(files) - _FILES_NAMED
            self.warnings.append(f"{names}{f' and {more} more' if more > 0 else ''}: {remark}")

    def take_in(self, con: Connection, files: Sequence[StagedFile]) -> None:
        """Add what was found while reading these files."""
        for file in files:
            profile = file.profile
            for rule, (rows, line) in (profile.skipped | profile.defaulted).items():
                self.count(file.kind, rule, rows, file, line)
            if profile.rejected:
                rejected = parquet_source([file.folder / REJECTED_FILE])
                query = f"INSERT INTO rejected_rows SELECT ?, ?, line, reason FROM {rejected}"
                con.execute(query, [file.kind, path_text(file.path)])
        for remark in dict.fromkeys(w for file in files for w in file.profile.warnings):
            self.warn_of([file for file in files if remark in file.profile.warnings], remark)

    def store(self, con: Connection) -> None:
        for kind, rule in sorted(self.rules, key=lambda key: (key[0], list(RULES).index(key[1]))):
            rows, file, line = self.rules[kind, rule]
            values = [kind, rule, rows, *RULES[rule], file, line]
            con.execute("INSERT INTO input_rules VALUES (?, ?, ?, ?, ?, ?, ?)", values)
        con.execute("INSERT INTO input_warnings SELECT unnest(?::VARCHAR[])", [self.warnings])


def refuse_many_rejected(con: Connection, files: Sequence[StagedFile], share: float) -> str | None:
    """Fail if too many rows of these files are rejected, and otherwise say how many are.

    One file that is mostly unusable fails too, however small it is beside the others.
    """
    sizes = {path_text(f.path): f.profile.usable + f.profile.rejected for f in files}
    kind = files[0].kind
    query = "SELECT file, count(*) FROM rejected_rows WHERE kind = ? GROUP BY file ORDER BY file"
    rejected = dict(con.execute(query, [kind]).fetchall())
    if not rejected:
        return None
    total = sum(rejected.values())
    if total > share * sum(sizes.values()) or total == sum(sizes.values()):
        raise _too_many(con, kind, list(rejected), total, sum(sizes.values()), share)
    for file, rows in rejected.items():
        if rows > max(share, 0.5) * sizes[file]:
            raise _too_many(con, kind, [file], rows, sizes[file], share)
    first = _commonest(con, kind, list(rejected))[0]
    return (
        f"{total:,} of {sum(sizes.values()):,} rows of {kind} could not be used, such as"
        f" {first['file']}, line {first['line']}: {first['reason']}. See the table rejected_rows."
    )


def _commonest(con: Connection, kind: str, files: list[str]) -> list[dict]:
    return fetch_rows(con, read_sql("load/commonest_reasons.sql"), {"kind": kind, "files": files})


def _too_many(
    con: Connection, kind: str, files: list[str], rejected: int, rows: int, share: float
) -> InputError:
    """The error for too many rejected rows, with the remedy for the commonest reason."""
    first, *others = _commonest(con, kind, files)
    also = "".join(
        f" Also {'' if row['file'] == first['file'] else row['file'] + ', '}line {row['line']}:"
        f" {row['reason']}."
        for row in others
    )
    cause = (
        f"{first['reason']}.{also} In all, {rejected:,} of {rows:,} rows ({rejected / rows:.1%})"
        " cannot be used"
    )
    remedy = f"Correct them, or raise max_rejected_share from {share:g} to go on without them."
    if rejected == rows:
        remedy = "Correct them, or use --column NAME=THEIRS if the wrong column is being read."
        if (column := first["reason"].split()[0]) in _OPTIONAL:
            remedy += f" With --column {column}= it is left unread."
    if first["reason"] == "bid is empty":
        remedy += " If those rows are not bids, leave them out with --where 'bid!='."
    if first["reason"].startswith("the rows of auction"):
        choose = "Give --context-by" if "on its context" in first["reason"] else "Segment by"
        remedy = (
            f"{choose} columns that describe the auction and not the bid. If ids start again in"
            ' each file or day, set auction_ids = "per-file" or "daily". If one id covers several'
            " ad units, give both columns: --column auction_id=ID,AD_UNIT."
        )
    return InputError(cause, remedy, first["file"], first["line"])
