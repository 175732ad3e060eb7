"""The SQL that turns one file's cells into typed rows."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import pyarrow as pa

from ibpa_assets.errors import InputError
from ibpa_assets.ingest.limits import MAX_AMOUNT, MAX_SLOTS
from ibpa_assets.ingest.reading.columns import BIDS, CLICKS, CURRENCY_CODES, Layout
from ibpa_assets.ingest.reading.conventions import Sighting, decimal_mark, read_days
from ibpa_assets.ingest.reading.raw import RawTable
from ibpa_assets.settings.logs import LogSettings
from ibpa_assets.warehouse.sql import Connection, fetch_value, fill_sql, literal, write_table

# More spellings than days in a century: the rest cannot be dates.
_MAX_DAY_SPELLINGS = 50_000
_NUMERIC = ("INT", "DOUBLE", "FLOAT", "DECIMAL")
_FIT_BIGINT = ("TINYINT", "SMALLINT", "INTEGER", "BIGINT", "UTINYINT", "USMALLINT", "UINTEGER")


def define_macros(con: Connection) -> None:
    con.execute(fill_sql("read/macros.sql", currency_codes=CURRENCY_CODES))


def attribute_columns(settings: LogSettings, names: Collection[str] | None = None) -> list[str]:
    return [f"a{i}" for i, name in enumerate(settings.segment_by) if names is None or name in names]


@dataclass(frozen=True)
class Cells:
    """A query with a `<column>_cell` for each of our columns, and what it takes to read them.

    Text cells are trimmed, and NULL if empty. Segment attributes are `a0`, `a1` and so on.
    """

    query: str
    types: Mapping[str, str]
    layout: Layout
    settings: LogSettings
    empty: Collection[str] = ()
    mark: str = field(default=".")

    def has(self, column: str) -> bool:
        return column in self.layout.columns and column not in self.empty

    def is_text(self, column: str) -> bool:
        return self.has(column) and self.types[column] == "VARCHAR"

    @property
    def needs_parsing(self) -> bool:
        return any(map(self.is_text, (*self.layout.kind.numbers, self.layout.kind.date)))

    @property
    def has_integer_ids(self) -> bool:
        return self.types.get("auction_id") in _FIT_BIGINT

    def typed(self) -> str:
        """Every row with its values and its `problem`."""
        kind = self.layout.kind
        fragments = {column: self._number(column) for column in kind.numbers}
        fragments |= {
            f"{c}_missing": self._missing(c) for c in (kind.date, *kind.numbers, "auction_id")
        }
        fragments |= {f"{c}_sign": self._sign(c) for c in kind.money}
        fragments |= {f"has_{c}": str(self.has(c)) for c in ("quality", "slots")}
        fragments |= {c: self._label(c) for c in ("advertiser", "currency")}
        return fill_sql(
            f"read/{kind.name}.sql",
            cells=self._with_days(),
            auction_id="auction_id_cell" if self.has_integer_ids else self._id(),
            day=self._day(),
            header_currency=literal(self.layout.currency(kind.amount)),
            first_slot=str(self.settings.first_slot),
            max_slots=str(MAX_SLOTS),
            max_amount=f"{MAX_AMOUNT:e}",
            **fragments,
        )

    def _id(self) -> str:
        return as_label("auction_id_cell", self.types.get("auction_id", "VARCHAR"))

    def _label(self, column: str) -> str:
        if not self.has(column):
            return "''"
        return f"coalesce({as_label(f'{column}_cell', self.types[column])}, '')"

    def _number(self, column: str) -> str:
        cell = f"{column}_cell"
        if not self.has(column):
            return "NULL::DOUBLE"
        micros = self.settings.micros and column in BIDS.money
        scale = self.layout.scale(column) or (1e6 if micros else 1.0)
        if not self.is_text(column):
            number = f"{cell}::DOUBLE"
            return number if scale == 1 else f"{number} / {scale:e}"
        return self._parsed(column, scale)

    def _parsed(self, column: str, scale: float) -> str:
        cell = f"{column}_cell"
        percent = f"{100.0:e}" if column in ("quality", "target_roas") else "NULL"
        divisor = f"if(ends_with({cell}, '%'), {percent}, {scale:e})"
        return f"to_number({cell}, '{self.mark}') / {divisor}"

    def _missing(self, column: str) -> str:
        cell = f"{column}_cell"
        if not self.has(column):
            return "true"
        if self.is_text(column):
            return f"is_missing({cell})"
        floating = self.types[column] in ("DOUBLE", "FLOAT")
        return f"({cell} IS NULL OR isnan({cell}))" if floating else f"({cell} IS NULL)"

    def _sign(self, column: str) -> str:
        return f"currency_sign({column}_cell)" if self.is_text(column) else "NULL::VARCHAR"

    def _with_days(self) -> str:
        column = self.layout.kind.date
        if not self.is_text(column):
            return self.query
        return f"""SELECT * FROM (
            SELECT *, day_part({column}_cell) AS spelling, clock_of({column}_cell) AS clock
            FROM ({self.query})
        ) LEFT JOIN days USING (spelling)"""

    def _day(self) -> str:
        column, zone = self.layout.kind.date, literal(self.settings.time_zone)
        cell = f"{column}_cell"
        if not self.has(column):
            return "NULL::DATE"
        if self.is_text(column):
            return f"""CASE
                WHEN spelling IS NULL THEN day_in(from_epoch(try_cast({cell} AS DOUBLE)), {zone})
                ELSE zoned_day(written_day, clock, {zone})
            END"""
        if self.types[column] in ("TIMESTAMP WITH TIME ZONE", "TIMESTAMPTZ_NS"):
            return f"day_in(try(make_timestamp(epoch_us({cell}::TIMESTAMPTZ))), {zone})"
        if self.types[column] == "BIGINT":
            return f"day_in(from_epoch({cell}), {zone})"
        return f"{cell}::DATE"


def as_label(column: str, stored: str) -> str:
    if stored in ("DOUBLE", "FLOAT"):
        return f"float_label({column})"
    if stored == "BLOB":
        return f"coalesce(try(decode({column})), hex({column}))"
    return column if stored == "VARCHAR" else f"{column}::VARCHAR"


def select_cells(
    con: Connection,
    table: RawTable,
    layout: Layout,
    settings: LogSettings,
    partitions: Mapping[int, str],
    streamed: bool = False,
) -> Cells:
    """`partitions` holds the columns that come from the file's folder names, by position.

    `streamed` cells are read from the file each time, and their numbers and times are untrimmed.
    """
    select = table.stream.select if streamed and table.stream else table.select
    used = {0, *layout.columns.values(), *layout.attributes.values()}
    wanted = sorted(used - set(partitions))
    constants = "".join(f", {literal(partitions[i])} AS c{i}" for i in partitions if i in used)
    raw = f"SELECT *{constants} FROM ({select(con, wanted)})"
    stored = {row[0]: row[1] for row in con.execute(f"DESCRIBE {raw}").fetchall()}
    items, types = [], {}
    for column in layout.kind.synonyms:
        position = layout.columns.get(column)
        cell, types[column] = ("NULL::VARCHAR", "VARCHAR")
        if position is not None:
            cell, types[column] = _cell(table, layout, column, stored[f"c{position}"])
            if streamed and column in (*layout.kind.numbers, layout.kind.date):
                cell = f"nullif(c{position}, '')"
        items.append(f"{cell} AS {column}_cell")
    for number, name in enumerate(settings.segment_by):
        position = layout.attributes.get(name)
        label = "NULL" if position is None else as_label(f"c{position}", stored[f"c{position}"])
        items.append(f"coalesce({label}, '') AS a{number}")
    query = f"SELECT line, fault, c0::VARCHAR AS first_cell, {', '.join(items)} FROM ({raw})"
    return Cells(query, types, layout, settings)


def _cell(table: RawTable, layout: Layout, column: str, stored: str) -> tuple[str, str]:
    """Keep a stored type that suits the column, and read any other as text."""
    position = layout.columns[column]
    cell, nested = f"c{position}", stored.endswith("]") or stored.startswith(("STRUCT", "MAP"))
    if nested:
        cause = f"the column {table.header[position]!r} holds lists or records"
        raise table.error(cause, "Flatten the file to one row for each bid or count.")
    if column in layout.kind.numbers:
        suits = any(name in stored for name in _NUMERIC) and stored != "INTERVAL"
    elif column == layout.kind.date:
        epoch = stored == "BIGINT" and all(
            len(v) > 8 and len(v) != 14 for v in table.sample_of(position) if v
        )
        suits = epoch or stored.startswith(("DATE", "TIMESTAMP"))
    else:
        # Names are tidied later, once each. Ids are too many for that.
        suits = column != "auction_id" or stored != "VARCHAR"
    return (cell, stored) if suits else (f"tidy({as_label(cell, stored)})", "VARCHAR")


def settle_conventions(con: Connection, table: RawTable, cells: Cells) -> Cells:
    """Look through the whole file for empty columns, its decimal mark and its dates."""
    kind = cells.layout.kind
    optional = [c for c in ("quality", "slots") if c in cells.layout.columns]
    query = "SELECT 1 FROM ({}) WHERE fault IS NULL AND NOT {} LIMIT 1"
    empty = [
        c for c in optional if not fetch_value(con, query.format(cells.query, cells._missing(c)))
    ]
    cells = replace(cells, empty=empty)
    if kind is BIDS:
        _refuse_rounded_ids(con, table, cells)
    if cells.is_text(kind.date):
        store_days(con, table, cells)
    if not (numbers := [column for column in kind.numbers if cells.is_text(column)]):
        return cells
    listed = ", ".join(f"{{cell: {c}_cell, is_bid: {c == 'bid'}}}" for c in numbers)
    query = fill_sql("read/decimal_marks.sql", numbers=listed, cells=cells.query)
    rows = con.execute(query).fetchall()
    seen = {mark: Sighting(*sighting) for mark, *sighting in rows}
    mark = decimal_mark(seen, table.path, table.separator, kind is CLICKS, cells.settings.decimal)
    return replace(cells, mark=mark)


def store_days(con: Connection, table: RawTable, cells: Cells) -> None:
    query = f"""SELECT day_part({cells.layout.kind.date}_cell) AS spelling, min(line)
        FROM ({cells.query}) WHERE spelling IS NOT NULL AND fault IS NULL
        GROUP BY ALL ORDER BY count(*) DESC, 2 LIMIT {_MAX_DAY_SPELLINGS}"""
    days = read_days(dict(con.execute(query).fetchall()), table.path, cells.settings.date_order)
    spellings, written = pa.array(list(days), pa.string()), pa.array(days.values(), pa.date32())
    write_table(con, "days", {"spelling": spellings, "written_day": written})


def _refuse_rounded_ids(con: Connection, table: RawTable, cells: Cells) -> None:
    """A spreadsheet turns long ids into 1.63884E+09, and auctions that differed would merge."""
    if cells.types["auction_id"] not in ("VARCHAR", "DOUBLE", "FLOAT"):
        return
    query = fill_sql("read/rounded_ids.sql", id=cells._id(), cells=cells.query)
    for line, written in con.execute(query).fetchall():
        cause = f"the auction id {written!r} has lost digits by being stored as a number"
        raise InputError(cause, "Export the file again with ids as text.", table.path, line)
