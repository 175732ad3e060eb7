"""Filling `clicks` from the staged click reports."""

from __future__ import annotations

from collections.abc import Sequence

import pyarrow as pa

from ibpa_assets.core.text import clean_label
from ibpa_assets.ingest.cleaning.account import RULES, Account
from ibpa_assets.ingest.cleaning.names import Names, attribute_values, segment_name
from ibpa_assets.ingest.cleaning.selection import Window, staged_rows
from ibpa_assets.ingest.reading.cells import attribute_columns, define_macros
from ibpa_assets.ingest.staging import StagedFile
from ibpa_assets.settings.logs import LogSettings
from ibpa_assets.warehouse.sql import (
    Connection,
    fetch_rows,
    fill_sql,
    path_text,
    read_sql,
    registered,
)

_OVERLAPS = {
    "in_several_files": "Several click reports cover the same advertiser, slot and day"
    " ({:,} times), and were added up. If one corrects another, remove the older.",
    "with_equal_rows": "Click rows that are equal in every cell ({:,} times) were added up. If they"
    " were delivered twice, remove them, or name their id with --column record_id=THEIRS.",
    "with_equal_ids": "Click rows with one record_id and different counts ({:,} times) were added"
    " up. If one replaces another, remove the older.",
}


def load_clicks(
    con: Connection,
    files: Sequence[StagedFile],
    settings: LogSettings,
    window: Window,
    names: Names,
    account: Account,
) -> None:
    """Add up the reports by advertiser, slot, day and as much of the segment as they all give."""
    shared = [a for a in settings.segment_by if all(a in file.profile.attributes for file in files)]
    coarser = [file for file in files if len(file.profile.attributes) > len(shared)]
    account.warn_of(coarser, "segment columns that the other click reports lack were added up.")
    define_macros(con)
    rows = f"FROM ({staged_rows(con, files)}) WHERE {window.condition()}"
    columns = ["advertiser", *attribute_columns(settings, shared)]
    spelled = con.sql(f"SELECT DISTINCT {', '.join(columns)} FROM ({rows})").to_arrow_table()
    with registered(con, _with_names(spelled), "click_names"):
        con.execute(fill_sql("load/click_rows.sql", rows=rows, columns=", ".join(columns)))
    _label_segments(con, names, [settings.segment_by.index(name) for name in shared])
    whole = str(len(shared) == len(settings.segment_by))
    con.execute(fill_sql("load/clicks.sql", has_whole_segments=whole))
    outside = sum(file.profile.usable - window.rows_of(file) for file in files)
    account.count("clicks", "outside_window", outside)
    _account_for_rows(con, files, account)
    con.execute("DROP TABLE click_rows")


def _account_for_rows(con: Connection, files: Sequence[StagedFile], account: Account) -> None:
    query = """SELECT coalesce(problem, 'correction') AS rule, count(*), file, min(line)
        FROM click_rows WHERE problem IS NOT NULL OR impressions <= 0 OR clicks < 0
        GROUP BY ALL ORDER BY file"""
    for rule, rows, number, line in con.execute(query).fetchall():
        if rule in RULES:
            account.count("clicks", rule, rows, files[number], line)
    con.execute(
        "INSERT INTO rejected_rows SELECT 'clicks', (?::VARCHAR[])[file + 1], line, problem"
        " FROM click_rows WHERE contains(problem, ' ')",
        [[path_text(file.path) for file in files]],
    )
    overlaps = fetch_rows(con, read_sql("load/click_overlap.sql"))[0]
    account.warnings += [_OVERLAPS[sign].format(n) for sign, n in overlaps.items() if n]


def _with_names(spelled: pa.Table) -> pa.Table:
    rows = [list(row.values()) for row in spelled.to_pylist()]
    names = [clean_label(advertiser) for advertiser, *_ in rows]
    labels = [segment_name(attribute_values(values)) if values else None for _, *values in rows]
    table = spelled.append_column("name", pa.array(names, pa.string()))
    return table.append_column("click_segment", pa.array(labels, pa.string()))


def _label_segments(con: Connection, names: Names, positions: Sequence[int]) -> None:
    if positions:
        labels = [segment_name([values[i] for i in positions]) for values in names.segments]
        con.execute("UPDATE segments SET click_segment = (?::VARCHAR[])[segment + 1]", [labels])
