"""The SQL that turns one file's cells into typed rows."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from ibpa_assets.ingest.limits import MAX_AMOUNT, MAX_SLOTS
from ibpa_assets.ingest.reading.eligibility import filter_fault, standing
from ibpa_assets.ingest.reading.headers import column_flag
from ibpa_assets.ingest.reading.kinds import BIDS, CURRENCY_CODES, Kind
from ibpa_assets.ingest.reading.layout import Layout
from ibpa_assets.ingest.reading.money import Basis, currency_fragments
from ibpa_assets.ingest.reading.raw import RawTable, is_nested
from ibpa_assets.settings.logs import LogSettings
from ibpa_assets.warehouse.sql import Connection, fill_sql, literal

_NUMERIC = ("INT", "DOUBLE", "FLOAT", "DECIMAL")
_FIT_BIGINT = ("TINYINT", "SMALLINT", "INTEGER", "BIGINT", "UTINYINT", "USMALLINT", "UINTEGER")
_NO_TEXT = "NULL::VARCHAR"
_PERCENTAGES = ("quality", "target_roas")
_LABELS = ("advertiser", "ad", "currency", "reserve_currency", "record_id")


def define_macros(con: Connection) -> None:
    con.execute(fill_sql("read/macros.sql", currency_codes=CURRENCY_CODES))


def attribute_columns(settings: LogSettings, names: Collection[str] | None = None) -> list[str]:
    return [f"a{i}" for i, name in enumerate(settings.segment_by) if names is None or name in names]


def context_columns(settings: LogSettings) -> list[str]:
    return [f"k{i}" for i in range(len(settings.context_by))]


def label_columns(settings: LogSettings, kind: Kind) -> list[str]:
    """The columns for `label_names`."""
    return [*attribute_columns(settings), *(context_columns(settings) if kind is BIDS else ())]


@dataclass(frozen=True)
class Cells:
    """A query with a `<column>_cell` for each of our columns, and what it takes to read them.

    Text cells are trimmed, and NULL if empty. Segment attributes are `a0`, `a1` and so on, and
    the values of a context `k0`, `k1` and so on.
    """

    query: str
    types: Mapping[str, str]
    layout: Layout
    settings: LogSettings
    basis: Basis
    empty: Collection[str] = ()
    mark: str = "."

    def has(self, column: str) -> bool:
        return column in self.layout.columns and column not in self.empty

    def is_text(self, column: str) -> bool:
        return self.has(column) and self.types[column] == "VARCHAR"

    @property
    def names_reserve_currency(self) -> bool:
        """Whether a column, a header or a platform gives reserves a currency of their own."""
        by_header = currency_fragments(self.layout)["header_reserve_currency"] != _NO_TEXT
        return self.has("reserve_currency") or (self.has("reserve") and by_header)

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
        may_be_missing = (kind.date, *kind.numbers, "auction_id")
        fragments |= {f"{c}_missing": self.missing(c) for c in may_be_missing}
        fragments |= {f"{c}_sign": self._sign(c) for c in kind.money}
        fragments |= {f"has_{c}": str(self.has(c)) for c in kind.synonyms}
        fragments |= {c: self._label(c) for c in _LABELS}
        fragments |= currency_fragments(self.layout)
        if kind is BIDS:
            fragments |= self._money_fragments()
        return fill_sql(
            f"read/{kind.name}.sql",
            cells=self._with_days(),
            auction_id="auction_id_cell" if self.has_integer_ids else self.auction_id,
            day=self._day(),
            first_slot=str(self.settings.first_slot),
            max_slots=str(MAX_SLOTS),
            max_amount=f"{MAX_AMOUNT:e}",
            **fragments,
        )

    def _money_fragments(self) -> dict[str, str]:
        basis = self.basis
        uses_quality = self.has("quality") and (basis.converts or not basis.drops_quality)
        may_have_sign = self._sign("reserve") != _NO_TEXT
        return {
            "converted_bid": basis.converted("bid", "written_bid", "quality"),
            "converted_price": basis.converted("price_paid", "written_price", "quality"),
            "converts": str(basis.converts),
            "id_is_total": "says_total(auction_id)" if self.is_text("auction_id") else "false",
            "has_quality": str(uses_quality),
            "ranking_quality": "NULL::DOUBLE" if basis.drops_quality else "quality",
            "may_have_own_currency": str(self.names_reserve_currency or may_have_sign),
        }

    @property
    def auction_id(self) -> str:
        return as_label("auction_id_cell", self.types.get("auction_id", "VARCHAR"))

    def _label(self, column: str) -> str:
        if not self.has(column):
            return "''"
        label = as_label(f"{column}_cell", self.types[column])
        if column in ("ad", "record_id"):
            return f"unless_null(tidy({label}))"
        # Advertisers' names are tidied later, once each.
        return f"coalesce({label}, '')" if column == "advertiser" else f"unless_null({label})"

    def _number(self, column: str) -> str:
        cell = f"{column}_cell"
        if not self.has(column):
            return "NULL::DOUBLE"
        micros = self.settings.micros and column in BIDS.money
        scale = self.layout.unit(column).scale or (1e6 if micros else 1.0)
        if not self.is_text(column):
            number = f"{cell}::DOUBLE"
            return number if scale == 1 else f"{number} / {scale:e}"
        return self._parsed(column, scale)

    def _parsed(self, column: str, scale: float) -> str:
        cell = f"{column}_cell"
        percent = f"{100.0:e}" if column in _PERCENTAGES else "NULL"
        divisor = f"if(ends_with({cell}, '%'), {percent}, {scale:e})"
        return f"to_number({cell}, '{self.mark}') / {divisor}"

    def missing(self, column: str) -> str:
        cell = f"{column}_cell"
        if not self.has(column):
            return "true"
        if self.is_text(column):
            return f"is_missing({cell})"
        floating = self.types[column] in ("DOUBLE", "FLOAT")
        return f"({cell} IS NULL OR isnan({cell}))" if floating else f"({cell} IS NULL)"

    def _sign(self, column: str) -> str:
        return f"currency_sign({column}_cell)" if self.is_text(column) else _NO_TEXT

    def _with_days(self) -> str:
        column = self.layout.kind.date
        if not self.is_text(column):
            return self.query
        return f"""SELECT * FROM (
            SELECT *, day_part(moment) AS spelling, clock_of(moment) AS clock
            FROM (SELECT *, respelled({column}_cell) AS moment FROM ({self.query}))
        ) LEFT JOIN days USING (spelling)"""

    def _day(self) -> str:
        column, zone = self.layout.kind.date, literal(self.settings.time_zone)
        cell = f"{column}_cell"
        if not self.has(column):
            return "NULL::DATE"
        if self.is_text(column):
            is_unix = "spelling IS NULL"
            if self.settings.time_digits == "unix":
                is_unix += " OR regexp_full_match(spelling, '\\d{10}')"
            return f"""CASE
                WHEN {is_unix} THEN day_in(from_epoch(try_cast(moment AS DOUBLE)), {zone})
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
    used = {0, *layout.positions}
    # A report is small, and any of its cells may mark a total or tell two rows apart.
    is_report = layout.kind is not BIDS and not layout.is_click_log
    if is_report:
        used |= set(range(len(table.header))) - set(table.nested)
    wanted = sorted(used - set(partitions))
    constants = "".join(f", {literal(partitions[i])} AS c{i}" for i in partitions if i in used)
    raw = f"SELECT *{constants} FROM ({select(con, wanted)})"
    stored = {row[0]: row[1] for row in con.execute(f"DESCRIBE {raw}").fetchall()}
    labels = {i: as_label(f"c{i}", stored[f"c{i}"]) for i in used}
    items, types = [], {}
    for column in layout.kind.synonyms:
        positions = layout.parts.get(column, ())
        cell, types[column] = (_NO_TEXT, "VARCHAR")
        if len(positions) > 1:
            cell = _joined(column, [labels[i] for i in positions])
        elif positions:
            cell, types[column] = _cell(table, layout, column, stored[f"c{positions[0]}"])
            if streamed and column in (*layout.kind.numbers, layout.kind.date):
                cell = f"nullif(c{positions[0]}, '')"
        items.append(f"{cell} AS {column}_cell")
    for number, name in enumerate(settings.segment_by):
        label = labels[layout.attributes[name]] if name in layout.attributes else "NULL"
        items.append(f"coalesce({label}, '') AS a{number}")
    for number, position in enumerate(layout.contexts.values()):
        items.append(f"coalesce({labels[position]}, '') AS k{number}")
    if layout.kind is BIDS:
        slot = _NO_TEXT if layout.shown_slot is None else labels[layout.shown_slot]
        items.append(f"{slot} AS shown_slot_cell")
    else:
        whole = (f"tidy({labels.get(i, _NO_TEXT)})" for i in range(len(table.header)) if is_report)
        items.append(f"[{', '.join(whole)}]::VARCHAR[] AS all_cells")
    query = (
        f"SELECT line, {filter_fault(layout, labels)} AS fault, c0::VARCHAR AS first_cell,"
        f" {', '.join(items)} FROM ({raw})"
    )
    if layout.kind is BIDS:
        query = fill_sql("read/standing.sql", standing=standing(layout), cells=query)
    return Cells(query, types, layout, settings, Basis.by_header(layout))


def _joined(column: str, labels: Sequence[str]) -> str:
    """One cell from several: a compound key, a status beside its reason, or the parts of a date."""
    if column == "auction_id":
        return " || '|' || ".join(f"key_part(tidy({label}))" for label in labels)
    separator = " " if column == "status" else "-"
    parts = ", ".join(f"nullif(tidy({label}), '\\N')" for label in labels)
    return f"nullif(concat_ws('{separator}', {parts}), '')"


def _cell(table: RawTable, layout: Layout, column: str, stored: str) -> tuple[str, str]:
    """Keep a stored type that suits the column, and read any other as text."""
    position = layout.columns[column]
    cell = f"c{position}"
    if is_nested(stored):
        cause = f"the column {table.header[position]!r} holds lists or records"
        inner = [table.header[i] for i in sorted(table.derived)]
        inner = [name for name in inner if name.startswith(f"{table.header[position]}.")]
        flag = column_flag(column, inner[0] if inner else "THEIRS")
        raise table.error(cause, f"Name a field with one value for each row, as in {flag}.")
    if column in layout.kind.numbers:
        suits = any(name in stored for name in _NUMERIC) and stored != "INTERVAL"
    elif column == layout.kind.date:
        # Digits that start with a year may spell a date, which only the reading of text can tell.
        times = filter(None, table.sample_of(position))
        is_unix = all(len(time) > 8 and not time.startswith(("199", "20")) for time in times)
        suits = (stored == "BIGINT" and is_unix) or stored.startswith(("DATE", "TIMESTAMP"))
    elif column in _LABELS:
        suits = True
    else:
        suits = column == "auction_id" and stored != "VARCHAR"
    return (cell, stored) if suits else (f"tidy({as_label(cell, stored)})", "VARCHAR")
