"""Keeping a sample of the columns that have no role, since one of them may be a context.

They are read from the leading rows of a few files, so the cost is bounded however large the logs.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import duckdb
import numpy as np
import pyarrow as pa

from ibpa_assets.errors import InputError
from ibpa_assets.ingest.cleaning.account import Account
from ibpa_assets.ingest.cleaning.rules import Rows
from ibpa_assets.ingest.inspection import MOST_CANDIDATES, open_head
from ibpa_assets.ingest.reading.cells import select_cells
from ibpa_assets.ingest.reading.columns import match_columns
from ibpa_assets.ingest.reading.files import with_partitions
from ibpa_assets.ingest.reading.kinds import BIDS
from ibpa_assets.ingest.reading.raw import LINE_BITS
from ibpa_assets.ingest.staging import StagedFile
from ibpa_assets.warehouse.sql import Connection, insert_rows, read_sql, registered

# Estimation meets only those that are in its own sample, so a larger log needs more rows.
_SAMPLED_SHARE, _FEWEST_ROWS, _MOST_ROWS = 0.01, 100_000, 400_000
_MOST_FILES = 8
_MOST_KEPT = 20
# A column describes the auction if at most this share of auctions with several bids disagree on it.
_MOST_TORN = 0.01
# With more values than this for each auction, it is an id or a measurement.
_MOST_VALUES = 0.9


class OtherColumns:
    """Reads the sample, learns which auction each of its rows ends up in, and stores the codes."""

    def __init__(self, files: Sequence[StagedFile], account: Account):
        # By content, which spreads the choice over the days and ignores the files' names.
        having = [n for n, file in enumerate(files) if file.profile.others and file.profile.usable]
        chosen = sorted(having, key=lambda n: files[n].sha256)[:_MOST_FILES]
        names = dict.fromkeys(name for n in chosen for name in files[n].profile.others)
        self.names = list(names)[:MOST_CANDIDATES]
        self.last_lines = np.full(len(files), -1, np.int64)
        self.heads: list[pa.Table] = []
        self.stored: list[pa.Table] = []
        bids = sum(file.profile.usable for file in files)
        wanted = int(np.clip(_SAMPLED_SHARE * bids, _FEWEST_ROWS, _MOST_ROWS))
        for number in chosen:
            if wanted == 0:
                break
            try:
                head = self._read(files[number], number, wanted)
            except (InputError, duckdb.InvalidInputException, duckdb.ConversionException):
                remark = "its unread columns could not be examined, so none is tried as a context."
                account.warn_of([files[number]], remark)
                continue
            self.heads.append(head)
            wanted -= len(head)
            self.last_lines[number] = head["line"].to_numpy().max(initial=-1)

    def _read(self, file: StagedFile, number: int, rows: int) -> pa.Table:
        """A file's leading rows, with a hash in `h<i>` for each of `names` that it has."""
        settings = file.settings
        with open_head(file.path, settings, BIDS) as (con, table):
            table, partitions = with_partitions(table)
            layout = match_columns(table, BIDS, settings)
            # A nested field may first turn up further down.
            names = [n for n in self.names if n in file.profile.others and n in table.header]
            trial = replace(layout, contexts={name: table.header.index(name) for name in names})
            cells = select_cells(con, table, trial, settings, partitions)
            hashes = "".join(
                f", hash(unless_null(tidy(k{i}))) AS h{self.names.index(name)}"
                for i, name in enumerate(names)
            )
            query = (
                f"SELECT {number} AS file, line, {cells.auction_id} AS auction_id{hashes}"
                f" FROM ({cells.query}) WHERE fault IS NULL LIMIT {rows}"
            )
            return con.sql(query).to_arrow_table()

    def note(self, rows: Rows, auctions: np.ndarray) -> None:
        """Take the number that each of these clean bids' auctions is stored under."""
        if not self.heads:
            return
        file, line = rows.place >> LINE_BITS, rows.place & ((1 << LINE_BITS) - 1)
        if len(sampled := np.flatnonzero(line <= self.last_lines[file])):
            keys = rows.ids.take(rows.auction[sampled]).cast(pa.string())
            columns = {"file": file, "line": line, "auction": auctions}
            self.stored.append(
                pa.table({n: c[sampled] for n, c in columns.items()} | {"key": keys})
            )

    def store(self, con: Connection) -> None:
        """Fill `_other_columns`. Of too many, those with the fewest values are kept."""
        if not self.stored:
            return
        heads = pa.concat_tables(self.heads, promote_options="default")
        with (
            registered(con, heads, "leading_rows"),
            registered(con, pa.concat_tables(self.stored), "stored_rows"),
        ):
            sample = con.sql(read_sql("load/leading_rows.sql")).to_arrow_table()
        found = sorted(self._describing_auctions(sample), key=lambda each: each[2].max())
        for name, auctions, codes in found[:_MOST_KEPT]:
            rows = {"name": pa.repeat(name, len(codes)), "auction": auctions, "code": codes}
            insert_rows(con, "_other_columns", rows)

    def _describing_auctions(
        self, sample: pa.Table
    ) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        """Each column that could be a context, with some auctions and its code in each."""
        for number, name in enumerate(self.names):
            if f"h{number}" not in sample.column_names:
                continue
            known = sample.select(["auction", f"h{number}"]).drop_null()
            auction, value = (column.to_numpy() for column in known.columns)
            auctions, firsts, sizes = np.unique(auction, return_index=True, return_counts=True)
            torn = np.isin(auctions, auction[value != np.repeat(value[firsts], sizes)])
            values, codes = np.unique(value[firsts][~torn], return_inverse=True)
            contests = np.count_nonzero(sizes > 1)
            is_constant = contests > 0 and torn.sum() <= _MOST_TORN * contests
            if is_constant and 1 < len(values) <= _MOST_VALUES * len(codes):
                yield name, auctions[~torn], codes
