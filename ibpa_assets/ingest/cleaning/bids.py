"""Filling `auctions`, `bids` and the tables of their names from the staged bids."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ibpa_assets.errors import InputError
from ibpa_assets.ingest.cleaning import rules
from ibpa_assets.ingest.cleaning.account import RULES, Account
from ibpa_assets.ingest.cleaning.contexts import ContextTally, number_contexts
from ibpa_assets.ingest.cleaning.currencies import Conversion
from ibpa_assets.ingest.cleaning.names import ANONYMOUS, BLANK, Names, number_names, segment_name
from ibpa_assets.ingest.cleaning.other_columns import OtherColumns
from ibpa_assets.ingest.cleaning.rules import UNDATED, Findings, Rows
from ibpa_assets.ingest.cleaning.selection import Window, is_per_thousand, staged_rows
from ibpa_assets.ingest.limits import MAX_BIDDERS, MAX_SLOTS
from ibpa_assets.ingest.reading.cells import attribute_columns, context_columns, define_macros
from ibpa_assets.ingest.reading.files import refuse_many_segments
from ibpa_assets.ingest.reading.raw import LINE_BITS
from ibpa_assets.ingest.staging import StagedFile
from ibpa_assets.settings.logs import LogSettings
from ibpa_assets.warehouse.sql import (
    Connection,
    fill_sql,
    insert_rows,
    path_text,
    registered,
    run_sql,
)

# One of DuckDB's row groups.
BATCH_ROWS = 122_880

_EPOCH = date(1970, 1, 1)
_AUCTION_KEYS = {
    "daily": "concat(day, ' ', auction_id)",
    "per-file": "concat(file + 1, ' ', auction_id)",
}
# Few auctions run past midnight. When this share seem to, their ids were probably used again.
_SUSPECT_SHARE, _SUSPECT_ROWS = 0.2, 10
_ONE_BID_EACH = 1.1  # bids left to an auction, below which bidders were probably merged
_NOBODY = re.compile(r"n/?a|nan|null|none|unknown|-+|\(not set\)", re.IGNORECASE)


def load_bids(
    con: Connection,
    files: Sequence[StagedFile],
    settings: LogSettings,
    window: Window,
    conversion: Conversion,
    account: Account,
) -> Names:
    """Sort the bids once, apply the rules and store what is left. `window` is by auction."""
    others = OtherColumns(files, account)
    # The sort streams from a connection of its own while `con` writes.
    with closing(con.cursor()) as reader:
        if any(file.profile.in_place for file in files):
            define_macros(reader)
        # Lets the sort's last merge run ahead on other cores while this one cleans and stores.
        reader.execute("SET streaming_buffer_size = '32MB'")
        reach = reading_window(window, settings)
        rows = f"FROM ({staged_rows(reader, files)}) WHERE {reach.condition()}"
        columns = attribute_columns(settings)
        reader.execute(
            f"CREATE TEMP TABLE spellings AS SELECT DISTINCT {', '.join(columns)} FROM ({rows})"
        )
        refuse_many_segments(reader, "FROM spellings", settings, files[0].path)
        contexts, context_join = None, ""
        if settings.context_by:
            paths = [file.path for file in files]
            contexts = ContextTally(number_contexts(reader, rows, settings, paths[0]), paths)
            context_join = f"JOIN context_codes USING ({', '.join(context_columns(settings))})"
        writer = _Writer(con, files, number_names(reader, rows), contexts, others, window)
        query = fill_sql(
            "load/sorted_bids.sql",
            rows=rows,
            attributes=", ".join(columns),
            auction_key=_AUCTION_KEYS.get(settings.auction_ids or "", "auction_id"),
            rate=conversion.rate(),
            reserve_rate=conversion.reserve_rate(),
            no_quality=_missing_quality(files, settings),
            optional=_optional_columns(files, settings, conversion),
            context_join=context_join,
            undated=str(UNDATED),
            line_bits=str(LINE_BITS),
        )
        for batch in rules.whole_auctions(reader.sql(query).to_arrow_reader(BATCH_ROWS)):
            writer.add(batch)
        if conversion.rates:
            converted = f"{conversion.rate()} <> 1 OR {conversion.reserve_rate()} <> 1"
            query = f"SELECT count(*) FROM ({rows}) WHERE {converted}"
            account.count("bids", "converted_currency", reader.execute(query).fetchall()[0][0])
    if writer.rows_seen != sum(map(reach.rows_of, files)):
        for file in files:
            file.refuse_if_changed()
        raise RuntimeError("the sort did not return every staged row")
    account.count("bids", "outside_window", sum(f.profile.usable for f in files) - writer.rows_seen)
    _report(writer, settings, account)
    others.store(con)
    return writer.finish(settings.segment_by)


def _missing_quality(files: Sequence[StagedFile], settings: LogSettings) -> str:
    """NaN lets the click report supply a score, which bids per thousand are not ranked by."""
    return "1" if settings.clicks and is_per_thousand(files) else "'NaN'"


def _optional_columns(
    files: Sequence[StagedFile], settings: LogSettings, conversion: Conversion
) -> str:
    """Most logs lack these, and their sort should not carry empty columns."""
    columns = ["context"] if settings.context_by else []
    if any(file.profile.has("price_paid") for file in files):
        columns.append(f"coalesce(price_paid * {conversion.rate()}, 'NaN') AS price_paid")
    if any(file.profile.has("ad") for file in files):
        columns.append("CASE WHEN ad <> '' THEN hash(ad) ELSE 0 END::UBIGINT AS ad")
    if any(file.profile.shows_slots for file in files):
        # Losers may be given their rank. Where the log does not count slots, any could be one.
        counted = all(file.profile.has("slots") for file in files)
        last = "slots" if counted else MAX_SLOTS
        columns.append(
            f"if(shown_slot BETWEEN 1 AND {last}, shown_slot, 0)::UTINYINT AS shown_slot"
        )
    return "".join(f"{column}, " for column in columns)


def reading_window(window: Window, settings: LogSettings) -> Window:
    """The rows to look at. Auctions whose ids are declared unique may last any number of days."""
    return Window() if settings.auction_ids == "unique" else window.widened()


@dataclass
class _Writer:
    con: Connection
    files: Sequence[StagedFile]
    names: Names
    contexts: ContextTally | None
    others: OtherColumns
    window: Window
    findings: Findings = field(default_factory=Findings)
    rows_seen: int = 0
    auctions: int = 0

    def __post_init__(self) -> None:
        self.auctions_by_segment = np.zeros(len(self.names.segments), np.int64)
        # The first entry counts anonymous bids.
        self.bids_by_advertiser = np.zeros(len(self.names.advertisers) + 1, np.int64)
        self.has_blank = np.array([BLANK in values for values in self.names.segments])

    def add(self, rows: Rows) -> None:
        self.rows_seen += len(rows)
        self._refuse_crowds(rows, rules.MOST_ROWS)
        first, last = ((day - _EPOCH).days for day in (self.window.first, self.window.last))
        rows = rules.within_window(rows, first, last, self.findings)
        rows = rules.with_known_reserves(rows, self.findings)
        rows = rules.without_zero_bids(rows, self.findings)
        rows = self._with_one_context(self._with_one_segment(rows))
        if len(rows):
            rows = rules.without_repeats(rules.with_one_setting(rows, self.findings), self.findings)
            self._refuse_crowds(rows, MAX_BIDDERS)
            self.findings.note("anonymous_bid", rows, rows.advertiser == ANONYMOUS)
            if self.has_blank.any():
                self.findings.note("blank_attribute", rows, self.has_blank[rows.segment])
            if self.contexts and rows.context is not None:
                blank = self.contexts.add(rows.context, rows.place >> LINE_BITS, rows.starts)
                self.findings.note("blank_context", rows, blank)
            self._store(rows)

    def locate(self, place: int) -> tuple[StagedFile, int]:
        number, line = divmod(int(place), 1 << LINE_BITS)
        return self.files[number], line

    def where(self, place: int) -> tuple[Path, int]:
        file, line = self.locate(place)
        return file.path, line

    def _refuse_crowds(self, rows: Rows, most: int) -> None:
        if rows.sizes.max() > most:
            start, size = rows.starts[rows.sizes.argmax()], rows.sizes.max()
            name = str(rows.ids[rows.auction[start]])[:60]
            cause = f"auction {name!r} has {size:,} bids or more, and the limit is {MAX_BIDDERS:,}"
            remedy = "Check that the column identifies one auction: --column auction_id=THEIRS."
            raise InputError(cause, remedy, *self.where(rows.place[start : start + size].min()))

    def _with_one_segment(self, rows: Rows) -> Rows:
        """Reject auctions whose rows disagree on the segment, as either could be right."""
        torn = rows.varying(rows.segment)
        if torn.any():
            bad = rows.take(torn)
            names = pa.array([segment_name(values) for values in self.names.segments])
            one, other = bad.extremes(rows.segment[torn])
            self._reject(bad, pa.repeat("segment", len(bad)), names.take(one), names.take(other))
        return rows.without(torn)

    def _with_one_context(self, rows: Rows) -> Rows:
        if self.contexts is None or rows.context is None:
            return rows
        torn = rows.varying(rows.context)
        if torn.any():
            bad, contexts = rows.take(torn), self.contexts.contexts
            one, other = bad.extremes(rows.context[torn])
            column = contexts.differing_column(one, other)
            subject = pc.binary_join_element_wise("context, in the column", column, " ")
            self._reject(bad, subject, contexts.names.take(one), contexts.names.take(other))
        return rows.without(torn)

    def _reject(self, torn: Rows, subject: pa.Array, one: pa.Array, other: pa.Array) -> None:
        """Record that each row's auction gives both `one` and `other` as its `subject`."""
        paths = pa.array([path_text(file.path) for file in self.files])
        columns = {
            "file": paths.take(torn.place >> LINE_BITS),
            "line": torn.place & ((1 << LINE_BITS) - 1),
            "auction_id": torn.ids.take(torn.auction).cast(pa.string()),
            "subject": subject,
            "one": one,
            "other": other,
        }
        with registered(self.con, columns, "torn_rows"):
            run_sql(self.con, "load/reject_torn_auctions.sql")

    def _store(self, rows: Rows) -> None:
        """Append clean auctions and their bids, and tally them by segment and advertiser."""
        starts = rows.starts
        numbers = np.arange(self.auctions, self.auctions + len(starts))
        day = rows.day[starts].astype(np.int32)
        auctions = {
            "auction": numbers,
            "auction_id": rows.ids.take(rows.auction[starts]),
            **{name: getattr(rows, name)[starts] for name in ("segment", "slots", "reserve")},
            "day": pa.array(day, mask=day == UNDATED).cast(pa.date32()),
            "bidders": rows.sizes,
        }
        bids = {
            "auction": np.repeat(numbers, rows.sizes),
            **{name: getattr(rows, name) for name in ("segment", "advertiser", "bid")},
            "quality": pa.array(rows.quality, from_pandas=True),
        }
        if rows.price_paid is not None:
            bids["price_paid"] = pa.array(rows.price_paid, from_pandas=True)
        if rows.context is not None:
            auctions["context"] = rows.context[starts]
        insert_rows(self.con, "auctions", auctions)
        insert_rows(self.con, "bids", bids)
        self.others.note(rows, bids["auction"])
        self.auctions += len(starts)
        for tally, codes in (
            (self.auctions_by_segment, auctions["segment"]),
            (self.bids_by_advertiser, rows.advertiser + 1),
        ):
            tally += np.bincount(codes, minlength=len(tally))

    def finish(self, attributes: Sequence[str]) -> Names:
        """Store the names that kept a bid, and close the gaps that others leave in the codes."""
        if self.contexts:
            self.contexts.store(self.con)
        auctions, bids = self.auctions_by_segment, self.bids_by_advertiser[1:]
        if self.auctions and not (auctions.all() and bids.all()):
            self._renumber(auctions > 0, bids > 0)
        segments = [values for values, n in zip(self.names.segments, auctions, strict=True) if n]
        advertisers = [name for name, n in zip(self.names.advertisers, bids, strict=True) if n]
        maps = [list(zip(attributes, values, strict=True)) for values in segments]
        segment_rows = {
            "segment": np.arange(len(segments)),
            "name": pa.array(map(segment_name, segments), pa.string()),
            "attributes": pa.array(maps, pa.map_(pa.string(), pa.string())),
            "auctions": auctions[auctions > 0],
        }
        advertiser_rows = {
            "advertiser": np.arange(len(advertisers)),
            "name": pa.array(advertisers, pa.string()),
            "bids": bids[bids > 0],
        }
        insert_rows(self.con, "segments", segment_rows)
        insert_rows(self.con, "advertisers", advertiser_rows)
        return Names(segments, advertisers)

    def _renumber(self, segments: np.ndarray, advertisers: np.ndarray) -> None:
        """Copy the tables, since an UPDATE of every row would have to fit in memory."""
        for table in ("auctions", "bids"):
            self.con.execute(f"ALTER TABLE {table} RENAME TO _{table}")
            run_sql(self.con, f"load/{table}.sql")
        codes = {
            "segments": (np.cumsum(segments) - 1).tolist(),
            "advertisers": [ANONYMOUS, *(np.cumsum(advertisers) - 1).tolist()],
        }
        run_sql(self.con, "load/renumber.sql", codes)


def _report(writer: _Writer, settings: LogSettings, account: Account) -> None:
    """Count what the rules met, and question ids and names that they met too often."""
    findings = writer.findings
    for rule, (rows, place) in findings.counts.items():
        if rule in RULES:
            account.count("bids", rule, rows, *writer.locate(place))
    many = max(_SUSPECT_SHARE * writer.rows_seen, _SUSPECT_ROWS)
    if settings.auction_ids is None and findings.rows("day_varies") > many:
        share = findings.rows("day_varies") / writer.rows_seen
        cause = f"this auction's id turns up on several days, as do those of {share:.0%} of bids"
        remedy = (
            'Set auction_ids = "daily" if ids start again each day,'
            ' or "unique" if auctions do last that long.'
        )
        raise InputError(cause, remedy, *writer.where(findings.counts["day_varies"][1]))
    undated = any(file.profile.undated for file in writer.files)
    if settings.auction_ids is None and undated and findings.rows("several_files") > many:
        account.warnings.append(
            "Many auction ids turn up in several files, and each was taken as one auction. If ids"
            ' start again in each file, set auction_ids = "per-file".'
        )
    _warn_of_missing_reserves(writer, account)
    _warn_of_repeats(writer, many, account)


def _warn_of_missing_reserves(writer: _Writer, account: Account) -> None:
    rows, place = writer.findings.counts.get("no_reserve", (0, 0))
    file, line = writer.locate(place)
    # The platforms that we know leave a floor out when there is none.
    if rows and not file.profile.platform:
        account.warn_of(
            [file],
            f"at line {line} and for {rows:,} bids in all, no row of the auction gives a reserve,"
            " so it was taken to have none. If it had one, fill it in. If not, write 0.",
        )


def _warn_of_repeats(writer: _Writer, many: float, account: Account) -> None:
    """Warn where the bids left out as repeats were many, or won, or lay in another file."""
    findings = writer.findings
    keeping_ads = (
        "Check that the column `ad` tells an advertiser's ads apart."
        if all(file.profile.has("ad") for file in writer.files)
        else "If an advertiser has several ads, a column `ad` keeps them: add it, or give"
        " --column ad=THEIRS."
    )
    if rows := findings.rows("repeated_bidder") + findings.rows("repeated_ad"):
        placeholders = [name for name in writer.names.advertisers if _NOBODY.fullmatch(name)]
        if placeholders:
            account.warnings.append(
                f"{placeholders[0]!r} was taken as one advertiser, with one bid an auction. If it"
                " stands for unknown bidders, leave those cells empty."
            )
        elif rows > many and writer.bids_by_advertiser.sum() < _ONE_BID_EACH * writer.auctions:
            account.warnings.append(
                "Nearly every auction has one advertiser for all its bids, and keeps only the best."
                " If they are different bidders' bids, read them as anonymous with"
                " --column advertiser= or name their column with --column advertiser=THEIRS."
            )
        elif rows > many:
            account.warnings.append(
                f"{rows / writer.rows_seen:.0%} of bids were left out because their advertiser has"
                " a better one in the same auction. Check the auction_id and advertiser columns."
                " If one id covers several ad units, give both: --column auction_id=ID,AD_UNIT."
                f" {keeping_ads}"
            )
    if rows := findings.rows("dropped_winner"):
        file, line = writer.locate(findings.counts["dropped_winner"][1])
        account.warn_of(
            [file],
            f"at line {line} and for {rows:,} bids in all, a bid that paid a price or won a slot"
            " was left out, because its advertiser has another in the same auction. What they paid"
            f" is missing from today's revenue. {keeping_ads}",
        )
    if rows := findings.rows("files_disagree"):
        file, line = writer.locate(findings.counts["files_disagree"][1])
        account.warn_of(
            [file],
            f"at line {line} and for {rows:,} bids in all, another file has a higher bid by the"
            " same advertiser in the same auction, which was kept. If one file corrects another,"
            " remove the older.",
        )
